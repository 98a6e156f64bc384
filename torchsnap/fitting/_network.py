"""Training by gradient descent on energies, forces and stress."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from ase import Atoms
from torch import nn
from tqdm import tqdm

from .._common import arguments, distributed
from .._common.paths import FilePath
from .._descriptors.module import device_of
from .._potentials.models.finnis_sinclair import FinnisSinclair
from .._potentials.models.network import MLP
from .._potentials.potential import Potential, require_potential
from ._active_set import attach_grade
from ._data import (
    Sample,
    Weights,
    check_groups,
    read_weights,
)
from ._network_init import standardize_network
from ._objective import Objective, split_validation
from ._training_state import TrainingState, fingerprint


def _step(model: nn.Module, objective: Objective, samples: list[Sample]) -> float:
    """Leaves the gradient of the batch's mean loss in the parameters, however it is shared out."""
    rank, size = distributed.rank_and_size()
    share = samples[rank::size]
    # A process with no sample still has to take part in the reduction of the gradients.
    total = objective.total(model, share) if share else 0 * objective.total(model, samples[:1])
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
        potential: a `Potential` with any model. All its parameters that require a gradient learn.
        data: `Sample`s, or `ase.Atoms` with labels.
        validation: the fraction of the data to hold back, or other data.
        weights: those of energy, forces and stress; by default `Weights()`.
        group_weights: replaces `weights` for the groups that it names.
        epochs: the number of passes over the data.
        batch_size: the number of structures in a step.
        learning_rate: Adam's at the start. It falls to a hundredth of that.
        standardize: sets the input scaling and mean energy of an `MLP` or a new `FinnisSinclair`
            from the data. Switch it off to go on training a network that has them.
        checkpoint: a file that is written after each epoch. If it exists, training resumes from it.
        dtype: the precision to compute in; parameters keep theirs.
        seed: decides which data is held back, and the order of the rest.
        progress: whether to show a progress bar.

    Returns:
        For each epoch, the mean squared weighted residual of "training" and "validation" data.
    """
    require_potential(potential)
    trained = [parameter for parameter in potential.parameters() if parameter.requires_grad]
    if not trained:
        raise ValueError(
            "potential has no parameter to train; read a .yace with ts.load(path, trainable=True)"
        )
    arguments.integer("epochs", epochs, 1)
    arguments.integer("batch_size", batch_size, 1)
    arguments.real("learning_rate", learning_rate, positive=True)
    training, held = split_validation(data, validation, arguments.integer("seed", seed, 0))
    objective = Objective(*read_weights(weights, group_weights), device_of(potential), dtype)
    check_groups(objective.by_group, {sample.group for sample in training + held})
    rows = objective.rows(training)
    if rows == 0:
        raise ValueError("data has no label with a weight above zero")

    potential.set_grade(None)
    rank, size = distributed.rank_and_size()
    model: nn.Module = potential
    if size > 1:
        model = nn.parallel.DistributedDataParallel(potential, broadcast_buffers=False)
    optimizer = torch.optim.Adam(trained, learning_rate)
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
    if not state.resume() and standardize and isinstance(potential.model, MLP | FinnisSinclair):
        standardize_network(potential, potential.model, training)

    done = len(state.history)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs, learning_rate / 100)
    # torch warns of a schedule that steps before its optimizer, as a resumed one must.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for _ in range(done):
            schedule.step()
    bar = tqdm(
        range(done, epochs),
        "training",
        epochs,
        initial=done,
        disable=not progress or rank > 0,
        unit=" epochs",
    )
    for epoch in bar:
        order = np.random.default_rng([seed, epoch]).permutation(len(training))
        total = 0.0
        potential.train()
        for first in range(0, len(order), batch_size):
            optimizer.zero_grad()
            batch = [training[i] for i in order[first : first + batch_size]]
            total += _step(model, objective, batch)
            nn.utils.clip_grad_norm_(trained, 10.0)
            optimizer.step()
        schedule.step()
        potential.eval()
        losses = {"training": sum(distributed.gather(total)) / rows}
        if held:
            losses["validation"] = objective.mean(potential, held)
        if not all(map(math.isfinite, losses.values())):
            raise ArithmeticError(f"training diverged in epoch {epoch + 1}; lower learning_rate")
        state.finish_epoch(losses)
        bar.set_postfix(losses)
    potential.load_state_dict(state.best)
    attach_grade(potential, training + held)
    return state.history
