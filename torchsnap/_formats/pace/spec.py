"""An ACE basis or potential as plain data, whichever file or generator it came from."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

# Far past any published potential, so that a damaged file is refused before it fills the memory.
MAX_RANK = 12
MAX_L = 24
MAX_RADIAL = 255
MAX_FUNCTIONS = 50_000
MAX_DENSITIES = 64
MAX_BINS = 1_000_000

RADIAL_BASES = ("ChebExpCos", "ChebPow", "ChebLinear", "SBessel")
INNER_CUTOFFS = ("density", "distance", "zbl")
EMBEDDINGS = ("FinnisSinclair", "FinnisSinclairShiftedScaled")


def require_name(what: str, name: str, known: tuple[str, ...]) -> str:
    """The known name, whatever the letter case."""
    for candidate in known:
        if candidate.lower() == str(name).lower().removeprefix("test_"):
            return candidate
    if str(name).startswith("ACE.jl"):
        raise ValueError(f"the {what} '{name}' (the ACE.jl polynomial basis) is not supported")
    raise ValueError(f"unknown {what} '{str(name)[:40]}'; known are {', '.join(known)}")


@dataclass
class Bond:
    """The radial functions of one ordered pair of elements; the names are those of `.yace`."""

    radbasename: str
    radparameter: float
    rcut: float
    dcut: float
    radcoefficients: np.ndarray  # [n][l][k]
    rcut_in: float = 0.0
    dcut_in: float = 0.0
    prehc: float = 0.0
    lambdahc: float = 0.0

    def __post_init__(self) -> None:
        self.radbasename = require_name("radial basis", self.radbasename, RADIAL_BASES)
        self.radcoefficients = np.asarray(self.radcoefficients, dtype=np.float64)
        if self.rcut <= 0 or min(self.dcut, self.dcut_in) < 0:
            raise ValueError("rcut must be positive, and dcut and dcut_in not negative")
        if self.radbasename == "ChebExpCos" and self.radparameter == 0:
            raise ValueError("ChebExpCos needs a radial parameter other than 0")


@dataclass
class Embedding:
    """How one element's densities give its energy."""

    npoti: str = "FinnisSinclair"
    weights: tuple[float, ...] = (1.0,)
    exponents: tuple[float, ...] = (1.0,)
    rho_core_cutoff: float = 100000.0
    drho_core_cutoff: float = 250.0

    def __post_init__(self) -> None:
        self.npoti = require_name("embedding", self.npoti, EMBEDDINGS)
        if not 1 <= len(self.weights) <= MAX_DENSITIES:
            raise ValueError(f"ndensity must be from 1 to {MAX_DENSITIES}, got {len(self.weights)}")
        if not all(0 < exponent <= 20 for exponent in self.exponents) or self.drho_core_cutoff < 0:
            raise ValueError(
                "embedding exponents must be in (0, 20], and drho_core_cutoff not negative"
            )


@dataclass
class Function:
    """The sum over rows q of coefficients[q, p] * Re of the product of A[mu, n, l, ms[q]].

    A reflection-odd function takes the imaginary part instead.
    """

    mus: tuple[int, ...]
    ns: tuple[int, ...]
    ls: tuple[int, ...]
    ms: np.ndarray  # [rows, rank]
    coefficients: np.ndarray  # [rows, densities]
    odd: bool = False

    @property
    def rank(self) -> int:
        return len(self.mus)


@dataclass
class AceSpec:
    """`bonds` is [centre][neighbour]; each element's `functions` have those of rank 1 first."""

    elements: list[str]
    e0: list[float]
    spline_step: float
    inner_cutoff_type: str
    embeddings: list[Embedding]
    bonds: list[list[Bond]]
    functions: list[list[Function]]

    @property
    def cutoff(self) -> float:
        """The largest of any bond."""
        return max(bond.rcut for row in self.bonds for bond in row)

    def largest_sizes(self) -> tuple[int, int, int]:
        """nradmax, lmax + 1 and nradbasemax, each the largest of any bond."""
        n, l, k = np.max([bond.radcoefficients.shape for row in self.bonds for bond in row], axis=0)  # noqa: E741
        return int(n), int(l), int(k)

    def check_bond(self, bond: Bond) -> None:
        """Raises unless the bond can be tabulated."""
        bins = bond.rcut / self.spline_step if self.spline_step > 0 else math.inf
        if not 2 <= bins <= MAX_BINS:
            raise ValueError(
                f"rcut / deltaSplineBins must be from 2 to the limit of {MAX_BINS}, got {bins:g}"
            )
        if self.inner_cutoff_type == "zbl" and bond.prehc != 0 and bond.dcut == 0:
            raise ValueError("a zbl core needs a dcut above 0")

    def check_function(self, function: Function, sizes: tuple[int, int, int]) -> None:
        """Raises unless every index is in range. `sizes` is `largest_sizes()`."""
        nradmax, lcount, nradbase = sizes
        limits = [("mus", function.mus, 0, len(self.elements) - 1)]
        limits.append(("ns", function.ns, 1, nradbase if function.rank == 1 else nradmax))
        if function.rank > 1:
            limits.append(("ls", function.ls, 0, min(lcount - 1, MAX_L)))
        for name, values, least, most in limits:
            if min(values) < least or max(values) > most:
                raise ValueError(
                    f"{name} {list(values)} is out of range: entries go from {least} to {most}"
                )
        if function.rank > 1 and (np.abs(function.ms) > function.ls).any():
            raise ValueError(f"an m of ms_combs is out of range for ls {list(function.ls)}")
        if function.rank == 1 and len(function.ms) == 0:
            raise ValueError("a function of rank 1 needs a coefficient")

    def to_data(self) -> dict[str, Any]:
        """As lists and dicts for JSON. Elements and functions that share tables share them here too."""
        tables: dict[int, int] = {}
        stored: list[Any] = []

        def store(array: np.ndarray) -> int:
            if id(array) not in tables:
                tables[id(array)] = len(stored)
                stored.append({"shape": list(array.shape), "values": array.ravel().tolist()})
            return tables[id(array)]

        def pack(record: Any) -> dict[str, Any]:
            fields = {
                field.name: getattr(record, field.name) for field in dataclasses.fields(record)
            }
            return {k: store(v) if isinstance(v, np.ndarray) else v for k, v in fields.items()}

        return {
            **pack(self),
            "embeddings": [pack(embedding) for embedding in self.embeddings],
            "bonds": [[pack(bond) for bond in row] for row in self.bonds],
            "functions": [
                [pack(function) for function in functions] for functions in self.functions
            ],
            "tables": stored,
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> AceSpec:
        """The inverse of `to_data`, with every check of a file reader."""
        fields = dict(data)
        tables = [np.reshape(table["values"], table["shape"]) for table in fields.pop("tables")]

        def restore(key: str, value: Any) -> Any:
            if key in ("radcoefficients", "ms", "coefficients"):
                return tables[value]
            return tuple(value) if isinstance(value, list) else value

        def unpack(record: dict[str, Any]) -> dict[str, Any]:
            return {key: restore(key, value) for key, value in record.items()}

        fields["embeddings"] = [Embedding(**unpack(record)) for record in data["embeddings"]]
        fields["bonds"] = [[Bond(**unpack(record)) for record in row] for row in data["bonds"]]
        fields["functions"] = [
            [Function(**unpack(record)) for record in functions] for functions in data["functions"]
        ]
        spec = cls(**fields)
        sizes = spec.largest_sizes()
        for bonds, functions in zip(spec.bonds, spec.functions, strict=True):
            for bond in bonds:
                spec.check_bond(bond)
            for function in functions:
                spec.check_function(function, sizes)
        return spec


def rank_one_first(functions: list[Function]) -> list[Function]:
    """The order of PACE's descriptors."""
    if len(functions) > MAX_FUNCTIONS:
        raise ValueError(f"{len(functions)} functions are past the limit of {MAX_FUNCTIONS}")
    return sorted(functions, key=lambda function: function.rank > 1)
