"""What the automatic fit's methods are given, and what they give back."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch

from ..._common import distributed
from ..._potentials.potential import Potential
from .._assess.survey import Survey
from .._data.splitting import Split, hold_out
from .._training.module_model import ModuleModel
from .._training.objective import Objective
from .._training.state import FinishedSteps
from .budget import Budget
from .recipe import Choices, Recipe

SPLINE_STEP = 0.005  # Angstrom; the tables then stay in the cache


class Job(NamedTuple):
    """One automatic fit.

    Attributes:
        recipe: what the user has asked for.
        split: the data. Its `training` part has no isolated atoms, which count as `free_atoms`.
        survey: that of all the examined data.
        free_atoms: by symbol, the energies at which isolated atoms are held.
        steps: what a resumed fit need not repeat.
    """

    recipe: Recipe
    split: Split
    survey: Survey
    free_atoms: dict[str, float]
    budget: Budget
    device: torch.device
    seed: int
    steps: FinishedSteps
    progress: bool

    def say(self, text: str) -> None:
        if self.progress and distributed.is_first():
            print(text, flush=True)

    def validate(self, potential: Potential) -> dict[str, float]:
        """A potential's loss and errors on the data that is held out."""
        held = self.split.held.samples
        return Objective(ModuleModel(potential, self.device, torch.float64), held).validate(held)

    def thinned(self, most_atoms: int) -> Job:
        """A job for a trial: it trains on a part of large data, shows nothing and keeps nothing."""
        training = self.split.training
        atoms = sum(len(sample.atoms) for sample in training)
        if atoms > most_atoms:  # this keeps every element and every kind of label
            training = hold_out(training, 1 - most_atoms / atoms, self.seed)[0]
        split = self.split._replace(training=training)
        return self._replace(split=split, steps=FinishedSteps.unkept(), progress=False)


class Fitted(NamedTuple):
    """A potential, every choice that made it, and results for its provenance."""

    potential: Potential
    choices: Choices
    record: dict[str, Any]
