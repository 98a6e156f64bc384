"""The contract of a descriptor that potentials and fits can be built on."""

import copy
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._common import arguments
from .._common.internal import internal
from .._common.memory import require_room
from .._common.structures import cast
from .._native import ops
from .._native.kernel_arguments import KernelArguments, WholeKernel
from . import quadratic
from .base import Descriptor
from .neighbors import Graph, edge_centres, on_densities, on_edges


class AtomDescriptor(Descriptor):
    """A descriptor with native kernels, and so with derivatives that need no autograd.

    The layers above use the `edge_…` methods, which take edge vectors and a graph. These add the
    quadratic expansion, if there is one, to the `_native_…` methods, which call the ops and which
    a subclass may override.

    Attributes:
        kernel_width: the number of features that the ops give.
        num_channels: the number of weights that `describe` takes for each edge.
    """

    _read_only: ClassVar[tuple[str, ...]] = ("kernel_width", "num_features", "num_channels")
    _open_methods = ("labels",)
    _definition: Tensor

    def __init__(
        self,
        elements: str | Iterable[str | int],
        cutoff: float,
        kernel_width: int,
        num_channels: int,
    ) -> None:
        super().__init__(elements, cutoff, kernel_width)
        self.kernel_width = kernel_width
        self.num_channels = num_channels
        self._widths = [kernel_width]  # and then the width after each quadratic expansion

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

        Args:
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [S, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [S, 3]; by default periodic if there is a cell.
            batch: [N], each atom's structure among S.

        Returns:
            B [N, K], edge_index [2, E] sorted by centre, and dB [E, 3, K] in 1/Angstrom. They are
            outside autograd.
        """
        edges = self._search(positions, numbers, cell, pbc, batch)
        features, jacobian = self.edge_jacobian(edges.vectors.detach(), edges.graph)
        return features, torch.stack([edge_centres(edges.graph), edges.graph.neighbors]), jacobian

    def sum_edges(
        self, vectors: Tensor, centres: Tensor, centre_types: Tensor, neighbor_types: Tensor
    ) -> Tensor:
        # Every edge gets a neighbour of its own.
        count = centre_types.size(0)
        edges = torch.arange(centres.size(0), device=centres.device)
        offsets, order = torch.ops.torchsnap.group_edges(
            torch.stack([centres, edges]), count, edges.size(0), self.validate
        )
        graph = Graph(offsets, order, edges, centre_types, neighbor_types, self.validate)
        return self.edge_features(vectors, graph)

    @internal
    def edge_features(self, vectors: Tensor, graph: Graph) -> Tensor:
        return self.edge_forward(vectors, graph)[0]

    @internal
    def weighted_features(self, vectors: Tensor, graph: Graph, weights: Tensor) -> Tensor:
        if not isinstance(weights, Tensor):
            raise TypeError("weights must be a torch tensor")
        if self.num_channels == 0:
            raise ValueError(
                "the densities of a PACE potential take no weights; read its basis with "
                "ACEDescriptor.from_file"
            )
        if weights.dim() == 1 and self.num_channels == 1:
            weights = weights.unsqueeze(1)
        if (
            weights.dim() != 2
            or weights.size(0) != vectors.size(0)
            or weights.size(1) != self.num_channels
        ):
            raise ValueError(
                f"weights must have shape [{vectors.size(0)}, {self.num_channels}], for the edges "
                f"and num_channels; got {list(weights.shape)}"
            )
        if weights.is_complex():
            raise TypeError("weights must be real")
        features = self._native_weighted(vectors, graph, cast(weights, vectors.dtype))
        for _ in self._widths[1:]:
            features = quadratic.expand(features)
        return features

    @internal
    def edge_forward(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, list[Tensor]]:
        """The features, and what `edge_gradient` needs of their making."""
        features, kept = self._native_features(vectors, graph)
        for _ in self._widths[1:]:
            kept.append(features)
            features = quadratic.expand(features)
        return features, kept

    @internal
    def edge_gradient(
        self, vectors: Tensor, graph: Graph, kept: list[Tensor], beta: Tensor
    ) -> Tensor:
        """The gradient of (beta * features).sum() by the vectors, at fixed beta."""
        for expansion in range(1, len(self._widths)):
            beta = quadratic.contract(kept[-expansion], beta)
        return self._native_gradient(vectors, graph, kept, beta)

    @internal
    def edge_linear(self, vectors: Tensor, graph: Graph, beta: Tensor) -> tuple[Tensor, Tensor]:
        """(beta * features).sum(1) and its gradient, in one pass where there is a kernel for it."""
        if len(self._widths) == 1:
            return self._native_linear(vectors, graph, beta)
        features, kept = self.edge_forward(vectors, graph)
        return (features * beta).sum(1), self.edge_gradient(vectors, graph, kept, beta)

    @internal
    def edge_jacobian(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        """The features, and the derivative [E, 3, K] of each centre's row by each edge's vector."""
        entries = 3 * vectors.size(0) * self.num_features
        require_room("the Jacobian", entries, vectors, "Use fewer atoms, or featurize --jacobians.")
        features, jacobian = self._native_jacobian(vectors, graph)
        for _ in self._widths[1:]:
            jacobian = quadratic.expand_jacobian(features[edge_centres(graph)], jacobian)
            features = quadratic.expand(features)
        return features, jacobian

    @internal
    def lone_features(self, like: Tensor, graph: Graph) -> Tensor:
        """The features of a graph without edges, with the dtype and device of `like`."""
        return self.edge_features(like.new_zeros([0, 3]), graph)

    @internal
    def is_bare_kernel(self) -> bool:
        """Whether the features are the ops' own, from the edge vectors alone."""
        return len(self._widths) == 1

    @internal
    def kernel_arguments(self, graph: Graph) -> KernelArguments:
        """What the ops need beside the edges."""
        return on_edges(self._definition, self.kernel_width, graph)

    @internal
    def whole_kernel(self, like: Tensor) -> WholeKernel | None:
        """This descriptor for the potential ops, or None if those cannot run it."""
        return None

    @internal
    def stage_arguments(self, graph: Graph) -> list[KernelArguments]:
        """The same for the density, and then for each stage that starts from that."""
        raise NotImplementedError

    @internal
    def with_products(self) -> Self:
        """A view of this descriptor whose features are followed by their products."""
        view = copy.copy(self)
        view._append_products()  # noqa: SLF001 (of this class)
        return view

    @internal
    def fixed_settings(self) -> dict[str, Any]:
        """`settings`, without the values that training changes."""
        trained = dict(self.named_parameters())
        return {name: value for name, value in self.settings().items() if name not in trained}

    @internal
    def for_inference(self) -> "AtomDescriptor":
        """The same features, from whatever is fastest when nothing learns. It may change this one."""
        return self

    def _from_density(self, density: Tensor, numbers: Tensor, definition: Tensor) -> Tensor:
        types = self.types_of(numbers)
        if types.dim() != 1 or types.size(0) != density.size(0):
            raise ValueError(
                f"numbers must have shape [{density.size(0)}], got {list(types.shape)}"
            )
        features = ops.features(density, on_densities(definition, self.kernel_width, types))
        for _ in self._widths[1:]:
            features = quadratic.expand(features)
        return features

    def _append_products(self) -> None:
        vars(self)["num_features"] = quadratic.expanded_count(self.num_features)
        self._widths = [*self._widths, self.num_features]

    def _define(self, definition: Tensor) -> None:
        self._set_table("_definition", definition.to(self._atomic_numbers.device))

    def _native_features(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, list[Tensor]]:
        return ops.features(vectors, self.kernel_arguments(graph)), []

    def _native_weighted(self, vectors: Tensor, graph: Graph, weights: Tensor) -> Tensor:
        return ops.weighted(vectors, weights, None, self.kernel_arguments(graph))

    def _native_gradient(
        self, vectors: Tensor, graph: Graph, kept: list[Tensor], beta: Tensor
    ) -> Tensor:
        return ops.gradient(vectors, beta, self.kernel_arguments(graph))

    def _native_linear(self, vectors: Tensor, graph: Graph, beta: Tensor) -> tuple[Tensor, Tensor]:
        return ops.linear(vectors, beta, self.kernel_arguments(graph))

    def _native_jacobian(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        return ops.jacobian(vectors, self.kernel_arguments(graph))

    def _upgrade_version_1(self) -> None:
        super()._upgrade_version_1()
        self._rename(_kernel_features="kernel_width")
        self._widths = sorted({self.kernel_width, self.num_features})


def require_atom_descriptor(descriptor: object) -> None:
    """Raises unless this is a descriptor with native kernels."""
    arguments.require_type("descriptor", descriptor, AtomDescriptor, "a SNAP or ACE descriptor")
