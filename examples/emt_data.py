"""Small copper-gold structures labelled by ASE's EMT, which the fitting examples share."""

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT


def alloys(count: int, seed: int = 0) -> list[Atoms]:
    """Strained and rattled fcc cells of 16 atoms and any composition."""
    random = np.random.default_rng(seed)
    frames = []
    for _ in range(count):
        gold = random.random(16) < random.random()
        atoms = bulk("Cu", a=3.6 + 0.46 * gold.mean(), cubic=True).repeat((2, 2, 1))
        atoms.symbols[gold] = "Au"
        atoms.set_cell(atoms.cell @ (np.eye(3) + random.normal(0, 0.015, (3, 3))), scale_atoms=True)
        atoms.rattle(0.08, rng=random)
        atoms.calc = EMT()
        atoms.get_stress()
        frames.append(atoms)
    return frames
