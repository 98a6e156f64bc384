"""Notices data that makes no sense in eV and Angstrom."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from ase.data import covalent_radii

from .geometry import REACH, surroundings_of
from .samples import Sample

_FILES = 20  # about the most that are looked at, so that the check takes no time
_FRAMES = 7  # the same for the frames of each file
_MOST_ATOMS = 5000  # in a frame that is looked at
_LEAST_VOLUME = 0.8  # cubic Angstrom for each atom; hydrogen has more at 500 GPa
# The usual distance to the nearest neighbour, over the atom's covalent diameter. Bohr gives about 1.9.
_DISTANCES = (0.45, 1.6)
_MOST_FORCE = 12.0  # eV/Angstrom, as a root mean square; a warm molecule has 25 in kcal/mol
_NOBLE_GASES = (2, 10, 18, 36, 54, 86)  # which are bound at twice their covalent radii


def _spacing(sample: Sample) -> float:
    """The median ratio of distances to covalent radii, or NaN where it says nothing."""
    atoms = sample.atoms
    if atoms.pbc.all() and atoms.cell.volume < _LEAST_VOLUME * len(atoms):
        return 0.0
    if not 2 < len(atoms) <= _MOST_ATOMS or np.isin(atoms.numbers, _NOBLE_GASES).any():
        return np.nan
    try:
        nearest = next(surroundings_of([atoms])).nearest
    except ValueError:  # a fit will say what is wrong with it
        return np.nan
    radii = covalent_radii[atoms.numbers]
    # Against the largest and the smallest partner, whichever is kinder. No neighbour within reach is far.
    nearest = np.where(nearest < REACH, nearest, 2 * REACH)
    longest, shortest = (np.median(nearest / (radii + x)) for x in (radii.min(), radii.max()))
    return float(shortest if shortest > 1 else min(longest, 1.0))


def _doubt(samples: Sequence[Sample]) -> str | None:
    some = samples[:: 1 + len(samples) // _FRAMES]
    if spacings := [x for x in map(_spacing, some) if not np.isnan(x)]:
        if max(spacings) < _DISTANCES[0]:
            return "its atoms are far closer than any in matter"
        if min(spacings) > _DISTANCES[1]:
            return "its atoms are all too far apart to be bound"
    forces = [np.sqrt(np.mean(x.forces**2)) for x in some if x.forces is not None]
    if forces and (usual := np.median(forces)) > _MOST_FORCE:
        return f"its forces are about {usual:.3g} eV/Angstrom"
    return None


def warn_of_other_units(by_file: Sequence[Sequence[Sample]]) -> None:
    """Looks at a few structures of some of the files. A few wild files among many are no sign of a unit."""
    files = [samples for samples in by_file[:: 1 + len(by_file) // _FILES] if samples]
    with np.errstate(all="ignore"):
        doubts = [(samples, doubt) for samples in files if (doubt := _doubt(samples))]
    if doubts and (2 * len(doubts) >= len(files) or max(len(x) for x, _ in doubts) >= _FRAMES):
        samples, doubt = max(doubts, key=lambda pair: len(pair[0]))
        warnings.warn(
            f"{samples[0].source}: in this file, {doubt}. If it is not in eV and Angstrom, give "
            "--energy-unit and --length-unit, or energy_unit and length_unit",
            stacklevel=3,
        )
