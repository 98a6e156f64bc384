"""The ACE descriptor."""

import collections
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from ..._common import arguments
from ..._common.errors import blamed_on
from ..._common.internal import internal
from ..._formats.pace import spec as limits
from ..._formats.pace.read import read_ace_spec
from ..._formats.pace.spec import AceSpec, Bond, Embedding, Function
from ..atom_descriptor import AtomDescriptor
from . import basis
from .definition import write_definition

_PARITIES = {"even": (0,), "odd": (1,), "both": (0, 1)}

PerBond = float | Sequence[Sequence[float]]


def _per_rank(name: str, values: int | Sequence[int], ranks: int, most: int) -> list[int]:
    values = arguments.to_python(values)
    values = list(values) if isinstance(values, Sequence) else [values] * ranks
    if len(values) != ranks:
        raise ValueError(f"{name} needs one entry for each of the {ranks} ranks, got {len(values)}")
    return [arguments.integer(name, value, 0, most) for value in values]


def _per_bond(name: str, values: PerBond, num_elements: int) -> list[list[float]]:
    table = np.asarray(arguments.to_python(values), dtype=object)
    if table.shape not in ((), (num_elements, num_elements)):
        raise ValueError(
            f"{name} must be a number or a {num_elements} x {num_elements} table, got shape {table.shape}"
        )
    return [
        [arguments.real(name, value) for value in row]
        for row in np.broadcast_to(table, (num_elements, num_elements))
    ]


def _function_labels(functions: list[Function], elements: list[str]) -> list[str]:
    def factor(element: int, n: int, momentum: int | None) -> str:
        return f"({elements[element]},n={n}{'' if momentum is None else f',l={momentum}'})"

    names = [
        ("odd" if f.odd else "") + "".join(map(factor, f.mus, f.ns, f.ls if f.rank > 1 else [None]))
        for f in functions
    ]
    totals, seen = collections.Counter(names), collections.Counter[str]()
    for index, name in enumerate(names):
        seen[name] += 1
        names[index] += f"#{seen[name]}" if totals[name] > 1 else ""
    return names


class ACEDescriptor(AtomDescriptor):
    """Atomic cluster expansion invariants: those of `compute pace` for a file, or a generated basis.

    The generated basis is complete and linearly independent, the same for every centre element, and
    the same on every machine. A value for each bond is one number, or a table by [centre][neighbour].

    Args:
        elements: chemical symbols.
        cutoff: for each bond, in Angstrom.
        nmax: for each rank from 1 on, the number of radial functions.
        lmax: the highest l for each rank, or one number for all. Rank 1 always has l = 0.
        lmin: the lowest l, given in the same way.
        max_degree: keeps the functions whose sum of n + l over the factors is at most this.
        parity: "even" for ordinary ACE, "odd" for functions that change sign under reflection
            (which have no `.yace` form), or "both".
        radial_basis: "SBessel", "ChebExpCos", "ChebPow" or "ChebLinear".
        radial_decay: for each bond, the lambda of ChebExpCos and ChebPow, which has no unit.
            Larger values favour short distances.
        inner_cutoff: for each bond, the distance below which the basis fades, in Angstrom.
        inner_width: for each bond, the width over which it falls to zero, in Angstrom.
        spline_step: the spacing of the spline tables, in Angstrom.
    """

    __jit_ignored_attributes__ = ["spec"]  # noqa: RUF012
    _read_only: ClassVar[tuple[str, ...]] = ("spec",)
    _arguments_only = (
        "nmax", "lmax", "lmin", "max_degree", "parity", "radial_basis", "radial_decay",
        "inner_cutoff", "inner_width", "spline_step", "trainable",
    )  # fmt: skip

    def __init__(
        self,
        elements: str | Iterable[str | int],
        cutoff: PerBond,
        nmax: Sequence[int],
        lmax: int | Sequence[int],
        *,
        lmin: int | Sequence[int] = 0,
        max_degree: int | None = None,
        parity: str = "even",
        radial_basis: str = "SBessel",
        radial_decay: PerBond = 2.0,
        inner_cutoff: PerBond = 0.0,
        inner_width: PerBond = 0.01,
        spline_step: float = 0.001,
    ) -> None:
        names = arguments.symbols(elements)
        num_elements = len(names)
        if not isinstance(arguments.to_python(nmax), Sequence):
            raise TypeError(f"nmax must be a list with one entry for each rank, got {nmax!r}")
        ranks = arguments.integer("the rank (the length of nmax)", len(nmax), 1, limits.MAX_RANK)
        radials = _per_rank("nmax", nmax, ranks, limits.MAX_RADIAL)
        lowest, highest = (
            _per_rank(*pair, ranks, limits.MAX_L) for pair in (("lmin", lmin), ("lmax", lmax))
        )
        degree = math.inf if max_degree is None else arguments.integer("max_degree", max_degree, 1)
        if parity not in list(_PARITIES):
            raise ValueError(f"parity must be one of {list(_PARITIES)}, got {parity!r}")

        step = arguments.real("spline_step", spline_step, positive=True)
        spec = AceSpec(
            names, [0.0] * num_elements, step, "distance", [Embedding()] * num_elements, [], []
        )
        # R_nl = g_n
        identity = np.eye(max(1, *radials))[: max([1, *radials[1:]]), None]
        mixing = np.repeat(identity, max([0, *highest[1:]]) + 1, axis=1)
        given = {
            "cutoff": cutoff,
            "radial_decay": radial_decay,
            "inner_cutoff": inner_cutoff,
            "inner_width": inner_width,
        }
        for row in np.stack(
            [_per_bond(*pair, num_elements) for pair in given.items()], -1
        ).tolist():
            spec.bonds.append([])
            for outer, decay, inner, width in row:
                if not 0 <= inner < outer:
                    raise ValueError(
                        f"cutoff must be positive and above inner_cutoff, got {outer} and {inner}"
                    )
                spec.bonds[-1].append(Bond(radial_basis, decay, outer, 0.01, mixing, inner, width))
                spec.check_bond(spec.bonds[-1][-1])
        truncation = basis.Truncation(
            num_elements, radials, lowest, highest, degree, _PARITIES[parity]
        )
        spec.functions = [basis.generate(truncation)] * num_elements
        if not spec.functions[0]:
            raise ValueError(f"nmax, lmax and max_degree allow no {parity} function")
        self._set_spec(spec)

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], *, elements: Iterable[str] | None = None
    ) -> Self:
        """The descriptors of one of PACE's files; elements with fewer functions are padded with zeros.

        Args:
            path: a `.yace` or `.ace`.
            elements: chemical symbols for the file's elements, in its order, if its names are not.
        """
        spec = read_ace_spec(path, elements)
        with blamed_on(str(path)):
            return cls.from_spec(spec)

    @classmethod
    @internal
    def from_spec(cls, spec: AceSpec) -> Self:
        """The descriptor of a basis that was read or generated elsewhere."""
        descriptor = cls.__new__(cls)
        descriptor._set_spec(spec)  # noqa: SLF001 (of this class)
        return descriptor

    @property
    def labels(self) -> list[str]:
        """Each function's factors, such as `(Mo,n=1,l=2)(Mo,n=3,l=2)`.

        `#i` tells couplings of the same factors apart. Where centre elements differ in a column,
        their names are joined by ` | `.
        """
        by_element = [
            _function_labels(functions, self.elements) for functions in self.spec.functions
        ]
        padded = [names + ["0"] * (self.num_features - len(names)) for names in by_element]
        return [
            names[0] if len(set(names)) == 1 else " | ".join(names)
            for names in zip(*padded, strict=True)
        ]

    @internal
    def settings(self) -> dict[str, Any]:
        return {"model": self.spec.to_data(), "as_densities": False}

    def _set_spec(self, spec: AceSpec) -> None:
        super().__init__(spec.elements, spec.cutoff, max(map(len, spec.functions)))
        self.spec = spec
        self._define(write_definition(spec, self.num_features, as_densities=False))

    def _upgrade(self, version: int) -> None:
        super()._upgrade(version)
        self._rename(_model="spec")
        if self.__dict__.pop("_as_densities"):
            self.__class__ = ACEDensities


class ACEDensities(ACEDescriptor):
    """The densities of a PACE potential, and then its core density.

    The kernel sums the functions to these, so a nonlinear potential has only a few features.
    """

    @property
    def labels(self) -> list[str]:
        """`density0`, `density1`, … and `core`."""
        return [*(f"density{p}" for p in range(self.num_features - 1)), "core"]

    @internal
    def settings(self) -> dict[str, Any]:
        return {"model": self.spec.to_data(), "as_densities": True}

    def _set_spec(self, spec: AceSpec) -> None:
        densities = max(len(embedding.weights) for embedding in spec.embeddings)
        AtomDescriptor.__init__(self, spec.elements, spec.cutoff, densities + 1)
        self.spec = spec
        self._define(write_definition(spec, self.num_features, as_densities=True))
