"""The terms of a loss. Each adds its gradient to a step, summed over all processes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._common import distributed
from .._data.samples import Sample
from .objective import Objective, count_rows

_MEMORY_STEPS = 50  # of a running mean


@dataclass
class Step:
    """One evaluation of the loss.

    Attributes:
        batch: the same in every process.
        generator: this process's own.
        gradient: that of the terms so far, over all parameters in one vector.
        loss: the data's, which an optimizer with a line search asks for.
        epoch_share: what this batch adds to the mean loss of its epoch.
    """

    batch: Sequence[Sample]
    generator: np.random.Generator
    parameters: Sequence[Tensor]
    gradient: Tensor
    loss: float = 0.0
    epoch_share: float = 0.0

    def gradient_of(self, loss: Tensor) -> Tensor:
        """The gradient of this process's `loss`, as one vector."""
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts]).to(self.gradient.dtype)

    def summed(self, loss: Tensor | None) -> tuple[float, Tensor]:
        """A loss and its gradient, summed over the processes. One with nothing to add gives None."""
        if loss is None:
            both = self.gradient.new_zeros(len(self.gradient) + 1)
        else:
            both = torch.cat(
                [self.gradient_of(loss), loss.detach().view(1).to(self.gradient.dtype)]
            )
        distributed.total(both)
        return float(both[-1]), both[:-1]


class LossTerm:
    """A part of what training minimises. It acts in every `period`-th step."""

    period = 1

    def add_to(self, step: Step) -> None:
        """Adds to `step.gradient`."""
        raise NotImplementedError

    def state(self) -> dict[str, float]:
        """What a resumed run needs. The term forgets the rest, so that both runs go on alike."""
        return {}

    def restore(self, state: Mapping[str, float]) -> None:
        """The inverse of `state`."""


class ScaledTerm(LossTerm):
    """A term that measures itself against the running mean of some size."""

    _mean, _count = 0.0, 0.0

    def running_mean(self, value: float) -> float:
        """Takes one more value. The result is positive."""
        self._count += 1
        self._mean += (value - self._mean) / min(self._count, _MEMORY_STEPS)
        return max(self._mean, 1e-30)

    def state(self) -> dict[str, float]:
        return {"mean": self._mean, "count": self._count}

    def restore(self, state: Mapping[str, float]) -> None:
        self._mean, self._count = state["mean"], state["count"]


class DataLoss(LossTerm):
    """The mean squared weighted residual of the batch."""

    def __init__(self, objective: Objective, samples: Sequence[Sample]) -> None:
        self._objective = objective
        self.rows = sum(count_rows(samples))

    def _total(self, step: Step) -> tuple[float, Tensor]:
        share = distributed.share_of(step.batch)
        total, gradient = step.summed(self._objective.total(share) if share else None)
        step.epoch_share = total / self.rows
        return total, gradient

    def add_to(self, step: Step) -> None:
        total, gradient = self._total(step)
        rows = sum(count_rows(step.batch))
        step.loss = total / rows
        step.gradient += gradient / rows


class LogDataLoss(DataLoss, ScaledTerm):
    """The logarithm of the data's loss. Beside it, a prior weighs the same against data of any noise."""

    def add_to(self, step: Step) -> None:
        step.loss, gradient = self._total(step)
        step.gradient += gradient / self.running_mean(step.loss)


class Penalty(LossTerm):
    """A function of the parameters alone, which every process computes for itself."""

    def __init__(self, function: Callable[[], Tensor], weight: float) -> None:
        self._function, self._weight = function, weight

    def add_to(self, step: Step) -> None:
        step.gradient += step.gradient_of(self._weight * self._function())
