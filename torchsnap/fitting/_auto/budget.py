"""What each size may spend, and a model of what things cost.

The times are modelled, for one core of a recent processor, so that a fit makes the same choices on
every machine. They come from `python -m benchmarks.accuracy`, and their ratios are good to about a
third. An AMD Zen 3 core takes about 1.7 times as long.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..._common import distributed
from ..._common.structures import from_ase
from ..._descriptors.edges import find_edges
from .._data.samples import Sample


class Basis(NamedTuple):
    """The size of a learned potential. With two layers, that of each."""

    nmax: tuple[int, ...]
    lmax: tuple[int, ...]
    neurons: int


BASES = (
    Basis((8, 4, 3), (0, 2, 2), 8),
    Basis((8, 5, 4), (0, 3, 3), 8),
    Basis((12, 8, 8, 6), (0, 4, 4, 2), 16),
    Basis((14, 12, 12, 8), (0, 4, 4, 2), 24),
)
TWO_LAYERS = Basis((12, 8, 8, 6), (0, 3, 3, 2), 16)


class Size(NamedTuple):
    """What a size of the automatic fit stands for. Times are in modelled seconds.

    Attributes:
        neighbors: how many atoms the first guess of the cutoff holds.
        basis: the first guess, among `BASES`.
        degree: the largest `max_degree` of a linear potential.
        cost: the most that a trial's potential may take in MD, for each atom and step.
        training, trial, md: the time for the main training, for one trial, and for one round of MD.
        epochs: the most that training takes, however small the data is.
        two_layers: the time for the main training of two layers, if this size tries them. They
            go on gaining for longer than one does.
    """

    neighbors: int
    basis: int
    degree: int
    cost: float
    training: float
    trial: float
    md: float
    epochs: int
    two_layers: float | None = None


SIZES = {
    "small": Size(
        neighbors=24, basis=1, degree=13, cost=10e-6, training=30, trial=2.5, md=4, epochs=400
    ),
    "medium": Size(
        neighbors=30, basis=2, degree=17, cost=22e-6, training=120, trial=6, md=9, epochs=800
    ),
    "large": Size(
        neighbors=36,
        basis=2,
        degree=19,
        cost=70e-6,
        training=180,
        trial=12,
        md=20,
        epochs=2000,
        two_layers=330,
    ),
}
LONGEST_RANGE = 10.0  # Angstrom; no trial goes further

_OF_FEATURE = {1: 16e-9, 2: 45e-9}  # seconds in MD for each atom and feature, by layers
_OF_NEIGHBOR = {1: 60e-9, 2: 200e-9}  # the same for each atom and neighbour
_OF_FAR_NEIGHBOR = 45e-9  # which only the two-body term sees
_STEP_SECONDS = 2.5e-3  # the overhead of a training step, in Python
# The MD steps that training on an atom costs, by layers. Two take more, since they train through
# autograd and not in one fused pass.
_MD_STEPS = {1: 1.8, 2: 2.3}
_MULTIPLY_ADD = 25e-12  # seconds, for each one of the optimizer's
_SUBSTITUTION = 1.5  # the factor on a step with that prior
_CPU_BATCH = 256  # atoms that one process takes in a step
_GPU_BATCH = 4096  # the same on a GPU, which needs some thousands to be busy
_LEAST_BATCHES = 8  # small data gets smaller batches, so that an epoch has steps
_FEWEST_EPOCHS = 2  # however large the data is
_COUNTED_ATOMS = 2000  # whose neighbours are counted, which is enough for a mean


class Budget:
    """A size, and what this data makes things cost."""

    def __init__(
        self, size: Size, samples: Sequence[Sample], elements: int, device: torch.device
    ) -> None:
        self.size, self._elements = size, elements
        self.atoms = sum(len(sample.atoms) for sample in samples)
        self._own_batch = _CPU_BATCH if device.type == "cpu" else _GPU_BATCH
        some = samples[:: 1 + self.atoms // _COUNTED_ATOMS]
        edges = find_edges(LONGEST_RANGE, *from_ase([s.atoms for s in some], device="cpu"))
        self._lengths, self._centres = (
            np.sort(edges.vectors.norm(dim=1).numpy()),
            len(edges.numbers),
        )

    def neighbors(self, radius: float) -> float:
        """How many an atom of the data has within a radius."""
        beyond = max(1.0, radius / LONGEST_RANGE) ** 3
        return beyond * float(np.searchsorted(self._lengths, radius)) / self._centres

    def cost(self, features: int, cutoff: float, layers: int = 1, pair_cutoff: float = 0) -> float:
        """Seconds for each atom and step of MD."""
        many_body = _OF_FEATURE[layers] * features + _OF_NEIGHBOR[layers] * self.neighbors(cutoff)
        return many_body + _OF_FAR_NEIGHBOR * self.neighbors(pair_cutoff)

    def batch_atoms(self) -> int:
        """Those of a step, over all processes."""
        together = self._own_batch * distributed.rank_and_size()[1]
        return min(together, math.ceil(self.atoms / _LEAST_BATCHES))

    def epoch_seconds(
        self, cost: float, features: int, neurons: int, layers: int, substitutes: bool
    ) -> float:
        """Of the method "learned". A GPU is taken to be as much faster as its batch is larger."""
        batch = min(self._own_batch, self.atoms / _LEAST_BATCHES)
        rotations = 3 * (1 + self._elements) * (1 + neurons) * features**2
        of_atoms = _MD_STEPS[layers] * cost * batch * _CPU_BATCH / self._own_batch
        of_step = _STEP_SECONDS + of_atoms + _MULTIPLY_ADD * rotations
        return self.atoms / batch * of_step * (_SUBSTITUTION if substitutes else 1)

    def epochs(self, epoch_seconds: float, layers: int) -> int:
        """Those that the main training can afford."""
        seconds = self.size.two_layers if layers > 1 else None
        affordable = round((seconds or self.size.training) / epoch_seconds)
        return int(np.clip(affordable, _FEWEST_EPOCHS, self.size.epochs))
