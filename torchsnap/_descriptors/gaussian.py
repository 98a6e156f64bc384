"""Gaussians on the atoms, which MALA evaluates on a grid."""

import math
from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._common import arguments
from .._common.arguments import PerElement
from .._common.internal import internal
from .base import Descriptor


class GaussianDensity(Descriptor):
    """Describes a point by each element's density there, as `compute gaussian/grid/local` does.

    The density is a sum of normalised Gaussians, one on each atom.

    Args:
        elements: chemical symbols; each has a column.
        rcutfac: an atom counts within 2 * rcutfac * its radius, in Angstrom.
        sigma: the Gaussians' width, in Angstrom: one number for all elements, a list, or a dict
            by symbol.
        radii: each element's radius, given in the same ways. Times `rcutfac`, it is in Angstrom.
    """

    _read_only: ClassVar[tuple[str, ...]] = ("rcutfac", "num_features")
    _arguments_only = ("sigma", "radii")
    _table: Tensor

    def __init__(
        self,
        elements: str | Iterable[str | int],
        rcutfac: float,
        sigma: PerElement,
        *,
        radii: PerElement = 0.5,
    ) -> None:
        symbols = arguments.symbols(elements)
        rcutfac = arguments.real("rcutfac", rcutfac, positive=True)
        widths = arguments.per_element("sigma", sigma, symbols, positive=True)
        element_radii = arguments.per_element("radii", radii, symbols, positive=True)
        super().__init__(symbols, 2 * rcutfac * max(element_radii), len(symbols))
        self.rcutfac, self._sigma, self._radii = rcutfac, widths, element_radii
        with arguments.no_overflow("rcutfac, radii and sigma"):
            table = [
                [
                    (2 * self.rcutfac * radius) ** 2,
                    -0.5 / width**2,
                    (2 * math.pi * width**2) ** -1.5,
                ]
                for width, radius in zip(self._sigma, self._radii, strict=True)
            ]
        self._set_table("_table", torch.tensor(table, dtype=torch.float64, device="cpu"))

    @property
    def labels(self) -> list[str]:
        """`density[element]`."""
        return [f"density[{element}]" for element in self.elements]

    @internal
    def settings(self) -> dict[str, Any]:
        return {
            "elements": self.elements,
            "rcutfac": self.rcutfac,
            "sigma": self._sigma,
            "radii": self._radii,
        }

    def sum_edges(
        self, vectors: Tensor, centres: Tensor, centre_types: Tensor, neighbor_types: Tensor
    ) -> Tensor:
        squared_cutoff, rate, height = (
            self._table.to(vectors).index_select(0, neighbor_types).unbind(1)
        )
        squares = (vectors * vectors).sum(1)
        values = torch.where(squares < squared_cutoff, height * torch.exp(rate * squares), 0.0)
        sums = vectors.new_zeros([centre_types.size(0) * self.num_features])
        sums = sums.index_add(0, centres * self.num_features + neighbor_types, values)
        return sums.view(-1, self.num_features)
