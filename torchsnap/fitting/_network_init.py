"""A network's start: inputs of zero mean and unit variance, and outputs near the mean energies."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._common import distributed
from .._descriptors.module import device_of
from .._potentials.models.finnis_sinclair import FinnisSinclair
from .._potentials.models.network import MLP
from .._potentials.potential import Potential
from ._data import Sample, batches_of, collate


def _scale_inputs(
    potential: Potential, network: MLP | FinnisSinclair, batches: list[list[Sample]]
) -> None:
    sums = network.scale.new_zeros(3, network.num_elements, network.num_features)
    for samples in batches:
        structures = collate(samples).to(sums.device).structures
        features = potential.descriptor(*structures)
        powers = torch.stack([torch.ones_like(features), features, features.square()])
        sums.index_add_(1, potential.types_of(structures.numbers), powers)
    counts, first, second = torch.stack(distributed.gather(sums.cpu())).sum(0)
    mean = first / counts.clamp(min=1)
    spread = (second / counts.clamp(min=1) - mean.square()).clamp(min=0).sqrt()
    if isinstance(network, FinnisSinclair):
        # A density sums all the features, uncentred, and should move by less than an eV in a step.
        size = (second / counts.clamp(min=1)).sqrt()
        network.scale.copy_(torch.where(size > 1e-12, size, 1.0) * network.num_features**0.5)
        return
    network.offset.copy_(mean)
    network.scale.copy_(torch.where(spread > 1e-6 * mean.abs() + 1e-12, spread, 1.0))


def _missing_energies(potential: Potential, batches: list[list[Sample]]) -> Tensor:
    """The constant for each element, [elements, 1], that best closes the gap to the labels."""
    num_elements, device = len(potential.elements), device_of(potential)
    rows = [torch.zeros(0, num_elements + 1, dtype=torch.float64)]
    for samples in batches:
        batch = collate(samples).to(device)
        types = potential.types_of(batch.structures.numbers)
        counts = batch.energy.new_zeros(len(samples), num_elements)
        counts.index_add_(
            0, batch.structures.batch, nn.functional.one_hot(types, num_elements).double()
        )
        missing = batch.energy - potential(*batch.structures)["energy"]
        per_atom = torch.column_stack([counts, missing]) / batch.sizes.unsqueeze(1)
        rows.append(per_atom[batch.has_energy].cpu())
    table = torch.cat(distributed.gather(torch.cat(rows)))
    return (torch.linalg.pinv(table[:, :-1], rtol=1e-10) @ table[:, -1:]).to(device)


@torch.no_grad()
def standardize_network(
    potential: Potential, network: MLP | FinnisSinclair, samples: Sequence[Sample]
) -> None:
    """Sets the input scaling and the last layer of `network`, which is the potential's model."""
    rank, size = distributed.rank_and_size()
    batches = list(batches_of(samples[rank::size], 4096))
    if isinstance(network, FinnisSinclair):
        if not network.weight.any():  # or else it has been trained or read, and has its scales
            _scale_inputs(potential, network, batches)
        network.bias.add_(_missing_energies(potential, batches)[:, 0])
        return
    _scale_inputs(potential, network, batches)
    bias, weight = network.layers[-1].parameters()
    weight.mul_(0.1)
    bias.add_(_missing_energies(potential, batches))
