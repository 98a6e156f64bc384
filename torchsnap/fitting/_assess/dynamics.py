"""Short runs of ASE's molecular dynamics, and the signs that a potential has collapsed in one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import BaseCalculator
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import thermalize_momenta
from scipy.sparse.csgraph import minimum_spanning_tree

from ..._common.structures import from_ase
from ..._descriptors.edges import find_edges
from .survey import Survey, bond_lengths, phase_key

_FRICTION = 0.005 / units.fs  # weak, so that the heat of a collapse shows
_STEP_OF_HYDROGEN = 0.5  # fs; the step grows as the root of the lightest mass
_LONGEST_STEP = 3.0  # fs, for heavy atoms
_HOT_KELVIN = 2500.0  # above this the step shrinks, so that atoms move no further in it
# A pair is too close below this share of its shortest distance in the data, or of its covalent
# radii if those are less.
_STUCK = 0.8
_STUCK_LOOKS = 5  # in a row with such a pair mean a collapse, since a fast collision is over sooner
_MERGED = 0.6  # of the same distance; not even a collision comes that close
_BELOW_DATA = 0.05  # eV per atom; no hot structure lies this far below the data's lowest
_SIGMAS = 6  # of the fluctuation of the temperature, which is large for a few atoms
_LONGEST_BOND = 2.0  # Angstrom; a cluster with no longer gap is one molecule
_BROKEN = 1.7  # the factor on its widest gap at which a molecule has broken
_NUDGE = 0.01  # Angstrom, for a finite difference


def time_step(atoms: Atoms, kelvin: float) -> float:
    """A safe step in fs."""
    step = min(_STEP_OF_HYDROGEN * math.sqrt(atoms.get_masses().min()), _LONGEST_STEP)
    return step * min(1.0, math.sqrt(_HOT_KELVIN / kelvin))


def langevin(atoms: Atoms, kelvin: float, generator: np.random.Generator) -> Langevin:
    """MD of these atoms, which have a calculator, from new velocities."""
    thermalize_momenta(atoms, temperature_K=kelvin, rng=generator)
    step = time_step(atoms, kelvin) * units.fs
    return Langevin(
        atoms, step, temperature_K=kelvin, friction=_FRICTION, fixcm=False, rng=generator
    )


def bare_copy(atoms: Atoms) -> Atoms:
    """The structure alone, without momenta, constraints, tags or a calculator."""
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)


def repeated_to(atoms: Atoms, least: int, most: int) -> Atoms:
    """A supercell that is as near to a cube as repeats allow, with `least` atoms if `most` has room."""
    repeats, lengths = np.ones(3, int), np.where(atoms.pbc, atoms.cell.lengths(), np.inf)
    while atoms.pbc.any() and len(atoms) * repeats.prod() < least:
        wider = repeats + np.eye(3, dtype=int)[np.argmin(lengths * repeats)]
        if len(atoms) * wider.prod() > most:
            break
        repeats = wider
    return bare_copy(atoms).repeat(repeats.tolist())


def apparent_temperature(
    atoms: Atoms, calculator: BaseCalculator, generator: np.random.Generator
) -> float:
    """The temperature in K at which such forces are usual: kT = |F|^2 / (the Laplacian of E)."""
    direction, forces = generator.choice([-1.0, 1.0], (len(atoms), 3)), []
    for sign in (-1, 1):
        moved = bare_copy(atoms)
        moved.positions += sign * _NUDGE * direction
        forces.append(calculator.get_property("forces", moved))
    laplacian = np.vdot(forces[0] - forces[1], direction) / (2 * _NUDGE)
    squares = np.square((forces[0] + forces[1]) / 2).sum()
    return float(squares / laplacian / units.kB) if laplacian > 0 else 0.0


class Pairs(NamedTuple):
    """Pairs that are closer than a limit: each one's first atom, its vector, and its length over the limit."""

    centres: np.ndarray
    vectors: np.ndarray
    shares: np.ndarray


def pairs_within(atoms: Atoms, elements: Sequence[str], limits: np.ndarray) -> Pairs:
    """`limits` is [T, T], in Angstrom. Each pair appears once from either end."""
    edges = find_edges(float(limits.max()), *from_ase(atoms, device="cpu"))
    types = np.array([elements.index(symbol) for symbol in atoms.get_chemical_symbols()])
    centres, vectors = edges.centres.numpy(), edges.vectors.numpy()
    of_pairs = limits[types[centres], types[edges.neighbors.numpy()]]
    shares = np.linalg.norm(vectors, axis=1) / of_pairs
    return Pairs(centres[shares < 1], vectors[shares < 1], shares[shares < 1])


def _widest_gap(atoms: Atoms) -> float:
    """The longest link that is needed to join all atoms."""
    return float(minimum_spanning_tree(atoms.get_all_distances()).max())


class CollapseWatch:
    """Looks at one run from time to time. `lowest` is the least energy that the data has for such atoms."""

    def __init__(self, start: Atoms, kelvin: float, survey: Survey) -> None:
        self._elements = survey.elements
        self._limits = _STUCK * np.minimum(survey.shortest, bond_lengths(survey.elements))
        phase = survey.phases.get(phase_key(start))
        self.lowest = len(start) * phase.energy if phase else -math.inf
        self._floor = self.lowest - len(start) * _BELOW_DATA
        # A strained start may rightly turn all that it has above the data's lowest into heat.
        stored = start.get_potential_energy() - self.lowest if math.isfinite(self.lowest) else 0.0
        warmed = kelvin + max(stored, 0) / (1.5 * len(start) * units.kB)
        self._hottest = warmed * (1 + max(1.0, _SIGMAS * math.sqrt(2 / (3 * len(start)))))
        gap = math.inf if start.pbc.any() else _widest_gap(start)
        self._widest_gap = _BROKEN * gap if gap < _LONGEST_BOND else None
        self._stuck_looks = 0

    def failure(self, atoms: Atoms) -> str | None:
        """What has gone wrong, if anything has."""
        if not atoms.get_potential_energy() > self._floor:
            return "the energy fell below all of the data"
        if not atoms.get_temperature() < self._hottest:
            return "the temperature ran away"
        shares = pairs_within(atoms, self._elements, self._limits).shares
        self._stuck_looks = self._stuck_looks + 1 if len(shares) else 0
        if self._stuck_looks >= _STUCK_LOOKS or (shares < _MERGED / _STUCK).any():
            return "atoms ran into each other"
        if self._widest_gap is not None and _widest_gap(atoms) > self._widest_gap:
            return "the molecule fell apart"
        return None
