"""The named steps of a check and of a report, with those first that matter most."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import torch

from . import job_checks
from .jobs import JOBS
from .ops import check_op, op_names
from .sample_calls import SMALL
from .timings import time_job
from .worker import Step

_OP_ATOMS = 106_481  # 11 x 11 x 11 of the sample crystal, and one more atom
_TIMED_ATOMS = (128_000, 2000, 54)  # a full GPU, one that is half full, and overhead alone
_PACKAGE = "from_list of a .pt2"
_DETERMINISTIC = ("Cu-Au within its core", "SNAP rows", "step of the automatic fit")


def _op_steps(atoms: int, device: torch.device) -> Iterator[Step]:
    for op in op_names():
        yield Step(f"op {op}, {atoms:,} atoms", partial(check_op, op, atoms, device))


def check_steps(device: torch.device) -> Iterator[Step]:
    """Every op on a few atoms."""
    for atoms in (SMALL, 2):
        yield from _op_steps(atoms, device)


def _job_steps(jobs: list[str], device: torch.device, is_large: bool) -> Iterator[Step]:
    sizes = _TIMED_ATOMS if is_large else _TIMED_ATOMS[-1:]
    for atoms in (2, sizes[0]):
        for job in jobs:
            yield Step(f"{job}, {atoms:,} atoms", partial(job_checks.check_job, job, atoms, device))
    for atoms in sizes:
        for job in jobs:
            yield Step(f"time of {job}, {atoms:,} atoms", partial(time_job, job, atoms, device))


def report_steps(device: torch.device, is_large: bool) -> Iterator[Step]:
    """Every check and timing. Those on over 100,000 atoms are left out unless `is_large`."""
    yield from check_steps(device)
    yield from _job_steps([job for job in JOBS if job != _PACKAGE], device, is_large)
    yield Step("automatic fit", partial(job_checks.check_fit, device))
    for job in _DETERMINISTIC:
        yield Step(f"deterministic {job}", partial(job_checks.check_deterministic, job, device))
    if device.type == "cuda":
        yield Step("second stream", partial(job_checks.check_second_stream, device))
        yield Step("CUDA graph", partial(job_checks.check_graph, device))
    if is_large:
        yield from _op_steps(_OP_ATOMS, device)
    yield from _job_steps([_PACKAGE], device, is_large)  # whose compiling takes the longest
