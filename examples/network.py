"""A network on SNAP descriptors, trained on energies and forces in a plain torch loop."""

import torch
from emt_data import alloys
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchsnap as ts


class Model(nn.Module):
    def __init__(self, sample: ts.Structures) -> None:
        super().__init__()
        self.snap = ts.SNAPDescriptor(["Cu", "Au"], rcutfac=4.6, twojmax=4, weights=[1.0, 1.6])
        features = self.snap(*sample)
        self.register_buffer("mean", features.mean(0))
        self.register_buffer("spread", features.std(0))
        self.network = nn.Sequential(
            nn.Linear(self.snap.num_features, 32), nn.SiLU(), nn.Linear(32, 2)
        )

    def forward(self, structures: ts.Structures) -> tuple[Tensor, Tensor]:
        positions, numbers, cell, pbc, batch = structures
        features = self.snap(positions.requires_grad_(), numbers, cell, pbc, batch)
        copper, gold = self.network((features - self.mean) / self.spread).unbind(1)
        energies = positions.new_zeros(len(cell)).index_add(
            0, batch, torch.where(numbers == 29, copper, gold)
        )
        return energies, -torch.autograd.grad(energies.sum(), positions, create_graph=True)[0]


torch.manual_seed(0)
frames = alloys(40)
loader = DataLoader(
    ts.fitting.StructureDataset(frames), batch_size=4, shuffle=True, collate_fn=ts.fitting.collate
)
model = Model(ts.from_ase(frames)).double()
optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
for epoch in range(31):
    total = 0.0
    for labels in loader:
        energies, forces = model(labels.structures)
        loss = (
            10 * ((energies - labels.energy) / labels.sizes).square().mean()
            + (forces - labels.forces).square().mean()
        )
        optimizer.zero_grad()
        # Naming the parameters spares the second derivative by the positions.
        loss.backward(inputs=list(model.parameters()))
        optimizer.step()
        total += loss.item()
    if epoch % 10 == 0:
        print(f"epoch {epoch:2}: loss {total / len(loader):.5f}")
