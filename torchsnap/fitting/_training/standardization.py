"""A model's start: inputs of zero mean and unit variance, and outputs near the mean energies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common import distributed
from ..._descriptors.module import device_of
from ..._potentials.models.finnis_sinclair import FinnisSinclair
from ..._potentials.models.network import MLP
from ..._potentials.potential import Potential
from .._assess.grade import features_of_share
from .._assess.metrics import predict
from .._data.free_atoms import element_constants, element_shares
from .._data.samples import Sample

_FIRST_OUTPUT = 0.1  # of its usual size, so that a network starts near the mean energy


class FeatureMoments(NamedTuple):
    """For each element, its number of atoms [T, 1], and the mean [T, K] of B and of B squared."""

    counts: Tensor
    mean: Tensor
    mean_square: Tensor

    @property
    def variance(self) -> Tensor:
        return (self.mean_square - self.mean.square()).clamp(min=0)

    def pooled(self, values: Tensor) -> Tensor:
        """The mean [K] over all atoms of something [T, K] that each element has."""
        return (self.counts * values).sum(0) / self.counts.sum()

    def common_spread(self) -> Tensor:
        """[K], a scale for all elements. A feature that the data leaves constant is not scaled up without bound."""
        size = self.pooled(self.mean_square).sqrt()
        least = max(1e-6 * float(size.max()), 1e-30)
        return torch.maximum(self.pooled(self.variance).sqrt(), 1e-3 * size).clamp(min=least)


def feature_moments(potential: Potential, samples: Sequence[Sample]) -> FeatureMoments:
    """Measures the potential's features on the data, over all processes."""
    shape = 3, len(potential.elements), potential.descriptor.num_features
    sums = torch.zeros(shape, dtype=torch.float64, device=device_of(potential))
    for features, types in features_of_share(potential, samples):
        powers = torch.stack([torch.ones_like(features), features, features.square()])
        sums.index_add_(1, types, powers)
    counts, first, second = distributed.total(sums)
    return FeatureMoments(counts[:, :1], first / counts.clamp(min=1), second / counts.clamp(min=1))


class EnergyGaps(NamedTuple):
    """Labels less predictions, in eV per atom [S], with each structure's `element_shares` [S, T]."""

    shares: np.ndarray
    gaps: np.ndarray

    def constants(self) -> np.ndarray:
        """The constant for each element that best closes the gaps."""
        return element_constants(self.shares, self.gaps)


def energy_gaps(potential: Potential, samples: Sequence[Sample]) -> EnergyGaps:
    """Those of the samples that have an energy, over all processes."""
    labelled = [sample for sample in samples if sample.energy is not None]
    gaps = [
        ((sample.energy or 0) - (predicted.energy or 0)) / len(sample.atoms)
        for sample, predicted in predict(potential, distributed.share_of(labelled))
    ]
    shares = element_shares(distributed.share_of(labelled), potential.elements)
    return EnergyGaps(np.vstack(distributed.gather(shares)), np.hstack(distributed.gather(gaps)))


@torch.no_grad()
def standardize_network(
    potential: Potential, network: MLP | FinnisSinclair, samples: Sequence[Sample]
) -> None:
    """Sets the input scaling and the constants of `network`, which is the potential's model."""
    if isinstance(network, MLP):
        moments = feature_moments(potential, samples)
        spread = moments.variance.sqrt()
        is_varying = spread > 1e-6 * moments.mean.abs() + 1e-12  # by more than rounding
        network.offset.copy_(moments.mean)
        network.scale.copy_(torch.where(is_varying, spread, 1.0))
        network.output_layer().weight.mul_(_FIRST_OUTPUT)
    elif not network.weight.any():  # or else it has been trained or read, and has its scales
        # A density sums all the features, uncentred, and should move by less than an eV in a step.
        size = feature_moments(potential, samples).mean_square.sqrt()
        network.scale.copy_(torch.where(size > 1e-12, size, 1.0) * network.num_features**0.5)
    if (constants := network.constants()) is not None:
        constants += constants.new_tensor(energy_gaps(potential, samples).constants())
