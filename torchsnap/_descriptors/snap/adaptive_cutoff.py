"""The cutoff that gives each centre a fixed number of neighbours (LAMMPS's `nnn`)."""

import torch
from torch import Tensor

from ..._common.autograd_state import wants_derivative
from ..neighbors import Graph, safe_lengths, sum_by_centre


def _soft_steps(lengths: Tensor, cutoffs: Tensor, largest: float, width: float) -> Tensor:
    """tanh((r - cutoff) / width), and exactly 1 for an edge that is no candidate."""
    return torch.where(lengths < largest, torch.tanh((lengths - cutoffs) / width), 1.0)


def _follows_distances(slopes: Tensor, cutoffs: Tensor, largest: float) -> Tensor:
    """Where the count changes with the cutoff. Elsewhere the bisection's answer is constant."""
    return (slopes > 1e-9) & (cutoffs < largest - 1e-8) & (cutoffs > 0.1 + 1e-8)


def edge_cutoffs(
    vectors: Tensor, graph: Graph, centres: Tensor, count: int, largest: float, width: float
) -> Tensor:
    """The cutoff of each edge's centre, in float64. `width` is 0 for sharp counting."""
    lengths = safe_lengths(vectors.double())
    roots = torch.ops.torchsnap.neighbor_cutoffs(
        lengths.detach(), graph.offsets, graph.order, count, largest, width, graph.validate
    )
    cutoffs = roots
    if width > 0 and wants_derivative([lengths]):
        # Implicit differentiation of count(cutoff, lengths) = nnn. A Newton step from the root has
        # size zero, but autograd differentiates it: one gives the first derivative, two the second.
        for _ in range(2):
            steps = _soft_steps(lengths, cutoffs[centres], largest, width)
            total = sum_by_centre(steps, centres, graph)
            slopes = sum_by_centre(1 - steps.detach() ** 2, centres, graph)
            follows = _follows_distances(slopes, roots, largest)
            change = (total - total.detach()) * width / torch.where(follows, slopes, 1.0)
            cutoffs = cutoffs + torch.where(follows, change, 0.0)
    return cutoffs[centres]


def cutoff_gradients(
    vectors: Tensor, graph: Graph, centres: Tensor, count: int, largest: float, width: float
) -> Tensor:
    """The derivative [E, 3] of each edge's centre's cutoff by the edge's vector."""
    cutoffs = edge_cutoffs(vectors, graph, centres, count, largest, width)
    lengths = safe_lengths(vectors.double())
    weights = 1 - _soft_steps(lengths, cutoffs, largest, width) ** 2
    slopes = sum_by_centre(weights, centres, graph)[centres]
    follows = _follows_distances(slopes, cutoffs, largest)
    shares = torch.where(follows, weights, 0.0) / torch.where(follows, slopes, 1.0)
    return vectors * (shares / lengths).to(vectors.dtype).unsqueeze(1)
