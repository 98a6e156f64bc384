"""A prior for alloys that the data lacks, such as hot ones where only pure metals are hot.

Swapping atoms for alike elements changes the forces little. And what two sets of swaps change adds
up to what they change together, which carries binary alloys over to those of more elements.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ase.data import covalent_radii
from torch import Tensor

from ..._common.structures import from_ase
from ..._descriptors.module import device_of
from ..._potentials.potential import Potential
from .._data import Sample

_ALIKE = 0.11  # the most that the logarithms of two covalent radii differ by
_ATOMS = 50  # in a batch, which is evaluated three times
_CHANGE_WEIGHT = 0.02  # of the change itself, beside its failure to add up


class Substitutions:
    """Draws structures of the data with some of their atoms replaced by alike elements."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self._numbers = np.unique(np.concatenate([sample.atoms.numbers for sample in samples]))
        sizes = np.log(covalent_radii[self._numbers])
        self._is_alike = np.abs(sizes[:, None] - sizes) <= _ALIKE
        replaceable = self._numbers[self._is_alike.sum(1) > 1]
        # The bonds of a molecule follow its atoms' valence, not their size.
        self._samples = [
            sample
            for sample in samples
            if sample.forces is not None
            and sample.atoms.pbc.any()
            and np.isin(sample.atoms.numbers, replaceable).any()
        ]

    def __bool__(self) -> bool:
        return bool(self._samples)

    def _substituted(self, sample: Sample, generator: np.random.Generator) -> np.ndarray:
        types = np.searchsorted(self._numbers, sample.atoms.numbers)
        odds = self._is_alike[types] * (generator.dirichlet(np.ones(len(self._numbers))) + 1e-9)
        return self._numbers[(odds / generator.exponential(size=odds.shape)).argmax(1)]

    def loss(
        self, potential: Potential, generator: np.random.Generator, dtype: torch.dtype
    ) -> Tensor:
        """For one batch, in eV^2 per Angstrom^2."""
        drawn: list[Sample] = []
        while sum(len(sample.atoms) for sample in drawn) < _ATOMS:
            drawn.append(self._samples[generator.integers(len(self._samples))])
        old = np.concatenate([sample.atoms.numbers for sample in drawn])
        new = np.concatenate([self._substituted(sample, generator) for sample in drawn])
        is_first = generator.random(len(old)) < 0.5
        numbers = np.concatenate([np.where(is_first, old, new), np.where(is_first, new, old), new])
        structures = from_ase(3 * [sample.atoms for sample in drawn], dtype, device_of(potential))
        structures = structures._replace(numbers=structures.numbers.new_tensor(numbers))
        forces = potential(*structures)["forces"]
        labels = np.concatenate([np.asarray(sample.forces) for sample in drawn])
        first, second, both = forces.view(3, -1, 3) - forces.new_tensor(labels)
        return (first + second - both).square().mean() + _CHANGE_WEIGHT * both.square().mean()
