"""Descriptors and forces of a tungsten crystal, and how fast they come."""

import time

import torch
from ase.build import bulk

import torchsnap as ts

device = "cuda" if torch.cuda.is_available() else "cpu"
atoms = bulk("W", "bcc", a=3.1803, cubic=True).repeat(10)
atoms.rattle(0.03)
positions, *rest = ts.from_ase(atoms, device=device)
snap = ts.SNAPDescriptor(["W"], rcutfac=4.73442, twojmax=8).to(device)
weights = 1e-3 * torch.randn(snap.num_features, dtype=torch.float64, device=device)


def descriptors() -> torch.Tensor:
    return snap(positions.detach(), *rest)


def forces() -> torch.Tensor:
    energy = (snap(positions.requires_grad_(), *rest) @ weights).sum()
    return -torch.autograd.grad(energy, positions)[0]


print(f"{len(atoms)} atoms of W, twojmax 8, float64, {device}, {torch.get_num_threads()} threads")
for work in (descriptors, forces):
    best = float("inf")
    for _ in range(20):
        start = time.perf_counter()
        result = work().cpu()
        best = min(best, time.perf_counter() - start)
    first = " ".join(f"{value:.4f}" for value in result[0, :3])
    print(
        f"{work.__name__:12}{len(atoms) / best:12,.0f} atoms/s   {list(result.shape)}   {first} ..."
    )
