"""The descriptors of a trajectory, frame by frame."""

from __future__ import annotations

import itertools
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from .._common.arguments import require_type
from .._common.errors import blamed_on
from .._common.paths import FilePath, Paths
from .._common.structures import Frame
from .._descriptors.base import Descriptor
from .._descriptors.grid import GridDescriptor
from .._descriptors.module import device_of
from .._formats.trajectories.base import require_finite_geometry
from .._formats.trajectories.cells import CellLike, PbcLike, with_users_cell
from .._formats.trajectories.reading import Reading
from .jobs import GridJob, Job, make_job
from .prefetch import Transfers
from .source import Frames, FramesInMemory, Source

_BATCH_ATOMS = 8192  # the most that are read ahead of an iterable, which bounds the memory
_BATCH_FRAMES = 64  # the same for frames, so that results of small ones come soon


def _grids(job: Job, transfers: Transfers) -> Iterator[Tensor]:
    blocks = job.units // job.shape[0]
    for index, unit, results in job.run(range(job.units), transfers):
        if index % blocks == 0:
            grid = results["descriptors"].new_empty(job.shape[1:])
        grid[unit.region[1:]] = results["descriptors"][0]
        if (index + 1) % blocks == 0:
            yield grid


def _atoms(job: Job, transfers: Transfers) -> Iterator[Tensor]:
    offsets = job.source.offsets
    waiting: list[Tensor] = []
    done = 0
    for _, unit, results in job.run(range(job.units), transfers):
        waiting.append(results["descriptors"])
        whole = int(np.searchsorted(offsets, unit.region[0].stop, "right")) - 1
        if whole > done:
            sizes = np.diff([*offsets[done : whole + 1], unit.region[0].stop]).tolist()
            joined = torch.cat(waiting)
            *frames, rest = joined.split(sizes)
            # Copies, so that a frame that the caller keeps does not hold on to a far larger batch.
            yield from (
                frame if 2 * len(frame) > len(joined) else frame.clone() for frame in frames
            )
            waiting, done = [rest.clone()], whole


def features_of(
    source: Frames, descriptor: Descriptor | GridDescriptor, dtype: torch.dtype
) -> Iterator[Tensor]:
    """Those of each frame."""
    job = make_job(source, descriptor, dtype)
    transfers = Transfers(device_of(job.descriptor))
    return (_grids if isinstance(job, GridJob) else _atoms)(job, transfers)


def _numbered(structures: Iterable[Any], frames: slice) -> Iterable[tuple[int, Any]]:
    require_type("frames", frames, slice, "a slice")
    if isinstance(structures, Sequence):
        return ((index, structures[index]) for index in range(len(structures))[frames])
    if any(bound is not None and bound < 0 for bound in (frames.start, frames.stop, frames.step)):
        raise ValueError("frames cannot count from the end of an iterator; give a list")
    return itertools.islice(enumerate(structures), frames.start, frames.stop, frames.step)


def _batches(structures: Iterable[Any], frames: slice, reading: Reading) -> Iterator[Frames]:
    """They start with one frame and double, so that the first result comes at once."""
    batch, atoms, most = list[tuple[int, Frame]](), 0, 1
    for index, item in _numbered(structures, frames):
        require_type(f"frame {index}", item, Atoms, "an ase.Atoms")
        # A copy, since a generator may move the same atoms on.
        frame = Frame._make(map(np.array, Frame.from_ase(item)))
        frame = with_users_cell(frame, reading.cell, reading.pbc)
        with blamed_on(f"frame {index}"):
            require_finite_geometry(frame)
        batch.append((index, frame))
        atoms += len(item)
        if len(batch) == most or atoms >= _BATCH_ATOMS:
            yield FramesInMemory(batch)
            batch, atoms, most = [], 0, min(2 * most, _BATCH_FRAMES)
    if batch:
        yield FramesInMemory(batch)


def featurize(
    paths: Paths | Atoms | Iterable[Atoms],
    descriptor: Descriptor | GridDescriptor,
    *,
    frames: slice = slice(None),
    elements: Sequence[str] | None = None,
    dtype: torch.dtype = torch.float64,
    cell: CellLike | None = None,
    topology: FilePath | None = None,
    pbc: PbcLike | None = None,
    length_unit: str | None = None,
) -> Iterator[Tensor]:
    """Computes the descriptors of a trajectory of any length, and yields them frame by frame.

    Each result is [atoms, features], or [nx, ny, nz, features] for a grid, on the descriptor's
    device. The memory does not grow with the trajectory. A dump's atoms come in the order of their
    ids, and massless sites are left out. A last frame that is cut off gives a warning.

    Args:
        paths: one file or folder, or several; docs/guide/data.md lists the formats. Or any
            iterable of `ase.Atoms`, which is read only a little ahead of the results.
        descriptor: any `Descriptor`, or a `GridDescriptor`.
        frames: a slice of the frames of all files together.
        elements: the element of each numeric type, for files without names of their own.
        dtype: the precision to compute in, from the vectors between the atoms on.
        cell: for frames without one: three lengths in Angstrom, those and three angles in degrees,
            or three lattice vectors.
        topology: a file that gives each atom's element, as formats such as xtc and dcd need.
        pbc: three bools, or one for all axes. An axis for which it is false is not periodic.
        length_unit: that of files that state none: "angstrom" (the default), "bohr", "nm" or "pm".

    Example:
        >>> snap = ts.SNAPDescriptor(["Cu", "Au"], rcutfac=4.7, twojmax=6)
        >>> means = [features.mean(0) for features in ts.featurize("md.extxyz", snap)]
    """
    require_type("paths", paths, Iterable | os.PathLike, "files, or an iterable of ase.Atoms")
    items: Any = [paths] if isinstance(paths, str | os.PathLike | Atoms) else paths
    rest = iter(items)
    first = list(itertools.islice(rest, 1))
    items = items if isinstance(items, Sequence) else itertools.chain(first, rest)
    reading = Reading.of(elements, cell, pbc, topology, length_unit)
    if first and not isinstance(first[0], str | os.PathLike):
        if topology is not None or length_unit is not None:
            raise ValueError(
                "topology and length_unit are for files; ase.Atoms have their own elements, in Angstrom"
            )
        for batch in _batches(items, frames, reading):
            yield from features_of(batch, descriptor, dtype)
        return
    with tempfile.TemporaryDirectory() as spool:
        source = Source(items, frames, reading, Path(spool))
        for message in source.warnings:
            warnings.warn(message, stacklevel=2)
        yield from features_of(source, descriptor, dtype)
