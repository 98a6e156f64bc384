"""Checks of the arguments that constructors take."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ase.data import atomic_numbers, chemical_symbols

PerElement = float | Sequence[float] | Mapping[str, float] | np.ndarray | torch.Tensor


def to_python(value: Any) -> Any:
    """A tensor or array as Python numbers and lists; anything else as it is."""
    return value.tolist() if isinstance(value, torch.Tensor | np.ndarray | np.generic) else value


def require_type(name: str, value: Any, kind: Any, wanted: str) -> None:
    """Raises unless the value is of this class or union, which `wanted` describes."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {wanted}, got {type(value).__name__}")


def pair(name: str, value: Any, wanted: str) -> tuple[Any, Any]:
    """Exactly two values."""
    values = to_python(value)
    if isinstance(values, str) or not isinstance(values, Sequence) or len(values) != 2:
        raise TypeError(f"{name} must be {wanted}, got {value!r}")
    return values[0], values[1]


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """A whole number within bounds."""
    value = to_python(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not least <= int(value) <= most:
        bounds = f"at least {least}" if most == math.inf else f"from {least} to the limit of {most}"
        raise ValueError(f"{name} must be {bounds}, got {value}")
    return int(value)


def real(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number."""
    value = to_python(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    with no_overflow(name):
        number = float(value)
    if not math.isfinite(number) or (positive and number <= 0):
        wanted = "positive and finite" if positive else "finite"
        raise ValueError(f"{name} must be {wanted}, got {value}")
    return number


@contextlib.contextmanager
def no_overflow(names: str) -> Iterator[None]:
    """Blames these arguments for Python arithmetic that leaves the range of a float."""
    try:
        yield
    except (OverflowError, ZeroDivisionError) as error:
        raise ValueError(f"{names}: a value is too large or too small to compute with") from error


def check_numbers(values: np.ndarray) -> None:
    """Raises unless all are atomic numbers."""
    unknown = values[(values < 0) | (values >= len(chemical_symbols))]
    if len(unknown):
        raise ValueError(f"{unknown[0]} is not an atomic number")


def flag(name: str, value: Any) -> bool:
    """A bool, 0 or 1."""
    value = to_python(value)
    if not isinstance(value, int) or value not in (0, 1):
        raise ValueError(f"{name} must be a bool, 0 or 1, got {value!r}")
    return bool(value)


def symbols(elements: str | Iterable[str | int]) -> list[str]:
    """Distinct chemical symbols, given as such or as atomic numbers."""
    require_type("elements", elements, Iterable, "a list of chemical symbols")
    names = []
    for element in elements.split() if isinstance(elements, str) else map(to_python, elements):
        is_number = isinstance(element, int) and 0 < element < len(chemical_symbols)
        name = chemical_symbols[int(element)] if is_number else element
        if not isinstance(name, str) or name not in atomic_numbers:
            raise ValueError(f"elements: {element!r} is not a chemical symbol")
        if name in names:
            raise ValueError(f"elements: {name} is listed twice")
        names.append(str(name))
    if not names:
        raise ValueError("elements must name at least one element")
    return names


def per_element(
    name: str, value: PerElement, elements: list[str], *, positive: bool = False
) -> list[float]:
    """One number for each element, given as a list, by symbol, or once for all."""
    values = to_python(value)
    if isinstance(values, Mapping):
        if set(values) != set(elements):
            raise ValueError(f"{name} must have the keys {elements}, got {list(values)}")
        values = [values[element] for element in elements]
    elif isinstance(values, str) or not isinstance(values, Sequence):
        values = [values] * len(elements)
    if len(values) != len(elements):
        raise ValueError(f"{name} needs one value for each of {elements}, got {len(values)}")
    return [real(name, entry, positive=positive) for entry in values]


def require_finite(tensors: Mapping[str, torch.Tensor], path: object) -> None:
    """Refuses to write NaN or infinity to a file."""
    for name, tensor in tensors.items():
        if isinstance(tensor, torch.Tensor) and not tensor.isfinite().all():
            raise ValueError(f"{path}: {name} has a NaN or infinite value, so nothing was written")
