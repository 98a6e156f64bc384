"""From the files and folders that a user names to trajectories."""

from __future__ import annotations

import collections
import itertools
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from ..._common.errors import FormatError
from ..._common.paths import Paths, as_paths
from .base import Trajectory
from .deepmd import is_deepmd_system
from .detect import index_path, read_start
from .dump_series import in_order_of_time
from .fitsnap_json import FitsnapTrajectory
from .reading import Input, Reading
from .topology import read_topology

# One run of VASP leaves the same structures in all of these. The first that is there is read.
_VASP_FILES = ("outcar", "vasprun.xml", "xdatcar", "contcar", "poscar", "chgcar", "chg", "locpot")
# Damage in a file of these formats is an error. Any other file in a folder is only tried.
_DATA_FORMATS = (
    "xyz",
    "traj",
    "fitsnap",
    "mtp",
    "lammps-dump-text",
    "lammps-data",
    "db",
    "ml-ab",
    "runnerdata",
    "lammps-dump-yaml",
    "lammps-dump-binary",
    "xtc",
    "trr",
    "dcd",
)
_LISTED_FILES = 20  # the most that a message names


def _uncompressed_name(path: Path) -> str:
    return re.sub(r"\.(gz|bz2|xz|zst)$", "", path.name)


def _walk(folder: Path) -> Iterator[Path]:
    """The files and DeePMD systems at every depth, hidden ones aside."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        place = Path(parent)
        is_new = place.resolve() not in seen
        seen.add(place.resolve())
        if is_new and is_deepmd_system(place):
            yield place
        elif is_new:
            yield from (place / name for name in names if not name.startswith("."))
            folders[:] = sorted(name for name in folders if not name.startswith("."))
            continue
        folders.clear()


def _group(trajectory: Trajectory, folder: Path | None) -> str:
    path = trajectory.path
    if isinstance(trajectory, FitsnapTrajectory):
        return path.resolve().parent.name
    if folder is not None and (path.is_dir() or _uncompressed_name(path).lower() in _VASP_FILES):
        below = (path if path.is_dir() else path.parent).relative_to(folder).parts
        return below[0] if below else folder.resolve().name
    return re.sub(r"\.\w+$", "", _uncompressed_name(path))


def _by_numbers_in_name(path: Path) -> list[list[str | int]]:
    """A key that puts frame2 before frame10."""
    parts = (re.split(r"([0-9]{1,18})", part) for part in path.parts)
    return [[int(x) if place % 2 else x for place, x in enumerate(part)] for part in parts]


def _index_folder(folder: Path, spools: Iterator[Path]) -> list[Trajectory]:
    def vasp_rank(path: Path) -> int:
        name = _uncompressed_name(path).lower()
        return _VASP_FILES.index(name) + 1 if name in _VASP_FILES else 0

    read: dict[Path, list[Trajectory]] = {}
    runs: dict[Path, str] = {}  # the file that was read of each run of VASP
    skipped: dict[Path, str] = {}
    for path in sorted(_walk(folder), key=vasp_rank):
        if vasp_rank(path) and path.parent in runs:
            skipped[path] = f" (beside {runs[path.parent]})"
            continue
        kind = None
        try:
            kind = read_start(path).kind if path.is_file() else None
            read[path] = index_path(path, next(spools))
        except (FormatError, OSError) as error:
            if kind in _DATA_FORMATS or path.is_dir():
                raise
            skipped[path] = f" ({str(error).removeprefix(str(path)).lstrip(',: ')})" if kind else ""
        if vasp_rank(path) and path in read:
            runs[path.parent] = path.name
    names = [f"{path.relative_to(folder)}{reason}" for path, reason in sorted(skipped.items())]
    if len(names) > _LISTED_FILES:
        # Thousands of runs repeat a few names.
        counts = collections.Counter(path.name + reason for path, reason in skipped.items())
        names = [f"{count} x {name}" if count > 1 else name for name, count in counts.items()]
    if not read:
        raise FormatError(f"{folder}: the folder has no file of structures, only {names}")
    if skipped:
        warnings.warn(f"{folder}: skipped {len(skipped)} files: {', '.join(names)}", stacklevel=2)
    return [part for path in sorted(sorted(read), key=_by_numbers_in_name) for part in read[path]]


def index_inputs(paths: Paths, reading: Reading, spool: Path) -> list[Input]:
    """Indexes files, and those in folders. Copies go into the folder `spool`."""
    spools = (spool / f"input{number}" for number in itertools.count())
    topology = None
    if reading.topology is not None:
        topology = read_topology(Path(reading.topology), reading.elements, next(spools))
    trajectories: list[Trajectory] = []
    # For each file that was found in a folder, the folder that the user named.
    folders: dict[Path, Path] = {}
    for path in as_paths(paths):
        found = _index_folder(path, spools) if path.is_dir() else index_path(path, next(spools))
        trajectories += found
        folders |= {trajectory.path: path for trajectory in found if path.is_dir()}
    return [
        Input(trajectory, _group(trajectory, folders.get(trajectory.path)), reading, topology)
        for trajectory in in_order_of_time(trajectories, folders.keys())
    ]
