"""What the training data covers: distances, volumes and the lowest energies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from ase import Atoms
from ase.build import bulk
from ase.data import atomic_numbers

from .._common.structures import from_ase
from .._descriptors.neighbors import edge_centres, search
from ._data import Sample, batches_of

LATTICES = ("bcc", "fcc", "hcp", "sc", "diamond")
_REACH = 4.5  # Angstrom; no shortest or nearest distance of interest is longer

Composition = tuple[tuple[str, int], ...]


def composition_of(atoms: Atoms) -> Composition:
    """The reduced formula."""
    counts = atoms.symbols.formula.count()
    divisor = math.gcd(*counts.values())
    return tuple(sorted((symbol, count // divisor) for symbol, count in counts.items()))


def volume_per_atom(atoms: Atoms) -> float:
    """In cubic Angstrom; infinite unless the structure is periodic in all directions."""
    return atoms.cell.volume / len(atoms) if atoms.pbc.all() else math.inf


def scaled(atoms: Atoms, factor: float) -> Atoms:
    """With every length multiplied by this."""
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
    """The labelled structures of one composition."""

    lowest: Sample  # in energy per atom
    least_volume: float
    most_volume: float

    @property
    def energy(self) -> float:
        assert self.lowest.energy is not None
        return self.lowest.energy / len(self.lowest.atoms)


class Survey:
    """The ranges of some training data, for T elements.

    Attributes:
        shortest: [T, T], the shortest distance of each pair; infinite if the two never meet.
        nearest: [T], the median distance of an atom to its nearest neighbour.
        phases: by composition.
        force_size: the root mean square of a force component, in eV/Angstrom.
    """

    def __init__(self, samples: Sequence[Sample], elements: Sequence[str]) -> None:
        self.elements = list(elements)
        self._measure_distances(samples)
        self.phases: dict[Composition, Phase] = {}
        for sample in samples:
            is_free_atom = len(sample.atoms) == 1 and not sample.atoms.pbc.any()
            if sample.energy is not None and not is_free_atom:
                self._add_to_phase(sample)
        forces = [sample.forces.ravel() for sample in samples if sample.forces is not None]
        self.force_size = float(np.sqrt(np.mean(np.concatenate(forces) ** 2))) if forces else 0.0

    def _add_to_phase(self, sample: Sample) -> None:
        volume = volume_per_atom(sample.atoms)
        alone = Phase(sample, volume, volume)
        phase = self.phases.setdefault(composition_of(sample.atoms), alone)
        if alone.energy < phase.energy:
            phase.lowest = sample
        phase.least_volume = min(phase.least_volume, volume)
        phase.most_volume = max(phase.most_volume, volume)

    def _measure_distances(self, samples: Sequence[Sample]) -> None:
        count = len(self.elements)
        type_of = torch.zeros(len(atomic_numbers), dtype=torch.int64)
        type_of[[atomic_numbers[symbol] for symbol in self.elements]] = torch.arange(count)
        shortest = torch.full([count * count], math.inf, dtype=torch.float64)
        nearest, all_types = [], []
        for batch in batches_of(samples, 8192):
            structures = from_ase([sample.atoms for sample in batch])
            types = type_of[structures.numbers]
            vectors, graph, _ = search(structures, types, _REACH)
            lengths, centres = vectors.norm(dim=1), edge_centres(graph)
            pairs = types[centres] * count + types[graph.neighbors]
            shortest.scatter_reduce_(0, pairs, lengths, "amin")
            unset = lengths.new_full([len(types)], math.nan)
            nearest.append(unset.scatter_reduce(0, centres, lengths, "amin", include_self=False))
            all_types.append(types)
        self.shortest = shortest.view(count, count).numpy()
        distances, types = torch.cat(nearest), torch.cat(all_types)
        medians = [float(distances[types == element].nanmedian()) for element in range(count)]
        self.nearest = np.nan_to_num(medians, nan=_REACH / 2)

    def pure_phase(self, symbol: str) -> Phase | None:
        """That of an element on its own, if the data has it as a solid or liquid."""
        phase = self.phases.get(((symbol, 1),))
        return phase if phase is not None and math.isfinite(phase.least_volume) else None
