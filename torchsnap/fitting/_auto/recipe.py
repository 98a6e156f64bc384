"""The choices of `fit_auto`, and the first guess of each."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._common import arguments
from ..._descriptors.ace.descriptor import ACEDescriptor
from .._assess.survey import Survey, volume_per_atom
from .._data.samples import Sample
from .._data.weights import Weights
from .._priors.core import core_share
from .._priors.substitution import alloy_samples
from .budget import BASES, TWO_LAYERS, Budget, Size

METHODS = ("linear", "learned")
# A batch has few energies, so with the weights of an exact solution their noise would rule training.
WEIGHTS = {
    "linear": Weights(energy=150, forces=1, stress=20),
    "learned": Weights(energy=40, forces=1, stress=5),
}
_LINEAR_NMAX = (12, 8, 5, 3, 2)  # of the linear basis of one element, which its degree then cuts
_LINEAR_LMAX = (0, 6, 4, 3, 2)
# The nmax and lmax of several elements. They are smaller, since the functions multiply with the
# elements.
_LINEAR_OF_SEVERAL = ((10, 6, 3, 2), (0, 4, 3, 1))
# By the number of elements. They keep the coefficients about as many as those of one element.
_LOWER_DEGREES = (0, 8, 11, 12, 13)
SMALL_LINEAR_BASES = (((6, 2), (0, 2)), ((8, 3, 2), (0, 3, 1)))  # nmax and lmax
_LEAST_DEGREE = 4  # with which a basis still has angular terms
MOST_EXPLICIT_ELEMENTS = 6  # in a linear potential; more are embedded
# Angstrom. A shorter cutoff misses second neighbours, and a longer one costs more than it gains.
_CUTOFFS = (4.5, 6.0)
# Angstrom. If the neighbours need more, the data is molecules or clusters in a vacuum, whose volume
# says nothing.
_DILUTE_RADIUS = 8.0
_DILUTE_CUTOFF = 5.0  # Angstrom, for such data
_LEARNING_RATE = 2e-3  # the first guess, which trials vary
_LEARNED_RIDGE = 10.0  # the same, on the weights of standardised features
_LINEAR_RIDGE = 1e-8  # the same, scaled as in `fit_linear`
_CONTINUING = 0.25  # of the epochs and of the learning rate, for a potential that has been fitted


@dataclass(frozen=True)
class Recipe:
    """What the user asks for, as `fit_auto` describes it. The fit chooses whatever is None."""

    cutoff: float | None = None
    nmax: Sequence[int] | None = None
    lmax: int | Sequence[int] | None = None
    max_degree: int | None = None
    neurons: int | None = None
    ridge: float | None = None
    core: float | None = None
    layers: int | None = None
    pair_cutoff: float | None = None
    epochs: int | None = None
    learning_rate: float | None = None
    batch_atoms: int | None = None
    substitution: bool | None = None
    md_seconds: float | None = None
    method: str | None = None

    def given(self, *names: str) -> dict[str, Any]:
        """The settings that are not left to the fit; only those with these names, if any."""
        return {
            name: value
            for name, value in vars(self).items()
            if value is not None and (name in names or not names)
        }

    def given_form(self) -> dict[str, Any]:
        return self.given(*(field.name for field in dataclasses.fields(Form)))


@dataclass(frozen=True)
class Form:
    """The potential that a new fit makes.

    Attributes:
        core: where the core repulsion starts, as a share of a pair's two covalent radii.
        pair_cutoff: the range of a further two-body term, or 0.
    """

    cutoff: float
    nmax: Sequence[int]
    lmax: int | Sequence[int]
    max_degree: int | None
    neurons: int
    ridge: float
    core: float
    layers: int = 1
    pair_cutoff: float = 0.0

    def nmax_of_layers(self) -> list[tuple[int, ...]]:
        """A second layer has no more radial functions of rank 1 than it has of rank 2."""
        first = tuple(self.nmax)
        return [first, (min(first[:2]), *first[1:])][: self.layers]

    def learned_features(self) -> int:
        lmax = self.lmax if isinstance(self.lmax, int) else tuple(self.lmax)
        return sum(_count_features(n, lmax, self.max_degree) for n in self.nmax_of_layers())

    def flags(self) -> list[str]:
        nmax, lmax = (" ".join(map(str, np.ravel(values))) for values in (self.nmax, self.lmax))
        words = [f"--cutoff {self.cutoff:g} --nmax {nmax} --lmax {lmax}"]
        words += [] if self.max_degree is None else [f"--max-degree {self.max_degree}"]
        words += [f"--hidden {self.neurons}" if self.neurons else "--model linear"]
        words += [f"--layers {self.layers} --pair-cutoff {self.pair_cutoff:g}"]
        return [*words, f"--ridge {self.ridge:g} --core {self.core:g}"]


@functools.cache
def _count_features(nmax: tuple[int, ...], lmax: Any, max_degree: int | None) -> int:
    any_element, any_cutoff = "H", 1.0
    return ACEDescriptor(
        any_element, any_cutoff, nmax, lmax, max_degree=max_degree, within_channels=True
    ).num_features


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
class Choices:
    """All choices of a fit. A continued one has no `form`, and a linear one no `training`.

    `md_seconds` is the modelled time of one round of MD.
    """

    method: str
    weights: Weights
    form: Form | None
    training: Training | None
    md_seconds: float

    def flags(self) -> str:
        """The same choices for `torchsnap fit --auto`."""
        words = [f"--method {self.method}"]
        words += [f"--{name}-weight {value:g}" for name, value in vars(self.weights).items()]
        for part in (self.training, self.form):
            words += [] if part is None else part.flags()
        return " ".join([*words, f"--md-seconds {self.md_seconds:g}"])


def _first_cutoff(samples: Sequence[Sample], neighbors: int) -> float:
    """The radius that holds so many neighbours, at the lower quartile of the data's volumes."""
    volumes = sorted(volume_per_atom(sample.atoms) for sample in samples)
    radius = (3 * neighbors * volumes[len(volumes) // 4] / (4 * math.pi)) ** (1 / 3)
    return round(
        float(np.clip(radius, *_CUTOFFS)) if radius < _DILUTE_RADIUS else _DILUTE_CUTOFF, 2
    )


def choose_form(
    samples: Sequence[Sample], survey: Survey, size: Size, method: str, recipe: Recipe
) -> Form:
    """A form from the data's densities and distances, with the recipe's settings over it."""
    cutoff, core = _first_cutoff(samples, size.neighbors), core_share(survey)
    if method == "learned":
        has_room = recipe.layers == 2 and BASES[size.basis].neurons >= TWO_LAYERS.neurons
        nmax, lmax, neurons = TWO_LAYERS if has_room else BASES[size.basis]
        form = Form(cutoff, nmax, lmax, None, neurons, _LEARNED_RIDGE, core)
    else:
        count = len(survey.elements)
        degree = max(
            size.degree - _LOWER_DEGREES[min(count, len(_LOWER_DEGREES)) - 1], _LEAST_DEGREE
        )
        nmax, lmax = (_LINEAR_NMAX, _LINEAR_LMAX) if count == 1 else _LINEAR_OF_SEVERAL
        form = Form(cutoff, nmax, lmax, degree, 0, _LINEAR_RIDGE, core)
    choices = {name: arguments.to_python(value) for name, value in recipe.given_form().items()}
    if "nmax" in choices:
        arguments.require_type("nmax", choices["nmax"], Sequence, "a list of integers")
        ranks = len(choices["nmax"])
        choices.setdefault("lmax", [*np.ravel(form.lmax).tolist(), *[1] * ranks][:ranks])
    form = dataclasses.replace(form, **choices)
    arguments.integer("neurons", form.neurons, 0, 1024)
    arguments.integer("layers", form.layers, 1, 2)
    arguments.real("cutoff", form.cutoff, positive=True)
    for name in ("ridge", "core", "pair_cutoff"):
        if arguments.real(name, getattr(form, name)) < 0:
            raise ValueError(f"{name} must not be negative, got {getattr(form, name)}")
    if 0 < form.pair_cutoff <= form.cutoff:
        raise ValueError(
            f"pair_cutoff must be 0 or beyond the cutoff {form.cutoff:g}, got {form.pair_cutoff}"
        )
    return form


def cost_of(form: Form, budget: Budget) -> float:
    """The modelled seconds for each atom and step of a learned potential in MD."""
    return budget.cost(form.learned_features(), form.cutoff, form.layers, form.pair_cutoff)


def epoch_seconds(form: Form, budget: Budget, substitutes: bool) -> float:
    """The modelled time of an epoch. The two-body term is taken out of the labels, and costs none."""
    cost = cost_of(dataclasses.replace(form, pair_cutoff=0), budget)
    return budget.epoch_seconds(
        cost, form.learned_features(), form.neurons, form.layers, substitutes
    )


def substitutes(samples: Sequence[Sample], recipe: Recipe) -> bool:
    """Whether the prior that swaps metals applies, and has not been switched off."""
    is_wanted = recipe.substitution is None or arguments.flag("substitution", recipe.substitution)
    return is_wanted and bool(alloy_samples(samples))


def choose_training(
    budget: Budget,
    epochs: int,
    substitution: bool,
    is_continued: bool,
    recipe: Recipe,
) -> Training:
    """Settings from the `epochs` that can be afforded, with the recipe's over them."""
    rate, given = _LEARNING_RATE, recipe.given()
    if is_continued:
        epochs, rate = 1 + int(_CONTINUING * epochs), _CONTINUING * rate
    return Training(
        arguments.integer("epochs", given.get("epochs", epochs), 1),
        arguments.real("learning_rate", given.get("learning_rate", rate), positive=True),
        arguments.integer("batch_atoms", given.get("batch_atoms", budget.batch_atoms()), 1),
        substitution,
    )
