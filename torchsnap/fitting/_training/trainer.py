"""The one training loop, over any number of processes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..._common import distributed
from ..._common.structures import cast
from .._assess.metrics import DISPLAY_UNITS
from .._data.residuals import count_rows
from .rotated_adam import Optimizer
from .schedules import Batches, Progress, Schedule
from .state import TrainerFile, TrainingState, best_epoch
from .terms import LossTerm, Step


def _shown(losses: Mapping[str, float]) -> str:
    errors = [
        f"{losses[key] / size:.3g} {unit}"
        for label, (unit, size) in DISPLAY_UNITS.items()
        if (key := f"validation_{label}") in losses
    ]
    return f"validation {', '.join(errors)}" if errors else f"loss {losses['training']:.3g}"


@dataclass
class Trainer:
    """Minimises a sum of loss terms, and leaves the model with the parameters of its best epoch.

    Attributes:
        terms: the first is the data's.
        validate: gives the losses on held-out data after each epoch, if there is any.
        longest_gradient: a longer one is shortened to this.
        epochs_per_save: how often the state is written.
        keeps_last: takes the last epoch for the best.
        title: that of the progress bar.
    """

    model: nn.Module
    batches: Batches
    optimizer: Optimizer
    schedule: Schedule
    terms: Sequence[LossTerm]
    validate: Callable[[], dict[str, float]] | None
    longest_gradient: float | None = None
    epochs_per_save: int = 1
    keeps_last: bool = False
    title: str = "training"

    def __post_init__(self) -> None:
        groups = self.optimizer.param_groups
        self._parameters = [p for group in groups for p in group["params"] if p.requires_grad]
        self._learning_rates = [group["lr"] for group in groups]
        self._sizes = [parameter.numel() for parameter in self._parameters]

    def run(
        self, epochs: int, seed: int, file: TrainerFile, progress: bool
    ) -> list[dict[str, float]]:
        """Trains from the state in `file`, if there is one. Returns each epoch's losses."""
        state = TrainingState(self.model, self.optimizer, self.terms)
        state.resume(file)
        bar = tqdm(
            range(len(state.history), epochs),
            self.title,
            epochs,
            initial=len(state.history),
            disable=not (progress and distributed.is_first()),
            unit=" epochs",
        )
        for epoch in bar:
            losses = {"training": self._train_epoch(state, seed, epoch, epochs)}
            losses |= self.validate() if self.validate else {}
            _require_finite(sum(losses.values()), epoch)
            state.history.append(losses)
            if self.keeps_last or best_epoch(state.history) == epoch:
                state.keep_as_best()
            if (epoch + 1) % self.epochs_per_save == 0 or epoch + 1 == epochs:
                state.save(file)
            bar.set_postfix_str(_shown(losses), refresh=False)
        self.optimizer.zero_grad()
        self.model.load_state_dict(state.best)
        self.model.eval()
        return state.history

    def _train_epoch(self, state: TrainingState, seed: int, epoch: int, epochs: int) -> float:
        batches = self.batches(np.random.default_rng([seed, epoch]))
        generator = np.random.default_rng([seed, epoch, 1 + distributed.rank_and_size()[0]])
        self.model.train()
        for term in self.terms:
            term.start_epoch(batches[-state.steps % term.period :: term.period], generator)
        totals: list[Tensor] = []
        for index in range(len(batches)):
            factor = self.schedule(Progress(state.steps, epoch, index / len(batches), epochs))
            for group, rate in zip(self.optimizer.param_groups, self._learning_rates, strict=True):
                group["lr"] = rate * factor
            self.optimizer.step(
                functools.partial(self._evaluate, index, generator, state.steps, totals)
            )
            state.steps += 1
        mean_loss = float(torch.stack(totals).sum()) / sum(
            sum(count_rows(batch)) for batch in batches
        )
        _require_finite(mean_loss, epoch)
        return mean_loss

    def _evaluate(
        self, index: int, generator: np.random.Generator, steps: int, totals: list[Tensor]
    ) -> Any:
        """Leaves the gradient in the parameters, and returns the batch's loss."""
        step = Step(index, generator, self._parameters)
        for term in self.terms:
            if steps % term.period == 0:
                term.add_to(step)
        for parameter, part in zip(self._parameters, step.gradient.split(self._sizes), strict=True):
            parameter.grad = cast(part.view_as(parameter), parameter.dtype)
        if self.longest_gradient is not None:
            nn.utils.clip_grad_norm_(self._parameters, self.longest_gradient)
        # An optimizer with a line search evaluates several times, first where the step starts.
        if len(totals) == index:
            totals.append(step.total)
        return step.loss


def _require_finite(loss: float, epoch: int) -> None:
    if not math.isfinite(loss):
        raise ArithmeticError(f"training diverged in epoch {epoch + 1}; lower the learning rate")
