"""Whether a fitted potential survives hot, compressed MD, and has no hole in its curves."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from ase import Atoms, units
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import MaxwellBoltzmannDistribution
from ase.optimize import FIRE

import torchsnap as ts
from torchsnap.fitting._assess.curves import dimer_curves, volume_curves
from torchsnap.fitting._assess.survey import Survey

PICOSECONDS = 10  # of each run
_VOLUME = 0.86  # of the data's, since compression finds holes sooner
_PACKINGS = 20  # random cells for each potential
_PACKED_ATOMS = 16  # in each of them, about
_DENSE_LIQUID = 10.0  # cubic Angstrom for each atom, for data that is molecules


def holes(potential: ts.Potential, samples: Sequence[ts.fitting.Sample]) -> list[str]:
    """The holes in the dimers, and in crystals scaled from 0.5 to 2."""
    survey = Survey(samples, potential.elements)
    curves = itertools.chain(dimer_curves(potential, survey), *volume_curves(potential, survey))
    return [f"{curve.name} {curve.hole}" for curve in curves if curve.hole]


def deepest_relaxation(potential: ts.Potential, samples: Sequence[ts.fitting.Sample]) -> float:
    """How far below the data's lowest structure random packings of its atoms relax, in eV/atom.

    Training penalises dimers and scaled crystals, so their curves flatter a fit. It never sees
    these: disordered cells at 60% to 100% of the data's volume, left to find a hole by themselves.
    """
    generator = np.random.default_rng(0)
    bound = [s for s in samples if s.energy is not None and len(s.atoms) > 1]
    lowest = min(bound, key=lambda sample: sample.energy / len(sample.atoms))
    counts = lowest.atoms.symbols.formula.reduce()[0]
    symbols = list(counts * max(1, _PACKED_ATOMS // len(counts)))
    volume = (
        lowest.atoms.get_volume() / len(lowest.atoms) if lowest.atoms.pbc.all() else _DENSE_LIQUID
    )
    energies = []
    for share in np.linspace(0.6, 1.0, _PACKINGS):
        side = (share * volume * len(symbols)) ** (1 / 3)
        atoms = Atoms(
            symbols, generator.uniform(0, side, (len(symbols), 3)), cell=[side] * 3, pbc=True
        )
        atoms.calc = ts.Calculator(potential)
        FIRE(atoms, logfile=None).run(fmax=0.05, steps=300)
        energies.append(atoms.get_potential_energy() / len(atoms))
    return lowest.energy / len(lowest.atoms) - min(energies)


def survives(potential: ts.Potential, start: Atoms, kelvin: float) -> bool:
    """Langevin MD, with 14% less volume if the start is periodic. A molecule must stay in one piece.

    A run fails where atoms come within 60% of their first distance, or the energy falls below that
    of the uncompressed start by 0.2 eV/atom.
    """
    atoms, generator = start.copy(), np.random.default_rng(0)
    atoms.calc = ts.Calculator(potential)
    floor = atoms.get_potential_energy() - 0.2 * len(atoms)
    is_periodic = bool(atoms.pbc.all())
    if is_periodic:
        atoms.set_cell(atoms.cell * _VOLUME ** (1 / 3), scale_atoms=True)
    femtoseconds = 2.0 if atoms.numbers.min() > 10 else 1.0 if atoms.numbers.min() > 1 else 0.5

    def nearest() -> np.ndarray:
        return np.sort(atoms.get_all_distances(mic=is_periodic), axis=1)[:, 1]

    first = nearest().min()
    MaxwellBoltzmannDistribution(atoms, temperature_K=kelvin, rng=generator)
    dynamics = Langevin(
        atoms,
        femtoseconds * units.fs,
        temperature_K=kelvin,
        friction=0.01 / units.fs,
        fixcm=False,
        rng=generator,
    )
    for _ in range(round(1000 * PICOSECONDS / femtoseconds / 50)):
        dynamics.run(50)
        distances = nearest()
        is_whole = is_periodic or distances.max() < 2.0
        if not (
            atoms.get_potential_energy() > floor and distances.min() > 0.6 * first and is_whole
        ):
            return False
    return True
