"""Interleaved timing, peak memory, and the rows of the report."""

from __future__ import annotations

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

Work = Callable[[], Any]


@dataclass
class Figure:
    """One measured value beside its target."""

    name: str
    value: float
    target: str
    detail: str
    peer: str | None = None  # set where the value is a speed-up over this
    multiply_adds: float | None = None  # a second, in the kernels' tables

    def row(self, peak: float) -> str:
        share = f"; {self.multiply_adds / peak:.0%} of peak" if self.multiply_adds else ""
        value = f"{self.value:.3g}× {self.peer}" if self.peer else f"{self.value:.3g}"
        return f"| {self.name} | {value} | {self.target} | {self.detail}{share} |"


def _timed(work: Work) -> float:
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def race(rounds: int, *works: Work, seconds: float = 0.5) -> list[float]:
    """The best time of each. In every round, each in turn is repeated for about `seconds`."""
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for index, work in enumerate(works):
            end = time.perf_counter() + seconds
            best[index] = min(best[index], _timed(work))
            while time.perf_counter() < end:
                best[index] = min(best[index], _timed(work))
    return best


def versus(
    name: str, ours: float, theirs: float, count: int, peer: str, target: float, work: float = 0
) -> Figure:
    """A speed-up, from the two times for `count` atoms or points with `work` multiply-adds each."""
    detail = f"{ours / count * 1e6:.3g} µs against {theirs / count * 1e6:.4g}"
    return Figure(name, theirs / ours, f"≥ {target:g}×", detail, peer, work * count / ours)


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
