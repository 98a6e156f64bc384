"""The fit that a FitSNAP input file describes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from ase import Atoms

from .._common.paths import FilePath
from .._common.units import BAR
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._formats.fitsnap import FitsnapInput, Group, read_fitsnap_input
from .._potentials.zbl import ZBL
from .._storage.from_lammps import zbl_of
from ._data import Sample, Weights
from ._linear import LinearFit, fit_linear
from ._readers import read_dataset


@dataclass
class FitsnapJob:
    """A descriptor, a reference, and data that carries its weights."""

    settings: FitsnapInput
    descriptor: SNAPDescriptor
    reference: ZBL | None
    training: list[Sample] = field(default_factory=list)
    testing: list[Sample] = field(default_factory=list)

    def fit(self, progress: bool = False) -> LinearFit:
        return fit_linear(
            self.descriptor,
            self.training,
            quadratic=self.settings.quadratic,
            reference=self.reference,
            constants=not self.descriptor.bzeroflag,
            progress=progress,
        )


def _read_group(settings: FitsnapInput, name: str, group: Group) -> list[Sample]:
    endings = [""] if settings.is_json else [".xyz", ".extxyz"]
    for path in (settings.data / f"{name}{ending}" for ending in endings):
        if path.exists():
            return read_dataset(path, stress_units="fitsnap").samples
    raise group.line.error(f"the data of group {name} is not in {settings.data}")


def _as_fitsnap_sees(sample: Sample, settings: FitsnapInput, name: str, count: int) -> Sample:
    """Periodic, in LAMMPS's frame (which the weight of shear depends on), shifted and weighted."""
    group, atoms = settings.groups[name], sample.atoms
    if atoms.cell.volume == 0:
        raise group.line.error(f"a structure of group {name} has no cell")
    cell, rotation = atoms.cell.standard_form()
    weights = np.where(settings.uses, [group.eweight, group.fweight, group.vweight * BAR], 0.0)
    if settings.smart_weights:
        weights /= max(count, 1) * np.array([1, 3 * len(atoms), 6])
    shift = sum(settings.shifts.get(symbol, 0) for symbol in atoms.symbols)
    return Sample(
        Atoms(atoms.numbers, atoms.positions @ rotation.T, cell=cell, pbc=True),
        None if sample.energy is None else sample.energy + shift,
        None if sample.forces is None else sample.forces @ rotation.T,
        None if sample.stress is None else rotation @ sample.stress @ rotation.T,
        name,
        Weights(*weights.tolist()),
    )


def read_job(path: FilePath, device: torch.device | str = "cpu") -> FitsnapJob:
    """Reads the input and its data. Of each group, the first structures train and the next test."""
    settings = read_fitsnap_input(path)
    with settings.descriptor.blame():
        descriptor = SNAPDescriptor(**settings.descriptor.arguments)
    elements = descriptor.elements
    zbl = None if settings.reference is None else zbl_of(settings.reference, elements, elements)
    job = FitsnapJob(settings, descriptor.to(device), None if zbl is None else zbl.to(device))
    for name, group in settings.groups.items():
        samples = _read_group(settings, name, group)
        training, testing = (
            int(size) if size > 1 else max(int(size * len(samples) + 0.5), math.ceil(size))
            for size in (group.training_size, group.testing_size)
        )
        if training > len(samples):
            raise group.line.error(f"group {name} has {len(samples)} structures, not {training}")
        if settings.random_sampling is not None and 0 < training < len(samples):
            raise settings.random_sampling.error(
                "random_sampling is not supported: FitSNAP's draw cannot be repeated"
            )
        chosen = [
            _as_fitsnap_sees(sample, settings, name, training)
            for sample in samples[: training + testing]
        ]
        job.training += chosen[:training]
        job.testing += chosen[training:]
    return job
