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
from .._common.structures import on_device
from .._common.zbl_screening import SCREENING, screening_length, switching_terms
from .._descriptors.ace.generated import PerBond, per_bond
from .._descriptors.module import Float64Module
from .._descriptors.neighbors import Graph, on_edges
from .._native import ops
from .._native.definition import ZBL_FAMILY, DefinitionWriter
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
    """The screened repulsion of two nuclei, as in LAMMPS's `pair_style zbl inner outer`.

    It is a potential of its own, and can also be the `zbl` term of a `Potential`.

    Args:
        elements: chemical symbols.
        inner: the distance at which the switching starts, in Angstrom: one number, or a symmetric
            table with one for each pair of elements.
        outer: the distance at which the energy reaches zero, in Angstrom, given in the same way.
        charges: the two nuclear charges, in units of e, of each pair of elements that interacts.
            By default every pair does, with its atomic numbers.
    """

    __jit_ignored_attributes__ = ["_charges"]  # noqa: RUF012
    _read_only: ClassVar[tuple[str, ...]] = ("inner", "outer")
    _arguments_only = ("charges",)
    _definition: Tensor

    def __init__(
        self,
        elements: str | Iterable[str | int],
        inner: PerBond,
        outer: PerBond,
        charges: Charges | None = None,
    ) -> None:
        super().__init__(elements)
        self.inner = self._read_range("inner", inner)
        self.outer = self._read_range("outer", outer)
        if np.any(np.greater_equal(self.inner, self.outer)):
            raise ValueError(f"inner must be below outer, got {inner} and {outer}")
        self._cutoff = float(np.max(self.outer))
        if charges is None:
            pairs = itertools.combinations_with_replacement(self.elements, 2)
            charges = {(a, b): (atomic_numbers[a], atomic_numbers[b]) for a, b in pairs}
        self._charges = _read_charges(charges)
        self._define()

    def _read_range(self, name: str, value: PerBond) -> float | list[list[float]]:
        table = np.array(per_bond(name, value, len(self.elements)))
        if table.min() <= 0 or (table != table.T).any():
            raise ValueError(
                f"{name} must be positive, and the same for both atoms of a pair, got {value}"
            )
        return float(table[0, 0]) if table.min() == table.max() else table.tolist()

    def _define(self) -> None:
        count = len(self.elements)
        inners, outers = (
            np.broadcast_to(value, (count, count)).tolist() for value in (self.inner, self.outer)
        )
        table = np.zeros((count, count, 7))  # as the kernels' ZblPair
        for pair, (first, second) in self._charges.items():
            if not set(pair) <= set(self.elements):
                raise ValueError(f"charges: the pair {pair} is not among {self.elements}")
            i, j = (self.elements.index(symbol) for symbol in pair)
            length = screening_length(first, second)
            inner = inners[i][j]
            outer = outers[i][j]
            with arguments.no_overflow("inner, outer and charges"):
                terms = switching_terms(length, outer, outer - inner)
            table[i, j] = table[j, i] = [
                _COULOMB * first * second / 2,
                1 / length,
                *terms,
                inner,
                outer,
            ]
        writer = DefinitionWriter()
        writer.integers(count)
        writer.reals(SCREENING)
        writer.reals(table)
        self._set_table("_definition", writer.tensor(ZBL_FAMILY).to(self._atomic_numbers.device))

    def _upgrade_version_1(self) -> None:
        super()._upgrade_version_1()
        del self._table, self._screening
        self._table_names = ("_atomic_numbers",)
        self._define()

    @internal
    def definition(self, device: torch.device) -> Tensor:
        """That of a descriptor whose one feature is the energy."""
        return on_device(self._definition, device)

    @internal
    def settings(self) -> dict[str, Any]:
        """Plain data that a checkpoint or an include file is written from."""
        charges = [[*pair, *values] for pair, values in self._charges.items()]
        return {"inner": self.inner, "outer": self.outer, "charges": charges}

    @internal
    def edge_energies(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        beta = vectors.new_ones([graph.centre_types.size(0), 1])
        return ops.linear(vectors, beta, on_edges(self._definition, 1, graph))
