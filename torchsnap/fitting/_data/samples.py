"""Labelled structures."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from ase import Atoms

from ..._common import arguments
from ..._common.internal import internal
from ..._common.structures import Frame
from ..._formats.trajectories.base import Labels
from .labels import STRESS_UNITS, LabelReader, LabelReport, full_tensor, label_array
from .weights import Weights

_UNITS = {"energy": "eV", "forces": "eV/Angstrom", "stress": STRESS_UNITS["ase"].text}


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
        relative_weights: if set, they multiply the weights that would otherwise be in force.
        source: its name in messages and reports, such as a file and a frame.
        extra: other labels by name, for a loss of your own. Each is an array with a row for each
            atom, or with one row for the whole structure.
    """

    atoms: Atoms
    energy: float | None = None
    forces: np.ndarray | None = None
    stress: np.ndarray | None = None
    group: str = "all"
    weights: Weights | None = None
    relative_weights: Weights | None = None
    source: str | None = None
    extra: Mapping[str, np.ndarray] | None = None

    def __post_init__(self) -> None:
        arguments.require_type("atoms", self.atoms, Atoms, "an ase.Atoms")
        for name in ("weights", "relative_weights"):
            arguments.require_type(name, getattr(self, name), Weights | None, "a fitting.Weights")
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
        if self.extra is not None:
            arguments.require_type("extra", self.extra, Mapping, "a dict of arrays")
            self.extra = {name: _rows(name, value, count) for name, value in self.extra.items()}


def _rows(name: str, value: Any, atoms: int) -> np.ndarray:
    rows = np.atleast_1d(label_array(f"'{name}'", value, [np.shape(value)]))
    if len(rows) not in (1, atoms):
        raise ValueError(
            f"'{name}' must have one row, or one for each of {atoms} atoms; got shape {list(rows.shape)}"
        )
    return rows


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
    return Sample(frame.to_ase(), **(reader or LabelReader()).read(frame, labels)._asdict())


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
