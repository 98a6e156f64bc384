"""Runs every op on a device, and compares it with the CPU's baseline code on the same input."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from .._native import loader
from .sample_calls import potential_calls, sample_calls, sample_descriptors, stage_calls

TOLERANCES = {torch.float64: 1e-12, torch.float32: 1e-4}


@contextlib.contextmanager
def _baseline() -> Iterator[None]:
    chosen = loader.instruction_set()
    loader.use_instruction_set("baseline")
    try:
        yield
    finally:
        loader.use_instruction_set(chosen)


@contextlib.contextmanager
def _other_gpu_kernels() -> Iterator[None]:
    """Those of deterministic mode, and those of very large descriptors and systems."""
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    loader.library().torchsnap_pretend_large(True)
    try:
        yield
    finally:
        loader.library().torchsnap_pretend_large(False)
        torch.use_deterministic_algorithms(was_deterministic)


def _moved(value: Any, device: torch.device | str) -> Any:
    if isinstance(value, list):
        return [_moved(entry, device) for entry in value]
    return value.to(device) if isinstance(value, Tensor) else value


def _call(name: str, arguments: tuple[Any, ...], device: torch.device | str) -> list[Tensor]:
    results = getattr(torch.ops.torchsnap, name.split()[0])(
        *(_moved(value, device) for value in arguments)
    )
    return [
        result.cpu().double() for result in ([results] if isinstance(results, Tensor) else results)
    ]


def _difference(result: Tensor, expected: Tensor) -> float:
    if result.shape != expected.shape or not result.isfinite().all():
        return float("inf")
    return float((result - expected).abs().max() / expected.abs().max().clamp(min=1e-300))


def compare_ops(
    device: torch.device, reference: Callable[[], AbstractContextManager[Any]] = _baseline
) -> Iterator[tuple[str, torch.dtype, float]]:
    """Each op and dtype, with its largest difference over the largest entry."""
    descriptors = sample_descriptors()
    modes: list[Callable[[], AbstractContextManager[Any]]] = [
        contextlib.nullcontext,
        _other_gpu_kernels,
    ]
    for dtype in TOLERANCES:
        worst: dict[str, float] = {}
        for descriptor in descriptors:
            with reference():
                calls = (
                    sample_calls(descriptor, dtype)
                    | stage_calls(descriptor, dtype)
                    | potential_calls(descriptor, dtype)
                )
                expected = {
                    name: _call(name, arguments, "cpu") for name, arguments in calls.items()
                }
            for mode, (name, arguments) in itertools.product(modes, calls.items()):
                with mode():
                    results = _call(name, arguments, device)
                op = name.split()[0]
                worst[op] = max(worst.get(op, 0), *map(_difference, results, expected[name]))
        yield from ((name, dtype, error) for name, error in worst.items())
