"""A prior for alloys that the data lacks, such as hot ones where only pure metals are hot.

Swapping atoms for alike metals changes the forces little. And what two sets of swaps change adds
up to what they change together, which carries binary alloys over to those of more elements.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ase.data import covalent_radii
from torch import Tensor

from ..._common import distributed
from ..._common.structures import from_ase
from ..._descriptors.module import device_of
from ..._potentials.potential import Potential
from .._data.samples import Sample
from .._training.terms import ScaledTerm, Step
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


def alloy_samples(samples: Sequence[Sample]) -> list[Sample]:
    """The periodic structures of metals alone that have forces, and an atom that could be swapped."""
    non_metals = set(_NON_METALS.split())
    metallic = [
        sample
        for sample in samples
        if sample.forces is not None
        and sample.atoms.pbc.any()
        and non_metals.isdisjoint(sample.atoms.symbols.species())
    ]
    numbers = _elements_of(metallic)
    replaceable = numbers[_alike(numbers).sum(1) > 1]
    return [sample for sample in metallic if np.isin(sample.atoms.numbers, replaceable).any()]


class SubstitutionLoss(ScaledTerm):
    """Draws from `alloy_samples`, and replaces some atoms. The processes share each draw."""

    period = SUBSTITUTION.period

    def __init__(self, samples: Sequence[Sample], potential: Potential, dtype: torch.dtype) -> None:
        self._samples, self._potential, self._dtype = samples, potential, dtype
        self._numbers = _elements_of(samples)
        self._is_alike = _alike(self._numbers)

    def add_to(self, step: Step) -> None:
        loss, gradient = step.summed(self._loss(step.generator))
        step.gradient += gradient * (SUBSTITUTION.weight * self.period / self.running_mean(loss))

    def _substituted(self, sample: Sample, generator: np.random.Generator) -> np.ndarray:
        types = np.searchsorted(self._numbers, sample.atoms.numbers)
        odds = self._is_alike[types] * (generator.dirichlet(np.ones(len(self._numbers))) + 1e-9)
        return self._numbers[(odds / generator.exponential(size=odds.shape)).argmax(1)]

    def _loss(self, generator: np.random.Generator) -> Tensor:
        """The loss of one draw, in eV^2 per Angstrom^2."""
        potential, dtype = self._potential, self._dtype
        drawn: list[Sample] = []
        wanted = SUBSTITUTION.atoms / distributed.rank_and_size()[1]
        while sum(len(sample.atoms) for sample in drawn) < wanted:
            drawn.append(self._samples[int(generator.integers(len(self._samples)))])
        old = np.concatenate([sample.atoms.numbers for sample in drawn])
        new = np.concatenate([self._substituted(sample, generator) for sample in drawn])
        is_first = generator.random(len(old)) < 0.5
        numbers = np.concatenate([np.where(is_first, old, new), np.where(is_first, new, old), new])
        structures = from_ase(3 * [sample.atoms for sample in drawn], dtype, device_of(potential))
        structures = structures._replace(numbers=structures.numbers.new_tensor(numbers))
        forces = potential(*structures)["forces"]
        labels = np.concatenate([np.asarray(sample.forces) for sample in drawn])
        first, second, both = forces.view(3, -1, 3) - forces.new_tensor(labels)
        return (
            first + second - both
        ).square().mean() + SUBSTITUTION.change_weight * both.square().mean()
