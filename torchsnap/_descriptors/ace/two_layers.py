"""Two layers of ACE, in which the first weighs the neighbours of the second."""

from typing import Any

import torch
from torch import Tensor, nn

from ..._common.internal import internal
from ..atom_descriptor import AtomDescriptor
from ..neighbors import Graph
from .descriptor import ACEDescriptor

_FIRST_MESSAGE = 0.3  # the size of an untrained message, at which tanh is still nearly linear


class TwoLayerACE(AtomDescriptor):
    """The features (B1, B2) of two embedded ACE descriptors, which reach twice the cutoff.

        h_j = tanh(weight (B1_j - offset) / scale + bias)      a number for each channel of `second`
        B2_i = the features of `second`, with the weights 1 + h_j on the edges from i to j

    The weight is the sum of a part that all elements share and one of atom j's element, and the
    offset and the bias are that element's. In an MD engine the ghosts get their h
    from their owners, so every process must make the same calls.
    """

    offset: Tensor
    scale: Tensor

    def __init__(self, first: ACEDescriptor, second: ACEDescriptor) -> None:
        if not (first.embed and second.embed and first.elements == second.elements):
            raise ValueError("both layers must embed the same elements")
        cutoff, inputs = max(first.cutoff, second.cutoff), first.num_features
        super().__init__(first.elements, cutoff, inputs + second.num_features, 0)
        self.first, self.second = first, second
        self._widths_of_layers = [inputs, second.num_features]
        weight = torch.randn(second.num_channels, inputs, dtype=torch.float64)
        self.weight = nn.Parameter(weight * (_FIRST_MESSAGE / inputs**0.5))
        self.own_weight = nn.Parameter(weight.new_zeros(len(self.elements), *weight.shape))
        self.bias = nn.Parameter(weight.new_zeros(len(self.elements), second.num_channels))
        self.register_buffer("offset", weight.new_zeros(len(self.elements), inputs))
        self.register_buffer("scale", weight.new_ones(inputs))

    @property
    def labels(self) -> list[str]:
        """Those of each layer, after `1:` or `2:`."""
        layers = enumerate((self.first, self.second), 1)
        return [f"{number}:{label}" for number, layer in layers for label in layer.labels]

    @internal
    def hops(self) -> int:
        return 1

    @internal
    def settings(self) -> dict[str, Any]:
        own = {name: value.tolist() for name, value in self.state_dict().items() if "." not in name}
        return {"layers": [self.first.settings(), self.second.settings()], "messages": own}

    @internal
    def fixed_settings(self) -> dict[str, Any]:
        return {"layers": [self.first.fixed_settings(), self.second.fixed_settings()]}

    @internal
    def is_bare_kernel(self) -> bool:
        return False

    @internal
    def for_inference(self) -> AtomDescriptor:
        for layer in (self.first, self.second):
            layer.for_inference()  # which changes an embedded descriptor in place
        return self

    @internal
    def lone_features(self, like: Tensor, graph: Graph) -> Tensor:
        # Without an exchange, which the other processes would not take part in.
        return like.new_zeros([graph.centre_types.size(0), self.num_features])

    @internal
    def weighted_features(self, vectors: Tensor, graph: Graph, weights: Tensor) -> Tensor:
        raise ValueError("a descriptor of two layers takes no weights; its first layer does")

    def _native_features(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, list[Tensor]]:
        of_first, kept = self.first.edge_forward(vectors, graph)
        types = graph.centre_types
        weight = ((self.weight + self.own_weight) / self.scale).to(vectors)
        centred = of_first - self.offset.to(vectors).index_select(0, types)
        # Every element's weights are applied to every atom, which needs no sorting.
        is_of = (types.unsqueeze(1) == torch.arange(weight.size(0), device=types.device)).to(
            vectors
        )
        sums = centred.mm(weight.flatten(0, 1).t()).unflatten(1, [weight.size(0), weight.size(1)])
        messages = ((sums + self.bias.to(vectors)) * is_of.unsqueeze(2)).sum(1).tanh()
        of_atoms = torch.ops.torchsnap.ghost_values(1 + messages, graph.atom_types.size(0))
        on_edges = of_atoms.index_select(0, graph.neighbors)
        of_second, kept_of_second = self.second.weighted_forward(vectors, graph, on_edges)
        kept = [weight, is_of, messages, on_edges] + kept + kept_of_second  # noqa: RUF005 (TorchScript)
        return torch.cat([of_first, of_second], 1), kept

    def _native_gradient(
        self, vectors: Tensor, graph: Graph, kept: list[Tensor], beta: Tensor
    ) -> Tensor:
        weight, is_of, messages, on_edges = kept[:4]
        by_first, by_second = beta.split(self._widths_of_layers, 1)
        gradient, by_edge = self.second.weighted_gradient(
            vectors, graph, on_edges, kept[6:], by_second
        )
        by_atom = by_edge.new_zeros([graph.atom_types.size(0), by_edge.size(1)])
        by_message = torch.ops.torchsnap.ghost_values_backward(
            by_atom.index_add(0, graph.neighbors, by_edge), messages.size(0)
        )
        by_sums = (by_message * (1 - messages * messages)).unsqueeze(1) * is_of.unsqueeze(2)
        by_first = torch.addmm(by_first, by_sums.flatten(1), weight.flatten(0, 1))
        return gradient + self.first.edge_gradient(vectors, graph, kept[4:6], by_first)

    def _native_linear(self, vectors: Tensor, graph: Graph, beta: Tensor) -> tuple[Tensor, Tensor]:
        features, kept = self._native_features(vectors, graph)
        return (features * beta).sum(1), self._native_gradient(vectors, graph, kept, beta)

    def _native_jacobian(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        raise ValueError(
            "a descriptor of two layers has no Jacobian by edge, since an atom's features also "
            "depend on the edges of its neighbours"
        )

    def sum_edges(
        self, vectors: Tensor, centres: Tensor, centre_types: Tensor, neighbor_types: Tensor
    ) -> Tensor:
        raise ValueError("a descriptor of two layers needs to know which atom each neighbour is")
