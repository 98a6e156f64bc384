"""Training by gradient descent on energies, forces and stress."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn
from tqdm import tqdm

from .. import _arguments, _distributed
from .._formats.text import FilePath
from .._potential import Potential
from .._rows import VOIGT
from ..models import MLP
from ._data import (
    Sample,
    StructureDataset,
    Weights,
    batches_of,
    check_groups,
    collate,
    weight_table,
)
from ._training_state import TrainingState, fingerprint


@dataclass
class _Objective:
    """The squared weighted residuals that a linear fit minimises."""

    weights: Weights
    by_group: Mapping[str, Weights]
    device: torch.device
    dtype: torch.dtype

    def rows(self, samples: Sequence[Sample]) -> int:
        used = weight_table(samples, self.weights, self.by_group) > 0
        sizes = torch.tensor([[1, 3 * len(sample.atoms), 6] for sample in samples]).view(-1, 3)
        return int((used * sizes).sum())

    def total(self, potential: nn.Module, samples: Sequence[Sample]) -> Tensor:
        batch = collate(samples).to(self.device)
        weights = weight_table(samples, self.weights, self.by_group).to(self.device)
        outputs = potential(*batch.to(dtype=self.dtype).structures)
        energy = (outputs["energy"] - batch.energy) / batch.sizes * weights[:, 0]
        forces = (outputs["forces"] - batch.forces) * weights[batch.structures.batch, 1:2]
        stress = (outputs["stress"] - batch.stress)[:, VOIGT[0], VOIGT[1]] * weights[:, 2:]
        return energy.square().sum() + forces.square().sum() + stress.square().sum()

    @torch.no_grad()
    def mean(self, potential: nn.Module, samples: Sequence[Sample]) -> float:
        rank, size = _distributed.rank_and_size()
        own = sum(
            float(self.total(potential, batch)) for batch in batches_of(samples[rank::size], 4096)
        )
        return sum(_distributed.gather(own)) / max(self.rows(samples), 1)


@torch.no_grad()
def _standardize(potential: Potential, network: MLP, samples: Sequence[Sample]) -> None:
    """Gives the inputs zero mean and unit variance, and the outputs the labels' mean energies."""
    rank, size = _distributed.rank_and_size()
    device, kinds = network.offset.device, network.num_elements
    own = list(batches_of(samples[rank::size], 4096))
    sums = network.offset.new_zeros(3, kinds, network.num_features)
    for batch in own:
        structures = collate(batch).to(device).structures
        features = potential.descriptor(*structures)
        powers = torch.stack([torch.ones_like(features), features, features.square()])
        sums.index_add_(1, potential._types(structures.numbers), powers)
    counts, first, second = torch.stack(_distributed.gather(sums.cpu())).sum(0)
    mean = first / counts.clamp(min=1)
    spread = (second / counts.clamp(min=1) - mean.square()).clamp(min=0).sqrt()
    network.offset.copy_(mean)
    network.scale.copy_(torch.where(spread > 1e-6 * mean.abs() + 1e-12, spread, 1.0))

    last = list(network.parameters())[-2:]
    last[1].mul_(0.1)
    rows = [torch.zeros(0, kinds + 1, dtype=torch.float64)]
    for batch in own:
        labels = collate(batch).to(device)
        types = nn.functional.one_hot(potential._types(labels.structures.numbers), kinds).double()
        atoms = types.new_zeros(len(batch), kinds).index_add(0, labels.structures.batch, types)
        missing = labels.energy - potential(*labels.structures)["energy"]
        rows.append(
            (torch.column_stack([atoms, missing]) / labels.sizes.unsqueeze(1))[
                labels.has_energy
            ].cpu()
        )
    table = torch.cat(_distributed.gather(torch.cat(rows)))
    last[0].add_((torch.linalg.pinv(table[:, :-1], rtol=1e-10) @ table[:, -1:]).to(device))


def _split(
    data: Iterable[Sample | Atoms], validation: float | Iterable[Sample | Atoms], seed: int
) -> tuple[list[Sample], list[Sample]]:
    samples = StructureDataset(data).samples
    if isinstance(validation, Iterable):
        return samples, StructureDataset(validation).samples
    if not 0 <= _arguments.real("validation", validation) < 1:
        raise ValueError(f"validation must be a fraction below 1, or data; got {validation}")
    held = set(
        np.random.default_rng(seed).permutation(len(samples))[: int(validation * len(samples))]
    )
    return [s for i, s in enumerate(samples) if i not in held], [samples[i] for i in sorted(held)]


def _step(model: nn.Module, objective: _Objective, samples: list[Sample]) -> float:
    """Leaves the gradient of the batch's mean loss in the parameters, however it is shared out."""
    rank, size = _distributed.rank_and_size()
    own = samples[rank::size]
    # A process with no sample still has to take part in the reduction of the gradients.
    total = objective.total(model, own or samples[:1]) * bool(own)
    (total * size / max(objective.rows(samples), 1)).backward()
    return float(total.detach())


def fit_network(
    potential: Potential,
    data: Iterable[Sample | Atoms],
    *,
    validation: float | Iterable[Sample | Atoms] = 0.1,
    weights: Weights | None = None,
    group_weights: Mapping[str, Weights] | None = None,
    epochs: int = 200,
    batch_size: int = 4,
    learning_rate: float = 3e-3,
    standardize: bool = True,
    checkpoint: FilePath | None = None,
    dtype: torch.dtype = torch.float64,
    seed: int = 0,
    progress: bool = False,
) -> list[dict[str, float]]:
    """Trains a potential's parameters in place, on its device, with Adam and a cosine schedule.

    The potential ends with the parameters of its best epoch. Under torchrun the processes share
    each batch, so their number does not change the result.

    Args:
        validation: the fraction of the data to hold back, or other data.
        standardize: sets an `MLP`'s input scaling and mean energy from the data. Switch it off to
            go on training a network that has them.
        checkpoint: a file that is written after each epoch. If it exists, training resumes from it.
        dtype: the precision to compute in; parameters keep theirs.

    Returns:
        For each epoch, the mean squared weighted residual of "training" and "validation" data.
    """
    if not isinstance(potential, Potential):
        raise TypeError(f"potential must be a Potential, got {type(potential).__name__}")
    _arguments.integer("epochs", epochs, 1)
    _arguments.integer("batch_size", batch_size, 1)
    _arguments.real("learning_rate", learning_rate, positive=True)
    training, held = _split(data, validation, _arguments.integer("seed", seed, 0))
    objective = _Objective(
        weights or Weights(), group_weights or {}, potential._known.device, dtype
    )
    check_groups(objective.by_group, {sample.group for sample in training + held})
    rows = objective.rows(training)
    if rows == 0:
        raise ValueError("data has no label with a weight above zero")

    rank, size = _distributed.rank_and_size()
    model: nn.Module = potential
    if size > 1:
        model = nn.parallel.DistributedDataParallel(potential, broadcast_buffers=False)
    optimizer = torch.optim.Adam(
        [p for p in potential.parameters() if p.requires_grad], learning_rate
    )
    settings = [
        epochs,
        batch_size,
        learning_rate,
        seed,
        str(dtype),
        objective.weights,
        objective.by_group,
    ]
    state = TrainingState(
        potential, optimizer, checkpoint, fingerprint(potential, training, held, settings)
    )
    if not state.resume() and standardize and isinstance(potential.model, MLP):
        _standardize(potential, potential.model, training)

    done = len(state.history)
    bar = tqdm(
        range(done, epochs),
        "training",
        epochs,
        initial=done,
        disable=not progress or rank > 0,
        unit=" epochs",
    )
    for epoch in bar:
        optimizer.param_groups[0]["lr"] = learning_rate * (
            0.505 + 0.495 * math.cos(math.pi * epoch / epochs)
        )
        order = np.random.default_rng([seed, epoch]).permutation(len(training))
        total = 0.0
        potential.train()
        for first in range(0, len(order), batch_size):
            optimizer.zero_grad()
            total += _step(
                model, objective, [training[i] for i in order[first : first + batch_size]]
            )
            nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 10.0)
            optimizer.step()
        potential.eval()
        losses = {"training": sum(_distributed.gather(total)) / rows}
        if held:
            losses["validation"] = objective.mean(potential, held)
        if not all(map(math.isfinite, losses.values())):
            raise ArithmeticError(f"training diverged in epoch {epoch + 1}; lower learning_rate")
        state.finish_epoch(losses)
        bar.set_postfix(losses)
    potential.load_state_dict(state.best)
    return state.history
