"""The cells that properties are measured in: primitive ones, supercells, vacancies and slabs."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from ase import Atoms
from ase.build import surface
from ase.geometry import minkowski_reduce

from .._assess.dynamics import bare_copy

Miller = tuple[int, int, int]

_SYMMETRY = 2e-3  # Angstrom; a CIF's rounded coordinates are symmetric within this
VACUUM = 14.0  # Angstrom, between a slab and its image; beyond any fitted cutoff
_SAME_PLANE = 0.05  # Angstrom
# One of each family is measured. In a cubic crystal, the first three are all there is.
_LOW_INDICES: tuple[Miller, ...] = (
    (1, 0, 0), (1, 1, 0), (1, 1, 1), (0, 0, 1), (0, 1, 0), (1, 0, 1), (0, 1, 1),
)  # fmt: skip


def _symmetry(crystal: Atoms, function: str, **options: bool) -> object:
    import spglib

    cell = crystal.cell.array, crystal.get_scaled_positions(), crystal.numbers
    with warnings.catch_warnings(action="ignore"):  # of its changing ways to report a failure
        return getattr(spglib, function)(cell, symprec=_SYMMETRY, **options)


def primitive(crystal: Atoms) -> Atoms:
    """The smallest cell of the same crystal, with the same Cartesian axes."""
    found = _symmetry(crystal, "standardize_cell", to_primitive=True, no_idealize=True)
    smallest = bare_copy(crystal)
    if isinstance(found, tuple) and len(found[2]) < len(crystal):
        smallest = Atoms(found[2], cell=found[0], scaled_positions=found[1], pbc=True)
    cell = minkowski_reduce(smallest.cell.array)[0]
    smallest.set_cell(cell * np.sign(np.linalg.det(cell)))
    smallest.wrap()
    return smallest


def supercell(crystal: Atoms, most_atoms: int) -> Atoms:
    """Of the crystal's and its primitive cell's repeats, the one whose periodic images are furthest."""
    best, best_score = primitive(crystal), (0.0, 0)
    for base in (bare_copy(crystal), best):
        lengths, most = base.cell.lengths(), most_atoms // len(base)
        for reach in np.outer(lengths, range(1, 1 + most)).ravel():
            repeats = np.ceil(reach / lengths - 1e-3).astype(int)
            if repeats.prod() <= most:
                shortest = np.linalg.norm(minkowski_reduce(base.cell * repeats[:, None])[0], axis=1)
                score = round(float(shortest.min()), 2), int(repeats.prod()) * len(base)
                if score > best_score:
                    best, best_score = base.repeat(repeats.tolist()), score
    return best


def vacancies(cell: Atoms) -> Iterator[tuple[str, Atoms]]:
    """For each site that symmetry does not repeat, its element and the cell without its atom."""
    found = _symmetry(cell, "get_symmetry_dataset")
    for site in np.unique(getattr(found, "equivalent_atoms", range(len(cell)))):
        without = bare_copy(cell)
        del without[int(site)]
        yield cell.symbols[site], without


def low_index_planes(crystal: Atoms) -> list[Miller]:
    """The first of each family of low-index planes, in the indices of this cell."""
    found = _symmetry(crystal, "get_symmetry_dataset")
    rotations = np.array(getattr(found, "rotations", [np.eye(3, dtype=int)]))
    planes: list[Miller] = []
    for plane in _LOW_INDICES:
        family = {tuple(row) for sign in (1, -1) for row in (sign * np.array(plane) @ rotations)}
        if not family.intersection(planes):
            planes.append(plane)
    return planes


def _indices_in(cell: Atoms, crystal: Atoms, plane: Miller) -> list[int]:
    """The same plane of `crystal`, in the indices of another cell of that lattice."""
    values = cell.cell.array @ (np.array(plane) @ crystal.cell.reciprocal())
    ratios = [Fraction(x).limit_denominator(100) for x in values / np.abs(values).max()]
    return [int(x * math.lcm(*(ratio.denominator for ratio in ratios))) for x in ratios]


def slabs(crystal: Atoms, plane: Miller, thickness: float) -> list[Atoms]:
    """A slab of the crystal's composition for each way to cut between two of its layers."""
    unit = primitive(crystal)
    indices = _indices_in(unit, crystal, plane)
    spacing = 1 / np.linalg.norm(np.array(indices) @ unit.cell.reciprocal())
    layers = math.ceil(thickness / spacing)
    # One more layer than is needed, so that the slab can start at any height within the first.
    thick = surface(unit, indices, layers + 1)
    heights = thick.positions[:, 2] - thick.positions[:, 2].min()
    order = heights.argsort()
    is_first_of_plane = np.diff(heights[order], prepend=-math.inf) > _SAME_PLANE
    cuts = []
    for first in np.flatnonzero(is_first_of_plane[: len(unit)]):
        slab = bare_copy(thick[order[first : first + layers * len(unit)]])
        in_plane = minkowski_reduce(slab.cell.complete(), [True, True, False])[0]
        in_plane[2] = 0, 0, np.ptp(slab.positions[:, 2]) + VACUUM
        in_plane[1] *= np.sign(np.linalg.det(in_plane))
        slab.set_cell(in_plane)
        slab.center(axis=2)
        slab.pbc = True
        slab.wrap()
        cuts.append(slab)
    return cuts


def strained(atoms: Atoms, strain: np.ndarray) -> Atoms:
    """A copy under a [3, 3] strain."""
    deformation = np.eye(3) + strain
    return Atoms(
        atoms.numbers, atoms.positions @ deformation, cell=atoms.cell @ deformation, pbc=atoms.pbc
    )


def voigt_strains() -> list[np.ndarray]:
    """The six unit strains, with engineering shears, in Voigt's order."""
    units = np.eye(3)
    pairs = [(0, 0), (1, 1), (2, 2), *reversed(list(itertools.combinations(range(3), 2)))]
    return [(np.outer(units[i], units[j]) + np.outer(units[j], units[i])) / 2 for i, j in pairs]


def free_atom(symbol: str) -> Atoms:
    """One atom in a box, whose unequal sides let a DFT code break its symmetry."""
    return Atoms(symbol, cell=VACUUM + np.array([0, 0.1, 0.2]), pbc=True)
