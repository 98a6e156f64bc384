"""A feed-forward network."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._common import arguments
from ..._common.internal import internal
from ..._descriptors.base import Descriptor
from ..._native.kernel_arguments import Readout
from .base import ElementwiseModel, multiply_by_element, readout_form

_ACTIVATIONS = ("linear", "sigmoid", "tanh", "relu", "silu", "softplus")


class Layer(nn.Module):
    """One layer, with weights for each element."""

    def __init__(self, elements: int, inputs: int, outputs: int, activation: str) -> None:
        super().__init__()
        self.activation = activation
        self.bias = nn.Parameter(torch.zeros(elements, outputs, dtype=torch.float64))
        weight = torch.randn(elements, outputs, inputs, dtype=torch.float64) / math.sqrt(inputs)
        self.weight = nn.Parameter(weight)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "activation" and value not in _ACTIVATIONS:
            raise ValueError(f"activation must be one of {_ACTIVATIONS}, got {value!r}")
        super().__setattr__(name, value)

    @internal
    def activation_number(self) -> int:
        """As the kernels count them. TorchScript cannot read `_ACTIVATIONS`."""
        return ["linear", "sigmoid", "tanh", "relu", "silu", "softplus"].index(self.activation)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The activation, and its slope."""
        if self.activation == "tanh":
            y = torch.tanh(x)
            return y, 1 - y * y
        if self.activation == "relu":
            return torch.relu(x), (x > 0).to(x.dtype)
        if self.activation == "linear":
            return x, torch.ones_like(x)
        y = torch.sigmoid(x)
        if self.activation == "sigmoid":
            return y, y * (1 - y)
        if self.activation == "softplus":
            return -nn.functional.logsigmoid(-x), y
        return x * y, y * (1 + x * (1 - y))


class MLP(ElementwiseModel):
    """Computes each atom's energy with a feed-forward neural network, one for each element.

    Its inputs are the standardised features (B - offset) / scale. Those two buffers are [elements,
    K].

    Args:
        features: the descriptor, or else its number of features.
        num_elements: needed only where `features` is a number; 1 by default.
        hidden: the widths of the hidden layers.
        activation: "tanh", "sigmoid", "relu", "linear"; or "silu" or "softplus", which LAMMPS's
            files lack. A list gives one for each layer, the output layer included.
    """

    _arguments_only = ("hidden", "activation")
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
        arguments.require_type("hidden", hidden, Iterable, "a list of widths")
        arguments.require_type("activation", activation, Iterable, "a name or a list of names")
        widths = [
            self.num_features,
            *(arguments.integer("hidden", n, 1, 2**14) for n in hidden),
            1,
        ]
        names = (
            [activation] * len(hidden) + ["linear"] if isinstance(activation, str) else activation
        )
        if len(names) != len(hidden) + 1:
            raise ValueError(f"activation needs {len(hidden) + 1} entries, got {len(names)}")
        self.layers = nn.ModuleList(
            Layer(self.num_elements, inputs, outputs, name)
            for (inputs, outputs), name in zip(itertools.pairwise(widths), names, strict=True)
        )
        self.register_buffer("offset", self._zeros(self.num_features).data)
        self.register_buffer("scale", torch.ones_like(self.offset))

    def _of_sorted(
        self, features: Tensor, types: Tensor, counts: list[int]
    ) -> tuple[Tensor, Tensor]:
        values = features
        slopes: list[Tensor] = []
        weights: list[Tensor] = []
        for index, layer in enumerate(self.layers):
            weight: Tensor = layer.weight  # type: ignore[assignment]
            bias: Tensor = layer.bias  # type: ignore[assignment]
            if index == 0:
                # The scaling goes into the weights, which spares copies of the features.
                weight = weight / self.scale.unsqueeze(1)
                bias = bias - (weight * self.offset.unsqueeze(1)).sum(2)
            weights.append(weight.to(features))
            sums = multiply_by_element(values, weights[-1].transpose(1, 2), counts)
            values, slope = layer(sums + bias.to(features).index_select(0, types))
            slopes.append(slope)
        gradient = torch.ones_like(values)
        for index in range(len(slopes) - 1, -1, -1):
            gradient = multiply_by_element(gradient * slopes[index], weights[index], counts)
        return values.squeeze(1), gradient

    @internal
    def readout(self) -> Readout | None:
        form, parameters = readout_form("network"), [self.offset, self.scale]
        for layer in self.layers:
            form.append(layer.activation_number())  # type: ignore[operator]
            parameters += [layer.bias, layer.weight]  # type: ignore[list-item]
        if len(self.layers) > 16:  # the kernels' kMaxLayers
            return None
        return Readout(form, parameters)

    @internal
    def output_layer(self) -> Layer:
        """The layer that gives the energy."""
        layer = self.layers[-1]
        assert isinstance(layer, Layer)
        return layer

    @internal
    def constants(self) -> Tensor | None:
        layer = self.output_layer()
        return layer.bias.detach()[:, 0] if layer.activation == "linear" else None

    @internal
    def settings(self) -> dict[str, Any]:
        activations, widths = zip(*self.layer_list(), strict=True)
        return {"hidden": list(widths[:-1]), "activation": list(activations)}

    @internal
    def layer_list(self) -> list[tuple[str, int]]:
        """Each layer's activation and width."""
        return [
            (layer.activation, layer.bias.size(1))
            for layer in self.layers
            if isinstance(layer, Layer)
        ]

    @internal
    def in_file_order(self, tensors: Sequence[Tensor]) -> Tensor:
        nodes = zip(tensors[::2], tensors[1::2], strict=True)
        return torch.cat([torch.cat([b.unsqueeze(-1), w], -1).flatten(-2) for b, w in nodes], -1)
