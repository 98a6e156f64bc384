"""How a model lets atoms see each other, which an engine that splits the box must know."""

import torch
from torch import Tensor

from .._common.structures import from_ase
from .._descriptors.edges import Edges, find_edges
from .._descriptors.module import own_dtype
from .._potentials.energy_model import EnergyModel
from .._potentials.independence import on_trial, trial_clusters
from .._potentials.potential import Potential

_PERIOD = 0.9  # of the trial structure in units of the cutoff, so that atoms meet their own images
_TOLERANCE = 1e-5  # relative; both calls do the same arithmetic


class _GhostEdges(Edges):
    """The same edges as an engine may give them: each neighbour is a ghost of its own."""

    def __init__(self, edges: Edges) -> None:
        graph = edges.graph()
        numbers = torch.cat([graph.atom_types, graph.atom_types[graph.neighbors]])
        ghosts = torch.arange(len(edges.numbers), len(numbers), device=numbers.device)
        graph = graph._replace(neighbors=ghosts, atom_types=numbers)
        super().__init__(edges.vectors, graph, edges.cutoff, False)
        self._owned = edges
        self.hops = 0

    def of_neighbors(self, values: Tensor) -> Tensor:
        self.hops += 1
        return self._owned.of_neighbors(values)


@torch.no_grad()
def count_hops(model: EnergyModel) -> int:
    """How often the model calls `of_neighbors`. It is refused if it gets at other atoms otherwise."""
    if isinstance(model, Potential):
        return model.descriptor.hops()
    cutoff = model.edge_cutoff()
    chain = trial_clusters(model.elements, cutoff)[0]
    chain.cell, chain.pbc = [0, 0, _PERIOD * cutoff], [False, False, True]
    dtype = own_dtype(model) or torch.float64
    edges = find_edges(cutoff, *from_ase(chain, dtype))
    with_ghosts = _GhostEdges(edges)
    refusal = ValueError(
        "the model uses edges.neighbors itself, as in h[edges.neighbors]. In an MD engine a "
        "neighbour can be a copy of an atom, or belong to another process, and then has no row "
        "in h. Write edges.of_neighbors(h), and add up with edges.sum"
    )
    with on_trial(model):
        expected = model.energies_of(edges)
        try:
            found = model.energies_of(with_ghosts)
        except (IndexError, RuntimeError) as error:
            raise refusal from error
    if (found - expected).abs().max() > _TOLERANCE * (expected - expected.mean()).abs().max():
        raise refusal
    return with_ghosts.hops
