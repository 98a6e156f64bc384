"""The contract of a model."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..._common import arguments
from ..._common.internal import internal
from ..._common.torch_versions import values_of
from ..._descriptors.base import Descriptor
from ..._descriptors.module import Float64Module
from ..._native.kernel_arguments import Readout


class Model(Float64Module):
    """An atom's energy as a function of its features, which also gives beta = dE/dB.

    `Potential` asks for `energy_and_beta`, so that forces need no autograd. Of a `Linear` model it
    asks for `coefficients` instead: beta is then known before B is, and one kernel gives energy
    and forces. Where no gradient is wanted, the kernels run its `readout` themselves.
    Any other module is called as `model(features[, types])`, and differentiated.
    """

    _open_methods = ("forward",)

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

    @internal
    def readout(self) -> Readout | None:
        """This model for the potential ops, or None if those cannot run it."""
        return None


def is_plain_model(module: nn.Module) -> bool:
    """Whether it is ours. With a `forward` of its own, a subclass counts as a user's module."""
    return isinstance(module, Model) and type(module).forward is Model.forward


def readout_form(kind: str) -> list[int]:
    """The start of a `readout`'s form, which is the kernels' ReadoutKind."""
    return [["linear", "quadratic", "network", "finnis_sinclair", "pace_densities"].index(kind)]


def multiply_by_element(rows: Tensor, matrices: Tensor, counts: list[int]) -> Tensor:
    """Each row times its element's matrix. The rows are sorted, with `counts` of each element."""
    if len(counts) == 1:
        return (rows @ matrices[0]).to(rows.dtype)  # autocast may have lowered the dtype
    products: list[Tensor] = []
    of_elements = matrices.unbind(0)
    for element, part in enumerate(rows.split(counts)):
        # A trace has to keep every element, and `cat` needs at least one.
        if torch.compiler.is_compiling() or counts[element] > 0 or element == 0:
            products.append(part @ of_elements[element])
    return torch.cat(products).to(rows.dtype)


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
            return self._of_sorted(features, types, [features.size(0)])
        sorted_types, order = torch.sort(types, stable=True)
        tally = types.new_zeros([self.num_elements]).index_add(0, types, torch.ones_like(types))
        if torch.jit.is_scripting():
            counts: list[int] = tally.tolist()
        else:
            counts = values_of(tally)
        energies, beta = self._of_sorted(features.index_select(0, order), sorted_types, counts)
        places = order.argsort()
        return energies.index_select(0, places), beta.index_select(0, places)

    def _of_sorted(
        self, features: Tensor, types: Tensor, counts: list[int]
    ) -> tuple[Tensor, Tensor]:
        """`energy_and_beta` for atoms in the order of their types, with so many of each."""
        raise NotImplementedError

    @internal
    def constants(self) -> Tensor | None:
        """A view [elements] of the parameter that is added to every energy, if there is one."""
        return self.get_parameter("bias").detach()

    @internal
    def settings(self) -> dict[str, Any]:
        """Plain data that a checkpoint rebuilds this model from, beside its descriptor."""
        return {}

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
        numbers = torch.arange(sum(sizes), device="cpu").split(sizes)
        numbered = [n.view_as(p) for n, p in zip(numbers, parameters, strict=True)]
        places = self.in_file_order(numbered).flatten().to(table.device)
        values = table.new_empty(sum(sizes)).scatter(0, places, table.flatten())
        for parameter, part in zip(parameters, values.split(sizes), strict=True):
            parameter.copy_(part.view_as(parameter))
