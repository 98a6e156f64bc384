"""The terms of a loss. They work on the device alone, so that a step waits for nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._common import distributed
from .._data.residuals import count_rows
from .._data.samples import Sample
from .objective import Objective

_MEMORY_STEPS = 50  # of a running mean


class Step:
    """One evaluation of the loss.

    Attributes:
        index: of the batch, in its epoch.
        generator: this process's own.
        loss: the data's, which an optimizer with a line search asks for.
        total: the sum of the batch's squared weighted residuals.
    """

    loss: Tensor
    total: Tensor

    def __init__(
        self, index: int, generator: np.random.Generator, parameters: Sequence[Tensor]
    ) -> None:
        self.index, self.generator, self.parameters = index, generator, parameters
        self._losses: list[Tensor] = []
        self._gradient: Tensor | None = None

    def add_loss(self, loss: Tensor) -> None:
        """Adds this process's part of a loss. That must come before anything asks for `gradient`."""
        assert self._gradient is None
        self._losses.append(loss)

    @property
    def gradient(self) -> Tensor:
        """That of all terms so far and of all processes, as one vector, which a term may add to."""
        if self._gradient is None:
            self._gradient = distributed.total(self.gradient_of(self._losses))
        return self._gradient

    def gradient_of(self, losses: Sequence[Tensor]) -> Tensor:
        """The gradient of this process's sum of losses, as one vector."""
        if not losses:
            return torch.cat([torch.zeros_like(p).flatten() for p in self.parameters])
        # The terms of a step share the first part of their graph.
        parts = torch.autograd.grad(
            losses, self.parameters, retain_graph=True, materialize_grads=True
        )
        return torch.cat([part.flatten() for part in parts])


def over_processes(loss: Tensor) -> Tensor:
    """The sum of every process's loss, outside autograd."""
    is_alone = distributed.rank_and_size()[1] == 1
    return loss.detach() if is_alone else distributed.total(loss.detach().clone())


class LossTerm:
    """A part of what training minimises. It acts in every `period`-th step."""

    period = 1

    def start_epoch(
        self, batches: Sequence[Sequence[Sample]], generator: np.random.Generator
    ) -> None:
        """Tells the term the batches of the steps in which it will act, so that it can prepare."""

    def add_to(self, step: Step) -> None:
        """Adds a loss to the step, or adds to its gradient."""
        raise NotImplementedError

    def state(self) -> dict[str, Tensor | float]:
        """What a resumed run needs. The term forgets the rest, so that both runs go on alike."""
        return {}

    def restore(self, state: Mapping[str, float]) -> None:
        """The inverse of `state`."""


class ScaledTerm(LossTerm):
    """A term that measures itself against the running mean of some size."""

    _mean: Tensor | float = 0.0
    _count = 0.0

    def running_mean(self, value: Tensor) -> Tensor:
        """Takes one more value. The result is positive."""
        self._count += 1
        mean = self._mean if isinstance(self._mean, Tensor) else torch.full_like(value, self._mean)
        self._mean = mean.lerp(value, 1 / min(self._count, _MEMORY_STEPS))
        return self._mean.clamp(min=1e-30)

    def state(self) -> dict[str, Tensor | float]:
        return {"mean": self._mean, "count": self._count}

    def restore(self, state: Mapping[str, float]) -> None:
        self._mean, self._count = state["mean"], state["count"]


class DataLoss(LossTerm):
    """The mean squared weighted residual of the batch. The processes share its structures."""

    def __init__(self, objective: Objective, dtype: torch.dtype) -> None:
        self._objective, self._dtype = objective, dtype

    def start_epoch(
        self, batches: Sequence[Sequence[Sample]], generator: np.random.Generator
    ) -> None:
        self._batches, self._shares = batches, list(map(distributed.share_of, batches))
        self._loaded = self._objective.load(filter(None, self._shares))
        self._index, self._batch = -1, None

    def add_to(self, step: Step) -> None:
        if step.index != self._index:  # a line search asks for one batch several times
            self._index = step.index
            self._batch = next(self._loaded) if self._shares[step.index] else None
        if self._batch is None:
            own = step.parameters[0].new_zeros((), dtype=self._dtype)
        else:
            own = self._objective.total(self._batch, step)
        step.total = over_processes(own)
        factor = self._factor(step)
        step.loss = step.total * factor
        if self._batch is not None:
            step.add_loss(own * factor)

    def _factor(self, step: Step) -> Tensor:
        return torch.full_like(step.total, 1 / sum(count_rows(self._batches[step.index])))


class LogDataLoss(DataLoss, ScaledTerm):
    """The logarithm of the data's loss. Beside it, a prior weighs the same against data of any noise."""

    def _factor(self, step: Step) -> Tensor:
        return self.running_mean(step.total).reciprocal_()


class Penalty(LossTerm):
    """The sum of strengths times squared parameters. Some parameters have strengths, of their shape."""

    def __init__(self, strengths: Mapping[Tensor, Tensor]) -> None:
        self._strengths = strengths
        self._slopes: Tensor | None = None

    @torch.no_grad()
    def add_to(self, step: Step) -> None:
        if self._slopes is None:
            parts = (self._strengths.get(p, p.new_zeros(())).expand_as(p) for p in step.parameters)
            self._slopes = 2 * torch.cat([part.flatten() for part in parts])
        step.gradient.addcmul_(self._slopes, torch.cat([p.flatten() for p in step.parameters]))
