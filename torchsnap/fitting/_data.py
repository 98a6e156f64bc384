"""Labelled structures, their weights, and batches of them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from .._common import arguments
from .._common.internal import internal
from .._common.structures import Frame, Structures, from_ase
from .._formats.trajectories.base import Labels
from ._labels import STRESS_UNITS, LabelReader, LabelReport, full_tensor, label_array

_UNITS = {"energy": "eV", "forces": "eV/Angstrom", "stress": STRESS_UNITS["ase"].text}


@dataclass(frozen=True)
class Weights:
    """Factors on the residuals. As in FitSNAP they multiply those, so they are squared in the loss.

    Args:
        energy: on the energy per atom, in eV.
        forces: on each force component, in eV/Angstrom.
        stress: on each Voigt component of the stress, in eV/Angstrom^3.
    """

    energy: float = 50.0
    forces: float = 1.0
    stress: float = 5.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if arguments.real(f"the {name} weight", value) < 0:
                raise ValueError(f"the {name} weight must not be negative, got {value}")


@dataclass
class Sample:
    """One structure and whichever labels it has, in ASE's units and signs.

    Args:
        atoms: the structure.
        energy: in eV.
        forces: [N, 3], in eV/Angstrom.
        stress: [3, 3], or six numbers in Voigt order; in eV/Angstrom^3, tension positive.
        group: the name under which it is weighted and its errors are listed.
        weights: if set, they override those of its group and of the fit.
    """

    atoms: Atoms
    energy: float | None = None
    forces: np.ndarray | None = None
    stress: np.ndarray | None = None
    group: str = "all"
    weights: Weights | None = None

    def __post_init__(self) -> None:
        arguments.require_type("atoms", self.atoms, Atoms, "an ase.Atoms")
        arguments.require_type("weights", self.weights, Weights | None, "a fitting.Weights")
        count = len(self.atoms)
        if count == 0:
            raise ValueError("the structure has no atoms")
        arguments.check_numbers(self.atoms.numbers)
        label_array("positions", self.atoms.positions, [(count, 3)])
        if self.energy is not None:
            self.energy = label_array("the energy", self.energy, [(), (1,)]).item()
        if self.forces is not None:
            self.forces = label_array("the forces", self.forces, [(count, 3)])
        if self.stress is not None:
            self.stress = full_tensor("the stress", self.stress)
            if self.atoms.cell.volume == 0:
                self.stress = None


def as_sample(item: Sample | Atoms, reader: LabelReader | None = None) -> Sample:
    """A sample as it is, or that of an `ase.Atoms` with labels under the usual keys."""
    if isinstance(item, Sample):
        return item
    if not isinstance(item, Atoms):
        raise TypeError(
            f"data must hold Samples or ase.Atoms, as read_dataset gives; got {type(item).__name__}"
        )
    frame = Frame.from_ase(item)
    labels = Labels.from_ase(item)
    labels.has_own_units = True
    return Sample(frame.to_ase(), *(reader or LabelReader()).read(frame, labels))


class StructureDataset(torch.utils.data.Dataset[Sample]):
    """Samples in memory, for a `DataLoader` with `collate_fn=collate`.

    Args:
        samples: `Sample`s, or `ase.Atoms` with labels.
    """

    _report: LabelReport | None = None  # None in a pickle of version 1

    def __init__(self, samples: Iterable[Sample | Atoms]) -> None:
        reader = LabelReader()
        self.samples = [as_sample(item, reader) for item in samples]
        self._report = reader.report

    @classmethod
    @internal
    def from_files(cls, samples: Iterable[Sample], report: LabelReport) -> StructureDataset:
        """A dataset that can say which keys its labels had."""
        dataset = cls(samples)
        dataset._report = report
        return dataset

    def __str__(self) -> str:
        """The structures, their elements, each label's key, count and unit, and unused keys."""
        atoms = sum(len(s.atoms) for s in self)
        groups = {sample.group for sample in self}
        head = f"{len(self)} structures of {atoms} atoms in {len(groups)} groups"
        report = self._report
        if report is None or not report.used:
            report = LabelReport(unused=report.unused) if report else LabelReport()
            for label, unit in _UNITS.items():
                if count := sum(getattr(sample, label) is not None for sample in self):
                    report.used[label, label, unit] = count
        return "\n".join([f"{head}; elements {' '.join(self.elements)}", *report.lines()])

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> Sample:
        return self.samples[index]

    def __iter__(self) -> Iterator[Sample]:
        return iter(self.samples)

    @property
    def elements(self) -> list[str]:
        """The symbols that occur, in alphabetical order."""
        return sorted({symbol for sample in self for symbol in sample.atoms.symbols.species()})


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
    """Joins samples into a float64 batch.

    Args:
        samples: `Sample`s, or `ase.Atoms` with labels.
    """
    if len(samples) == 0:
        raise ValueError("samples is empty")
    samples = [as_sample(item) for item in samples]
    forces = [np.zeros((len(s.atoms), 3)) if s.forces is None else s.forces for s in samples]
    stress = [np.zeros((3, 3)) if s.stress is None else s.stress for s in samples]
    masks = torch.tensor([[x is not None for x in (s.energy, s.forces, s.stress)] for s in samples])
    return Batch(
        from_ase([sample.atoms for sample in samples]),
        torch.tensor([sample.energy or 0.0 for sample in samples], dtype=torch.float64),
        torch.from_numpy(np.concatenate(forces)),
        torch.from_numpy(np.stack(stress)),
        masks[:, 0],
        masks[:, 1],
        masks[:, 2],
        torch.tensor([len(sample.atoms) for sample in samples]),
    )


def read_weights(
    weights: Weights | None, by_group: Mapping[str, Weights] | None
) -> tuple[Weights, Mapping[str, Weights]]:
    """The arguments `weights` and `group_weights` of a fit, with their defaults."""
    arguments.require_type("weights", weights, Weights | None, "a fitting.Weights")
    arguments.require_type("group_weights", by_group, Mapping | None, "a dict by group")
    for group, of_group in (by_group or {}).items():
        arguments.require_type(f"group_weights['{group}']", of_group, Weights, "a fitting.Weights")
    return weights or Weights(), by_group or {}


def weight_table(
    samples: Sequence[Sample], weights: Weights, by_group: Mapping[str, Weights]
) -> Tensor:
    """The weights [S, 3] of energy, forces and stress; zero for a missing label."""
    rows = []
    for sample in samples:
        in_force = sample.weights or by_group.get(sample.group, weights)
        pairs = (
            (sample.energy, in_force.energy),
            (sample.forces, in_force.forces),
            (sample.stress, in_force.stress),
        )
        rows.append([0.0 if label is None else weight for label, weight in pairs])
    return torch.tensor(rows, dtype=torch.float64).view(-1, 3)


def check_groups(by_group: Mapping[str, Weights], groups: set[str]) -> None:
    """A weight for a group that is not in the data is most likely a misspelling."""
    if unknown := sorted(set(by_group) - groups):
        raise ValueError(
            f"group_weights names {unknown}, but the data has the groups {sorted(groups)}"
        )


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
