"""Runs each op on a device, and compares it with the CPU in float64."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._native import loader
from .comparison import TOLERANCES, deterministic, difference, reference_code, tolerance, verdict
from .sample_calls import (
    SMALL,
    Calls,
    potential_calls,
    sample_calls,
    sample_descriptors,
    stage_calls,
)

Context = Callable[[], AbstractContextManager[Any]]


def op_names() -> list[str]:
    """Of the library's ops that take a tensor."""
    schemas = torch._C._jit_get_all_schemas()  # noqa: SLF001 (torch has no public list)
    return sorted(
        schema.name.removeprefix("torchsnap::")
        for schema in schemas
        if schema.name.startswith("torchsnap::") and "Tensor" in str(schema)
    )


@contextlib.contextmanager
def other_gpu_kernels() -> Iterator[None]:
    """Those of deterministic mode, and those of very large descriptors and systems."""
    loader.library().torchsnap_pretend_large(True)
    try:
        with deterministic():
            yield
    finally:
        loader.library().torchsnap_pretend_large(False)


@functools.lru_cache(maxsize=len(TOLERANCES))
def _all_calls(atoms: int, dtype: torch.dtype) -> Calls:
    return {
        f"{name} of descriptor {index}": arguments
        for index, descriptor in enumerate(sample_descriptors(atoms))
        for make in (sample_calls, stage_calls, potential_calls)
        for name, arguments in make(descriptor, dtype, atoms).items()
    }


def _moved(value: Any, device: torch.device | str) -> Any:
    if isinstance(value, list):
        return [_moved(entry, device) for entry in value]
    return value.to(device) if isinstance(value, Tensor) else value


def _sorted_edges(offsets: Tensor, neighbors: Tensor, shifts: Tensor) -> list[Tensor]:
    """Each device may list a centre's edges in an order of its own."""
    centres = torch.repeat_interleave(offsets.diff())
    order = torch.from_numpy(np.lexsort([*shifts.numpy().T, neighbors.numpy(), centres.numpy()]))
    return [offsets, neighbors[order], shifts[order]]


def _call(op: str, arguments: tuple[Any, ...], device: torch.device | str) -> list[Tensor]:
    results = getattr(torch.ops.torchsnap, op)(*(_moved(value, device) for value in arguments))
    on_host = [result.cpu() for result in ([results] if isinstance(results, Tensor) else results)]
    return _sorted_edges(*on_host) if op == "neighbors" else on_host


def op_errors(
    op: str, atoms: int, device: torch.device, reference: Context
) -> dict[torch.dtype, float]:
    """The largest `difference` of any call of an op, in each precision."""
    with reference():
        calls = {dtype: _all_calls(atoms, dtype) for dtype in TOLERANCES}
    # Many atoms would take too long in the smallest pieces.
    other: Context = other_gpu_kernels if atoms <= SMALL else deterministic
    modes: list[Context] = [contextlib.nullcontext, other]
    errors: dict[torch.dtype, list[float]] = {dtype: [] for dtype in TOLERANCES}
    for name in (name for name in calls[torch.float64] if name.split()[0] == op):
        with reference():
            expected = _call(op, calls[torch.float64][name], "cpu")
        for dtype in TOLERANCES:
            for mode in modes:
                with mode():
                    found = _call(op, calls[dtype][name], device)
                # An index must be the same in either precision.
                is_exact = all(
                    a.is_floating_point() or torch.equal(a, b)
                    for a, b in zip(found, expected, strict=True)
                )
                errors[dtype].append(difference(found, expected) if is_exact else np.inf)
    return {dtype: max(of_calls) for dtype, of_calls in errors.items()}


def precision_of(op: str, dtype: torch.dtype) -> torch.dtype:
    """What an op computes in, for arguments of this dtype."""
    return torch.float32 if op == "potential_single" else dtype


def check_op(op: str, atoms: int, device: torch.device) -> list[str]:
    """A verdict for each precision."""
    errors = op_errors(op, atoms, device, functools.partial(reference_code, device))
    return [
        verdict(dtype, error, tolerance(precision_of(op, dtype), atoms))
        for dtype, error in errors.items()
    ]
