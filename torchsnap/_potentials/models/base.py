"""The contract of a model."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from ..._common import arguments
from ..._common.internal import internal
from ..._descriptors.base import Descriptor
from ..._descriptors.module import Float64Module


class Model(Float64Module):
    """An atom's energy as a function of its features, which also gives beta = dE/dB.

    `Potential` asks for `energy_and_beta`, so that forces need no autograd. Of a `Linear` model it
    asks for `coefficients` instead: beta is then known before B is, and one kernel gives energy
    and forces. Any other module is called as `model(features[, types])`, and differentiated.
    """

    def forward(self, features: Tensor, types: Tensor) -> Tensor:
        """The energy [N] of each atom, in eV.

        Args:
            features: [N, K], as the descriptor gives them.
            types: [N], counted from 0 in the order of the elements.
        """
        return self.energy_and_beta(features, types)[0]

    @internal
    def energy_and_beta(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        """The energies [N], and their gradients [N, K] by the features."""
        raise NotImplementedError


class ElementwiseModel(Model):
    """A model with separate parameters for each element, in their first dimension."""

    _read_only: ClassVar[tuple[str, ...]] = ("num_features", "num_elements")

    def __init__(self, features: Descriptor | int, num_elements: int | None) -> None:
        super().__init__()
        if isinstance(features, Descriptor):
            num_elements = len(features.elements) if num_elements is None else num_elements
            features = features.num_features
        self.num_features = arguments.integer("features", features, 1)
        self.num_elements = arguments.integer(
            "num_elements", 1 if num_elements is None else num_elements, 1
        )

    def extra_repr(self) -> str:
        """The line that `print` shows."""
        return f"num_features={self.num_features}, num_elements={self.num_elements}"

    def _zeros(self, *shape: int) -> nn.Parameter:
        return nn.Parameter(torch.zeros(self.num_elements, *shape, dtype=torch.float64))

    @internal
    def energy_and_beta(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        if self.num_elements == 1:
            return self._of_element(features, 0)
        energies, betas = features.new_zeros([features.size(0)]), torch.zeros_like(features)
        for element in range(self.num_elements):
            atoms = (types == element).nonzero().squeeze(1)
            energy, beta = self._of_element(features.index_select(0, atoms), element)
            energies = energies.index_add(0, atoms, energy)
            betas = betas.index_add(0, atoms, beta)
        return energies, betas

    def _of_element(self, features: Tensor, element: int) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    @internal
    def in_file_order(self, tensors: Sequence[Tensor]) -> Tensor:
        """Tensors shaped like the parameters, as [..., elements, P] in the order of LAMMPS's files."""
        bias, *weights = tensors
        return torch.cat([bias.unsqueeze(-1), *weights], -1)

    @internal
    @torch.no_grad()
    def load_file_order(self, table: Tensor) -> None:
        """The inverse of `in_file_order`, into the parameters."""
        parameters = list(self.parameters())
        sizes = [parameter.numel() for parameter in parameters]
        numbers = torch.arange(sum(sizes)).split(sizes)
        numbered = [n.view_as(p) for n, p in zip(numbers, parameters, strict=True)]
        places = self.in_file_order(numbered).flatten().to(table.device)
        values = table.new_empty(sum(sizes)).scatter(0, places, table.flatten())
        for parameter, part in zip(parameters, values.split(sizes), strict=True):
            parameter.copy_(part.view_as(parameter))
