"""The base classes of descriptors, models and potentials."""

from collections.abc import Callable, Iterable
from typing import Self

import torch
from ase.data import atomic_numbers
from torch import Tensor, nn

from . import _arguments, _ops  # noqa: F401  (_ops registers the ops)
from ._structures import as_indices


class Float64Module(nn.Module):
    """Keeps its own numbers in float64 through `.float()`; the input decides the precision."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_dtype(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        return super()._apply(keep_dtype, recurse)


class ElementModule(nn.Module):
    """A module over some chemical elements, with a finite range.

    Attributes:
        elements: chemical symbols, in the order of the types.
        validate: set to False to skip the checks of element and index values on a GPU, each of
            which waits for the device. They always run on the CPU.
    """

    elements: list[str]
    _known: Tensor

    def __init__(self, elements: str | Iterable[str | int]) -> None:
        super().__init__()
        self.elements = _arguments.symbols(elements)
        self.validate = True
        self._cutoff = 0.0
        known = torch.tensor([atomic_numbers[symbol] for symbol in self.elements])
        self.register_buffer("_known", known, persistent=False)

    @property
    def cutoff(self) -> float:
        """The largest distance at which a neighbour can count."""
        return self._search_radius()

    def _search_radius(self) -> float:
        return self._cutoff

    def _types(self, numbers: Tensor) -> Tensor:
        numbers = as_indices("numbers", numbers)
        known = self._known.to(numbers.device)
        return torch.ops.torchsnap.element_types(numbers, known, self.validate)
