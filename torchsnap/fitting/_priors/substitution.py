"""A prior for alloys that the data lacks, such as hot ones where only pure metals are hot.

Swapping atoms for alike metals changes the forces little. And what two sets of swaps change adds
up to what they change together, which carries binary alloys over to those of more elements.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ase import Atoms
from ase.data import covalent_radii

from .._data.samples import Sample
from .._training.edge_batches import Load, join_edges
from .._training.edge_model import EdgeModel
from .._training.terms import ScaledTerm, Step, over_processes
from .physics import SUBSTITUTION

# With the metalloids. Their bonds follow valence and charge, which a swap by size would upset.
_NON_METALS = "H He B C N O F Ne Si P S Cl Ar Ge As Se Br Kr Sb Te I Xe At Rn Ts Og"


def _alike(numbers: np.ndarray) -> np.ndarray:
    """[T, T]: whether two elements may take each other's place."""
    sizes = np.log(covalent_radii[numbers])
    return np.abs(sizes[:, None] - sizes) <= SUBSTITUTION.alike


def _elements_of(samples: Sequence[Sample]) -> np.ndarray:
    return np.unique([number for sample in samples for number in set(sample.atoms.numbers)]).astype(
        int
    )


def is_metallic(atoms: Atoms) -> bool:
    """Whether the structure is periodic and consists of metals alone."""
    return bool(atoms.pbc.any()) and atoms.symbols.species().isdisjoint(_NON_METALS.split())


def alloy_samples(samples: Sequence[Sample]) -> list[Sample]:
    """The periodic structures of metals alone that have forces, and an atom that could be swapped."""
    metallic = [x for x in samples if x.forces is not None and is_metallic(x.atoms)]
    numbers = _elements_of(metallic)
    replaceable = numbers[_alike(numbers).sum(1) > 1]
    return [sample for sample in metallic if np.isin(sample.atoms.numbers, replaceable).any()]


class SubstitutionLoss(ScaledTerm):
    """Draws from `alloy_samples`, and replaces some atoms. Each process has a draw of its own."""

    period = SUBSTITUTION.period

    def __init__(self, samples: Sequence[Sample], model: EdgeModel) -> None:
        self._samples, self._model = samples, model
        self._numbers = _elements_of(samples)
        self._is_alike = _alike(self._numbers)
        # From the errors after the first, the second and both sets of swaps to the two residuals.
        residuals = [[1.0, 1.0, -1.0], [0.0, 0.0, SUBSTITUTION.change_weight**0.5]]
        self._to_residuals = torch.tensor(residuals, dtype=model.finder.dtype, device=model.device)

    def start_epoch(
        self, batches: Sequence[Sequence[Sample]], generator: np.random.Generator
    ) -> None:
        self._draws = self._model.upload(self._draw(generator) for _ in batches)

    def add_to(self, step: Step) -> None:
        batch = next(self._draws)
        slopes = self._model.predict(batch, False, step).slopes[: -self._model.lone_atoms]
        residuals = self._to_residuals.mm(slopes.view(3, -1) + batch.numbers[0])
        loss = residuals.square().mean()
        scale = self.running_mean(over_processes(loss))
        step.add_loss(SUBSTITUTION.weight * self.period * loss / scale)

    def _substituted(self, sample: Sample, generator: np.random.Generator) -> np.ndarray:
        types = np.searchsorted(self._numbers, sample.atoms.numbers)
        odds = self._is_alike[types] * (generator.dirichlet(np.ones(len(self._numbers))) + 1e-9)
        return self._numbers[(odds / generator.exponential(size=odds.shape)).argmax(1)]

    def _draw(self, generator: np.random.Generator) -> Load:
        """Three copies of some structures, with their forces as they were before the swaps."""
        drawn: list[Sample] = []
        while sum(len(sample.atoms) for sample in drawn) < SUBSTITUTION.atoms:
            drawn.append(self._samples[int(generator.integers(len(self._samples)))])
        old = np.concatenate([sample.atoms.numbers for sample in drawn])
        new = np.concatenate([self._substituted(sample, generator) for sample in drawn])
        is_first = generator.random(len(old)) < 0.5
        numbers = np.concatenate([np.where(is_first, old, new), np.where(is_first, new, old), new])
        edges = join_edges(3 * [self._model.edges_of(sample.atoms) for sample in drawn])
        forces = np.concatenate([np.ravel(sample.forces) for sample in drawn])  # type: ignore[arg-type]
        return edges._replace(types=self._model.finder.type_of[numbers]), [forces]
