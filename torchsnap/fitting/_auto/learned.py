"""The stages of the method "learned": training with validation, and then on all data, between runs of MD."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence

from ..._potentials.pair import PairTerm
from ..._potentials.potential import Potential
from .._data.samples import Sample
from .._priors.physics import PROBES
from .._provenance import training_record
from .._training.state import best_epoch
from .job import Fitted, Job
from .learner import History, Learner
from .md_trial import MOST_ROUNDS, try_in_md
from .pair_fit import fit_pair_term
from .recipe import Choices, Training

_BEFORE_PAIRS = 0.1  # of the epochs; the two-body term is fitted to what is then left
_LAST_EPOCHS = 0.12  # of the main training's, for the last stage on all the data
_LAST_RATE = 0.25  # of the main training's learning rate, so that this stage only refines
_LAST_ENERGY = 3.0  # the factor on the energies' weight, which a low learning rate can bear
_INSISTENCE = 3.0  # the factor on the weight of MD's frames in each further round
_MOST_DAMAGE = 1.3  # the factor on the data's loss past which a round is given up


def _part_of(settings: Training, epochs: float, rate: float = 1.0) -> Training:
    learning_rate = rate * settings.learning_rate
    return dataclasses.replace(settings, epochs=math.ceil(epochs), learning_rate=learning_rate)


def _with_heavier_energies(samples: Sequence[Sample]) -> list[Sample]:
    copies = list(map(copy.copy, samples))
    for sample in copies:
        assert sample.weights is not None
        energy = _LAST_ENERGY * sample.weights.energy
        sample.weights = dataclasses.replace(sample.weights, energy=energy)
    return copies


def _add_pair_term(learner: Learner, job: Job, settings: Training, cutoff: float) -> None:
    first = _part_of(settings, _BEFORE_PAIRS * settings.epochs)
    learner.train("before the two-body term", first, job.split.training.samples)
    found = job.steps.result(
        "two-body term", lambda: fit_pair_term(learner.finished(), cutoff, job)[0].settings()
    )
    learner.set_pair_term(PairTerm(job.survey.elements, **found))


def train_learned(job: Job, choices: Choices, start: Potential | None) -> tuple[Learner, History]:
    """Trains a new potential of the chosen form, or else goes on from `start`, which it changes."""
    settings, form, (_, training, held) = choices.training, choices.form, job.split
    first = form or start
    assert settings is not None and first is not None
    learner = Learner(job, first)
    if form is not None and form.pair_cutoff:
        _add_pair_term(learner, job, settings, form.pair_cutoff)
    return learner, learner.train("training", settings, training.samples, held.samples)


def finish_learned(job: Job, choices: Choices, learner: Learner, history: History) -> Fitted:
    """Trains on all the data and on what MD finds, until MD finds no collapse or the rounds are up."""
    assert choices.training is not None
    best = best_epoch(history) if job.split.held else len(history) - 1
    last = _part_of(choices.training, _LAST_EPOCHS * (best + 1), _LAST_RATE)
    samples, potential = _with_heavier_energies(job.split.examined.samples), learner.finished()
    rounds, probes, losses = [], list[Sample](), list[float]()
    for number in range(1, MOST_ROUNDS + 1):
        found = try_in_md(potential, job, choices.md_seconds, number)
        rounds.append(found.record)
        if number == MOST_ROUNDS or (number > 1 and not found.has_collapsed):
            break
        probes += found.probes
        weight = PROBES.md_weight * _INSISTENCE ** (number - 1)
        stage = f"on all data, round {number}"
        losses.append(learner.train(stage, last, samples, (), probes, weight)[-1]["training"])
        if losses[-1] > _MOST_DAMAGE * losses[0]:
            job.say("closing these holes would spoil the fit, so the round before stands")
            break
        potential = learner.finished()
    record = training_record(history, best, job.split)
    record |= {"last_stage": {"epochs": last.epochs, "rounds": len(rounds) - 1}, "md": rounds}
    return Fitted(potential, choices, record)
