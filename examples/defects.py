"""Tells a crystal, a vacancy's neighbours and a melt apart, by `nnn` descriptors and PCA."""

import numpy as np
import torch
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import write
from ase.md.verlet import VelocityVerlet
from matplotlib.figure import Figure

import torchsnap as ts

random = np.random.default_rng(0)


def melt() -> Atoms:
    """Copper with enough kinetic energy to melt it."""
    atoms = bulk("Cu", a=3.78, cubic=True).repeat(3)
    atoms.set_velocities(
        random.normal(0, np.sqrt(units.kB * 5000 / atoms.get_masses()[0]), (len(atoms), 3))
    )
    atoms.calc = EMT()
    VelocityVerlet(atoms, 6 * units.fs).run(150)
    return atoms


crystal = bulk("Cu", a=3.6, cubic=True).repeat(5)
beside_vacancy = (crystal.get_distances(0, range(len(crystal)), mic=True) < 3)[1:]
del crystal[0]
crystal.rattle(0.04, rng=random)
write("copper.extxyz", [crystal, melt()])

# With a fixed number of neighbours and no switching, the descriptors see shape and not density.
snap = ts.SNAPDescriptor(["Cu"], rcutfac=5.0, twojmax=12, nnn=12, switchflag=0, rfac0=0.5)
features = torch.cat(list(ts.featurize("copper.extxyz", snap)))[
    :, 1:
]  # the first only counts neighbours
features = (features - features.mean(0)) / features.std(0)
components = (features @ torch.linalg.svd(features, full_matrices=False).Vh[:2].T).numpy()
solid, liquid = components[: len(crystal)], components[len(crystal) :]

figure = Figure(figsize=(5.5, 4), layout="constrained")
axes = figure.subplots()
for name, points in (
    ("crystal", solid[~beside_vacancy]),
    ("beside the vacancy", solid[beside_vacancy]),
    ("melt", liquid),
):
    axes.scatter(*points.T, s=14, alpha=0.7, linewidths=0, label=name)
    print(
        f"{name}: {len(points)} atoms around {points.mean(0).round(1)}, spread {points.std(0).round(1)}"
    )
axes.set(xlabel="first principal component", ylabel="second principal component")
axes.legend()
figure.savefig("defects.png", dpi=110)
