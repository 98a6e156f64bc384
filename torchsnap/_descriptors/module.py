"""The base classes of descriptors, models and potentials."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from ase.data import atomic_numbers
from torch import Tensor, nn

from .._common import arguments
from .._common.internal import internal
from .._common.structures import as_indices
from .._native import ops  # noqa: F401  (registers the ops)

# Of what `pickle` and `torch.save` store of a module. Version 1 has no mark.
PICKLE_VERSION = 2


class StoredModule(nn.Module):
    """A module whose pickles from earlier releases keep loading.

    Whoever adds or renames an attribute raises `PICKLE_VERSION`, and extends that class's `_upgrade`.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("pickle_version", 1)
        if version > PICKLE_VERSION:
            raise ValueError(f"a module of pickle version {version} needs a newer torchsnap")
        super().__setstate__(state)
        if version < PICKLE_VERSION:
            self._upgrade(version)

    def _upgrade(self, version: int) -> None:
        """Gives a module that was pickled at an earlier version the attributes of today."""

    def _rename(self, **new_names: str) -> None:
        """For `_upgrade`: renames attributes and buffers."""
        for old, new in new_names.items():
            store = self._buffers if old in self._buffers else self.__dict__
            store[new] = store.pop(old)
            if old in self._non_persistent_buffers_set:
                self._non_persistent_buffers_set ^= {old, new}


class Float64Module(StoredModule):
    """Keeps its own numbers in float64 through `.float()`; the input decides the precision."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_dtype(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        return super()._apply(keep_dtype, recurse)


class ElementModule(StoredModule):
    """A module over some chemical elements, with a finite range.

    Attributes:
        elements: chemical symbols, in the order of the types.
        validate: set to False to skip the checks of element and index values on a GPU, each of
            which waits for the device. They always run on the CPU.
    """

    elements: list[str]
    _atomic_numbers: Tensor

    def __init__(self, elements: str | Iterable[str | int], cutoff: float = 0.0) -> None:
        super().__init__()
        self.elements = arguments.symbols(elements)
        self.validate = True
        self._cutoff = cutoff
        numbers = torch.tensor([atomic_numbers[symbol] for symbol in self.elements])
        self.register_buffer("_atomic_numbers", numbers, persistent=False)

    @property
    def cutoff(self) -> float:
        """The largest distance at which a neighbour can count, in Angstrom."""
        return self.search_radius()

    @internal
    def types_of(self, numbers: Tensor) -> Tensor:
        """The position of each atomic number among the elements."""
        numbers = as_indices("numbers", numbers)
        known = self._atomic_numbers.to(numbers.device)
        return torch.ops.torchsnap.element_types(numbers, known, self.validate)

    @internal
    def search_radius(self) -> float:
        """`cutoff` as a method, which a scripted module has too."""
        return self._cutoff

    def _upgrade(self, version: int) -> None:
        super()._upgrade(version)
        self._rename(_known="_atomic_numbers")


def device_of(module: nn.Module) -> torch.device:
    """Where a module's tensors are."""
    tensors = itertools.chain(module.buffers(), module.parameters())
    return next((tensor.device for tensor in tensors), torch.device("cpu"))


def uncompiled(module: Any) -> Any:
    """The module behind what `torch.compile` returned; anything else as it is."""
    return getattr(module, "_orig_mod", module)
