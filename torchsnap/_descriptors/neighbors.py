"""Edges grouped by centre, which is all that the kernels see of a structure."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.autograd_state import is_tracing
from .._common.structures import Structures, as_indices, check_vectors
from .._native import ops  # noqa: F401  (registers the ops)
from .._native.kernel_arguments import KernelArguments


class Graph(NamedTuple):
    """Centre c owns the edges order[offsets[c]:offsets[c + 1]]; no order means stored order."""

    offsets: Tensor
    order: Tensor | None
    neighbors: Tensor
    centre_types: Tensor
    atom_types: Tensor
    validate: bool  # whether the ops should check the indices, which on a GPU synchronises


class Neighborhood(NamedTuple):
    """The result of a neighbour search."""

    vectors: Tensor
    graph: Graph
    shifts: Tensor


def search(
    structures: Structures,
    types: Tensor,
    cutoff: float,
    points: Tensor | None = None,
    point_type: int = 0,
    point_batch: Tensor | None = None,
) -> Neighborhood:
    """The edges of every atom, or of the points. Several structures need each point's own."""
    positions, _, cell, pbc, batch = structures
    centres = positions if points is None else points
    offsets, neighbors, shifts = torch.ops.torchsnap.neighbors(
        positions, cell, pbc, batch, points, point_batch, cutoff
    )
    centre_batch = batch if points is None else point_batch
    vectors = torch.ops.torchsnap.edge_vectors(
        positions, centres, cell, centre_batch, offsets, neighbors, shifts, False
    )
    centre_types = types if points is None else types.new_full([centres.size(0)], point_type)
    return Neighborhood(
        vectors, Graph(offsets, None, neighbors, centre_types, types, False), shifts
    )


def group_edges(
    vectors: Tensor, edge_index: Tensor, types: Tensor, centres: int, validate: bool
) -> Graph:
    """The graph of a caller's own list, in any order. The first `centres` atoms can be centres."""
    check_vectors("vectors", vectors)
    edge_index = as_indices("edge_index", edge_index)
    if edge_index.dim() != 2 or edge_index.size(0) != 2 or edge_index.size(1) != vectors.size(0):
        raise ValueError(
            f"edge_index must have shape [2, {vectors.size(0)}], one column for each of the "
            f"vectors, got {list(edge_index.shape)}"
        )
    offsets, order = torch.ops.torchsnap.group_edges(edge_index, centres, types.size(0), validate)
    return Graph(offsets, order, edge_index[1], types[:centres], types, validate)


def edge_centres(graph: Graph) -> Tensor:
    """The centre of each edge."""
    centres = torch.repeat_interleave(graph.offsets.diff(), output_size=graph.neighbors.size(0))
    order = graph.order
    return centres if order is None else torch.empty_like(centres).scatter(0, order, centres)


def nearer_edges(vectors: Tensor, graph: Graph, cutoff: float) -> tuple[Tensor, Graph]:
    """The indices of the edges that are shorter than the cutoff, by centre, and their graph.

    A NaN stays, so that it is reported.
    """
    offsets, order, neighbors, centre_types, atom_types, validate = graph
    is_near = ~(torch.linalg.vector_norm(vectors.detach(), dim=1) >= cutoff)
    is_near = is_near if order is None else is_near[order]
    near = is_near.nonzero().squeeze(1)
    near = near if order is None else order[near]
    offsets = torch.nn.functional.pad(is_near.cumsum(0), [1, 0])[offsets]
    return near, Graph(
        offsets, None, neighbors.index_select(0, near), centre_types, atom_types, validate
    )


def outside_inference_mode(vectors: Tensor, graph: Graph) -> tuple[Tensor, Graph]:
    """Copies whatever was made in inference mode, since autograd could not save it."""
    offsets, order, neighbors, centre_types, atom_types, validate = graph
    return _savable(vectors), Graph(
        _savable(offsets),
        None if order is None else _savable(order),
        _savable(neighbors),
        _savable(centre_types),
        _savable(atom_types),
        validate,
    )


def _savable(tensor: Tensor) -> Tensor:
    return tensor.clone() if not is_tracing() and tensor.is_inference() else tensor


def _no_shifts(neighbors: Tensor) -> Tensor:
    """An MD engine has ghost atoms in place of periodic images."""
    return neighbors.new_zeros([neighbors.size(0), 3], dtype=torch.int32)


def edges_within(
    positions: Tensor, types: Tensor, offsets: Tensor, neighbors: Tensor, cutoff: float
) -> tuple[Tensor, Graph]:
    """The vectors and graph of the shorter edges of an MD engine's list."""
    count = offsets.size(0) - 1
    vectors = torch.ops.torchsnap.edge_vectors(
        positions,
        positions[:count],
        positions.new_zeros([1, 3, 3]),
        None,
        offsets,
        neighbors,
        _no_shifts(neighbors),
        False,
    )
    near, graph = nearer_edges(
        vectors, Graph(offsets, None, neighbors, types[:count], types, False), cutoff
    )
    return vectors.index_select(0, near), graph


def forces_on_atoms(gradient: Tensor, graph: Graph) -> Tensor:
    """From the gradient by the vectors of `edges_within`, the forces on centres and ghosts."""
    atoms = graph.atom_types.size(0)
    by_atom, by_centre, _ = torch.ops.torchsnap.edge_vectors_backward(
        gradient, atoms, 1, None, graph.offsets, graph.neighbors, _no_shifts(graph.neighbors), False
    )
    return -(by_atom + torch.nn.functional.pad(by_centre, [0, 0, 0, atoms - by_centre.size(0)]))


def sum_by_centre(values: Tensor, centres: Tensor, graph: Graph) -> Tensor:
    """Sums a per-edge quantity over the edges of each centre."""
    shape = [graph.centre_types.size(0)] + list(values.shape[1:])  # noqa: RUF005 (TorchScript)
    return values.new_zeros(shape).index_add(0, centres, values)


def safe_lengths(vectors: Tensor) -> Tensor:
    """Edge lengths, with finite derivatives. A coincident pair gets a length past any cutoff."""
    squares = (vectors * vectors).sum(1)
    return torch.where(squares <= 1e-20, 1e12, squares).sqrt()


def on_edges(definition: Tensor, width: int, graph: Graph) -> KernelArguments:
    """What the ops need beside the edges, for a definition that gives `width` features."""
    offsets, order, neighbors, centre_types, atom_types, validate = graph
    definition = definition.to(offsets.device)
    return KernelArguments(
        definition, offsets, order, neighbors, centre_types, atom_types, width, validate
    )


def on_densities(definition: Tensor, width: int, types: Tensor) -> KernelArguments:
    """The same for a definition that starts from densities, which are one "edge" for each centre."""
    offsets = torch.arange(types.size(0) + 1, device=types.device)
    return on_edges(definition, width, Graph(offsets, None, offsets[:-1], types, types, False))
