"""How far a device's results are from the CPU's, and whether rounding explains that."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._native import loader
from .sample_calls import SMALL

FAILED = "FAILED"
# Of the largest entry, for small structures.
TOLERANCES = {torch.float64: 1e-12, torch.float32: 1e-4}


def difference(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """The largest difference in any of the results, over that result's largest entry."""
    worst = 0.0
    for result, wanted in zip(found, expected, strict=True):
        result, wanted = result.detach().cpu().double(), wanted.detach().cpu().double()
        if result.shape != wanted.shape or not (result.isfinite() & wanted.isfinite()).all():
            return math.inf
        if gap := float((result - wanted).abs().max()):
            worst = max(worst, gap / max(float(wanted.abs().max()), math.ulp(0)))
    return worst


def tolerance(dtype: torch.dtype, atoms: int) -> float:
    """The rounding error of a sum over all atoms grows as the root of their number."""
    return TOLERANCES[dtype] * math.sqrt(max(atoms / SMALL, 1))


def name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def verdict(dtype: torch.dtype, error: float, limit: float) -> str:
    """One line of a report."""
    return f"{name_of(dtype)} {error:8.1e}  {'ok' if error <= limit else FAILED}"


@contextlib.contextmanager
def reference_code(device: torch.device) -> Iterator[None]:
    """Without a GPU, the CPU's best instruction set is compared with its baseline code."""
    chosen = loader.instruction_set()
    loader.use_instruction_set("baseline" if device.type == "cpu" else chosen)
    try:
        yield
    finally:
        loader.use_instruction_set(chosen)


@contextlib.contextmanager
def deterministic() -> Iterator[None]:
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(was_deterministic)
