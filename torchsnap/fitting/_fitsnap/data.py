"""The structures that an input file names, split, shifted and weighted as FitSNAP does."""

from __future__ import annotations

import re
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms

from ..._common.errors import FormatError
from ..._common.units import BAR
from ..._formats.fitsnap.groups import DataSettings, Group
from ..._formats.fitsnap.job import FitsnapInput
from ..._formats.text import parse_real
from .._data.readers import read_dataset
from .._data.samples import Sample
from .._data.weights import Weights


def _read_outcar(path: Path, settings: DataSettings) -> list[Sample]:
    """FitSNAP takes the energy without entropy, where ASE has that at zero smearing."""
    energies, tags, is_cut = [], {}, False
    with open(path, encoding="latin-1") as file:
        for line in file:
            if match := re.match(r"\s*energy  without entropy\s*=\s*(\S+)", line):
                energies.append(parse_real(match[1]))
                is_cut = False
            elif match := re.match(r"\s*(IBRION|NSW)\s*=\s*(-?\d+)", line):
                tags[match[1]] = int(match[2])
            is_cut = is_cut or "- Iteration" in line
    if is_cut or not energies:
        if not settings.allow_incomplete:
            raise FormatError(f"{path}: the last ionic step is cut off")
        warnings.warn(f"{path}: the last ionic step is cut off, and is left out", stacklevel=2)
    samples = read_dataset(path, energy_key="free_energy").samples if energies else []
    if len(samples) != len(energies) or None in energies:
        raise FormatError(f"{path}: not every ionic step has its energy without entropy")
    for sample, energy in zip(samples, energies, strict=True):
        sample.energy = sample.energy if settings.use_free_energy else energy
    # Such a run repeats one structure.
    return samples[-1:] if tags.get("IBRION") == -1 and tags.get("NSW", 0) > 0 else samples


def _read_group(settings: DataSettings, name: str, group: Group) -> list[Sample]:
    endings = [".extxyz", ".xyz"] if settings.scraper == "xyz" else [""]
    path = next(
        filter(Path.exists, (settings.folder / f"{name}{ending}" for ending in endings)), None
    )
    if path is not None and settings.scraper != "vasp":
        samples = read_dataset(path, energy_key="energy", stress_units="fitsnap").samples
        return sorted(samples, key=lambda sample: str(sample.source)) if path.is_dir() else samples
    outcars = sorted(path.rglob("*OUTCAR")) if path is not None else []
    if not outcars:
        raise group.line.error(f"the data of group {name} is not in {settings.folder}")
    return [sample for outcar in outcars for sample in _read_outcar(outcar, settings)]


def _as_fitsnap_sees(sample: Sample, settings: FitsnapInput, name: str, count: int) -> Sample:
    """Makes a sample periodic, in LAMMPS's frame (which the weight of shear depends on), shifted and weighted."""
    group, atoms = settings.data.groups[name], sample.atoms
    if atoms.cell.volume == 0:
        raise group.line.error(f"a structure of group {name} has no cell")
    cell, rotation = atoms.cell.standard_form()
    weights = np.where(settings.uses, [group.eweight, group.fweight, group.vweight * BAR], 0.0)
    if settings.data.smart_weights:
        weights /= max(count, 1) * np.array([1, 3 * len(atoms), 6])
    shift = sum(settings.data.shifts.get(symbol, 0) for symbol in atoms.symbols)
    return Sample(
        Atoms(atoms.numbers, atoms.positions @ rotation.T, cell=cell, pbc=True),
        None if sample.energy is None else sample.energy + shift,
        None if sample.forces is None else sample.forces @ rotation.T,
        None if sample.stress is None else rotation @ sample.stress @ rotation.T,
        name,
        Weights(*weights.tolist()),
        source=sample.source,
    )


def read_samples(settings: FitsnapInput) -> tuple[list[Sample], list[Sample]]:
    """The training and the test data. Of each group, the first structures train and the next test."""
    data = settings.data
    generator = None if data.seed is None else np.random.default_rng(data.seed)
    training: list[Sample] = []
    testing: list[Sample] = []
    for name, group in data.groups.items():
        samples = _read_group(data, name, group)
        if generator is not None:
            samples = [samples[index] for index in generator.permutation(len(samples))]
        trained, tested = group.split(len(samples))
        if data.scraper == "vasp":
            if group.training_size < 1 and len(samples) > 1:
                trained = min(trained, len(samples) - 1)
            tested = len(samples) - trained
        training += [_as_fitsnap_sees(s, settings, name, trained) for s in samples[:trained]]
        testing += [
            _as_fitsnap_sees(s, settings, name, tested) for s in samples[trained : trained + tested]
        ]
    return training, testing
