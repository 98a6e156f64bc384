"""Several samples as one set of tensors."""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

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

    @property
    def extra(self) -> dict[str, Tensor]:
        """The labels of `read_dataset(extra=...)`: [N, ...] of the atoms, or [S, ...] of the structures."""
        return self[len(Batch._fields)] if len(self) > len(Batch._fields) else {}  # type: ignore[return-value]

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

        labels: Sequence[Any] = self[1 : len(Batch._fields)]
        moved = Batch(Structures(*map(move, self.structures)), *map(move, labels))
        return _with_extra(moved, {name: move(values) for name, values in self.extra.items()})


class _BatchWithExtra(namedtuple("_Fields", [*Batch._fields, "extra"]), Batch):  # type: ignore[misc]
    """A ninth field, which a `DataLoader` pins and moves too. Programs unpack the eight of `Batch`."""


def _with_extra(batch: Batch, extra: dict[str, Tensor]) -> Batch:
    return _BatchWithExtra(*batch, extra) if extra else batch  # type: ignore[call-arg]


def _join_extra(samples: Sequence[Sample]) -> dict[str, Tensor]:
    joined = {}
    for name in dict.fromkeys(name for sample in samples for name in sample.extra or ()):
        parts = []
        for index, sample in enumerate(samples):
            if sample.extra is None or name not in sample.extra:
                raise ValueError(
                    f"{sample.source or f'sample {index}'} lacks '{name}', which others have"
                )
            parts.append(sample.extra[name])
        is_of_atoms = all(len(p) == len(s.atoms) for p, s in zip(parts, samples, strict=True))
        is_of_structures = all(len(part) == 1 for part in parts)
        if not (is_of_atoms or is_of_structures) or len({part.shape[1:] for part in parts}) > 1:
            shapes = sorted({part.shape for part in parts})
            raise ValueError(f"the samples' '{name}' cannot be joined: their shapes are {shapes}")
        joined[name] = torch.from_numpy(np.concatenate(parts))
    return joined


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
    batch = Batch(
        from_ase([sample.atoms for sample in samples]),
        torch.from_numpy(np.array([sample.energy or 0.0 for sample in samples])),
        torch.from_numpy(np.concatenate(forces)),
        torch.from_numpy(np.stack(stress)),
        masks[:, 0],
        masks[:, 1],
        masks[:, 2],
        torch.from_numpy(np.array([len(sample.atoms) for sample in samples])),
    )
    return _with_extra(batch, _join_extra(samples))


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
