"""The course of an automatic fit: a first guess, trials, the fit itself, and the verdict of its MD."""

from __future__ import annotations

import dataclasses
import warnings

from ..._common import arguments
from ..._potentials.potential import Potential
from .._data.splitting import Split
from .job import Fitted, Job
from .learned import finish_learned, train_learned
from .learner import trained_parameters
from .linear import best_small_linear, continue_linear, fit_new_linear
from .md_trial import cost_in_md
from .recipe import Choices, Form, Recipe, choose_form, choose_training, epoch_seconds, substitutes
from .trials import choose_by_trials

_MD_SHARE = 0.15  # of the training's time, the most for a round of MD
_MD_FOR_ATOM = 2e-3  # seconds of MD for each atom of the data, beside a linear fit
_LEAST_MD = 2.0  # seconds, so that even small data is tested
_USUAL_NEURONS = 16  # for the time that a potential of any model takes to train
# With any of these the user has asked for a network, so a better linear fit is only pointed out.
_ASKS_FOR_NETWORK = {
    "method",
    "nmax",
    "lmax",
    "max_degree",
    "neurons",
    "layers",
    "pair_cutoff",
    "epochs",
}


def _first_form(job: Job, method: str, recipe: Recipe) -> Form:
    return choose_form(job.split.examined.samples, job.survey, job.budget.size, method, recipe)


def _first_guess(job: Job, method: str, start: Potential | None) -> Choices:
    budget, recipe = job.budget, job.recipe
    form = _first_form(job, method, recipe) if start is None else None
    training, md_seconds = None, max(_MD_FOR_ATOM * budget.atoms, _LEAST_MD)
    if method == "learned":
        swaps = substitutes(job.split.training.samples, recipe)
        if start is None:
            assert form is not None
            seconds, layers = epoch_seconds(form, budget, swaps), form.layers
        else:
            cost, features = 2 * cost_in_md(start, job), start.descriptor.num_features  # float64
            layers = 1 + start.descriptor.hops()
            seconds = budget.epoch_seconds(cost, features, _USUAL_NEURONS, layers, swaps)
        epochs = budget.epochs(seconds, layers)
        training = choose_training(budget, epochs, swaps, start is not None, recipe)
        md_seconds = _MD_SHARE * training.epochs * seconds
    md_seconds = recipe.given().get("md_seconds", round(min(md_seconds, budget.size.md), 1))
    if arguments.real("md_seconds", md_seconds) < 0:
        raise ValueError(f"md_seconds must not be negative, got {md_seconds}")
    return Choices(method, job.split.examined.examiner.weights, form, training, md_seconds)


def _linear_instead(job: Job, choices: Choices, form: Form) -> Fitted:
    """The small linear fit, on all the data."""
    examined = job.split.examined
    split = Split(examined, examined, examined.part([]))
    whole = job._replace(recipe=Recipe(cutoff=form.cutoff), split=split)
    linear = dataclasses.replace(choices, method="linear", form=form, training=None)
    return fit_new_linear(whole, linear)


def _fit_learned(job: Job, choices: Choices) -> Fitted:
    choices, trials = choose_by_trials(job, choices)
    wants_network = bool(job.recipe.given(*_ASKS_FOR_NETWORK))
    job.say(f"choices: --auto {choices.flags()}")
    learner, history = train_learned(job, choices, None)
    if not job.split.held or (not trials and wants_network):
        return finish_learned(job, choices, learner, history)
    assert choices.form is not None
    settled = Recipe(cutoff=choices.form.cutoff, core=choices.form.core)
    form, loss = best_small_linear(job, _first_form(job, "linear", settled))
    needed = min(epoch["validation"] for epoch in history)
    wins = loss < needed and not wants_network
    trials.append({"change": "a small linear fit", "loss": loss, "needed": needed, "is_kept": wins})
    if wins:
        fitted = _linear_instead(job, choices, form)
        job.say(f"a small linear fit validates better; choices: --auto {fitted.choices.flags()}")
    else:
        if loss < needed:
            warnings.warn(
                f"a small linear fit validates better than this network, with a loss of {loss:.3g} "
                f"against {needed:.3g}; train longer, or use the method 'linear'",
                stacklevel=2,
            )
        fitted = finish_learned(job, choices, learner, history)
    return fitted._replace(record=fitted.record | {"trials": trials})


def carry_out(job: Job, method: str, start: Potential | None) -> Fitted:
    """Fits by this method. `start` is changed."""
    choices = _first_guess(job, method, start)
    if method == "linear":
        fitted = (
            fit_new_linear(job, choices) if start is None else continue_linear(job, choices, start)
        )
        job.say(f"choices: --auto {fitted.choices.flags()}")
    elif start is None:
        fitted = _fit_learned(job, choices)
    elif trained_parameters(start):
        job.say(f"choices: --auto {choices.flags()}")
        fitted = finish_learned(job, choices, *train_learned(job, choices, start))
    else:
        raise ValueError(
            "start_from has no parameter to train; read a .yace with ts.load(path, trainable=True)"
        )
    runs = fitted.record["md"][-1]
    if failed := [run for run in runs if run["failure"]]:
        first = min(failed, key=lambda run: (run["kelvin"], run["picoseconds"]))
        warnings.warn(
            f"the potential still collapses in {len(failed)} of {len(runs)} runs of hot MD. In "
            f"{first['formula']} at {first['kelvin']:g} K, {first['failure']} after "
            f"{first['picoseconds']:.2g} ps. It may hold at lower temperatures. Watch the grade, "
            "and add hot and compressed structures to the data",
            stacklevel=2,
        )
    return fitted
