"""The choices of `fit_auto`, from the size that is asked for and from the data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from .._data import Sample, Weights
from .._survey import Survey, volume_per_atom


class Size(NamedTuple):
    """`passes` is how many atoms training visits in all, which sets its time.

    `degree` limits the basis of a linear model, and the rest are for a network.
    """

    neighbors: int
    nmax: tuple[int, ...]
    lmax: tuple[int, ...]
    neurons: int
    passes: float
    degree: int


SIZES = {
    "small": Size(24, (8, 5, 4), (0, 3, 3), 8, 0.8e6, 13),
    "medium": Size(30, (12, 8, 8, 6), (0, 4, 4, 2), 16, 1.5e6, 17),
    "large": Size(36, (14, 12, 12, 8), (0, 5, 5, 3), 32, 1.5e6, 19),
}
_LINEAR_NMAX, _LINEAR_LMAX = (12, 8, 5, 3, 2), (0, 6, 4, 3, 2)
WEIGHTS = Weights(energy=150, forces=1, stress=20)
BATCH_ATOMS = 256
_MOST_EPOCHS = 400
_CORE_MARGIN = 0.85  # MD comes somewhat closer than any training data, and should not feel the core


@dataclass
class Recipe:
    """`core` is where the core repulsion starts, as a share of the pair's two covalent radii.

    An exact fit has no epochs, and settles its `open_choices` by cross-validation.
    """

    cutoff: float
    nmax: Sequence[int]
    lmax: int | Sequence[int]
    max_degree: int | None
    neurons: int
    weights: Weights
    ridge: float
    core: float
    epochs: int
    learning_rate: float
    is_exact: bool = False
    open_choices: frozenset[str] = frozenset()

    def flags(self, with_model: bool = True) -> str:
        """The same choices for `torchsnap fit --auto`."""
        words = [f"--{name}-weight {value:g}" for name, value in vars(self.weights).items()]
        if not self.is_exact:
            words += [f"--epochs {self.epochs} --learning-rate {self.learning_rate:g}"]
        if with_model:
            nmax, lmax = (" ".join(map(str, np.ravel(values))) for values in (self.nmax, self.lmax))
            words += [f"--cutoff {self.cutoff:g} --nmax {nmax} --lmax {lmax}"]
            words += [] if self.max_degree is None else [f"--max-degree {self.max_degree}"]
            words += [f"--hidden {self.neurons}" if self.neurons else "--model linear"]
            words += [f"--ridge {self.ridge:g} --core {self.core:g}"]
        return " ".join(words)


def bond_lengths(elements: Sequence[str]) -> np.ndarray:
    """[T, T]: the sum of the two covalent radii, in Angstrom."""
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in elements]]
    return radii[:, None] + radii


def _cutoff(samples: Sequence[Sample], neighbors: int) -> float:
    """That which holds so many neighbours in the denser of the structures."""
    volumes = sorted(volume_per_atom(sample.atoms) for sample in samples)
    radius = (3 * neighbors * volumes[len(volumes) // 4] / (4 * math.pi)) ** (1 / 3)
    return round(float(np.clip(radius, 4.5, 6.0)) if radius < 8 else 5.0, 2)


def choose_recipe(samples: Sequence[Sample], survey: Survey, size: Size, is_exact: bool) -> Recipe:
    """Nothing here depends on which data set it is, only on its densities, distances and amount."""
    atoms = sum(len(sample.atoms) for sample in samples)
    closest = min(float((survey.shortest / bond_lengths(survey.elements)).min()), 1.0)
    recipe = Recipe(
        _cutoff(samples, size.neighbors),
        size.nmax,
        size.lmax,
        None,
        size.neurons,
        WEIGHTS,
        ridge=3.0,
        core=round(_CORE_MARGIN * closest, 3),
        epochs=int(np.clip(round(size.passes / atoms), 2, _MOST_EPOCHS)),
        learning_rate=2e-3,
    )
    if is_exact:
        recipe.nmax, recipe.lmax, recipe.max_degree = _LINEAR_NMAX, _LINEAR_LMAX, size.degree
        recipe.neurons, recipe.ridge = 0, 1e-8
        recipe.is_exact = True
        recipe.open_choices = frozenset({"cutoff", "max_degree", "ridge"})
    return recipe
