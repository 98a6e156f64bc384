"""Energies that are linear or quadratic in the features."""

import torch
from torch import Tensor

from ..._common import arguments
from ..._common.internal import internal
from ..._descriptors.base import Descriptor
from ..._descriptors.quadratic import symmetric_indices
from ..._native.kernel_arguments import Readout
from .base import ElementwiseModel, multiply_by_element, readout_form


class Linear(ElementwiseModel):
    """Makes each atom's energy a linear function of its features B.

    The energy is bias + weight . B, in eV. The parameters start at zero.

    Args:
        features: the descriptor, or else its number of features.
        num_elements: needed only where `features` is a number; 1 by default.
    """

    def __init__(self, features: Descriptor | int, num_elements: int | None = None) -> None:
        super().__init__(features, num_elements)
        self.bias = self._zeros()
        self.weight = self._zeros(self.num_features)

    @internal
    def coefficients(self, types: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """Each atom's constant [N] and beta [N, K], with the dtype and device of `like`."""
        bias, weight = self.bias.to(like), self.weight.to(like)
        return bias.index_select(0, types), weight.index_select(0, types)

    @internal
    def energy_and_beta(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        bias, weight = self.coefficients(types, features)
        return bias + (weight * features).sum(1), weight

    @internal
    def readout(self) -> Readout | None:
        return Readout(readout_form("linear"), [self.bias, self.weight])


class Quadratic(ElementwiseModel):
    """Makes each atom's energy a quadratic function of its features B.

    The energy is bias + weight . B + B^T A B / 2, in eV.

    `quadratic` holds the upper triangle of the symmetric A, row by row, as LAMMPS's files do.

    Args:
        features: the descriptor, or else its number of features.
        num_elements: needed only where `features` is a number; 1 by default.
    """

    _triangle: Tensor

    def __init__(self, features: Descriptor | int, num_elements: int | None = None) -> None:
        super().__init__(features, num_elements)
        count = arguments.integer("features", self.num_features, 1, 5000)
        self.bias = self._zeros()
        self.weight = self._zeros(count)
        self.quadratic = self._zeros(count * (count + 1) // 2)
        with torch.device("cpu"):
            triangle = symmetric_indices(count)
        self._set_table("_triangle", triangle)

    @internal
    def readout(self) -> Readout | None:
        matrices = self.quadratic.index_select(1, self._triangle.flatten())
        matrices = matrices.view(-1, self.num_features, self.num_features)
        return Readout(readout_form("quadratic"), [self.bias, self.weight, matrices])

    def _of_sorted(
        self, features: Tensor, types: Tensor, counts: list[int]
    ) -> tuple[Tensor, Tensor]:
        weight = self.weight.to(features).index_select(0, types)
        a_times_b = multiply_by_element(
            features, self.quadratic[:, self._triangle].to(features), counts
        )
        energies = (features * (weight + a_times_b / 2)).sum(1)
        return self.bias.to(features).index_select(0, types) + energies, weight + a_times_b
