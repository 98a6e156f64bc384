"""Dimer curves and equations of state of a fitted potential, and the holes in them."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from ase import Atoms

from ..._common.structures import from_ase
from ..._descriptors.module import device_of, evaluating
from ..._potentials.potential import Potential
from .._data.samples import Sample
from .metrics import predict
from .survey import LATTICES, Phase, Survey, scaled, unit_crystal, volume_per_atom

_SCALES = np.geomspace(0.5, 2, 61)  # on a crystal's lengths, far past any data
_DEPTH = 0.05  # eV; a shallower dip is no hole
_MOST_DIMERS = 21  # in the plot, which holds all pairs of six elements
_MOST_PHASES = 6  # whose volume curves are drawn, so that the plot stays legible
_MOST_ATOMS = 250  # in a cell that is scaled, since larger ones would be slow


@dataclass
class Curve:
    """Energies against a distance, a volume per atom or a scale, with the range that the data has."""

    name: str
    x: np.ndarray
    energies: np.ndarray
    covered: tuple[float, float]
    hole: str | None
    is_bulk: bool = False


@torch.no_grad()
def _energies(potential: Potential, frames: Sequence[Atoms]) -> np.ndarray:
    """The energy per atom of each frame. Compressed cells have many neighbours, so they go a few at a time."""
    step, device = max(1, 256 // len(frames[0])), device_of(potential)
    with evaluating(potential):
        parts = [
            potential(*from_ase(frames[i : i + step], device=device))["energy"]
            for i in range(0, len(frames), step)
        ]
    return np.nan_to_num(torch.cat(parts).cpu().numpy() / len(frames[0]), nan=-np.inf)


def dimer_curves(potential: Potential, survey: Survey) -> list[Curve]:
    """Dimer energies in eV above the two free atoms. Well inside the data's distances, they must rise."""
    curves = []
    pairs = itertools.combinations_with_replacement(range(len(survey.elements)), 2)
    for i, j in itertools.islice(pairs, _MOST_DIMERS):
        symbols = [survey.elements[i], survey.elements[j]]
        shortest = survey.usual_shortest(i, j)
        distances = np.linspace(0.3 * shortest, max(1.01 * potential.cutoff, shortest), 200)
        energies = 2 * _energies(
            potential, [Atoms(symbols, [(0, 0, 0), (0, 0, r)]) for r in distances]
        )
        energies -= energies[-1]
        inner = energies[distances < 0.8 * shortest]
        falls = np.maximum.accumulate(inner[::-1])[::-1] - inner
        hole = None
        if not falls.max() <= _DEPTH:
            hole = (
                f"falls by {falls.max():.3g} eV on the way in to {distances[falls.argmax()]:.2f} Å"
            )
        covered = min(survey.shortest[i, j], distances[-1]), distances[-1]
        curves.append(Curve("-".join(symbols), distances, energies, covered, hole))
    return curves


def _phase_curves(potential: Potential, survey: Survey, phase: Phase) -> list[Curve]:
    lowest = phase.lowest.atoms
    is_bulk = bool(lowest.pbc.all())
    starts = (
        {f"{lowest.symbols.formula.format('hill')} of lowest energy": lowest}
        if len(lowest) <= _MOST_ATOMS
        else {}
    )
    if is_bulk and len(species := lowest.symbols.species()) == 1:
        symbol = species.pop()
        distance = survey.nearest[survey.elements.index(symbol)]
        starts |= {
            f"{symbol} {lattice}": scaled(unit_crystal(symbol, lattice), distance)
            for lattice in LATTICES
        }
    covered = (phase.least_volume, phase.most_volume) if is_bulk else (0.97, 1.03)
    curves = []
    for name, start in starts.items():
        x = volume_per_atom(start) * _SCALES**3 if is_bulk else _SCALES
        energies = (
            _energies(potential, [scaled(start, factor) for factor in _SCALES]) - phase.energy
        )
        curves.append(Curve(name, x, energies, covered, None, is_bulk))
    if not curves:
        return []
    # Data that is all hot lies above its own ground state, by at most the energy of a melt.
    near = [
        c.energies[(c.x > 0.9 * covered[0]) & (c.x < 1.1 * covered[1])].min(initial=0)
        for c in curves
    ]
    ground = max(min(near), -0.5)
    for curve in curves:
        if curve.energies.min() < ground - _DEPTH:
            where = f"{curve.x[curve.energies.argmin()]:.3g} {'Å³/atom' if is_bulk else 'times its size'}"
            curve.hole = f"lies {-curve.energies.min():.3g} eV/atom below the data at {where}"
    return curves


def volume_curves(potential: Potential, survey: Survey) -> list[list[Curve]]:
    """For some compositions, structures scaled from 0.5 to 2, in eV/atom above the data's lowest."""
    simplest = sorted(
        survey.phases, key=lambda key: (len(key.formula), sum(n for _, n in key.formula), key)
    )
    panels = (
        _phase_curves(potential, survey, survey.phases[key]) for key in simplest[:_MOST_PHASES]
    )
    return [curves for curves in panels if curves]


def survey_for_curves(potential: Potential, samples: Sequence[Sample]) -> Survey:
    """The survey of a potential's training data. Its own energy stands in where there is no label."""
    unlabelled = [sample for sample in samples if sample.energy is None]
    completed = [sample for sample in samples if sample.energy is not None] + [
        dataclasses.replace(sample, energy=predicted.energy)
        for sample, predicted in predict(potential, unlabelled)
    ]
    return Survey(completed, potential.elements)
