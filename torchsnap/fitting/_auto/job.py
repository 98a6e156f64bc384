"""What the automatic fit's methods are given, and what they give back."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch

from ..._common.paths import FilePath
from ..._potentials.potential import Potential
from .._assess.survey import Survey
from .._data.splitting import Split
from .recipe import Recipe

SPLINE_STEP = 0.005  # Angstrom; the tables then stay in the cache


class Job(NamedTuple):
    """One automatic fit.

    Attributes:
        split: the data. Its `training` part has no isolated atoms, which count as `free_atoms`.
        survey: that of all the examined data.
        free_atoms: by symbol, the energies at which isolated atoms are held.
        notes: plain data on what was settled before training, for its state and its provenance.
    """

    split: Split
    survey: Survey
    free_atoms: dict[str, float]
    device: torch.device
    seed: int
    checkpoint: FilePath | None
    progress: bool
    notes: dict[str, Any]

    def settings(self, recipe: Recipe) -> list[Any]:
        """What a resumed run must have in common with the first, beside its data."""
        return [recipe, self.split.examined.examiner.by_group, self.seed, self.free_atoms]


class Fitted(NamedTuple):
    """A potential, the recipe with every choice settled, and results for its provenance."""

    potential: Potential
    recipe: Recipe
    record: dict[str, Any]
