"""Training data from files: what ASE reads, and FitSNAP's JSON and xyz."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from ase import units

from .._common.errors import FormatError, blamed_on
from .._common.paths import FilePath, as_paths
from .._common.units import BAR
from .._formats.fitsnap_json import is_fitsnap_json, read_fitsnap_json
from .._formats.trajectories.detect import open_trajectory
from ._data import Keys, Sample, StructureDataset

# The factor to ASE's eV/A^3, tension positive. FitSNAP's is a pressure, in bar.
STRESS_UNITS = {"ase": 1.0, "fitsnap": -1 / BAR, "GPa": units.GPa}
_IMPLAUSIBLE_STRESS = 50.0  # eV/A^3, or 8 TPa


def _read_trajectory(
    path: Path, group: str, keys: Keys, stress_units: str | None
) -> Iterator[Sample]:
    with open_trajectory(path) as trajectory:
        if trajectory.truncation:
            raise FormatError(trajectory.truncation)
        for place, frame, labels in trajectory.labelled():
            with blamed_on(place):
                sample = keys.sample(frame, labels, group)
                if sample.stress is not None and stress_units is not None:
                    sample.stress *= STRESS_UNITS[stress_units]
                elif sample.stress is not None and (
                    not labels.in_ase_units or np.abs(sample.stress).max() > _IMPLAUSIBLE_STRESS
                ):
                    raise ValueError(
                        "the stress may be FitSNAP's (bar, compression positive) rather than ASE's "
                        "(eV/A^3, tension positive). Say which with stress_units or --stress-units: "
                        "fitsnap or ase"
                    )
            yield sample


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    endings = (".json", ".xyz", ".extxyz", ".traj")
    files = sorted(
        p
        for p in path.rglob("[!.]*")
        if p.is_file() and set(endings) & {s.lower() for s in p.suffixes}
    )
    if not files:
        raise FormatError(f"{path}: the folder has no {', '.join(endings)} files")
    return files


def read_dataset(
    paths: FilePath | Iterable[FilePath],
    *,
    energy_key: str = "energy",
    forces_key: str = "forces",
    stress_key: str = "stress",
    group_key: str = "group",
    stress_units: str | None = None,
) -> StructureDataset:
    """Reads files, or folders of them.

    A structure's group is its `group_key` or `config_type`; failing that, its file's name, or for
    FitSNAP's JSON its folder's.

    Args:
        paths: one file or folder, or several.
        energy_key: the data's name for the energy, in eV.
        forces_key: its name for the forces, in eV/Angstrom.
        stress_key: its name for the stress.
        group_key: its name for the group.
        stress_units: "ase" (eV/A^3, tension positive), "fitsnap" (bar, compression positive) or
            "GPa" (tension positive). FitSNAP's xyz and ASE's use the same key, so without this an
            xyz stress is accepted only from a file in ASE's own style and of a plausible size.
    """
    if stress_units is not None and stress_units not in STRESS_UNITS:
        raise ValueError(f"stress_units must be one of {list(STRESS_UNITS)}, got {stress_units!r}")
    keys = Keys(energy_key, forces_key, stress_key, group_key)
    samples: list[Sample] = []
    for given in as_paths(paths):
        for path in _files(given):
            if is_fitsnap_json(path):
                with blamed_on(str(path)):
                    group = path.resolve().parent.name
                    samples += [Sample(*entry, group) for entry in read_fitsnap_json(path)]
            else:
                samples += _read_trajectory(
                    path, re.sub(r"\.\w+(\.(gz|bz2|xz))?$", "", path.name), keys, stress_units
                )
    for name in ("energy", "forces", "stress"):
        if (key := getattr(keys, name)) != name and all(getattr(s, name) is None for s in samples):
            raise ValueError(f"{name}_key is '{key}', but no structure has that key")
    return StructureDataset(samples)
