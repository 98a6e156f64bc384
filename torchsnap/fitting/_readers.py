"""Training data from files: what ASE reads, and FitSNAP's JSON and xyz."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from ase import Atoms, units

from .._formats.text import FilePath, FormatError, blamed_on, read_text
from .._stress import BAR
from .._trajectories.opening import open_trajectory
from ._data import Keys, Sample, StructureDataset

# The factor to ASE's eV/A^3, tension positive. FitSNAP's is a pressure, in bar.
STRESS_UNITS = {"ase": 1.0, "fitsnap": -1 / BAR, "GPa": units.GPa}
_IMPLAUSIBLE_STRESS = 50.0  # eV/A^3, or 8 TPa
_JSON_UNITS = {
    "PositionsStyle": {"angstrom": 1.0},
    "LatticeStyle": {"angstrom": 1.0},
    "EnergyStyle": {"electronvolt": 1.0},
    "ForcesStyle": {"electronvoltperangstrom": 1.0},
    "StressStyle": {"bar": -1 / BAR, "kb": -1000 / BAR, "kbar": -1000 / BAR},
}


def _is_fitsnap_json(path: Path) -> bool:
    return (
        path.suffix.lower() == ".json" and re.search(r'"Dataset"\s*:', read_text(path)) is not None
    )


def _read_fitsnap_json(path: Path, group: str) -> Iterator[Sample]:
    text = read_text(path)
    # What comes before the first line that opens a brace is a comment.
    start = re.search(r"^[ \t]*\{", text, re.MULTILINE)
    offset = start.start() if start else 0
    try:
        dataset = json.loads("\n" * text.count("\n", 0, offset) + text[offset:])["Dataset"]
        factors = {}
        for key, known in _JSON_UNITS.items():
            if key in dataset and str(dataset[key]).lower() not in known:
                raise ValueError(
                    f"{key} '{dataset[key]}' is not supported; known are {list(known)}"
                )
            factors[key] = known.get(str(dataset.get(key)).lower())
        for entry in dataset["Data"]:
            atoms = Atoms(
                list(entry["AtomTypes"]), entry["Positions"], cell=entry["Lattice"], pbc=True
            )
            if entry.get("NumAtoms", len(atoms)) != len(atoms):
                raise ValueError(
                    f"NumAtoms is {entry['NumAtoms']}, but there are {len(atoms)} atoms"
                )
            sample = Sample(
                atoms, entry.get("Energy"), entry.get("Forces"), entry.get("Stress"), group
            )
            if sample.stress is not None:
                if (factor := factors["StressStyle"]) is None:
                    raise ValueError("there is a Stress, but no StressStyle to give its unit")
                sample.stress *= factor
            yield sample
    except json.JSONDecodeError as error:
        raise FormatError(
            f"{path}, line {error.lineno}: invalid or truncated JSON: {error.msg}"
        ) from None
    except KeyError as error:
        raise FormatError(f"{path}: the key or element {error} is missing or unknown") from None
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise FormatError(f"{path}: {error}") from None


def _read_with_ase(
    path: Path, group: str, keys: Keys, stress_units: str | None
) -> Iterator[Sample]:
    with open_trajectory(path) as trajectory:
        if trajectory.truncation:
            raise FormatError(trajectory.truncation)
        for place, atoms, from_ase in trajectory.labelled():
            with blamed_on(place):
                sample = keys.sample(atoms, group)
                if sample.stress is not None and stress_units is not None:
                    sample.stress *= STRESS_UNITS[stress_units]
                elif sample.stress is not None and (
                    not from_ase or np.abs(sample.stress).max() > _IMPLAUSIBLE_STRESS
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
    found = sorted(
        p
        for p in path.rglob("[!.]*")
        if p.is_file() and set(endings) & {s.lower() for s in p.suffixes}
    )
    if not found:
        raise FormatError(f"{path}: the folder has no {', '.join(endings)} files")
    return found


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
        stress_units: "ase" (eV/A^3, tension positive), "fitsnap" (bar, compression positive) or
            "GPa" (tension positive). FitSNAP's xyz and ASE's use the same key, so without this an
            xyz stress is accepted only from a file in ASE's own style and of a plausible size.
    """
    if stress_units is not None and stress_units not in STRESS_UNITS:
        raise ValueError(f"stress_units must be one of {list(STRESS_UNITS)}, got {stress_units!r}")
    keys = Keys(energy_key, forces_key, stress_key, group_key)
    samples: list[Sample] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        for path in _files(Path(given)):
            if _is_fitsnap_json(path):
                samples += _read_fitsnap_json(path, path.resolve().parent.name)
            else:
                samples += _read_with_ase(
                    path, re.sub(r"\.\w+(\.(gz|bz2|xz))?$", "", path.name), keys, stress_units
                )
    for name in ("energy", "forces", "stress"):
        if (key := getattr(keys, name)) != name and all(getattr(s, name) is None for s in samples):
            raise ValueError(f"{name}_key is '{key}', but no structure has that key")
    return StructureDataset(samples)
