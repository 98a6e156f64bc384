"""The descriptors of a trajectory, frame by frame."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._common.paths import Paths
from .._descriptors.base import Descriptor
from .._descriptors.grid import GridDescriptor
from .._descriptors.module import device_of
from .._formats.trajectories.inputs import CellLike
from .jobs import GridJob, Job, make_job
from .prefetch import Transfers
from .source import Source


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


def featurize(
    paths: Paths,
    descriptor: Descriptor | GridDescriptor,
    *,
    frames: slice = slice(None),
    elements: Sequence[str] | None = None,
    dtype: torch.dtype = torch.float64,
    cell: CellLike | None = None,
) -> Iterator[Tensor]:
    """Yields the descriptors of each frame, [N, K] or [nx, ny, nz, K], on the descriptor's device.

    Memory stays bounded: small frames are batched and large ones split. A dump's atoms come in the
    order of their ids. A last frame that is cut off gives a warning.

    Args:
        paths: one file or folder, or several; docs/guide/data.md lists the formats.
        descriptor: any `Descriptor`, or a `GridDescriptor`.
        frames: a slice of the frames of all files together.
        elements: the element of each numeric type, for files without names of their own.
        dtype: the precision to compute in.
        cell: for frames without one: three lengths in Angstrom, those and three angles in degrees,
            or three lattice vectors.
    """
    with tempfile.TemporaryDirectory() as spool:
        job = make_job(Source(paths, frames, elements, cell, Path(spool)), descriptor)
        for message in job.source.warnings:
            warnings.warn(message, stacklevel=2)
        transfers = Transfers(device_of(job.descriptor), dtype)
        yield from (_grids if isinstance(job, GridJob) else _atoms)(job, transfers)
