"""Interleaved timing, peak memory, and the rows of the report."""

from __future__ import annotations

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

Work = Callable[[], Any]


_UNSTEADY = 1.3  # the ratio of a side's slowest round to its fastest
_ATTEMPTS = 2


@dataclass
class Ratio:
    """Two times for `count` atoms or points, each in seconds by round."""

    name: str
    ours: np.ndarray
    theirs: np.ndarray
    count: int
    against: str
    is_lammps: bool = False

    @property
    def speed_ups(self) -> np.ndarray:
        return self.theirs / self.ours

    def row(self) -> str:
        ratios = self.speed_ups
        ours, theirs = (1e6 * np.median(times) / self.count for times in (self.ours, self.theirs))
        return (
            f"| {self.name} | {self.against} | {np.median(ratios):.3g} | {ratios.min():.3g} to {ratios.max():.3g} "
            f"| {ours:.3g} | {theirs:.4g} |"
        )


@dataclass
class Amount:
    """Memory, or a time that has no peer."""

    name: str
    value: float
    unit: str

    def row(self) -> str:
        return f"| {self.name} | {self.value:.3g} |"


Figure = Ratio | Amount


def timed(work: Work) -> float:
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def typical(work: Work, seconds: float) -> float:
    """The median time of repeats that take about so long in all."""
    end = time.perf_counter() + seconds
    times = [timed(work)]
    while time.perf_counter() < end:
        times.append(timed(work))
    return float(np.median(times))


def interleave(rounds: int, *clocks: Callable[[], float]) -> np.ndarray:
    """[clock, round]: the seconds that each gives, in turn. Unsteady rounds are run again."""
    attempts: list[tuple[float, np.ndarray]] = []
    while len(attempts) < _ATTEMPTS and not (attempts and attempts[-1][0] <= _UNSTEADY):
        times = np.array([[clock() for clock in clocks] for _ in range(rounds)]).T
        attempts.append((float((times.max(1) / times.min(1)).max()), times))
    return min(attempts, key=lambda attempt: attempt[0])[1]


def race(rounds: int, *works: Work, seconds: float = 0.3) -> np.ndarray:
    """`interleave` for work that is repeated for about `seconds` in each round."""
    return interleave(rounds, *(partial(typical, work, seconds) for work in works))


def over_lammps(name: str, ours: np.ndarray, theirs: np.ndarray, count: int, command: str) -> Ratio:
    return Ratio(name, ours, theirs, count, command, is_lammps=True)


def require_equal(ours: Any, theirs: Any, tolerance: float = 1e-10) -> None:
    """Speed counts only with the right numbers."""
    ours = ours.detach().cpu().numpy() if isinstance(ours, torch.Tensor) else np.asarray(ours)
    error = np.abs(ours - theirs).max() / np.abs(theirs).max()
    if not error <= tolerance:
        raise AssertionError(f"the results differ by {error:.1e} of the largest entry")


def _memory(kind: str) -> int:
    return 1024 * int(re.findall(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def _measure(prepare: Callable[..., Work], arguments: tuple[Any, ...]) -> tuple[int, int]:
    torch.set_num_threads(1)
    work = prepare(*arguments)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _memory("VmRSS")
    work()
    return _memory("VmHWM"), _memory("VmHWM") - before


def peak_memory(prepare: Callable[..., Work], *arguments: Any) -> tuple[int, int]:
    """In a new process, the peak bytes while `prepare(*arguments)()` runs, and their growth."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, arguments).result()
