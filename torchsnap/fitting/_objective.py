"""The loss that training minimises, and the data that it is checked on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from .._common import arguments, distributed
from .._common.units import VOIGT
from ._data import (
    Sample,
    StructureDataset,
    Weights,
    batches_of,
    collate,
    weight_table,
)


@dataclass
class Objective:
    """The squared weighted residuals that a linear fit minimises."""

    weights: Weights
    by_group: Mapping[str, Weights]
    device: torch.device
    dtype: torch.dtype

    def rows(self, samples: Sequence[Sample]) -> int:
        used = weight_table(samples, self.weights, self.by_group) > 0
        sizes = torch.tensor([[1, 3 * len(sample.atoms), 6] for sample in samples]).view(-1, 3)
        return int(sizes[used].sum())

    def total(self, potential: nn.Module, samples: Sequence[Sample]) -> Tensor:
        batch = collate(samples).to(self.device)
        weights = weight_table(samples, self.weights, self.by_group).to(self.device)
        outputs = potential(*batch.to(dtype=self.dtype).structures)
        energy = (outputs["energy"] - batch.energy) / batch.sizes * weights[:, 0]
        forces = (outputs["forces"] - batch.forces) * weights[batch.structures.batch, 1:2]
        stress = (outputs["stress"] - batch.stress)[:, VOIGT[0], VOIGT[1]] * weights[:, 2:]
        return energy.square().sum() + forces.square().sum() + stress.square().sum()

    @torch.no_grad()
    def mean(self, potential: nn.Module, samples: Sequence[Sample]) -> float:
        rank, size = distributed.rank_and_size()
        share = sum(
            float(self.total(potential, batch)) for batch in batches_of(samples[rank::size], 4096)
        )
        return sum(distributed.gather(share)) / max(self.rows(samples), 1)


def split_validation(
    data: Iterable[Sample | Atoms], validation: float | Iterable[Sample | Atoms], seed: int
) -> tuple[list[Sample], list[Sample]]:
    """The training data, and a random fraction of it or the given data to validate on."""
    samples = StructureDataset(data).samples
    if isinstance(validation, Iterable):
        return samples, StructureDataset(validation).samples
    if not 0 <= arguments.real("validation", validation) < 1:
        raise ValueError(f"validation must be a fraction below 1, or data; got {validation}")
    shuffled = np.random.default_rng(seed).permutation(len(samples))
    held = set(shuffled[: int(validation * len(samples))])
    return [s for i, s in enumerate(samples) if i not in held], [samples[i] for i in sorted(held)]
