"""Structures far outside the data, of which only inequalities are known.

Nothing there lies below the data's lowest energy, and what is squeezed pushes back. Training
penalises a potential wherever it says otherwise, which is what keeps it free of holes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers
from ase.geometry import find_mic
from torch import Tensor

from ..._common import distributed
from ..._common.structures import Frame
from .._assess.survey import (
    LATTICES,
    Phase,
    Survey,
    phase_key,
    unit_crystal,
)
from .._data.samples import Sample
from .._training.edge_model import EdgeModel
from .._training.terms import ScaledTerm, Step
from .physics import PROBES


class Probe(NamedTuple):
    """A structure whose energy is at least `floor`, in eV. With `pushes`, it falls as the structure expands."""

    frame: Frame
    floor: float
    pushes: bool


def _deformed(frame: Frame, deformation: np.ndarray) -> Frame:
    return frame._replace(positions=frame.positions @ deformation, cell=frame.cell @ deformation)


def _volume_per_atom(frame: Frame) -> float:
    return abs(np.linalg.det(frame.cell)) / len(frame.numbers) if frame.pbc.all() else math.inf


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
            (Frame.from_ase(unit_crystal(symbol, lattice)), phase, distance)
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
        numbers = np.array([atomic_numbers[self._survey.elements[index]] for index in (i, j)])
        positions = np.array([(0, 0, 0), (0, 0, distance)])
        return Probe(
            Frame(positions, numbers, np.zeros((3, 3)), np.zeros(3, bool)), -math.inf, True
        )

    def _floor(self, phase: Phase, frame: Frame, factor: float) -> float:
        """The least energy allowed: just below the data's lowest, and rising away from the data."""
        volume = _volume_per_atom(frame)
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
        return len(frame.numbers) * (phase.energy - PROBES.floor_allowance + rise)

    def _draw_factor(self, generator: np.random.Generator) -> float:
        if generator.random() < PROBES.compressed_share:
            return generator.uniform(PROBES.least_scale, 1.0)
        return PROBES.most_scale ** generator.random()

    def _crystal(self, generator: np.random.Generator) -> Probe:
        unit, phase, distance = self._crystals[generator.integers(len(self._crystals))]
        factor = self._draw_factor(generator)
        deformation = np.eye(3)
        if generator.random() < PROBES.sheared_share:
            deformation += generator.normal(0, PROBES.shear, (3, 3))
        frame = _deformed(unit, factor * distance * deformation)
        pushes = factor < PROBES.squeezed and _volume_per_atom(frame) < phase.least_volume
        return Probe(frame, self._floor(phase, frame, factor), pushes)

    def _scaled_sample(self, generator: np.random.Generator) -> Probe:
        start = self._small[generator.integers(len(self._small))].atoms
        factor = self._draw_factor(generator)
        phase = self._survey.phases[phase_key(start)]
        frame = _deformed(Frame.from_ase(start), factor * np.eye(3))
        is_dense = _volume_per_atom(frame) <= PROBES.squeezed**3 * phase.least_volume
        return Probe(
            frame, self._floor(phase, frame, factor), factor < PROBES.squeezed and is_dense
        )

    def _close_pair(self, generator: np.random.Generator) -> Probe:
        """One atom is moved towards a neighbour, nearer than any such pair of the data."""
        sample = self._medium[generator.integers(len(self._medium))]
        assert sample.energy is not None
        atoms, positions = sample.atoms, sample.atoms.positions.copy()
        moved = generator.integers(len(sample.atoms))
        vectors, lengths = find_mic(atoms.positions - atoms.positions[moved], atoms.cell, atoms.pbc)
        other = lengths.argsort()[generator.integers(1, min(len(atoms), 1 + PROBES.pair_neighbors))]
        i, j = (self._survey.elements.index(atoms.symbols[index]) for index in (moved, other))
        closeness = generator.uniform(PROBES.closest_pair, PROBES.furthest_pair)
        distance = closeness * min(self._survey.shortest[i, j], lengths[other])
        positions[moved] += vectors[other] * (1 - distance / lengths[other])
        rise = PROBES.pair_slope * self._push * (PROBES.furthest_pair - closeness)
        return Probe(
            Frame.from_ase(atoms)._replace(positions=positions), sample.energy + rise, False
        )

    def violations(self, model: EdgeModel, probes: Sequence[Probe], occasion: object) -> Tensor:
        """For each probe, by how much it breaks its inequalities, in eV per atom."""
        edges = model.finder.find([probe.frame for probe in probes])
        # Each inequality is a factor times a prediction, plus a constant, that must not be positive.
        # The last column is for the batch's isolated atoms.
        of_energy, of_strain = np.zeros((2, 2, len(probes) + 1))
        for index, (frame, floor, pushes) in enumerate(probes):
            share = 1 / min(len(frame.numbers), PROBES.most_atoms_averaged)
            if math.isfinite(floor):
                of_energy[:, index] = -share, share * floor
            if pushes:
                share *= PROBES.push_strain
                of_strain[:, index] = share, share * self._push * len(frame.numbers)
        (batch,) = model.upload([(edges, [*of_energy, *of_strain])])
        energy, _, by_strain = model.predict(batch, True, occasion)
        assert by_strain is not None
        energy_factor, floors, strain_factor, push = batch.numbers
        below = floors.addcmul(energy_factor, energy).relu()
        pulling = push.addcmul(strain_factor, by_strain.diagonal(dim1=1, dim2=2).sum(1)).relu()
        return (below + pulling)[:-1]


class ProbeLoss(ScaledTerm):
    """The penalty on violated probes. It must follow the other losses, and the processes share it.

    Probes far from the data have huge features, so their gradient is cut to the data's usual length.
    """

    period = PROBES.period

    def __init__(self, probes: Probes, model: EdgeModel) -> None:
        self._probes, self._model = probes, model
        self._violated: list[Probe] = []

    def add_to(self, step: Step) -> None:
        longest = self.running_mean(step.gradient.norm())
        probes = self._violated + self._probes.draw(step.generator, shared=True)
        losses = []
        if probes:
            violations = self._probes.violations(self._model, probes, step)
            violated = np.flatnonzero(violations.tolist()).tolist()  # the one wait of this step
            self._violated = [probes[index] for index in violated[-PROBES.retried :]]
            if violated:
                losses.append((violations / PROBES.slight_violation).square().log1p().sum())
        gradient = distributed.total(step.gradient_of(losses).nan_to_num_(0, 0, 0))
        step.gradient.addcmul_(gradient, (longest / gradient.norm().clamp(min=1e-30)).clamp(max=1))

    def state(self) -> dict[str, Tensor | float]:
        self._violated = []
        return super().state()
