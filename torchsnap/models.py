"""Models that turn an atom's features into its energy, with separate parameters for each element.

`Potential` also takes any module of the form `model(features)` or `model(features, types)`.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from . import _arguments
from ._descriptor import Descriptor
from ._module import Float64Module
from ._zbl import ZBL

__all__ = ["MLP", "ZBL", "Linear", "Quadratic"]

_ACTIVATIONS = ("linear", "sigmoid", "tanh", "relu", "silu")


class _Model(Float64Module):
    """A model that knows its own derivative, so that forces need no autograd."""

    def __init__(self, features: Descriptor | int, num_elements: int | None) -> None:
        super().__init__()
        if isinstance(features, Descriptor):
            num_elements = len(features.elements) if num_elements is None else num_elements
            features = features.num_features
        self.num_features = _arguments.integer("features", features, 1)
        self.num_elements = _arguments.integer(
            "num_elements", 1 if num_elements is None else num_elements, 1
        )

    def forward(self, features: Tensor, types: Tensor) -> Tensor:
        """The energies [N] of features [N, K]; `types` [N] count from 0 in the element order."""
        return self._energy_and_slope(features, types)[0]

    def extra_repr(self) -> str:
        return f"num_features={self.num_features}, num_elements={self.num_elements}"

    def _zeros(self, *shape: int) -> nn.Parameter:
        return nn.Parameter(torch.zeros(self.num_elements, *shape, dtype=torch.float64))

    def _energy_and_slope(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        if self.num_elements == 1:
            return self._of_element(features, 0)
        energies, slopes = features.new_zeros([features.size(0)]), torch.zeros_like(features)
        for element in range(self.num_elements):
            atoms = (types == element).nonzero().squeeze(1)
            energy, slope = self._of_element(features.index_select(0, atoms), element)
            energies = energies.index_add(0, atoms, energy)
            slopes = slopes.index_add(0, atoms, slope)
        return energies, slopes

    def _of_element(self, features: Tensor, element: int) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _in_file_order(self, tensors: Sequence[Tensor]) -> Tensor:
        """Tensors shaped like the parameters, as [..., elements, P] in the order of LAMMPS's files."""
        bias, *weights = tensors
        return torch.cat([bias.unsqueeze(-1), *weights], -1)

    @torch.no_grad()
    def _load_file_order(self, table: Tensor) -> None:
        """The inverse of `_in_file_order`, into the parameters."""
        parameters = list(self.parameters())
        sizes = [parameter.numel() for parameter in parameters]
        numbers = torch.arange(sum(sizes)).split(sizes)
        numbered = [n.view_as(p) for n, p in zip(numbers, parameters, strict=True)]
        places = self._in_file_order(numbered).flatten().to(table.device)
        values = table.new_empty(sum(sizes)).scatter(0, places, table.flatten())
        for parameter, part in zip(parameters, values.split(sizes), strict=True):
            parameter.copy_(part.view_as(parameter))


class Linear(_Model):
    """E = bias + weight . B. The parameters start at zero.

    Args:
        features: the descriptor, or else its number of features.
        num_elements: needed only where `features` is a number; 1 by default.
    """

    def __init__(self, features: Descriptor | int, num_elements: int | None = None) -> None:
        super().__init__(features, num_elements)
        self.bias = self._zeros()
        self.weight = self._zeros(self.num_features)

    def _coefficients(self, types: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        bias, weight = self.bias.to(like), self.weight.to(like)
        return bias.index_select(0, types), weight.index_select(0, types)

    def _energy_and_slope(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        bias, weight = self._coefficients(types, features)
        return bias + (weight * features).sum(1), weight


class Quadratic(_Model):
    """E = bias + weight . B + B^T A B / 2, without forming the products of the features.

    `quadratic` holds the upper triangle of the symmetric A, row by row, as LAMMPS's files do.
    The arguments are those of `Linear`.
    """

    _triangle: Tensor

    def __init__(self, features: Descriptor | int, num_elements: int | None = None) -> None:
        super().__init__(features, num_elements)
        count = _arguments.integer("features", self.num_features, 1, 5000)
        self.bias = self._zeros()
        self.weight = self._zeros(count)
        self.quadratic = self._zeros(count * (count + 1) // 2)
        rows, columns = torch.triu_indices(count, count)
        triangle = torch.zeros(count, count, dtype=torch.int64)
        triangle[rows, columns] = triangle[columns, rows] = torch.arange(len(rows))
        self.register_buffer("_triangle", triangle, persistent=False)

    def _of_element(self, features: Tensor, element: int) -> tuple[Tensor, Tensor]:
        weight = self.weight[element].to(features)
        bent = (features @ self.quadratic[element][self._triangle].to(features)).to(features.dtype)
        energies = self.bias[element].to(features) + (features * (weight + bent / 2)).sum(1)
        return energies, weight + bent


class _Layer(nn.Module):
    def __init__(self, elements: int, inputs: int, outputs: int, activation: str) -> None:
        super().__init__()
        if activation not in _ACTIVATIONS:
            raise ValueError(f"activation must be one of {_ACTIVATIONS}, got {activation!r}")
        self.activation = activation
        self.bias = nn.Parameter(torch.zeros(elements, outputs, dtype=torch.float64))
        weight = torch.randn(elements, outputs, inputs, dtype=torch.float64) / math.sqrt(inputs)
        self.weight = nn.Parameter(weight)

    def forward(self, inputs: Tensor, element: int) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs, the slope of the activation, and the weights."""
        weight = self.weight[element].to(inputs)
        x = nn.functional.linear(inputs, weight, self.bias[element].to(inputs))
        if self.activation == "tanh":
            y = torch.tanh(x)
            return y, 1 - y * y, weight
        if self.activation == "relu":
            return torch.relu(x), (x > 0).to(x.dtype), weight
        if self.activation == "linear":
            return x, torch.ones_like(x), weight
        y = torch.sigmoid(x)
        if self.activation == "sigmoid":
            return y, y * (1 - y), weight
        return x * y, y * (1 + x * (1 - y)), weight


class MLP(_Model):
    """A feed-forward network on (B - offset) / scale; those two buffers are [elements, K].

    Args:
        features, num_elements: as for `Linear`.
        hidden: the widths of the hidden layers.
        activation: "tanh", "sigmoid", "relu", "linear" or "silu" (which LAMMPS's files lack). A
            list gives one for each layer, the output layer included.
    """

    offset: Tensor
    scale: Tensor

    def __init__(
        self,
        features: Descriptor | int,
        num_elements: int | None = None,
        *,
        hidden: Sequence[int] = (64, 64),
        activation: str | Sequence[str] = "tanh",
    ) -> None:
        super().__init__(features, num_elements)
        _arguments.require_type("hidden", hidden, Iterable, "a list of widths")
        _arguments.require_type("activation", activation, Iterable, "a name or a list of names")
        widths = [
            self.num_features,
            *(_arguments.integer("hidden", n, 1, 2**14) for n in hidden),
            1,
        ]
        names = (
            [activation] * len(hidden) + ["linear"] if isinstance(activation, str) else activation
        )
        if len(names) != len(hidden) + 1:
            raise ValueError(f"activation needs {len(hidden) + 1} entries, got {len(names)}")
        self.layers = nn.ModuleList(
            _Layer(self.num_elements, inputs, outputs, name)
            for (inputs, outputs), name in zip(itertools.pairwise(widths), names, strict=True)
        )
        self.register_buffer("offset", self._zeros(self.num_features).data)
        self.register_buffer("scale", torch.ones_like(self.offset))

    def _of_element(self, features: Tensor, element: int) -> tuple[Tensor, Tensor]:
        scale = self.scale[element].to(features)
        values = (features - self.offset[element].to(features)) / scale
        slopes: list[Tensor] = []
        weights: list[Tensor] = []
        for layer in self.layers:
            values, slope, weight = layer(values, element)
            slopes.append(slope)
            weights.append(weight)
        gradient = torch.ones_like(values)
        for index in range(len(slopes) - 1, -1, -1):
            gradient = (gradient * slopes[index]) @ weights[index]
        return values.squeeze(1).to(features.dtype), gradient.to(features.dtype) / scale

    def _layer_list(self) -> list[tuple[str, int]]:
        """Each layer's activation and width."""
        return [
            (one.activation, one.bias.size(1)) for one in self.layers if isinstance(one, _Layer)
        ]

    def _in_file_order(self, tensors: Sequence[Tensor]) -> Tensor:
        nodes = zip(tensors[::2], tensors[1::2], strict=True)
        return torch.cat([torch.cat([b.unsqueeze(-1), w], -1).flatten(-2) for b, w in nodes], -1)
