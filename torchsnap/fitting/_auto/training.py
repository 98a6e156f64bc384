"""The loop of `fit_auto`: data, priors and probes, over any number of processes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..._common import distributed
from ..._common.paths import FilePath
from ..._potentials.potential import Potential
from .._data import Sample, batches_of
from .._objective import Objective
from .._training_state import TrainingState
from .optimizer import RotatedAdam
from .probes import Probe, Probes
from .recipe import BATCH_ATOMS, Recipe
from .substitution import Substitutions

_ROUNDS = 25  # the state is written after each
_STEPS_PER_PROBE = 5
_STEPS_PER_SUBSTITUTION = 2
_SUBSTITUTION_WEIGHT = 0.5  # of the logarithm of that loss, beside the data's
_WARM_UP_STEPS = 50
_DECAY = 0.7  # the last share of training, over which the learning rate falls to zero
_SLIGHT_VIOLATION = 0.05  # eV per atom; a larger one counts only logarithmically


class Trainer:
    """Minimises the logarithm of the data's loss, plus `prior()` for each of its rows.

    With the logarithm, a prior of given strength weighs the same against data of any noise.
    """

    def __init__(
        self,
        potential: Potential,
        objective: Objective,
        samples: Sequence[Sample],
        recipe: Recipe,
        prior: Callable[[], Tensor] | None,
        probes: Probes,
    ) -> None:
        self._potential, self._objective, self._samples = potential, objective, samples
        self._recipe, self._prior, self._probes = recipe, prior, probes
        self._parameters = [p for p in potential.parameters() if p.requires_grad]
        self._optimizer = RotatedAdam(self._parameters, recipe.learning_rate)
        self._rows = objective.rows(samples)
        if self._rows == 0:
            raise ValueError("data has no label with a weight above zero")
        self._atoms = sum(len(sample.atoms) for sample in samples)
        self._batch_atoms = min(BATCH_ATOMS, math.ceil(self._atoms / 8))
        # Running means of the loss of a row and of the length of its gradient, and the steps taken.
        self._running = {"training": 0.0, "substitution": 0.0, "gradient": 0.0, "steps": 0.0}
        self._substitutions = Substitutions(samples)
        self._violated: list[Probe] = []

    def _gradient(self, loss: Tensor) -> Tensor:
        parts = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    def _follow(self, name: str, value: float) -> float:
        share = max(0.02, 1 / (self._running["steps"] + 1))
        self._running[name] += share * (value - self._running[name])
        return max(self._running[name], 1e-30)

    def _data_gradient(self, batch: list[Sample]) -> Tensor:
        rank, size = distributed.rank_and_size()
        share = batch[rank::size]
        total = self._objective.total(self._potential, share or batch[:1]) * (1 if share else 0)
        summed = distributed.total(torch.cat([self._gradient(total), total.detach().view(1)]))
        summed /= self._rows * self._batch_atoms / self._atoms
        if not math.isfinite(loss := float(summed[-1])):
            raise ArithmeticError("training diverged; lower the learning rate")
        return summed[:-1] / self._follow("training", loss)

    def _probe_gradient(self, generator: np.random.Generator, longest: float) -> Tensor:
        """Probes far from the data have huge features, so their gradient is cut to `longest`."""
        probes = self._violated + self._probes.draw(generator)
        violations = self._probes.violations(self._potential, probes, self._objective.dtype)
        self._violated = [probes[index] for index in violations.nonzero().flatten().tolist()[-8:]]
        gradient = torch.zeros(
            sum(p.numel() for p in self._parameters), dtype=torch.float64, device=violations.device
        )
        if self._violated:
            penalty = (violations / _SLIGHT_VIOLATION).square().log1p().sum()
            gradient = self._gradient(penalty).nan_to_num(0, 0, 0)
            gradient *= (longest / gradient.norm().clamp(min=1e-30)).clamp(max=1)
        # On a GPU the processes would otherwise drift apart by rounding.
        return distributed.total(gradient) / distributed.rank_and_size()[1]

    def _substitution_gradient(self, generator: np.random.Generator) -> Tensor:
        loss = self._substitutions.loss(self._potential, generator, self._objective.dtype)
        summed = distributed.total(torch.cat([self._gradient(loss), loss.detach().view(1)]))
        weight = _SUBSTITUTION_WEIGHT * _STEPS_PER_SUBSTITUTION
        return summed[:-1] * (weight / self._follow("substitution", float(summed[-1])))

    def _step(self, batch: list[Sample], generator: np.random.Generator, done: float) -> None:
        steps = self._running["steps"]
        gradient = self._data_gradient(batch)
        usual = self._follow("gradient", float(gradient.norm()))
        if steps % _STEPS_PER_PROBE == 0:
            gradient += self._probe_gradient(generator, usual)
        if self._substitutions and steps % _STEPS_PER_SUBSTITUTION == 0:
            gradient += self._substitution_gradient(generator)
        if self._prior is not None:
            gradient += self._gradient(self._prior() / self._rows)
        for parameter, part in zip(
            self._parameters, gradient.split([p.numel() for p in self._parameters]), strict=True
        ):
            parameter.grad = part.view_as(parameter).to(parameter.dtype)
        factor = min(1, (steps + 1) / _WARM_UP_STEPS) * min(1, (1 - done) / _DECAY)
        self._optimizer.param_groups[0]["lr"] = self._recipe.learning_rate * factor
        self._optimizer.step()
        self._running["steps"] += 1

    def run(self, seed: int, checkpoint: FilePath | None, digest: str, progress: bool) -> None:
        """Trains the potential in place."""
        epochs = self._recipe.epochs
        state = TrainingState(self._potential, self._optimizer, checkpoint, digest)
        if state.resume():
            self._running = dict(state.history[-1])
        rounds = np.array_split(np.arange(epochs), min(_ROUNDS, epochs))
        finished = len(state.history)
        is_shown = progress and distributed.rank_and_size()[0] == 0
        with tqdm(
            None,
            "training",
            epochs,
            initial=sum(map(len, rounds[:finished])),
            disable=not is_shown,
            unit=" epochs",
        ) as bar:
            for of_round in rounds[finished:]:
                self._violated = []
                for epoch in of_round.tolist():
                    generator = np.random.default_rng([seed, epoch])
                    shuffled = (
                        self._samples[index] for index in generator.permutation(len(self._samples))
                    )
                    batches = list(batches_of(shuffled, self._batch_atoms))
                    for index, batch in enumerate(batches):
                        self._step(batch, generator, (epoch + index / len(batches)) / epochs)
                    bar.set_postfix(loss=self._running["training"], refresh=False)
                    bar.update()
                state.finish_epoch(dict(self._running))
        self._optimizer.zero_grad()
