"""What all descriptors share: elements, neighbour search, and the calls of the native ops."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from . import _arguments
from ._graph import Graph, Neighborhood, edge_centres, group_edges, search
from ._module import ElementModule, Float64Module
from ._ops import interruptibly
from ._structures import complete


class Descriptor(ElementModule, Float64Module):
    """Features of the neighbourhood of an atom or a point; `num_features` is their count."""

    __jit_unused_properties__ = ["labels"]  # noqa: RUF012

    def __init__(self, elements: str | Iterable[str | int]) -> None:
        super().__init__(elements)
        self.num_features = 0
        self._point_type = 0  # the type of a centre that is not an atom

    @property
    def labels(self) -> list[str]:
        """A name for each column."""
        raise NotImplementedError

    def forward(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """The features of every atom, [N, num_features]."""
        found = self._search(positions, numbers, cell, pbc, batch)
        return self._features(found.vectors, found.graph)

    @torch.jit.export
    def from_edges(self, vectors: Tensor, edge_index: Tensor, numbers: Tensor) -> Tensor:
        """The features of every atom, from a full neighbour list in any order.

        Args:
            vectors: [E, 3], from each centre to its neighbour. Those past the cutoff are ignored.
            edge_index: [2, E], the centre and then the neighbour of each edge.
            numbers: [N], atomic numbers.
        """
        types = self._types(numbers)
        graph = group_edges(vectors, edge_index, types, types.size(0), self.validate)
        return self._features(vectors, graph)

    def extra_repr(self) -> str:
        return f"{self.elements}, cutoff={self.cutoff:g}, num_features={self.num_features}"

    def _settings(self) -> dict[str, Any]:
        """Plain data that a checkpoint rebuilds this descriptor from."""
        raise NotImplementedError

    def _search(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None,
        pbc: Tensor | None,
        batch: Tensor | None,
    ) -> Neighborhood:
        structures = complete(positions, numbers, cell, pbc, batch)
        return search(structures, self._types(structures.numbers), self._search_radius())

    def _features(self, vectors: Tensor, graph: Graph) -> Tensor:
        raise NotImplementedError


class AtomDescriptor(Descriptor):
    """A descriptor with native kernels, which potentials and fits can be built on.

    `_features`, `_pullback`, `_linear` and `_jacobian` take edge vectors and are the interface
    of everything built on a descriptor. The `_run_…` methods under them call the ops.
    """

    _definition: Tensor

    def _define(self, definition: Tensor, features: int) -> None:
        # Autograd saves the definition, and cannot if it was made in inference mode.
        with torch.inference_mode(False):
            definition = definition.to(self._known.device, copy=definition.is_inference())
        self.register_buffer("_definition", definition, persistent=False)
        self._kernel_features = features

    @torch.jit.export
    def jacobian(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The features, the edges, and the derivative of each centre's row by each edge's vector.

        Returns:
            B [N, K], edge_index [2, E] sorted by centre, and dB [E, 3, K]. They are outside autograd.
        """
        found = self._search(positions, numbers, cell, pbc, batch)
        features, slopes = self._jacobian(found.vectors.detach(), found.graph)
        return features, torch.stack([edge_centres(found.graph), found.graph.neighbors]), slopes

    def _features(self, vectors: Tensor, graph: Graph) -> Tensor:
        return self._run_features(vectors, graph)

    def _pullback(self, vectors: Tensor, graph: Graph, features: Tensor, beta: Tensor) -> Tensor:
        """The gradient of (beta * features).sum() by the vectors, at fixed beta."""
        return self._run_backward(vectors, graph, beta)

    def _linear(self, vectors: Tensor, graph: Graph, beta: Tensor) -> tuple[Tensor, Tensor]:
        """(beta * features).sum(1) and its gradient, in one pass."""
        return self._run_linear(vectors, graph, beta)

    def _jacobian(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        return self._run_jacobian(vectors, graph)

    def _is_bare_kernel(self) -> bool:
        """Whether the features are the ops' own, from the edge vectors alone."""
        return True

    def _setting(
        self, graph: Graph
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor, Tensor, Tensor, int, bool]:
        offsets, order, neighbors, centre_types, atom_types, validate = graph
        definition = self._definition.to(offsets.device)
        return (
            definition, offsets, order, neighbors, centre_types, atom_types,
            self._kernel_features, validate,
        )  # fmt: skip

    def _run_features(self, edges: Tensor, graph: Graph) -> Tensor:
        if torch.jit.is_scripting():
            return torch.ops.torchsnap.descriptor(edges, *self._setting(graph))
        return interruptibly(torch.ops.torchsnap.descriptor, edges, *self._setting(graph))

    def _run_backward(self, edges: Tensor, graph: Graph, beta: Tensor) -> Tensor:
        if torch.jit.is_scripting():
            return torch.ops.torchsnap.descriptor_backward(edges, beta, *self._setting(graph))
        op = torch.ops.torchsnap.descriptor_backward
        return interruptibly(op, edges, beta, *self._setting(graph))

    def _run_linear(self, edges: Tensor, graph: Graph, beta: Tensor) -> tuple[Tensor, Tensor]:
        if torch.jit.is_scripting():
            return torch.ops.torchsnap.descriptor_linear(edges, beta, *self._setting(graph))
        op = torch.ops.torchsnap.descriptor_linear
        return interruptibly(op, edges, beta, *self._setting(graph))

    def _run_jacobian(self, edges: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        if torch.jit.is_scripting():
            return torch.ops.torchsnap.descriptor_jacobian(edges, *self._setting(graph))
        return interruptibly(torch.ops.torchsnap.descriptor_jacobian, edges, *self._setting(graph))


def require_descriptor(descriptor: object) -> None:
    """Raises unless this is a descriptor of atoms or points."""
    _arguments.require_type("descriptor", descriptor, Descriptor, "a torchsnap descriptor")


def require_atom_descriptor(descriptor: object) -> None:
    """Raises unless this is a descriptor with native kernels."""
    _arguments.require_type("descriptor", descriptor, AtomDescriptor, "a SNAP or ACE descriptor")
