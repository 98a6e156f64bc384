"""Learns a vector: the dipole of small clusters, from the l = 1 part of ACE's density."""

import numpy as np
import torch
from ase import Atoms
from ase.build import molecule

import torchsnap as ts


class Dipole(torch.nn.Module):
    """Each atom adds its A of l = 1, weighted by functions of its invariants."""

    def __init__(self, elements: list[str]) -> None:
        super().__init__()
        self.ace = ts.ACEDescriptor(elements, 3.0, [4, 4], [0, 1], trainable=True, embed=True)
        layers = torch.nn.Linear(self.ace.num_features, 16), torch.nn.SiLU(), torch.nn.Linear(16, 4)
        self.gates = torch.nn.Sequential(*layers).double()

    def forward(self, structures: ts.Structures) -> torch.Tensor:
        density = self.ace.density(*structures)
        gates = self.gates(self.ace.invariants(density, structures.numbers))
        vectors = density[1][:, :, [2, 0, 1]]  # l = 1 is along (y, z, x)
        per_atom = (gates.unsqueeze(2) * vectors).sum(1)
        return per_atom.new_zeros(len(structures.cell), 3).index_add(0, structures.batch, per_atom)


def water(count: int, seed: int) -> tuple[ts.Structures, torch.Tensor]:
    """Distorted molecules in any orientation, with the dipoles of charges that follow the bonds."""
    generator = np.random.default_rng(seed)
    frames: list[Atoms] = []
    dipoles = []
    for _ in range(count):
        atoms = molecule("H2O")
        atoms.rattle(0.08, rng=generator)
        atoms.rotate(generator.uniform(0, 360), generator.normal(size=3))
        bonds = atoms.positions[1:] - atoms.positions[0]
        dipoles.append(0.33 / np.linalg.norm(bonds, axis=1) ** 2 @ bonds)
        frames.append(atoms)
    return ts.from_ase(frames), torch.tensor(np.array(dipoles))


torch.manual_seed(0)
model = Dipole(["H", "O"])
(training, labels), (test, test_labels) = water(100, 0), water(50, 1)
optimizer = torch.optim.Adam(model.parameters(), 0.01)
for step in range(301):
    optimizer.zero_grad()
    (model(training) - labels).square().mean().backward()
    optimizer.step()
    if step % 100 == 0:
        error = (model(test) - test_labels).square().mean().sqrt()
        print(f"step {step}: test loss {error:.4f} e Angstrom")
