"""The potential that `fit_auto` starts from, and the prior on its weights."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._common import distributed
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._potentials.core import CoreRepulsion
from ..._potentials.potential import Potential
from .._active_set import features_of_share
from .._data import Sample
from .._survey import Survey
from .readout import SharedReadout
from .recipe import Recipe, bond_lengths

SPLINE_STEP = 0.005  # Angstrom; the tables then stay in the cache
_CORE_WIDTH = 0.25  # of the distance at which it starts
# Strengths of the prior on what one element, or one pair of them, has beside the shared weights.
_OWN_READOUT, _OWN_PAIR = 100.0, 100.0


def constant_energies(
    samples: Sequence[Sample], elements: Sequence[str], free_atoms: Mapping[str, float]
) -> np.ndarray:
    """The energy of each element that best explains the labels by composition alone.

    Where the compositions leave a choice, it is the one nearest to the free atoms.
    """
    free = np.array([free_atoms.get(symbol, 0.0) for symbol in elements])
    labelled = [sample for sample in samples if sample.energy is not None]
    if not labelled:
        return free
    shares = np.array(
        [[np.mean(s.atoms.symbols == symbol) for symbol in elements] for s in labelled]
    )
    energies = np.array([(s.energy or 0) / len(s.atoms) for s in labelled])
    return free + np.linalg.lstsq(shares, energies - shares @ free, rcond=1e-8)[0]


def without_constants(samples: Sequence[Sample], constants: Mapping[str, float]) -> list[Sample]:
    """What is left is small enough for float32."""

    def shifted(sample: Sample) -> Sample:
        if sample.energy is None:
            return sample
        counts = sample.atoms.symbols.formula.count()
        shift = sum(constants[symbol] * count for symbol, count in counts.items())
        return dataclasses.replace(sample, energy=sample.energy - shift)

    return list(map(shifted, samples))


def roughness_of(descriptor: ACEDescriptor) -> Tensor:
    """For each function, how fast its factors oscillate, relative to the mean."""
    degrees = [sum(f.ns) + 1.5 * sum(f.ls) for f in descriptor.spec.functions[0]]
    return torch.tensor(np.array(degrees) / np.mean(degrees))


def core_of(descriptor: ACEDescriptor, recipe: Recipe) -> CoreRepulsion | None:
    """The core repulsion that the recipe asks for."""
    if not recipe.core:
        return None
    inner = np.minimum(recipe.core * bond_lengths(descriptor.elements), 0.9 * recipe.cutoff)
    return CoreRepulsion(descriptor, inner.tolist(), (_CORE_WIDTH * inner).tolist())


@torch.no_grad()
def _standardize(potential: Potential, readout: SharedReadout, samples: Sequence[Sample]) -> None:
    sums = readout.offset.new_zeros(3, *readout.offset.shape)
    for features, types in features_of_share(potential, samples):
        sums.index_add_(
            1, types, torch.stack([torch.ones_like(features), features, features.square()])
        )
    counts, first, second = distributed.total(sums)
    readout.offset.copy_(first / counts.clamp(min=1))
    spread = ((second - first * readout.offset).sum(0) / counts.sum(0)).clamp(min=0).sqrt()
    # A feature that the data leaves constant or zero must not be scaled up without bound.
    size = (second.sum(0) / counts.sum(0)).sqrt()
    readout.scale.copy_(
        torch.maximum(spread, 1e-3 * size).clamp(min=max(1e-6 * float(size.max()), 1e-30))
    )


def new_potential(
    samples: Sequence[Sample],
    survey: Survey,
    recipe: Recipe,
    lone: Mapping[str, float],
    device: torch.device,
) -> tuple[Potential, Callable[[], Tensor]]:
    """With a `SharedReadout`. `lone` has the energies of the free atoms that are known."""
    elements = survey.elements
    descriptor = ACEDescriptor(
        elements,
        recipe.cutoff,
        recipe.nmax,
        recipe.lmax,
        max_degree=recipe.max_degree,
        spline_step=SPLINE_STEP,
        trainable=True,
        embed=len(elements) > 1,
        within_channels=True,
    )
    readout = SharedReadout(descriptor, recipe.neurons, max(survey.force_size, 0.1))
    readout.pin_free_atoms([lone.get(symbol) for symbol in elements])
    potential = Potential(descriptor, readout, core=core_of(descriptor, recipe)).to(device)
    _standardize(potential, readout, samples)
    roughness = roughness_of(descriptor).to(device)

    def prior() -> Tensor:
        squares = (readout.weight * roughness).square().sum((1, 2)) + readout.output.square().sum(1)
        shared, of_elements = squares[0], squares[1:].sum()
        of_pairs = sum(
            values.square().sum()
            for name, values in descriptor.radial.named_parameters()
            if name == "by_pair"
        )
        return recipe.ridge * shared + _OWN_READOUT * of_elements + _OWN_PAIR * of_pairs

    return potential, prior
