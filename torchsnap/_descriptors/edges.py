"""The edges that a user's model sees."""

import torch
from torch import Tensor

from .._common import arguments
from .._common.internal import internal
from .._common.structures import complete_structures
from .neighbors import Graph, edge_centres, search


class Edges:
    """Every pair of an atom (the centre) and a neighbour within the cutoff, periodic images included.

    `find_edges` makes one, and an `EnergyModel` is given one. The edges are sorted by centre.

    Attributes:
        vectors: [E, 3], from each centre to its neighbour, in Angstrom.
        neighbors: [E], the index of each edge's neighbour. In an MD engine that may be an atom of
            another process, so use `of_neighbors` to look up its values.
        numbers: [centres], atomic numbers.
        cutoff: that of the search, in Angstrom.
    """

    @internal
    def __init__(self, vectors: Tensor, graph: Graph, cutoff: float, has_ghosts: bool) -> None:
        self.vectors = vectors
        self.neighbors = graph.neighbors
        self.numbers = graph.centre_types
        self.cutoff = cutoff
        self._graph = graph  # its types are atomic numbers
        self._has_ghosts = has_ghosts
        self._centres = torch.jit.annotate(Tensor | None, None)

    @property
    def centres(self) -> Tensor:
        """[E], the index of each edge's centre."""
        centres = self._centres
        if centres is None:
            centres = edge_centres(self._graph)
            self._centres = centres
        return centres

    def of_neighbors(self, values: Tensor) -> Tensor:
        """Gives each edge the values of its neighbour: [E, ...].

        In LAMMPS this fetches them from other processes, so every process must call it alike.

        Args:
            values: [centres, ...], a row for each atom.
        """
        _require_rows(values, self.numbers.size(0), "atom")
        if self._has_ghosts:
            values = torch.ops.torchsnap.ghost_values(values, self._graph.atom_types.size(0))
        return values.index_select(0, self.neighbors)

    def sum(self, values: Tensor) -> Tensor:
        """Adds up the values of each centre's edges: [centres, ...].

        Args:
            values: [E, ...], a row for each edge.
        """
        _require_rows(values, self.vectors.size(0), "edge")
        if values.dtype == torch.bool:
            values = values.long()
        shape = [self.numbers.size(0)] + list(values.shape[1:])  # noqa: RUF005 (TorchScript)
        return values.new_zeros(shape).index_add(0, self.centres, values)

    @internal
    def graph(self) -> Graph:
        """The graph, with atomic numbers in place of types."""
        return self._graph


def _require_rows(values: Tensor, count: int, owner: str) -> None:
    if values.dim() == 0 or values.size(0) != count:
        raise ValueError(
            f"values must have a row for each {owner}, which makes {count}; "
            f"got shape {list(values.shape)}"
        )


def find_edges(
    cutoff: float,
    positions: Tensor,
    numbers: Tensor,
    cell: Tensor | None = None,
    pbc: Tensor | None = None,
    batch: Tensor | None = None,
) -> Edges:
    """Finds the neighbours of every atom, once for any number of descriptors.

    The vectors are differentiable by the positions and the cell.

    Args:
        cutoff: in Angstrom; at least that of each descriptor that is to use the edges.
        positions: [N, 3], in Angstrom; float32 or float64.
        numbers: [N], atomic numbers.
        cell: [3, 3] or [S, 3, 3], lattice vectors in rows, in Angstrom.
        pbc: [3] or [S, 3]; by default periodic if there is a cell.
        batch: [N], each atom's structure among S.

    Example:
        >>> edges = ts.find_edges(3.0, *ts.from_ase(bulk("Cu")))
        >>> len(edges.vectors)  # the nearest neighbours in fcc
        12
    """
    if not torch.jit.is_scripting():
        cutoff = arguments.real("cutoff", cutoff, positive=True)
    structures = complete_structures(positions, numbers, cell, pbc, batch)
    vectors, graph, _ = search(structures, structures.numbers, cutoff)
    return Edges(vectors, graph, cutoff, False)
