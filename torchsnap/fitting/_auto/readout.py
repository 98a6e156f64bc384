"""The model that `fit_auto` trains: a linear term and one layer of SiLU neurons."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..._common.internal import internal
from ..._common.randomness import seeded
from ..._descriptors.base import Descriptor
from ..._native.kernel_arguments import Readout
from ..._potentials.models.base import Model
from ..._potentials.models.network import MLP
from ..._potentials.models.polynomial import Linear
from .._training.standardization import FeatureMoments

_FIRST_SIZE = 0.3  # of the neurons' inputs and of their sum, so that training starts nearly linear


class SharedReadout(Model):
    """A read-out whose every weight is a part that the elements share plus one of each element's own.

    What one element's data teaches then serves the others, and a penalty keeps the own parts small.
    Along their first axis the parameters have the shared part, and with several elements the rest.
    The kernels evaluate it as a network: silu(x) - silu(-x) = x, so two more neurons are the
    linear term.

    Args:
        descriptor: its features are (B - offset) / scale.
        neurons: none leaves the linear term alone.
        unit: the energy that an output of 1 stands for, in eV.
    """

    offset: Tensor
    scale: Tensor
    _parts: Tensor
    _rows: Tensor
    _columns: Tensor
    _unit_parts: Tensor
    _zeros: Tensor
    _pair_outputs: Tensor

    def __init__(self, descriptor: Descriptor, neurons: int, unit: float) -> None:
        super().__init__()
        elements, count = len(descriptor.elements), descriptor.num_features
        parts, self._unit = 1 + elements if elements > 1 else 1, unit
        # Row 0 is the linear term.
        self.weight = nn.Parameter(torch.zeros(parts, 1 + neurons, count, dtype=torch.float32))
        self.weight.data[0, 1:].normal_(std=_FIRST_SIZE / count**0.5)
        self.bias = nn.Parameter(self.weight.new_zeros(parts, 1 + neurons))
        self.output = nn.Parameter(self.weight.new_zeros(parts, neurons))
        self.output.data[0].normal_(std=_FIRST_SIZE / max(neurons, 1) ** 0.5)
        like = self.weight.detach()
        self.register_buffer("offset", like.new_zeros(elements, count))
        self.register_buffer("scale", like.new_ones(elements, count))
        # Each element's parts, the row of each neuron, and the output weights of the linear term's two.
        own = like.new_ones(elements).diag()[:, : parts - 1]
        self._set_table("_parts", torch.cat([like.new_ones(elements, 1), own], 1))
        rows = like.new_ones(1 + neurons).diag()
        self._set_table("_rows", torch.cat([-rows[:1], rows]).expand(elements, -1, -1))
        self._set_table("_pair_outputs", like.new_tensor([[-unit, unit]] * elements))
        self._set_table("_zeros", like.new_zeros(elements, 1))
        self._set_table("_unit_parts", unit * self._parts)
        self._set_table("_columns", self._rows[0].t())
        self._form = self._blank_network().readout().form  # type: ignore[union-attr]

    def _blank_network(self) -> MLP:
        elements, count = self.offset.shape
        with seeded(0):  # its weights are replaced
            return MLP(count, elements, hidden=[self._rows.size(1)], activation="silu")

    def standardize(self, moments: FeatureMoments) -> None:
        """Centres each element's features. The scale is the same for all, as the shared weights are."""
        self.offset.copy_(moments.mean)
        self.scale.copy_(moments.common_spread())

    @internal
    def readout(self) -> Readout:
        weight = self._parts.mm(self.weight.flatten(1)).view(-1, *self.weight.shape[1:])
        bias = self._parts.mm(self.bias).mm(self._columns)
        output = torch.cat([self._pair_outputs, self._unit_parts.mm(self.output)], 1)
        layers = [bias, self._rows.bmm(weight), self._zeros, output.unsqueeze(1)]
        return Readout(self._form, [self.offset, self.scale, *layers])

    @internal
    def energy_and_beta(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        """For a descriptor that the kernels cannot train in one op.

        Every atom goes through every part's weights, which needs no sorting and so no wait.
        """
        parts = self._parts.index_select(0, types).unsqueeze(2)
        inputs = (features - self.offset.index_select(0, types)) / self.scale[0]
        weight = self.weight.flatten(0, 1)
        sums = torch.addmm(self.bias.flatten(), inputs, weight.t()).unflatten(1, self.bias.shape)
        linear, hidden = (sums * parts).sum(1).tensor_split([1], 1)
        output, gates = self._unit * parts.squeeze(2).mm(self.output), hidden.sigmoid()
        energies = self._unit * linear.squeeze(1) + (output * hidden * gates).sum(1)
        by_hidden = output * gates * (1 + hidden * (1 - gates))
        by_sums = nn.functional.pad(by_hidden, [1, 0], value=self._unit).unsqueeze(1) * parts
        return energies, by_sums.flatten(1).mm(weight / self.scale[0])

    @torch.no_grad()
    def finished(self, constants: Tensor) -> Linear | MLP:
        """The same energy, plus `constants` [elements], as a model that files can hold."""
        offset, scale, bias, weight, _, output = (
            part.double() for part in self.readout().parameters
        )
        if self.output.size(1) == 0:
            linear = Linear(*reversed(offset.shape)).to(offset.device)
            linear.weight.copy_(self._unit * weight[:, 1] / scale)
            linear.bias.copy_(constants + self._unit * bias[:, 1] - (linear.weight * offset).sum(1))
            return linear
        network = self._blank_network().to(offset.device)
        network.offset.copy_(offset)
        network.scale.copy_(scale)
        values = bias, weight, constants.unsqueeze(1), output
        for parameter, value in zip(network.parameters(), values, strict=True):
            parameter.copy_(value)
        return network
