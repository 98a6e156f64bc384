"""The model that `fit_auto` trains: a linear term and one layer of SiLU neurons."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..._common.randomness import seeded
from ..._descriptors.base import Descriptor
from ..._potentials.models.base import ElementwiseModel, multiply_by_element
from ..._potentials.models.network import MLP
from ..._potentials.models.polynomial import Linear
from .._training.standardization import FeatureMoments

_FIRST_SIZE = 0.3  # of the neurons' inputs and of their sum, so that training starts nearly linear


class SharedReadout(ElementwiseModel):
    """A read-out whose every weight is a part that the elements share plus one of each element's own.

    What one element's data teaches then serves the others, and a penalty keeps the own parts small.
    Along their first axis the parameters have the shared part, and with several elements the rest.

    Args:
        descriptor: its features are (B - offset) / scale.
        neurons: none leaves the linear term alone.
        unit: the energy that an output of 1 stands for, in eV.
    """

    offset: Tensor
    scale: Tensor

    def __init__(self, descriptor: Descriptor, neurons: int, unit: float) -> None:
        super().__init__(descriptor, None)
        parts, count = 1 + self.num_elements if self.num_elements > 1 else 1, self.num_features
        self.unit = unit
        # Row 0 is the linear term.
        self.weight = nn.Parameter(torch.zeros(parts, 1 + neurons, count, dtype=torch.float64))
        self.weight.data[0, 1:].normal_(std=_FIRST_SIZE / count**0.5)
        self.bias = nn.Parameter(torch.zeros(parts, 1 + neurons, dtype=torch.float64))
        self.output = nn.Parameter(torch.zeros(parts, neurons, dtype=torch.float64))
        self.output.data[0].normal_(std=_FIRST_SIZE / max(neurons, 1) ** 0.5)
        self.register_buffer("offset", torch.zeros(self.num_elements, count, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(count, dtype=torch.float64))

    def standardize(self, moments: FeatureMoments) -> None:
        """Centres each element's features. The scale is the same for all, as the shared weights are."""
        self.offset.copy_(moments.mean)
        spread = moments.pooled(moments.variance).sqrt()
        # A feature that the data leaves constant or zero must not be scaled up without bound.
        size = moments.pooled(moments.mean_square).sqrt()
        least = max(1e-6 * float(size.max()), 1e-30)
        self.scale.copy_(torch.maximum(spread, 1e-3 * size).clamp(min=least))

    def _by_element(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weights on B itself, the biases, and the output weights."""
        weight, bias, output = (
            p[:1] + p[1:] if len(p) > 1 else p for p in (self.weight, self.bias, self.output)
        )
        weight = weight / self.scale
        return weight, bias - (weight * self.offset.unsqueeze(1)).sum(2), self.unit * output

    def _of_sorted(
        self, features: Tensor, types: Tensor, counts: list[int]
    ) -> tuple[Tensor, Tensor]:
        weight, bias, output = (part.to(features) for part in self._by_element())
        sums = multiply_by_element(features, weight.transpose(1, 2), counts) + bias[types]
        x, output = sums[:, 1:], output[types]
        gate = torch.sigmoid(x)
        energies = self.unit * sums[:, 0] + (x * gate * output).sum(1)
        slopes = nn.functional.pad(gate * (1 + x * (1 - gate)) * output, (1, 0), value=self.unit)
        return energies, multiply_by_element(slopes, weight, counts)

    @torch.no_grad()
    def finished(self, constants: Tensor) -> Linear | MLP:
        """The same energy, plus `constants` [elements], as a model that files can hold."""
        weight, bias, output = self._by_element()
        if output.size(1) == 0:
            linear = Linear(self.num_features, self.num_elements).to(weight.device)
            linear.weight.copy_(self.unit * weight[:, 0])
            linear.bias.copy_(constants + self.unit * bias[:, 0])
            return linear
        # silu(x) - silu(-x) = x, so two more neurons are the linear term.
        with seeded(0):  # its weights are replaced
            network = MLP(
                self.num_features, self.num_elements, hidden=[output.size(1) + 2], activation="silu"
            )
        network.to(weight.device)
        network.offset.copy_(self.offset)
        network.scale.copy_(self.scale)
        bias = bias + (weight * self.offset.unsqueeze(1)).sum(2)
        ones = self.unit * output.new_ones(self.num_elements, 1)
        values = (
            torch.cat([-bias[:, :1], bias], 1),
            torch.cat([-weight[:, :1], weight], 1) * self.scale,
            constants.unsqueeze(1),
            torch.cat([-ones, ones, output], 1).unsqueeze(1),
        )
        for parameter, value in zip(network.parameters(), values, strict=True):
            parameter.copy_(value)
        return network
