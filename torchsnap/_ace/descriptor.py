"""The ACE descriptor."""

import collections
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from .. import _arguments
from .._descriptor import AtomDescriptor
from .._formats import ace_model
from .._formats.ace_model import AceModel, Bond, Embedding, Function
from .._formats.ace_text import read_ace
from .._formats.text import blamed_on
from .._formats.yace import read_yace
from . import basis
from .definition import write_definition

_PARITIES = {"even": (0,), "odd": (1,), "both": (0, 1)}

PerBond = float | Sequence[Sequence[float]]


def read_model(path: str | os.PathLike[str], elements: Iterable[str] | None = None) -> AceModel:
    """Reads a `.ace`, or else a `.yace`."""
    return (read_ace if str(path).lower().endswith(".ace") else read_yace)(path, elements)


def _per_rank(name: str, values: int | Sequence[int], ranks: int, most: int) -> list[int]:
    values = _arguments.plain(values)
    values = list(values) if isinstance(values, Sequence) else [values] * ranks
    if len(values) != ranks:
        raise ValueError(f"{name} needs one entry for each of the {ranks} ranks, got {len(values)}")
    return [_arguments.integer(name, value, 0, most) for value in values]


def _per_bond(name: str, values: PerBond, kinds: int) -> list[list[float]]:
    table = np.asarray(_arguments.plain(values), dtype=object)
    if table.shape not in ((), (kinds, kinds)):
        raise ValueError(
            f"{name} must be a number or a {kinds} x {kinds} table, got shape {table.shape}"
        )
    return [
        [_arguments.real(name, value) for value in row]
        for row in np.broadcast_to(table, (kinds, kinds))
    ]


def _function_labels(functions: list[Function], elements: list[str]) -> list[str]:
    def factor(element: int, n: int, momentum: int | None) -> str:
        return f"({elements[element]},n={n}{'' if momentum is None else f',l={momentum}'})"

    names = [
        "odd" * f.odd + "".join(map(factor, f.mus, f.ns, f.ls if f.rank > 1 else [None]))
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
    the same on every machine.

    Args:
        elements: chemical symbols.
        cutoff: in Angstrom; one number, or a table by [centre][neighbour] element.
        nmax: for each rank from 1 on, the number of radial functions.
        lmax, lmin: the range of l for each rank, or one number for all. Rank 1 always has l = 0.
        max_degree: keeps the functions whose sum of n + l over the factors is at most this.
        parity: "even" for ordinary ACE, "odd" for functions that change sign under reflection
            (which have no `.yace` form), or "both".
        radial_basis: "SBessel", "ChebExpCos", "ChebPow" or "ChebLinear".
        radial_decay: the lambda of ChebExpCos and ChebPow; larger values favour short distances.
        inner_cutoff, inner_width: the basis falls to zero from `inner_cutoff` down over that width.
        spline_step: the spacing of the spline tables.
    """

    __jit_ignored_attributes__ = ["_model"]  # noqa: RUF012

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
        names = _arguments.symbols(elements)
        kinds = len(names)
        if not isinstance(_arguments.plain(nmax), Sequence):
            raise TypeError(f"nmax must be a list with one entry for each rank, got {nmax!r}")
        ranks = _arguments.integer(
            "the rank (the length of nmax)", len(nmax), 1, ace_model.MAX_RANK
        )
        radials = _per_rank("nmax", nmax, ranks, ace_model.MAX_RADIAL)
        lowest, highest = (
            _per_rank(*pair, ranks, ace_model.MAX_L) for pair in (("lmin", lmin), ("lmax", lmax))
        )
        degree = math.inf if max_degree is None else _arguments.integer("max_degree", max_degree, 1)
        if parity not in list(_PARITIES):
            raise ValueError(f"parity must be one of {list(_PARITIES)}, got {parity!r}")

        step = _arguments.real("spline_step", spline_step, positive=True)
        model = AceModel(names, [0.0] * kinds, step, "distance", [Embedding()] * kinds, [], [])
        # R_nl = g_n
        identity = np.eye(max(1, *radials))[: max([1, *radials[1:]]), None]
        mixing = np.repeat(identity, max([0, *highest[1:]]) + 1, axis=1)
        given = {
            "cutoff": cutoff,
            "radial_decay": radial_decay,
            "inner_cutoff": inner_cutoff,
            "inner_width": inner_width,
        }
        for row in np.stack([_per_bond(*pair, kinds) for pair in given.items()], -1).tolist():
            model.bonds.append([])
            for outer, decay, inner, width in row:
                if not 0 <= inner < outer:
                    raise ValueError(
                        f"cutoff must be positive and above inner_cutoff, got {outer} and {inner}"
                    )
                model.bonds[-1].append(Bond(radial_basis, decay, outer, 0.01, mixing, inner, width))
                model.check_bond(model.bonds[-1][-1])
        truncation = basis.Truncation(kinds, radials, lowest, highest, degree, _PARITIES[parity])
        model.functions = [basis.generate(truncation)] * kinds
        if not model.functions[0]:
            raise ValueError(f"nmax, lmax and max_degree allow no {parity} function")
        self._adopt(model, as_densities=False)

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], *, elements: Iterable[str] | None = None
    ) -> Self:
        """The descriptors of a `.yace` or `.ace`; elements with fewer functions are padded with zeros.

        `elements` replaces the file's names, in its order, where they are not chemical symbols.
        """
        model = read_model(path, elements)
        with blamed_on(str(path)):
            return cls._from_model(model)

    @classmethod
    def _from_model(cls, model: AceModel, as_densities: bool = False) -> Self:
        descriptor = cls.__new__(cls)
        descriptor._adopt(model, as_densities)
        return descriptor

    def _adopt(self, model: AceModel, as_densities: bool) -> None:
        super().__init__(model.elements)
        self._model = model
        self._as_densities = as_densities
        densities = max(len(embedding.weights) for embedding in model.embeddings)
        self.num_features = densities + 1 if as_densities else max(map(len, model.functions))
        self._cutoff = max(bond.rcut for row in model.bonds for bond in row)
        self._define(
            write_definition(model, self.num_features, as_densities=as_densities), self.num_features
        )

    @property
    def labels(self) -> list[str]:
        """Each function's factors, such as `(Mo,n=1,l=2)(Mo,n=3,l=2)`.

        `#i` tells couplings of the same factors apart. Where centre elements differ in a column,
        their names are joined by ` | `.
        """
        if self._as_densities:
            return [*(f"density{p}" for p in range(self.num_features - 1)), "core"]
        by_element = [_function_labels(own, self.elements) for own in self._model.functions]
        padded = [own + ["0"] * (self.num_features - len(own)) for own in by_element]
        return [
            names[0] if len(set(names)) == 1 else " | ".join(names)
            for names in zip(*padded, strict=True)
        ]

    def _settings(self) -> dict[str, Any]:
        return {"model": self._model.to_data(), "as_densities": self._as_densities}
