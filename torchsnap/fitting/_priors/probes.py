"""Structures far outside the data, of which only inequalities are known.

Nothing there lies below the data's lowest energy, and what is squeezed pushes back. Training
penalises a potential wherever it says otherwise, which is what keeps it free of holes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from ase.geometry import find_mic
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from ..._common import distributed
from ..._common.structures import Frame
from .._assess.dynamics import pairs_within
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
    """A structure whose energy is at least `floor`, in eV. With `pushes`, it falls as the structure expands.

    `restoring` is that of `restoring_directions`, along which the forces must point.
    """

    frame: Frame
    floor: float
    pushes: bool
    restoring: np.ndarray | None = None


def _stretched_bonds(atoms: Atoms) -> np.ndarray:
    """Of the bonds that hold the atoms together, so that a proton may still pass between two others."""
    radii, pulls = covalent_radii[atoms.numbers], np.zeros((len(atoms), 3))
    tree = minimum_spanning_tree(atoms.get_all_distances() / (radii[:, None] + radii)).tocoo()
    for i, j, ratio in zip(tree.row, tree.col, tree.data, strict=True):
        if PROBES.stretched < ratio < PROBES.broken:
            vector = atoms.positions[j] - atoms.positions[i]
            pull = (1 - 1 / ratio) * vector / np.linalg.norm(vector)
            pulls[[i, j]] += pull, -pull
    return pulls


def restoring_directions(atoms: Atoms, survey: Survey) -> np.ndarray:
    """[N, 3]: away from the neighbours that are closer than the data has them, by the share that they are.

    In a molecule it also points along the bonds that are about to break.
    """
    count = len(survey.elements)
    estimates = [[survey.usual_shortest(i, j) for j in range(count)] for i in range(count)]
    shortest = np.where(survey.shortest < PROBES.meeting_length, survey.shortest, estimates)
    centres, vectors, shares = pairs_within(atoms, survey.elements, PROBES.crowded * shortest)
    lengths = np.linalg.norm(vectors, axis=1).clip(min=1e-9)
    restoring = np.zeros((len(atoms), 3))
    np.add.at(restoring, centres, vectors * ((shares - 1) / lengths)[:, None])
    return restoring if atoms.pbc.any() else restoring + _stretched_bonds(atoms)


def _deformed(frame: Frame, deformation: np.ndarray) -> Frame:
    return frame._replace(positions=frame.positions @ deformation, cell=frame.cell @ deformation)


def _volume_per_atom(frame: Frame) -> float:
    return abs(np.linalg.det(frame.cell)) / len(frame.numbers) if frame.pbc.all() else math.inf


class Probes:
    """Draws probes around some data, whose energies are those that the potential is trained on.

    `from_md` are frames that a run has reached. The energy of each, if it has one, is its floor.
    """

    def __init__(
        self, samples: Sequence[Sample], survey: Survey, from_md: Sequence[Sample] = ()
    ) -> None:
        self._survey = survey
        self.of_md = [
            Probe(
                Frame.from_ase(sample.atoms),
                -math.inf if sample.energy is None else sample.energy,
                False,
                restoring_directions(sample.atoms, survey),
            )
            for sample in from_md
        ]
        self.of_md = [p for p in self.of_md if math.isfinite(p.floor) or np.any(p.restoring)]
        self._push = PROBES.push_length * max(survey.force_size, PROBES.least_force)
        fewest = min(len(sample.atoms) for sample in samples)
        limit = max(PROBES.small_structure, fewest)
        are_large = fewest > PROBES.largest_structure
        self._chance_of_samples = PROBES.small_structure / fewest if are_large else 1.0
        usable = [
            sample
            for sample in samples
            if len(sample.atoms) <= max(PROBES.largest_structure, fewest)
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
        of_samples = [self._scaled_sample] * (PROBES.scaled_samples if self._small else 0)
        of_samples += [self._close_pair] * (PROBES.close_pairs if self._medium else 0)
        if self._chance_of_samples == 1 or generator.random() < self._chance_of_samples:
            kinds += of_samples
        return [make(generator) for make in (distributed.share_of(kinds) if shared else kinds)]

    def draw_from_md(self, generator: np.random.Generator) -> list[Probe]:
        """Some of the frames of MD, if there are any."""
        probes: list[Probe] = []
        for index in generator.permutation(len(self.of_md)):
            if sum(len(probe.frame.numbers) for probe in probes) >= PROBES.md_atoms:
                break
            probes.append(self.of_md[index])
        return probes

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

    def violations(self, model: EdgeModel, probes: Sequence[Probe], step: object) -> Tensor:
        """For each probe, by how much it breaks its inequalities, in eV per atom."""
        edges = model.finder.find([probe.frame for probe in probes])
        # Each inequality is a factor times a prediction, plus a constant, that must not be positive.
        # The last column is for the batch's isolated atoms.
        of_energy, of_strain = np.zeros((2, 2, len(probes) + 1))
        for index, (frame, floor, pushes, _) in enumerate(probes):
            share = 1 / min(len(frame.numbers), PROBES.most_atoms_averaged)
            if math.isfinite(floor):
                of_energy[:, index] = -share, share * floor
            if pushes:
                share *= PROBES.push_strain
                of_strain[:, index] = share, share * self._push * len(frame.numbers)
        of_forces = self._force_rows(probes, model.lone_atoms)
        (batch,) = model.upload([(edges, [*of_energy, *of_strain, *of_forces])])
        energy, slopes, by_strain = model.predict(batch, True, step)
        assert by_strain is not None
        energy_factor, floors, strain_factor, push, *of_atoms = batch.numbers
        below = floors.addcmul(energy_factor, energy).relu()
        pulling = push.addcmul(strain_factor, by_strain.diagonal(dim1=1, dim2=2).sum(1)).relu()
        if of_atoms:
            attracting = (of_atoms[1] + (of_atoms[0] * slopes).sum(1)).relu()
            pulling = pulling.index_add(0, batch.structure_of, attracting)
        return (below + pulling)[:-1]

    def _force_rows(self, probes: Sequence[Probe], lone_atoms: int) -> list[np.ndarray]:
        """The factors on each atom's slopes, and its constant; nothing if no probe is crowded."""
        if all(probe.restoring is None for probe in probes):
            return []
        rows = [
            np.zeros_like(p.frame.positions) if p.restoring is None else p.restoring for p in probes
        ]
        restoring = np.vstack([*rows, np.zeros((lone_atoms, 3))])
        depths = np.linalg.norm(restoring, axis=1)
        least = PROBES.repulsion * depths
        directions = restoring / depths.clip(min=1e-12)[:, None]
        return [PROBES.repulsion_length * directions, PROBES.repulsion_length * least]


def _penalties(violations: Tensor) -> Tensor:
    return (violations / PROBES.slight_violation).square().log1p()


def _add_gradient(step: Step, losses: Sequence[Tensor], longest: Tensor) -> None:
    """Probes far from the data have huge features, so their gradient is cut to a length."""
    gradient = distributed.total(step.gradient_of(losses).nan_to_num_(0, 0, 0))
    step.gradient.addcmul_(gradient, (longest / gradient.norm().clamp(min=1e-30)).clamp(max=1))


class ProbeLoss(ScaledTerm):
    """The penalty on violated probes. It must follow the other losses, and the processes share it."""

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
            cheap = [
                i for i in violated if len(probes[i].frame.numbers) <= PROBES.largest_structure
            ]
            self._violated = [probes[index] for index in cheap[-PROBES.retried :]]
            if violated:
                losses.append(_penalties(violations).sum())
        _add_gradient(step, losses, longest)

    def state(self) -> dict[str, Tensor | float]:
        self._violated = []
        return super().state()


class CollapseLoss(ScaledTerm):
    """The same for the frames of MD. They are near the data, so they must weigh far less beside it."""

    period = PROBES.md_period

    def __init__(self, probes: Probes, model: EdgeModel, weight: float) -> None:
        self._probes, self._model, self._weight = probes, model, weight

    def add_to(self, step: Step) -> None:
        longest = self.running_mean(step.gradient.norm())
        violations = self._probes.violations(
            self._model, self._probes.draw_from_md(step.generator), step
        )
        weight = self._weight / distributed.rank_and_size()[1]
        _add_gradient(step, [weight * _penalties(violations).mean()], longest)
