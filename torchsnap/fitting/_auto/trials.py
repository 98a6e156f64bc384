"""Choices of the method "learned" that short fits settle, on held-out data."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

from ..._common import distributed
from .._data.splitting import hold_out
from .._training.state import read_notes
from .job import Job
from .learned import fit_new_learned
from .recipe import Recipe

# A smaller gain in the loss, which is 7% in the errors, is not worth the further neighbours.
CUTOFF_MARGIN = 0.15
_TRIAL_SHARE = 0.08  # of the steps of the whole training
_FEWEST_STEPS = 200  # of a trial; a shorter one shows only which model starts faster
_TRIAL_ATOMS = 20_000  # larger data is thinned, so that a trial has several epochs


def _trial_job(job: Job) -> Job:
    training = job.split.training
    atoms = sum(len(sample.atoms) for sample in training)
    if atoms > _TRIAL_ATOMS:  # this keeps every element and every kind of label
        training = hold_out(training, 1 - _TRIAL_ATOMS / atoms, job.seed)[0]
    return job._replace(
        split=job.split._replace(training=training), checkpoint=None, progress=False
    )


def _with_cutoff(recipe: Recipe, cutoff: float) -> Recipe:
    assert recipe.form is not None
    return dataclasses.replace(recipe, form=dataclasses.replace(recipe.form, cutoff=cutoff))


def _try_cutoffs(job: Job, recipe: Recipe, cutoffs: Sequence[float]) -> list[dict[str, Any]]:
    """The validation loss of each; none if the training is too short for trials."""
    settings = recipe.training
    assert settings is not None
    visits = (
        _TRIAL_SHARE * settings.epochs * sum(len(sample.atoms) for sample in job.split.training)
    )
    if visits / settings.batch_atoms < _FEWEST_STEPS:
        return []
    job_of_trial = _trial_job(job)
    epochs = math.ceil(visits / sum(len(sample.atoms) for sample in job_of_trial.split.training))
    short = dataclasses.replace(recipe, training=dataclasses.replace(settings, epochs=epochs))
    losses = []
    for cutoff in cutoffs:
        with warnings.catch_warnings(action="ignore"):  # the real fit will warn
            record = fit_new_learned(job_of_trial, _with_cutoff(short, cutoff)).record
        losses.append(min(epoch["validation"] for epoch in record["learning_curve"]))
        if job.progress and distributed.is_first():
            print(f"trial of cutoff {cutoff:g}: validation loss {losses[-1]:.3g}", flush=True)
    chosen = next(k for k, loss in enumerate(losses) if loss <= (1 + CUTOFF_MARGIN) * min(losses))
    return [
        {"cutoff": cutoff, "loss": loss, "is_chosen": index == chosen}
        for index, (cutoff, loss) in enumerate(zip(cutoffs, losses, strict=True))
    ]


def choose_cutoff(
    job: Job, recipe: Recipe, cutoffs: Sequence[float]
) -> tuple[Recipe, list[dict[str, Any]]]:
    """The recipe with the shortest of these cutoffs that validates about as well as any, and the trials."""
    if len(cutoffs) < 2 or not job.split.held:
        return recipe, []
    # A resumed fit keeps its choice, which other rounding errors might change.
    trials = read_notes(job.checkpoint).get("trials") or _try_cutoffs(job, recipe, cutoffs)
    chosen = [trial["cutoff"] for trial in trials if trial["is_chosen"]]
    return _with_cutoff(recipe, chosen[0]) if chosen else recipe, trials
