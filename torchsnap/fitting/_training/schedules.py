"""How the data is cut into batches, and how the learning rate changes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._data.batches import batches_of
from .._data.samples import Sample

_COSINE_END = 0.01  # of the first learning rate
_WARM_UP_STEPS = 50  # about what the optimizer needs to learn the gradients' sizes
_DECAY = 0.7  # the last share of training, over which the learning rate falls to zero


class Progress(NamedTuple):
    """Where training is: the steps taken, the epoch, and the share of that epoch that is done."""

    steps: int
    epoch: int
    of_epoch: float
    epochs: int


Batches = Callable[[np.random.Generator], list[list[Sample]]]  # those of one epoch
Schedule = Callable[[Progress], float]  # the factor on the learning rate


def batches_by_count(samples: Sequence[Sample], count: int) -> Batches:
    """Shuffled batches of so many structures."""

    def batches(generator: np.random.Generator) -> list[list[Sample]]:
        shuffled = [samples[index] for index in generator.permutation(len(samples))]
        return [shuffled[first : first + count] for first in range(0, len(samples), count)]

    return batches


def batches_by_atoms(samples: Sequence[Sample], atoms: int) -> Batches:
    """Shuffled batches of at most so many atoms, or of one larger structure."""
    return lambda generator: list(
        batches_of((samples[index] for index in generator.permutation(len(samples))), atoms)
    )


def cosine_by_epoch(progress: Progress) -> float:
    """Half a cosine, from 1 down to a hundredth."""
    wave = (1 + math.cos(math.pi * progress.epoch / progress.epochs)) / 2
    return _COSINE_END + (1 - _COSINE_END) * wave


def trapezoid(progress: Progress) -> float:
    """A short rise, a plateau, and a straight fall to zero."""
    left = 1 - (progress.epoch + progress.of_epoch) / progress.epochs
    return min(1, (progress.steps + 1) / _WARM_UP_STEPS) * min(1, left / _DECAY)
