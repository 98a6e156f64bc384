"""Tunes SNAP's radii and weights by gradient descent, refitting the coefficients at each step.

Run `torchsnap samples` first, for its data.
"""

import torch

import torchsnap as ts

frames = ts.fitting.read_dataset("train.extxyz").samples[:20]
labels = ts.fitting.collate(frames)
snap = ts.SNAPDescriptor(["Cu", "Au"], rcutfac=4.4, twojmax=4, trainable=True)
optimizer = torch.optim.Adam(
    [{"params": snap.radii, "lr": 0.003}, {"params": snap.weights, "lr": 0.03}]
)
weights = ts.fitting.Weights(energy=10, forces=1, stress=0)

for step in range(31):
    # The coefficients are at their optimum, so holding them fixed gives the true gradient.
    outputs = ts.fitting.fit_linear(snap, frames, weights=weights).potential(*labels.structures)
    loss = (weights.energy * (outputs["energy"] - labels.energy) / labels.sizes).square().sum()
    loss = (loss + (outputs["forces"] - labels.forces).square().sum()) / labels.forces.numel()
    if step % 10 == 0:
        radii = snap.radii.detach().numpy()
        scales = snap.weights.detach().numpy()
        print(f"step {step:2}: loss {loss:.5f}, radii {radii}, weights {scales}")
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
