"""The int64 words that define a descriptor to the ops; docs/architecture.md has the format."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

DEFINITION_VERSION = 1


class DefinitionWriter:
    """Packs integers and reals into one tensor."""

    def __init__(self, family: int) -> None:
        self._parts: list[np.ndarray] = []
        self.integers(DEFINITION_VERSION, family)

    def integers(self, *values: int) -> None:
        self.words(np.array(values, dtype=np.int64))

    def reals(self, values: Any) -> None:
        self.words(np.ascontiguousarray(values, dtype=np.float64).view(np.int64))

    def words(self, values: np.ndarray) -> None:
        self._parts.append(values.ravel())

    def tensor(self) -> Tensor:
        return torch.from_numpy(np.concatenate(self._parts))
