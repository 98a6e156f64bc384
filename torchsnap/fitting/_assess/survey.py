"""What the training data covers: distances, volumes and the lowest energies."""

from __future__ import annotations

import collections
import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.build import bulk
from ase.data import atomic_numbers, covalent_radii

from ..._common.structures import from_ase
from ..._descriptors.neighbors import edge_centres, search
from .._data.batches import batches_of
from .._data.geometry import REACH, is_isolated
from .._data.samples import Sample

LATTICES = ("bcc", "fcc", "hcp", "sc", "diamond")


class PhaseKey(NamedTuple):
    """What structures must have in common for their energies and volumes to be compared."""

    formula: tuple[tuple[str, int], ...]  # reduced
    is_bulk: bool  # periodic in all directions


def phase_key(atoms: Atoms) -> PhaseKey:
    """The phase that a structure belongs to."""
    counts = collections.Counter(atoms.get_chemical_symbols())
    divisor = math.gcd(*counts.values())
    formula = tuple(sorted((symbol, count // divisor) for symbol, count in counts.items()))
    return PhaseKey(formula, bool(atoms.pbc.all()))


def bond_lengths(elements: Sequence[str]) -> np.ndarray:
    """[T, T]: the sum of the two covalent radii, in Angstrom."""
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in elements]]
    return radii[:, None] + radii


def volume_per_atom(atoms: Atoms) -> float:
    """In cubic Angstrom; infinite unless the structure is periodic in all directions."""
    return atoms.cell.volume / len(atoms) if atoms.pbc.all() else math.inf


def scaled(atoms: Atoms, factor: float) -> Atoms:
    """A copy of a structure, with every length multiplied by `factor`."""
    return Atoms(
        atoms.numbers, atoms.positions * factor, cell=atoms.cell.array * factor, pbc=atoms.pbc
    )


def unit_crystal(symbol: str, lattice: str) -> Atoms:
    """A primitive cell whose nearest neighbours are 1 Angstrom apart."""
    constant = {"bcc": 2 / 3**0.5, "fcc": 2**0.5, "diamond": 4 / 3**0.5}.get(lattice, 1.0)
    return bulk(
        symbol, lattice, a=constant, **({"covera": (8 / 3) ** 0.5} if lattice == "hcp" else {})
    )


@dataclass
class Phase:
    """The structures of one `PhaseKey`. Volumes are per atom, and infinite outside the bulk."""

    lowest: Sample  # in energy per atom; the first, if none has an energy
    least_volume: float
    most_volume: float

    @property
    def energy(self) -> float:
        """The lowest energy per atom, or minus infinity if nothing is known of it."""
        if self.lowest.energy is None:
            return -math.inf
        return self.lowest.energy / len(self.lowest.atoms)


class Survey:
    """The ranges of some training data, for T elements.

    Attributes:
        shortest: [T, T], the shortest distance of each pair; infinite if the two never meet.
        nearest: [T], the median distance of an atom to its nearest neighbour.
        phases: all structures but isolated atoms, by `phase_key`.
        force_size: the root mean square of a force component, in eV/Angstrom.
    """

    def __init__(self, samples: Sequence[Sample], elements: Sequence[str]) -> None:
        self.elements = list(elements)
        self._measure_distances(samples)
        self._measure_labels(samples)

    def with_labels_of(self, samples: Sequence[Sample]) -> Survey:
        """The same distances, with the phases and forces of these samples."""
        other = copy.copy(self)
        other._measure_labels(samples)  # noqa: SLF001 (of this class)
        return other

    def _measure_labels(self, samples: Sequence[Sample]) -> None:
        self.phases: dict[PhaseKey, Phase] = {}
        for sample in samples:
            if not is_isolated(sample.atoms):
                self._add_to_phase(sample)
        forces = [sample.forces.ravel() for sample in samples if sample.forces is not None]
        self.force_size = float(np.sqrt(np.mean(np.concatenate(forces) ** 2))) if forces else 0.0

    def _add_to_phase(self, sample: Sample) -> None:
        volume = volume_per_atom(sample.atoms)
        alone = Phase(sample, volume, volume)
        phase = self.phases.setdefault(phase_key(sample.atoms), alone)
        if sample.energy is not None and (
            phase.lowest.energy is None or alone.energy < phase.energy
        ):
            phase.lowest = sample
        phase.least_volume = min(phase.least_volume, volume)
        phase.most_volume = max(phase.most_volume, volume)

    def _measure_distances(self, samples: Sequence[Sample]) -> None:
        count = len(self.elements)
        type_of = torch.zeros(len(atomic_numbers), dtype=torch.int64, device="cpu")
        for index, symbol in enumerate(self.elements):
            type_of[atomic_numbers[symbol]] = index
        shortest = type_of.new_full([count * count], math.inf, dtype=torch.float64)
        nearest, all_types = [], []
        for batch in batches_of(samples, 8192):
            structures = from_ase([sample.atoms for sample in batch])
            types = type_of[structures.numbers]
            vectors, graph, _ = search(structures, types, REACH)
            lengths, centres = vectors.norm(dim=1), edge_centres(graph)
            pairs = types[centres] * count + types[graph.neighbors]
            shortest.scatter_reduce_(0, pairs, lengths, "amin")
            unset = lengths.new_full([len(types)], math.nan)
            nearest.append(unset.scatter_reduce(0, centres, lengths, "amin", include_self=False))
            all_types.append(types)
        self.shortest = shortest.view(count, count).numpy()
        distances, types = torch.cat(nearest), torch.cat(all_types)
        medians = [float(distances[types == element].nanmedian()) for element in range(count)]
        self.nearest = np.nan_to_num(medians, nan=REACH / 2)

    def pure_phase(self, symbol: str) -> Phase | None:
        """The bulk phase of an element on its own, if the data has it."""
        return self.phases.get(PhaseKey(((symbol, 1),), True))

    def usual_shortest(self, i: int, j: int) -> float:
        """The shortest distance of two types, or an estimate if they stay apart in the data."""
        return float(min(self.shortest[i, j], (self.nearest[i] + self.nearest[j]) / 2))
