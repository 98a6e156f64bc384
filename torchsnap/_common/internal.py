"""Marks the methods of public classes that only other layers of torchsnap call."""

from collections.abc import Callable
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])


def internal(method: Method) -> Method:
    """Part of a contract between layers, but not of the public surface: a release may change it."""
    method.is_internal = True  # type: ignore[attr-defined]
    return method
