"""The choices of `fit_auto`, from the size that is asked for and from the data."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._common import arguments, distributed
from .._assess.survey import Survey, volume_per_atom
from .._data.samples import Sample
from .._data.weights import Weights
from .._priors.core import core_share
from .._priors.substitution import alloy_samples

METHODS = ("linear", "learned")


class Size(NamedTuple):
    """What a size of the automatic fit stands for.

    Attributes:
        neighbors: how many atoms the cutoff should hold.
        nmax, lmax, neurons: the basis and the network of a learned potential.
        passes: how many atoms training visits in all, which sets its time.
        degree: the `max_degree` of a linear potential.
    """

    neighbors: int
    nmax: tuple[int, ...]
    lmax: tuple[int, ...]
    neurons: int
    passes: float
    degree: int


SIZES = {
    "small": Size(24, (8, 5, 4), (0, 3, 3), 8, 1.5e6, 13),
    "medium": Size(30, (12, 8, 8, 6), (0, 4, 4, 2), 16, 3e6, 17),
    "large": Size(36, (14, 12, 12, 8), (0, 5, 5, 3), 32, 4e6, 19),
}
# A batch has few energies, so with the weights of an exact solution their noise would rule training.
WEIGHTS = {
    "linear": Weights(energy=150, forces=1, stress=20),
    "learned": Weights(energy=40, forces=1, stress=5),
}
_LINEAR_NMAX, _LINEAR_LMAX = (12, 8, 5, 3, 2), (0, 6, 4, 3, 2)
# Angstrom. A shorter cutoff misses second neighbours, and a longer one costs more than it gains.
_CUTOFFS = (4.5, 6.0)
# Angstrom. If the neighbours need more than the first, the data is molecules or clusters in a
# vacuum, whose volume says nothing. It then gets the second.
_DILUTE_RADIUS, _DILUTE_CUTOFF = 8.0, 5.0
# Trials go up to this cutoff in Angstrom, which holds the long-range order of lead telluride and its
# like, or to so many times the neighbours, which bounds the cost in MD. A step below the last factor is not tried.
_LONGEST_CUTOFF, _MOST_NEIGHBORS, _LEAST_STEP = 8.0, 3.5, 1.08
_EPOCHS = (2, 400)  # the least and the most
# The atoms that one process takes in a step. A GPU needs some thousands to be busy.
_CPU_BATCH, _GPU_BATCH = 256, 4096
_LEAST_BATCHES = 8  # small data gets smaller batches, so that an epoch has steps
_LEARNING_RATE, _LEARNED_RIDGE, _LINEAR_RIDGE = 2e-3, 3.0, 1e-8
_CONTINUING = 0.25  # of the epochs and of the learning rate, for a potential that has been fitted


@dataclass(frozen=True)
class Form:
    """The potential that a new fit makes.

    `core` is where the core repulsion starts, as a share of a pair's two covalent radii.
    """

    cutoff: float
    nmax: Sequence[int]
    lmax: int | Sequence[int]
    max_degree: int | None
    neurons: int
    ridge: float
    core: float

    def flags(self) -> list[str]:
        nmax, lmax = (" ".join(map(str, np.ravel(values))) for values in (self.nmax, self.lmax))
        words = [f"--cutoff {self.cutoff:g} --nmax {nmax} --lmax {lmax}"]
        words += [] if self.max_degree is None else [f"--max-degree {self.max_degree}"]
        words += [f"--hidden {self.neurons}" if self.neurons else "--model linear"]
        return [*words, f"--ridge {self.ridge:g} --core {self.core:g}"]


@dataclass(frozen=True)
class Training:
    """How the method "learned" trains."""

    epochs: int
    learning_rate: float
    batch_atoms: int
    substitution: bool

    def flags(self) -> list[str]:
        return [
            f"--epochs {self.epochs} --learning-rate {self.learning_rate:g}",
            f"--batch-atoms {self.batch_atoms} --substitution {int(self.substitution)}",
        ]


@dataclass(frozen=True)
class Recipe:
    """All choices of a fit. A continued one has no `form`, and a linear one no `training`."""

    method: str
    weights: Weights
    form: Form | None
    training: Training | None

    def flags(self) -> str:
        """The same choices for `torchsnap fit --auto`."""
        words = [f"--method {self.method}"]
        words += [f"--{name}-weight {value:g}" for name, value in vars(self.weights).items()]
        for part in (self.training, self.form):
            words += [] if part is None else part.flags()
        return " ".join(words)


def _radius(samples: Sequence[Sample], neighbors: float) -> float:
    """The radius that holds so many neighbours, at the lower quartile of the data's volumes."""
    volumes = sorted(volume_per_atom(sample.atoms) for sample in samples)
    return (3 * neighbors * volumes[len(volumes) // 4] / (4 * math.pi)) ** (1 / 3)


def _cutoff(samples: Sequence[Sample], neighbors: int) -> float:
    radius = _radius(samples, neighbors)
    return round(
        float(np.clip(radius, *_CUTOFFS)) if radius < _DILUTE_RADIUS else _DILUTE_CUTOFF, 2
    )


def cutoffs_to_try(samples: Sequence[Sample], size: Size) -> list[float]:
    """The first guess, the longest that the size can afford, and one between them."""
    first = _cutoff(samples, size.neighbors)
    ratio = min(_LONGEST_CUTOFF, _radius(samples, _MOST_NEIGHBORS * size.neighbors)) / first
    powers = (0, 0.5, 1) if ratio > _LEAST_STEP**2 else (0, 1) if ratio > _LEAST_STEP else (0,)
    return [round(first * ratio**power, 2) for power in powers]


def choose_form(
    samples: Sequence[Sample], survey: Survey, size: Size, method: str, given: Mapping[str, Any]
) -> Form:
    """A form from the data's densities and distances, with the user's `given` choices over it."""
    cutoff, core = _cutoff(samples, size.neighbors), core_share(survey)
    if method == "linear":
        form = Form(cutoff, _LINEAR_NMAX, _LINEAR_LMAX, size.degree, 0, _LINEAR_RIDGE, core)
    else:
        form = Form(cutoff, size.nmax, size.lmax, None, size.neurons, _LEARNED_RIDGE, core)
    choices = {name: arguments.to_python(value) for name, value in given.items()}
    if "nmax" in choices and "lmax" not in choices:
        arguments.require_type("nmax", choices["nmax"], Sequence, "a list of integers")
        ranks = len(choices["nmax"])
        choices["lmax"] = [*np.ravel(form.lmax).tolist(), *[1] * ranks][:ranks]
    form = dataclasses.replace(form, **choices)
    arguments.integer("neurons", form.neurons, 0, 1024)
    arguments.real("cutoff", form.cutoff, positive=True)
    for name in ("ridge", "core"):
        if arguments.real(name, getattr(form, name)) < 0:
            raise ValueError(f"{name} must not be negative, got {getattr(form, name)}")
    return form


def choose_training(
    samples: Sequence[Sample],
    size: Size,
    is_continued: bool,
    device: torch.device,
    given: Mapping[str, Any],
) -> Training:
    """Settings from the amount of data, with the user's `given` choices over them."""
    atoms = sum(len(sample.atoms) for sample in samples)
    own_batch = _CPU_BATCH if device.type == "cpu" else _GPU_BATCH
    # A GPU spends its speed on more passes, so that its larger batches leave as many steps.
    passes = size.passes * own_batch / _CPU_BATCH
    epochs, rate = int(np.clip(round(passes / atoms), *_EPOCHS)), _LEARNING_RATE
    if is_continued:
        epochs, rate = 1 + int(_CONTINUING * epochs), _CONTINUING * rate
    batch_atoms = min(own_batch * distributed.rank_and_size()[1], math.ceil(atoms / _LEAST_BATCHES))
    substitutes = arguments.flag("substitution", given.get("substitution", True))
    return Training(
        arguments.integer("epochs", given.get("epochs", epochs), 1),
        arguments.real("learning_rate", given.get("learning_rate", rate), positive=True),
        arguments.integer("batch_atoms", given.get("batch_atoms", batch_atoms), 1),
        substitutes and bool(alloy_samples(samples)),
    )
