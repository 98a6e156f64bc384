"""The Ziegler-Biersack-Littmark screened repulsion, switched off as in `pair_style zbl`."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from ase.data import atomic_numbers
from torch import Tensor

from .._common import arguments
from .._common.internal import internal
from .._common.zbl_screening import SCREENING, screening_length, switching_terms
from .._descriptors.module import Float64Module
from .._descriptors.neighbors import Graph, edge_centres, safe_lengths, sum_by_centre
from .base import EnergyModule

_COULOMB = 14.399645  # LAMMPS's value, in eV Angstrom

Charges = Mapping[tuple[str, str], tuple[float, float]]


def _read_charges(charges: Charges) -> dict[tuple[str, str], tuple[float, ...]]:
    wanted = "like {('W', 'Be'): (74, 4)}"
    arguments.require_type("charges", charges, Mapping, wanted)
    return {
        arguments.pair("charges", symbols, wanted): tuple(
            arguments.real("charges", value, positive=True)
            for value in arguments.pair("charges", values, wanted)
        )
        for symbols, values in charges.items()
    }


class ZBL(EnergyModule, Float64Module):
    """`pair_style zbl inner outer`: a potential of its own, or the `zbl` term of a `Potential`.

    Args:
        elements: chemical symbols.
        inner: the distance at which the switching starts, in Angstrom.
        outer: the distance at which the energy reaches zero, in Angstrom.
        charges: the two nuclear charges, in units of e, of each pair of elements that interacts.
            By default every pair does, with its atomic numbers.
    """

    __jit_ignored_attributes__ = ["_charges"]  # noqa: RUF012
    _read_only: ClassVar[tuple[str, ...]] = ("inner", "outer")
    _arguments_only = ("charges",)
    _table: Tensor
    _screening: Tensor

    def __init__(
        self,
        elements: str | Iterable[str | int],
        inner: float,
        outer: float,
        charges: Charges | None = None,
    ) -> None:
        super().__init__(elements)
        self.inner = arguments.real("inner", inner, positive=True)
        self.outer = self._cutoff = arguments.real("outer", outer, positive=True)
        if self.inner >= self.outer:
            raise ValueError(f"inner must be below outer, got {inner} and {outer}")
        if charges is None:
            pairs = itertools.combinations_with_replacement(self.elements, 2)
            charges = {(a, b): (atomic_numbers[a], atomic_numbers[b]) for a, b in pairs}
        self._charges = _read_charges(charges)

        # [centre][neighbour]: half the strength, the inverse screening length, and A, B, C.
        table = np.zeros((len(self.elements), len(self.elements), 5))
        for pair, (first, second) in self._charges.items():
            if not set(pair) <= set(self.elements):
                raise ValueError(f"charges: the pair {pair} is not among {self.elements}")
            i, j = (self.elements.index(symbol) for symbol in pair)
            length = screening_length(first, second)
            with arguments.no_overflow("inner, outer and charges"):
                terms = switching_terms(length, self.outer, self.outer - self.inner)
            table[i, j] = table[j, i] = [_COULOMB * first * second / 2, 1 / length, *terms]
        self._set_table("_table", torch.from_numpy(table.reshape(-1, 5)))
        self._set_table("_screening", torch.tensor(SCREENING, dtype=torch.float64, device="cpu"))

    @internal
    def settings(self) -> dict[str, Any]:
        """Plain data that a checkpoint or an include file is written from."""
        charges = [[*pair, *values] for pair, values in self._charges.items()]
        return {"inner": self.inner, "outer": self.outer, "charges": charges}

    @internal
    def edge_energies(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        centres = edge_centres(graph)
        table = self._table.to(vectors)
        if table.size(0) > 1:
            pairs = (
                graph.centre_types[centres] * len(self.elements) + graph.atom_types[graph.neighbors]
            )
            table = table.index_select(0, pairs)
        strength, per_length, a, b, shift = table.unbind(1)
        weights, rates = self._screening.to(vectors).unsqueeze(2).unbind(1)

        lengths = safe_lengths(vectors)
        strength = strength.masked_fill(lengths >= self.outer, 0.0)
        r = lengths.clamp(max=self.outer)
        terms = weights * torch.exp(-rates * (r * per_length))
        screened = terms.sum(0) / r
        slope = -((terms * rates).sum(0) * per_length + screened) / r
        s = (r - self.inner).clamp(min=0)
        energies = strength * (screened + shift + s * s * s * (a / 3 + b / 4 * s))
        slopes = strength * (slope + s * s * (a + b * s))
        return sum_by_centre(energies, centres, graph), vectors * (slopes / r).unsqueeze(1)
