"""Learns atomic charges from energies and forces alone. It needs `pip install torch-pme`."""

import torch
import torchpme
from ase.build import bulk
from torch import Tensor

import torchsnap as ts

CUTOFF = 5.0  # Angstrom
SMEARING = 1.0  # Angstrom; the Ewald sum's part in real space then ends within the cutoff
COULOMB = torchpme.CoulombPotential(SMEARING, prefactor=torchpme.prefactors.eV_A)
EWALD = torchpme.EwaldCalculator(COULOMB, lr_wavelength=1.5, full_neighbor_list=True).double()


class Charges(torch.nn.Module):
    """Each atom's charge follows from its features, and each structure is made neutral."""

    def __init__(self, sodium: float) -> None:
        super().__init__()
        self.ace = ts.ACEDescriptor(["Na", "Cl"], CUTOFF, [2], [0])
        self.sodium = torch.nn.Parameter(torch.tensor(sodium, dtype=torch.float64))
        self.response = torch.nn.Parameter(torch.zeros(self.ace.num_features, dtype=torch.float64))

    def charges(self, edges: ts.Edges) -> Tensor:
        charges = self.sodium * torch.where(edges.numbers == 11, 1, -1)
        charges = charges + 0.01 * self.ace.describe(edges) @ self.response
        return charges - charges.mean()  # the edges are those of one structure

    def forward(
        self, positions: Tensor, numbers: Tensor, cell: Tensor, pbc: Tensor, batch: Tensor
    ) -> dict[str, Tensor]:
        positions.requires_grad_()
        energies = []
        for index, lattice in enumerate(cell):
            own = positions[batch == index]
            edges = ts.find_edges(CUTOFF, own, numbers[batch == index], lattice, pbc[index])
            charges = self.charges(edges).unsqueeze(1)
            pairs = torch.stack([edges.centres, edges.neighbors], 1)
            potentials = EWALD(charges, lattice, own, pairs, edges.vectors.norm(dim=1))
            energies.append((charges * potentials).sum())
        energy = torch.stack(energies)
        (gradient,) = torch.autograd.grad(energy.sum(), positions, create_graph=True)
        return {"energy": energy, "forces": -gradient}


# The labels are those of rock salt with fixed charges of 0.8.
teacher, data = ts.Calculator(Charges(0.8)), []
for seed in range(10):
    atoms = bulk("NaCl", "rocksalt", a=5.4 + 0.05 * seed, cubic=True)
    atoms.rattle(0.1, seed=seed)
    data.append(
        ts.fitting.Sample(atoms, teacher.get_potential_energy(atoms), teacher.get_forces(atoms))
    )

model = Charges(0.3)
ts.fitting.fit_network(model, data, epochs=60, learning_rate=0.05)
learned = model.charges(ts.find_edges(CUTOFF, *ts.from_ase(data[0].atoms)))
print(f"the charge of sodium is {learned[0].item():.2f}")
