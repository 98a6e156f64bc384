"""The int64 words that define a descriptor to the ops; docs/dev/formats.md has the format."""

import enum
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

_FORMAT_VERSION = 3
SNAP_FAMILY = 1
ACE_FAMILY = 2
LEARNED_ACE_FAMILY = 3
ZBL_FAMILY = 4


class Part(enum.IntEnum):
    """The stretch of the way from edges to B that a definition asks for."""

    WHOLE = 0
    DENSITY = 1
    INVARIANTS = 2
    COUPLED = 3


class DefinitionWriter:
    """Packs integers and reals into one tensor."""

    def __init__(self) -> None:
        self._words: list[np.ndarray] = []

    def integers(self, *values: int) -> None:
        self.words(np.array(values, dtype=np.int64))

    def reals(self, values: Any) -> None:
        self.words(np.ascontiguousarray(values, dtype=np.float64).view(np.int64))

    def words(self, values: np.ndarray) -> None:
        self._words.append(values.ravel())

    def extend(self, other: Self) -> None:
        self._words += other._words

    def tensor(self, family: int, part: Part = Part.WHOLE, edge_weights: int = 0) -> Tensor:
        """The definition. `edge_weights` is how many an edge may have, if ACE's functions name theirs."""
        header = [_FORMAT_VERSION, family, part]
        header += [edge_weights] if family in (ACE_FAMILY, LEARNED_ACE_FAMILY) else []
        return torch.from_numpy(np.concatenate([np.array(header, dtype=np.int64), *self._words]))
