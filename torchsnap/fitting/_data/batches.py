"""Several samples as one set of tensors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.structures import Structures, from_ase
from .samples import Sample, as_sample
from .weights import LABELS


class Batch(NamedTuple):
    """S structures of N atoms in all, with their labels. A missing label is zero.

    Args:
        structures: the arguments of a descriptor or potential.
        energy: [S], in eV.
        forces: [N, 3], in eV/Angstrom.
        stress: [S, 3, 3], in eV/Angstrom^3.
        has_energy: [S], whether each structure has an energy.
        has_forces: [S], the same for forces.
        has_stress: [S], the same for stress.
        sizes: [S], the number of atoms of each.
    """

    structures: Structures
    energy: Tensor
    forces: Tensor
    stress: Tensor
    has_energy: Tensor
    has_forces: Tensor
    has_stress: Tensor
    sizes: Tensor

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> Batch:
        """A copy elsewhere, or in another precision.

        Args:
            device: where it goes.
            dtype: that of its real numbers.
        """

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(device=device, dtype=dtype if tensor.is_floating_point() else None)

        return Batch(Structures(*map(move, self.structures)), *map(move, self[1:]))


def collate(samples: Sequence[Sample]) -> Batch:
    """Joins samples into a float64 batch on the CPU.

    Args:
        samples: `Sample`s, or `ase.Atoms` with labels.
    """
    if len(samples) == 0:
        raise ValueError("samples is empty")
    samples = [as_sample(item) for item in samples]
    forces = [np.zeros((len(s.atoms), 3)) if s.forces is None else s.forces for s in samples]
    stress = [np.zeros((3, 3)) if s.stress is None else s.stress for s in samples]
    masks = torch.from_numpy(
        np.array([[getattr(s, x) is not None for x in LABELS] for s in samples])
    )
    return Batch(
        from_ase([sample.atoms for sample in samples]),
        torch.from_numpy(np.array([sample.energy or 0.0 for sample in samples])),
        torch.from_numpy(np.concatenate(forces)),
        torch.from_numpy(np.stack(stress)),
        masks[:, 0],
        masks[:, 1],
        masks[:, 2],
        torch.from_numpy(np.array([len(sample.atoms) for sample in samples])),
    )


def weight_table(samples: Sequence[Sample]) -> Tensor:
    """The samples' own weights [S, 3] of energy, forces and stress; zero for a missing label."""
    rows = [
        [0 if getattr(s, label) is None else getattr(s.weights, label) for label in LABELS]
        for s in samples
    ]
    return torch.from_numpy(np.array(rows, dtype=np.float64).reshape(-1, 3))


def batches_of(samples: Iterable[Sample], atoms: int) -> Iterator[list[Sample]]:
    """Consecutive samples with at most so many atoms, or a single larger one."""
    batch: list[Sample] = []
    size = 0
    for sample in samples:
        if batch and size + len(sample.atoms) > atoms:
            yield batch
            batch, size = [], 0
        batch.append(sample)
        size += len(sample.atoms)
    if batch:
        yield batch
