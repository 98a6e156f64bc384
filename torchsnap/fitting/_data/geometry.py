"""What a structure's positions alone say: whether it is one free atom, bulk, faulty, or a copy."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from ..._common.structures import from_ase
from ..._descriptors.neighbors import edge_centres, search

REACH = 4.5  # Angstrom; no distance to a nearest neighbour that matters is longer
_ISOLATED = 6.0  # Angstrom; a single atom is free if its periodic images are further than this
_COINCIDENT = 0.01  # Angstrom; even data for collision cascades stays ten times further apart
_OPEN_GAP = 6.0  # Angstrom; a wider gap along an axis is a vacuum
_QUANTILES = 8  # of the atoms' surroundings, by which copies are recognised
# Copies may have been rounded to five decimals, which moves a fingerprint by a tenth of this.
_SAME = 2e-4


def image_distance(atoms: Atoms) -> float:
    """The distance from an atom to its nearest periodic image, however skewed the cell is."""
    if not atoms.pbc.any():
        return math.inf
    reduced, _ = minkowski_reduce(atoms.cell.complete(), atoms.pbc)
    return float(np.linalg.norm(reduced[atoms.pbc], axis=1).min())


def bulk_axes(atoms: Atoms) -> np.ndarray:
    """[3]: whether the structure is periodic along each lattice vector, with no vacuum across it."""
    cell, is_bulk = atoms.cell.complete(), atoms.pbc.copy()
    heights = 1 / np.linalg.norm(cell.reciprocal(), axis=1)
    for axis, fractions in enumerate(np.sort(cell.scaled_positions(atoms.positions) % 1, 0).T):
        gaps = np.diff(fractions, append=fractions[0] + 1)
        is_bulk[axis] &= gaps.max() * heights[axis] < _OPEN_GAP
    return is_bulk


def is_isolated(atoms: Atoms) -> bool:
    """Whether this is a free atom, with or without a periodic box around it."""
    return len(atoms) == 1 and image_distance(atoms) > _ISOLATED


class Surroundings(NamedTuple):
    """For each atom of a structure: the distance to its nearest neighbour, at most `REACH`, and a
    smooth sum over its neighbours that depends on their elements."""

    nearest: np.ndarray
    crowding: np.ndarray


def surroundings_of(frames: Sequence[Atoms]) -> Iterator[Surroundings]:
    """Measures several structures in one neighbour search."""
    structures = from_ase(frames, device="cpu")
    vectors, graph, _ = search(structures, structures.numbers, REACH)
    lengths, centres = vectors.norm(dim=1), edge_centres(graph)
    sizes = structures.numbers.double().log1p()
    nearest = sizes.new_full(sizes.shape, REACH).scatter_reduce(0, centres, lengths, "amin")
    crowding = sizes.index_add(0, centres, sizes[graph.neighbors] * (1 - lengths / REACH) ** 2)
    ends = np.cumsum([len(atoms) for atoms in frames])[:-1]
    return map(Surroundings, np.split(nearest.numpy(), ends), np.split(crowding.numpy(), ends))


def refuse_coincident(around: Surroundings) -> None:
    """Raises if two atoms are in the same place, where no label can be right."""
    if len(close := np.flatnonzero(around.nearest < _COINCIDENT)):
        atoms = ", ".join(map(str, close[:4])) + (", ..." if len(close) > 4 else "")
        raise ValueError(
            f"atoms {atoms} (counted from 0) coincide with others, at "
            f"{around.nearest.min():.2g} Angstrom; mend or remove this structure"
        )


class Families:
    """Numbers structures, so that copies get the same number.

    A copy may be rounded, moved, rotated, wrapped or in another order. Each family keeps a
    fingerprint of 18 numbers, and not the structure itself.
    """

    def __init__(self) -> None:
        self._bins: dict[Hashable, list[tuple[np.ndarray, int]]] = {}
        self._count = 0

    def number_of(self, atoms: Atoms, around: Surroundings) -> int:
        """The structure's number: that of an earlier copy of it if there is one, or else a new one."""
        picks = np.linspace(0, len(atoms) - 1, _QUANTILES).round().astype(int)
        crowding, nearest = np.sort(around.crowding)[picks], np.sort(around.nearest)[picks]
        if atoms.pbc.all():
            size = atoms.cell.volume ** (1 / 3)
        else:
            size = 0.0 if atoms.pbc.any() else float(np.sqrt(atoms.positions.var(0).sum()))
        fingerprint = np.array([*crowding, *nearest, around.crowding.std(), size])
        # The fingerprint says nothing of where an atom without neighbours is.
        unseen = atoms.positions.tobytes() if len(atoms) > 1 and nearest[-1] == REACH else b""
        kind = hash((np.sort(atoms.numbers).tobytes(), int(atoms.pbc.sum()), unseen))
        row, column = int(crowding[-1] / _SAME), int(nearest[0] / _SAME)
        for near in itertools.product(range(row - 1, row + 2), range(column - 1, column + 2)):
            for other, number in self._bins.get((kind, *near), ()):
                if np.abs(other - fingerprint).max() <= _SAME:
                    return number
        self._bins.setdefault((kind, row, column), []).append((fingerprint, self._count))
        self._count += 1
        return self._count - 1
