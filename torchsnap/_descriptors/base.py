"""The contract of a descriptor."""

from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._common import arguments
from .._common.internal import internal
from .._common.structures import Structures, complete_structures
from .edges import Edges
from .module import ElementModule, Float64Module
from .neighbors import Graph, Neighborhood, edge_centres, group_edges, search


class Descriptor(ElementModule, Float64Module):
    """Features of the neighbourhood of an atom or a point: the base class of every descriptor.

    A descriptor has `elements`, `cutoff`, `num_features` and `labels`. A subclass of your own
    overrides `sum_edges`, and may override `labels`. It then has the neighbour search, and works
    in a `GridDescriptor` and in `featurize`. Potentials and fits need SNAP or ACE.

    Args:
        elements: chemical symbols.
        cutoff: the largest distance at which a neighbour can count, in Angstrom.
        num_features: the number of columns, K.
    """

    __jit_unused_properties__ = ["labels"]  # noqa: RUF012
    _open_methods: ClassVar[tuple[str, ...]] = ("sum_edges", "labels")
    _instead = (
        "Subclass ts.Descriptor and write sum_edges, which may call that of another descriptor"
    )

    def __init__(
        self, elements: str | Iterable[str | int], cutoff: float, num_features: int
    ) -> None:
        super().__init__(elements, arguments.real("cutoff", cutoff, positive=True))
        self.num_features = arguments.integer("num_features", num_features, 1)
        self.point_type = 0  # the type of a centre that is not an atom

    @property
    def labels(self) -> list[str]:
        """A name for each column."""
        return [f"feature{index}" for index in range(self.num_features)]

    def forward(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """The features of every atom, [N, num_features].

        Args:
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [S, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [S, 3]; by default periodic if there is a cell.
            batch: [N], each atom's structure among S.
        """
        edges = self._search(positions, numbers, cell, pbc, batch)
        return self.edge_features(edges.vectors, edges.graph)

    @torch.jit.export
    def from_edges(self, vectors: Tensor, edge_index: Tensor, numbers: Tensor) -> Tensor:
        """The features of every atom, from a full neighbour list in any order.

        Args:
            vectors: [E, 3], from each centre to its neighbour, in Angstrom. Those past the cutoff
                are ignored.
            edge_index: [2, E], the centre and then the neighbour of each edge.
            numbers: [N], atomic numbers.
        """
        types = self.types_of(numbers)
        graph = group_edges(vectors, edge_index, types, types.size(0), self.validate)
        return self.edge_features(vectors, graph)

    def describe(self, edges: Edges, weights: Tensor | None = None) -> Tensor:
        """The features of every centre, [centres, num_features], from edges that were found before.

        Args:
            edges: from `find_edges`, or those that an `EnergyModel` is given. Any that are longer
                than this descriptor's cutoff are ignored.
            weights: for SNAP and ACE, [E, num_channels]. Each multiplies what its edge adds to one
                channel of the density, so 1 changes nothing and 0 removes the edge. The features
                are twice differentiable by them.
        """
        if not torch.jit.is_scripting():
            arguments.require_type("edges", edges, Edges, "a ts.Edges, as ts.find_edges gives")
        if self.search_radius() > edges.cutoff * (1 + 1e-12):  # beyond the rounding of a product
            raise ValueError(
                f"the descriptor's cutoff is {self.search_radius()}, but the edges were found with "
                f"{edges.cutoff}, so some of its neighbours are missing"
            )
        offsets, order, neighbors, numbers, atom_numbers, validate = edges.graph()
        types = self.types_of(atom_numbers)
        graph = Graph(offsets, order, neighbors, types[: numbers.size(0)], types, validate)
        if weights is None:
            return self.edge_features(edges.vectors, graph)
        return self.weighted_features(edges.vectors, graph, weights)

    def sum_edges(
        self, vectors: Tensor, centres: Tensor, centre_types: Tensor, neighbor_types: Tensor
    ) -> Tensor:
        """The features [C, num_features] of C centres. Types count from 0 in the order of `elements`.

        Args:
            vectors: [E, 3], from each centre to its neighbour, in Angstrom. Some may be longer
                than the cutoff, and must then add nothing.
            centres: [E], the centre of each edge.
            centre_types: [C]; a grid point has type 0.
            neighbor_types: [E], the type of each edge's neighbour.
        """
        raise NotImplementedError("a subclass of Descriptor must override sum_edges")

    @internal
    def edge_features(self, vectors: Tensor, graph: Graph) -> Tensor:
        """The features of a graph's centres."""
        neighbor_types = graph.atom_types[graph.neighbors]
        return self.sum_edges(vectors, edge_centres(graph), graph.centre_types, neighbor_types)

    @internal
    def weighted_features(self, vectors: Tensor, graph: Graph, weights: Tensor) -> Tensor:
        """The same with weights on the edges."""
        raise ValueError("only SNAP and ACE take weights")

    @internal
    def hops(self) -> int:
        """How often its atoms pass values to their neighbours. Each time, it reaches a cutoff further."""
        return 0

    @internal
    def settings(self) -> dict[str, Any]:
        """Plain data that a checkpoint rebuilds this descriptor from."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        """The line that `print` shows."""
        return f"{self.elements}, cutoff={self.cutoff:g}, num_features={self.num_features}"

    def _search(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None,
        pbc: Tensor | None,
        batch: Tensor | None,
    ) -> Neighborhood:
        structures = complete_structures(positions, numbers, cell, pbc, batch)
        return search(structures, self.types_of(structures.numbers), self.search_radius())

    def _upgrade_version_1(self) -> None:
        super()._upgrade_version_1()
        self._rename(_point_type="point_type")


def neighborhood_of(descriptor: Descriptor, structures: Structures) -> Neighborhood:
    """The edges that a descriptor sees in a whole batch."""
    return search(structures, descriptor.types_of(structures.numbers), descriptor.search_radius())


def require_descriptor(descriptor: object) -> None:
    """Raises unless this is a descriptor of atoms or points."""
    arguments.require_type("descriptor", descriptor, Descriptor, "a torchsnap descriptor")


def require_one_layer(descriptor: Descriptor, job: str) -> None:
    """Raises if the features need those of the neighbours, which this job does not have."""
    if descriptor.hops():
        raise ValueError(
            f"{job} cannot use a descriptor of two layers. Call it on whole structures, or take "
            "its first layer, descriptor.first"
        )
