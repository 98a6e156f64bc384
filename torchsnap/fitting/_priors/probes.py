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

from ..._common import distributed
from ..._common.structures import from_ase, volumes
from ..._descriptors.module import device_of
from ..._potentials.potential import Potential
from .._assess.survey import (
    LATTICES,
    Phase,
    Survey,
    phase_key,
    scaled,
    unit_crystal,
    volume_per_atom,
)
from .._data.samples import Sample
from .._training.terms import ScaledTerm, Step
from .physics import PROBES


class Probe(NamedTuple):
    """A structure whose energy is at least `floor`, in eV. With `pushes`, it falls as the structure expands."""

    atoms: Atoms
    floor: float
    pushes: bool


class Probes:
    """Draws probes around some data, whose energies are those that the potential is trained on."""

    def __init__(self, samples: Sequence[Sample], survey: Survey) -> None:
        self._survey = survey
        self._push = PROBES.push_length * max(survey.force_size, PROBES.least_force)
        limit = max(PROBES.small_structure, min(len(sample.atoms) for sample in samples))
        usable = [
            sample
            for sample in samples
            if len(sample.atoms) <= PROBES.largest_structure
            and phase_key(sample.atoms) in survey.phases
        ]
        self._small = [sample for sample in usable if len(sample.atoms) <= limit]
        self._medium = [s for s in usable if len(s.atoms) > 1 and s.energy is not None]
        self._crystals = [
            (unit_crystal(symbol, lattice), phase, distance)
            for symbol, distance in zip(survey.elements, survey.nearest, strict=True)
            if (phase := survey.pure_phase(symbol)) is not None
            for lattice in LATTICES
        ]

    def draw(self, generator: np.random.Generator, shared: bool = False) -> list[Probe]:
        """A batch of probes, or only this process's share of it."""
        kinds = [self._dimer] * PROBES.dimers
        kinds += [self._crystal] * (PROBES.crystals if self._crystals else 0)
        kinds += [self._scaled_sample] * (PROBES.scaled_samples if self._small else 0)
        kinds += [self._close_pair] * (PROBES.close_pairs if self._medium else 0)
        return [make(generator) for make in (distributed.share_of(kinds) if shared else kinds)]

    def _dimer(self, generator: np.random.Generator) -> Probe:
        i, j = generator.integers(len(self._survey.elements), size=2).tolist()
        distance = generator.uniform(PROBES.closest_dimer, 1.0) * self._survey.usual_shortest(i, j)
        symbols = self._survey.elements[i], self._survey.elements[j]
        return Probe(Atoms(symbols, [(0, 0, 0), (0, 0, distance)]), -math.inf, True)

    def _floor(self, phase: Phase, atoms: Atoms, factor: float) -> float:
        """The least energy allowed: just below the data's lowest, and rising away from the data."""
        volume = volume_per_atom(atoms)
        if math.isfinite(volume):
            smaller = math.log(phase.least_volume / volume)
            larger = math.log(volume / phase.most_volume)
            strain = max(smaller, larger, 0) / 3
        else:
            strain = max(abs(math.log(factor)) - PROBES.cluster_strain, 0)
        forces = phase.lowest.forces
        cold_force = PROBES.cold_force * self._survey.force_size
        is_cold = forces is not None and np.sqrt(np.mean(forces**2)) < cold_force
        if strain < PROBES.hot_strain and not is_cold:
            return -math.inf
        rise = PROBES.floor_slope * self._push * min(strain, PROBES.floor_strain)
        return len(atoms) * (phase.energy - PROBES.floor_allowance + rise)

    def _draw_factor(self, generator: np.random.Generator) -> float:
        if generator.random() < PROBES.compressed_share:
            return generator.uniform(PROBES.least_scale, 1.0)
        return PROBES.most_scale ** generator.random()

    def _crystal(self, generator: np.random.Generator) -> Probe:
        unit, phase, distance = self._crystals[generator.integers(len(self._crystals))]
        factor = self._draw_factor(generator)
        atoms = scaled(unit, factor * distance)
        if generator.random() < PROBES.sheared_share:
            deformation = np.eye(3) + generator.normal(0, PROBES.shear, (3, 3))
            atoms.set_cell(atoms.cell @ deformation, scale_atoms=True)
        pushes = factor < PROBES.squeezed and volume_per_atom(atoms) < phase.least_volume
        return Probe(atoms, self._floor(phase, atoms, factor), pushes)

    def _scaled_sample(self, generator: np.random.Generator) -> Probe:
        start = self._small[generator.integers(len(self._small))].atoms
        factor = self._draw_factor(generator)
        phase = self._survey.phases[phase_key(start)]
        atoms = scaled(start, factor)
        is_dense = volume_per_atom(atoms) <= PROBES.squeezed**3 * phase.least_volume
        return Probe(
            atoms, self._floor(phase, atoms, factor), factor < PROBES.squeezed and is_dense
        )

    def _close_pair(self, generator: np.random.Generator) -> Probe:
        """One atom is moved towards a neighbour, nearer than any such pair of the data."""
        sample = self._medium[generator.integers(len(self._medium))]
        assert sample.energy is not None
        atoms = sample.atoms.copy()
        moved = generator.integers(len(sample.atoms))
        vectors, lengths = find_mic(atoms.positions - atoms.positions[moved], atoms.cell, atoms.pbc)
        other = lengths.argsort()[generator.integers(1, min(len(atoms), 1 + PROBES.pair_neighbors))]
        i, j = (self._survey.elements.index(atoms.symbols[index]) for index in (moved, other))
        closeness = generator.uniform(PROBES.closest_pair, PROBES.furthest_pair)
        distance = closeness * min(self._survey.shortest[i, j], lengths[other])
        atoms.positions[moved] += vectors[other] * (1 - distance / lengths[other])
        rise = PROBES.pair_slope * self._push * (PROBES.furthest_pair - closeness)
        return Probe(atoms, sample.energy + rise, False)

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
        return (below + PROBES.push_strain * pulling) / sizes.clamp(max=PROBES.most_atoms_averaged)


class ProbeLoss(ScaledTerm):
    """The penalty on violated probes. It must follow the data's term, and the processes share it.

    Probes far from the data have huge features, so their gradient is cut to the data's usual length.
    """

    period = PROBES.period

    def __init__(self, probes: Probes, potential: Potential, dtype: torch.dtype) -> None:
        self._probes, self._potential, self._dtype = probes, potential, dtype
        self._violated: list[Probe] = []

    def add_to(self, step: Step) -> None:
        longest = self.running_mean(float(step.gradient.norm()))
        probes = self._violated + self._probes.draw(step.generator, shared=True)
        gradient = torch.zeros_like(step.gradient)
        if probes:
            violations = self._probes.violations(self._potential, probes, self._dtype)
            violated = violations.nonzero().flatten().tolist()
            self._violated = [probes[index] for index in violated[-PROBES.retried :]]
            if violated:
                penalty = (violations / PROBES.slight_violation).square().log1p().sum()
                gradient = step.gradient_of(penalty).nan_to_num(0, 0, 0)
        distributed.total(gradient)
        step.gradient += gradient * (longest / gradient.norm().clamp(min=1e-30)).clamp(max=1)

    def state(self) -> dict[str, float]:
        self._violated = []
        return super().state()
