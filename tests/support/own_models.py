"""Models as users write them."""

import torch
from torch import Tensor, nn

import torchsnap as ts
from tests.support.helpers import ELEMENTS, small_descriptor

CUTOFF = 4.6


class TwoLayers(ts.EnergyModel):
    """SNAP gives each atom weights, with which its neighbours see it in ACE. TorchScript compiles it."""

    def __init__(self, **terms):
        super().__init__(ELEMENTS, CUTOFF, **terms)
        self.snap = small_descriptor("snap")
        self.ace = small_descriptor("ace", trainable=True, embed=True)
        self.hidden = nn.Linear(self.snap.num_features, self.ace.num_channels)
        self.readout = nn.Linear(self.ace.num_features, 1)
        self.double()

    def atomic_energies(self, edges: ts.Edges) -> Tensor:
        weights = torch.tanh(0.1 * self.hidden(self.snap.describe(edges)))
        return self.readout(self.ace.describe(edges, edges.of_neighbors(weights))).squeeze(1)


class Messages(ts.EnergyModel):
    """Plain message passing in free Python, which has to be traced. It is wider than one round."""

    def __init__(self, hops=2, width=40, **terms):
        super().__init__(ELEMENTS, CUTOFF, **terms)
        self.embedding = nn.Embedding(100, width)
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(hops))
        self.envelope = lambda r: (1 - r / CUTOFF).clamp(min=0) ** 3
        self.double()

    def atomic_energies(self, edges):
        lengths = edges.vectors.norm(dim=1, keepdim=True)
        state = self.embedding(edges.numbers) * (1 + edges.sum(self.envelope(lengths)))
        for layer in self.layers:
            pairs = edges.of_neighbors(state) * state[edges.centres] * self.envelope(lengths)
            state = state + torch.tanh(layer(edges.sum(pairs)))
        return state.new_ones(len(state)) + state.mean(1)


def with_terms(kind, **keywords):
    """With ZBL past the model's cutoff, and a core that acts in a crystal."""
    core = ts.models.CoreRepulsion(small_descriptor("snap"), 2.6)
    return kind(zbl=(2.0, 4.9), core=core, **keywords)


class Charges(nn.Module):
    """Has a step over each whole structure, and takes its forces from autograd."""

    def __init__(self, elements=ELEMENTS):
        super().__init__()
        self.snap = ts.SNAPDescriptor(elements, 4.4, 2, weights=[1.0, 0.6])
        self.head = nn.Linear(self.snap.num_features, 1, dtype=torch.float64)

    def forward(self, positions, numbers, cell, pbc, batch):
        charges = (
            0.1 * self.head(self.snap(positions.requires_grad_(), numbers, cell, pbc, batch))[:, 0]
        )
        zero = charges.new_zeros(len(cell))
        charges = charges - (zero.index_add(0, batch, charges) / batch.bincount())[batch]
        energy = zero.index_add(0, batch, charges**2)
        (gradient,) = torch.autograd.grad(energy.sum(), positions, create_graph=True)
        return {"energy": energy, "forces": -gradient}
