"""From the files and folders that a user names to trajectories."""

from __future__ import annotations

import collections
import contextlib
import itertools
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.cell import Cell

from ..._common.errors import FormatError
from ..._common.paths import FilePath, Paths, as_paths
from ..._common.structures import Frame
from .base import Trajectory
from .deepmd import is_deepmd_system
from .detect import index_trajectory, read_start
from .fitsnap_json import FitsnapTrajectory
from .topology import FORCE_FIELD_ENDINGS, force_field_numbers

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

CellLike = Sequence[float] | Sequence[Sequence[float]] | np.ndarray


class Input(NamedTuple):
    """A trajectory, and the group of those of its structures that name none."""

    trajectory: Trajectory
    group: str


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


def _index_folder(
    folder: Path, elements: Sequence[str] | None, spools: Iterator[Path]
) -> Iterator[Trajectory]:
    def vasp_rank(path: Path) -> int:
        name = _uncompressed_name(path).lower()
        return _VASP_FILES.index(name) + 1 if name in _VASP_FILES else 0

    read: dict[Path, Trajectory] = {}
    runs: dict[Path, str] = {}  # the file that was read of each run of VASP
    skipped: dict[Path, str] = {}
    for path in sorted(_walk(folder), key=vasp_rank):
        if vasp_rank(path) and path.parent in runs:
            skipped[path] = f" (beside {runs[path.parent]})"
            continue
        kind = None
        try:
            kind = read_start(path).kind if path.is_file() else None
            read[path] = index_trajectory(path, elements, next(spools))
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
    return (read[path] for path in sorted(read))


def _read_topology(path: FilePath, elements: Sequence[str] | None, spool: Path) -> np.ndarray:
    if not Path(path).is_file():
        raise FileNotFoundError(f"topology: {path}: there is no such file")
    if Path(path).suffix.lower() in FORCE_FIELD_ENDINGS:
        return force_field_numbers(Path(path))
    with contextlib.closing(index_trajectory(path, elements, spool)) as structures:
        return structures.frame(0).numbers.copy()


def index_inputs(
    paths: Paths,
    elements: Sequence[str] | None,
    cell: np.ndarray | None,
    spool: Path,
    topology: FilePath | None = None,
) -> Iterator[Input]:
    """Indexes files, and those in folders. Copies go into the folder `spool`."""
    spools = (spool / f"input{number}" for number in itertools.count())
    elements = elements.split() if isinstance(elements, str) else elements
    numbers = None if topology is None else _read_topology(topology, elements, next(spools))
    for path in as_paths(paths):
        folder = path if path.is_dir() else None
        for trajectory in (
            _index_folder(path, elements, spools)
            if folder
            else [index_trajectory(path, elements, next(spools))]
        ):
            if trajectory.lacks_cell and cell is None:
                warnings.warn(
                    f"{trajectory.path}: LAMMPS's dump xyz has no cell, so its atoms count as a "
                    "cluster. For a periodic box give --cell or cell=",
                    stacklevel=2,
                )
            trajectory.topology = numbers
            yield Input(trajectory, _group(trajectory, folder))


def read_cell(cell: Any) -> np.ndarray | None:
    """The argument `cell` as lattice vectors in rows."""
    if cell is None:
        return None
    wanted = "three lengths, three lengths and three angles, or three lattice vectors"
    try:
        values = np.array(cell, dtype=np.float64).ravel()
        vectors = Cell.new(values.reshape(3, 3) if len(values) == 9 else values).array
    except (ValueError, TypeError, AssertionError):
        raise ValueError(f"cell must be {wanted}, got {cell!r}") from None
    if not np.isfinite(vectors).all() or np.linalg.det(vectors) == 0:
        raise ValueError(f"cell must be finite and have a volume, got {cell!r}")
    return np.array(vectors)


def with_cell(frame: Frame, cell: np.ndarray | None) -> Frame:
    """A frame without a cell of its own, periodic in this one."""
    if cell is None or frame.cell.any():
        return frame
    return frame._replace(cell=cell, pbc=np.ones(3, dtype=bool))
