"""Structures far outside the data, of which only inequalities are known.

Nothing there lies below the data's lowest energy, and what is squeezed pushes back. Training
penalises a potential wherever it says otherwise, which is what keeps it free of holes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.geometry import find_mic
from torch import Tensor

from ..._common.structures import from_ase, volumes
from ..._descriptors.module import device_of
from ..._potentials.potential import Potential
from .._data import Sample
from .._survey import LATTICES, Phase, Survey, composition_of, scaled, unit_crystal, volume_per_atom

_SQUEEZED = 0.88  # of a usual distance
_SMALL = 24  # atoms; a larger structure is too dear to compress far


class Probe(NamedTuple):
    """The energy is at least `floor`, in eV. With `pushes`, it falls as the structure expands."""

    atoms: Atoms
    floor: float
    pushes: bool


class Probes:
    """Draws probes around some data, whose energies are those that the potential is trained on."""

    def __init__(self, samples: Sequence[Sample], survey: Survey) -> None:
        self._survey = survey
        self._push = 0.3 * max(survey.force_size, 0.1)  # eV per atom and unit of strain
        labelled = [
            s for s in samples if s.energy is not None and composition_of(s.atoms) in survey.phases
        ]
        limit = max(_SMALL, min((len(s.atoms) for s in labelled), default=0))
        self._small = [sample for sample in labelled if len(sample.atoms) <= min(limit, 128)]
        self._medium = [sample for sample in labelled if 1 < len(sample.atoms) <= 128]
        self._crystals = [
            (unit_crystal(symbol, lattice), phase, distance)
            for symbol, distance in zip(survey.elements, survey.nearest, strict=True)
            if (phase := survey.pure_phase(symbol)) is not None
            for lattice in LATTICES
        ]

    def draw(self, generator: np.random.Generator) -> list[Probe]:
        """A batch of about a hundred atoms."""
        probes = [self._dimer(generator) for _ in range(16)]
        probes += [self._crystal(generator) for _ in range(16 if self._crystals else 0)]
        probes += [self._scaled_sample(generator) for _ in range(2 if self._small else 0)]
        return probes + [self._close_pair(generator) for _ in range(1 if self._medium else 0)]

    def _shortest(self, i: int, j: int) -> float:
        usual = (self._survey.nearest[i] + self._survey.nearest[j]) / 2
        return float(min(self._survey.shortest[i, j], usual))

    def _dimer(self, generator: np.random.Generator) -> Probe:
        i, j = generator.integers(len(self._survey.elements), size=2).tolist()
        distance = generator.uniform(0.28, 1.0) * self._shortest(i, j)
        symbols = self._survey.elements[i], self._survey.elements[j]
        return Probe(Atoms(symbols, [(0, 0, 0), (0, 0, distance)]), -math.inf, True)

    def _floor(self, phase: Phase, atoms: Atoms, factor: float) -> float:
        """Just below the data's lowest, and rising the further the structure is from the data."""
        volume = volume_per_atom(atoms)
        if math.isfinite(volume):
            smaller = math.log(phase.least_volume / volume)
            larger = math.log(volume / phase.most_volume)
            outside = max(smaller, larger, 0) / 3  # as a strain
        else:
            outside = max(abs(math.log(factor)) - 0.05, 0)
        forces = phase.lowest.forces
        is_cold = forces is not None and np.sqrt(np.mean(forces**2)) < 0.2 * self._survey.force_size
        if outside < 0.03 and not is_cold:
            return -math.inf  # a crystal may truly lie below data that is all hot
        return len(atoms) * (phase.energy - 0.01 + 3 * self._push * min(outside, 0.2))

    def _draw_factor(self, generator: np.random.Generator) -> float:
        return (
            generator.uniform(0.55, 1.0) if generator.random() < 0.7 else 2.1 ** generator.random()
        )

    def _crystal(self, generator: np.random.Generator) -> Probe:
        unit, phase, distance = self._crystals[generator.integers(len(self._crystals))]
        factor = self._draw_factor(generator)
        atoms = scaled(unit, factor * distance)
        if generator.random() < 0.4:
            atoms.set_cell(
                atoms.cell @ (np.eye(3) + generator.normal(0, 0.05, (3, 3))), scale_atoms=True
            )
        pushes = factor < _SQUEEZED and volume_per_atom(atoms) < phase.least_volume
        return Probe(atoms, self._floor(phase, atoms, factor), pushes)

    def _scaled_sample(self, generator: np.random.Generator) -> Probe:
        start = self._small[generator.integers(len(self._small))].atoms
        factor = self._draw_factor(generator)
        phase = self._survey.phases[composition_of(start)]
        atoms = scaled(start, factor)
        pushes = factor < _SQUEEZED and volume_per_atom(atoms) <= _SQUEEZED**3 * phase.least_volume
        return Probe(atoms, self._floor(phase, atoms, factor), pushes)

    def _close_pair(self, generator: np.random.Generator) -> Probe:
        """One atom is moved towards a neighbour, nearer than any such pair of the data."""
        sample = self._medium[generator.integers(len(self._medium))]
        assert sample.energy is not None
        atoms = sample.atoms.copy()
        moved = generator.integers(len(sample.atoms))
        vectors, lengths = find_mic(atoms.positions - atoms.positions[moved], atoms.cell, atoms.pbc)
        other = lengths.argsort()[generator.integers(1, min(len(atoms), 7))]
        i, j = (self._survey.elements.index(atoms.symbols[index]) for index in (moved, other))
        closeness = generator.uniform(0.6, 0.9)
        distance = closeness * min(self._survey.shortest[i, j], lengths[other])
        atoms.positions[moved] += vectors[other] * (1 - distance / max(lengths[other], 1e-9))
        return Probe(atoms, sample.energy + 10 * self._push * (0.9 - closeness), False)

    def violations(
        self, potential: Potential, probes: Sequence[Probe], dtype: torch.dtype
    ) -> Tensor:
        """For each probe, by how much it breaks its inequalities, in eV per atom."""
        structures = from_ase([probe.atoms for probe in probes], dtype, device_of(potential))
        outputs = potential(*structures)
        energy, batch = outputs["energy"], structures.batch
        sizes = energy.new_tensor([len(probe.atoms) for probe in probes])
        of_cluster = torch.zeros_like(energy).index_add(
            0, batch, -(structures.positions * outputs["forces"]).sum(1)
        )
        of_cell = outputs["stress"].diagonal(dim1=1, dim2=2).sum(1) * volumes(structures.cell)
        by_strain = torch.where(structures.pbc.any(1), of_cell, of_cluster)
        below = (energy.new_tensor([probe.floor for probe in probes]) - energy).clamp(min=0)
        pushes = torch.tensor([probe.pushes for probe in probes], device=energy.device)
        pulling = torch.where(pushes, (by_strain + self._push * sizes).clamp(min=0), 0.0)
        return (below + 0.1 * pulling) / sizes.clamp(max=8)
