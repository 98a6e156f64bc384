"""Settles the choices of the method "learned" by short fits, which are judged on held-out data.

One setting is changed at a time, and the change is kept if it wins.
"""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from .._data.geometry import bulk_axes
from .budget import BASES, LONGEST_RANGE, TWO_LAYERS, Basis
from .job import Job
from .learner import Learner
from .pair_fit import MOST_PAIR_ELEMENTS, fit_pair_term
from .recipe import Choices, Form, Training, cost_of, epoch_seconds

MARGIN = 0.06  # of the loss; two seeds differ by about this
# The loss falls about as this power of the epochs, of which a costly model gets fewer.
_BY_EPOCHS = 0.3
_BY_COST = 0.1  # the loss must fall by this power of the cost in MD, for that to be worth paying
# A second layer's lead grows with training, which makes up for part of its fewer epochs. It need
# not pay for its cost, since only the size that asks for the best accuracy tries it.
_SECOND_LAYER_BY_EPOCHS = 0.15
# Held-out data is like the rest, so it cannot show what the substitution prior is for. That is
# dropped only if it raises the loss by more than this factor.
SUBSTITUTION_ALLOWANCE = 1.5
_MOST_OF_TRAINING = 0.4  # a trial has at most this share of the main training's epochs
_FEWEST_STEPS = 200  # of a trial; a shorter one shows only which model starts faster
_TRIAL_ATOMS = 20_000  # larger data is thinned, so that a trial has several epochs
_SHORTEST_CUTOFF = 3.0  # Angstrom; few materials have their first neighbours within less
_LONGEST_CUTOFF = 8.0  # Angstrom, which holds the long-range order of lead telluride and its like
_FIRST_SHELL = 1.3  # times the distance of nearest neighbours; a cutoff holds at least those
_CUTOFF_STEP = 1.15  # the least ratio of two cutoffs that is worth a trial
_PAIR_REACH = 1.25  # the same for the two-body term's range over the cutoff
_RATE_STEP = 2.0  # the ratio of two learning rates that are tried
_RIDGE_STEP = 6.0  # the same for the ridge, on which the loss depends less
_FEW_MORE_NEIGHBORS = 1.05  # a longer range that adds no more than this can change nothing
_SAME_VOLUME = 1.01  # the ratio up to which two cells have the same density

Trial = dict[str, Any]
_OF_BASIS = ("nmax", "lmax", "max_degree", "neurons")


def _has_one_density(job: Job) -> bool:
    """Whether all the data is bulk, and that of each composition has the same volume."""
    return all(
        bulk_axes(phase.lowest.atoms).all()
        and phase.most_volume < _SAME_VOLUME * phase.least_volume
        for phase in job.survey.phases.values()
    )


class _Search:
    """`choices` is the best so far."""

    def __init__(self, job: Job, choices: Choices) -> None:
        self._job, self._budget = job, job.budget
        self._short = job.thinned(_TRIAL_ATOMS)
        self.choices, self.trials = choices, list[Trial]()
        # The trained models of the best and the last trial, unless an earlier run made those.
        self._best: Learner | None = None
        self._latest: Learner | None = None
        self._loss = math.inf
        # All trials have as many steps as the first guess can take in a trial's time.
        of_epoch = epoch_seconds(self._form, job.budget, False)
        epochs = min(job.budget.size.trial / of_epoch, _MOST_OF_TRAINING * self._training.epochs)
        visits = epochs * job.budget.atoms
        self.is_worthwhile = visits / self._training.batch_atoms >= _FEWEST_STEPS
        self._epochs = math.ceil(visits / sum(len(s.atoms) for s in self._short.split.training))

    @property
    def _form(self) -> Form:
        assert self.choices.form is not None
        return self.choices.form

    @property
    def _training(self) -> Training:
        assert self.choices.training is not None
        return self.choices.training

    def _is_free(self, *names: str) -> bool:
        return not self._job.recipe.given(*names)

    def _changed(self, changes: dict[str, Any]) -> Choices:
        of_form = {name: x for name, x in changes.items() if hasattr(self._form, name)}
        form = dataclasses.replace(self._form, **of_form)
        training = dataclasses.replace(
            self._training, **{name: x for name, x in changes.items() if name not in of_form}
        )
        if self._is_free("epochs"):
            seconds = epoch_seconds(form, self._budget, training.substitution)
            epochs = self._budget.epochs(seconds, form.layers)
            training = dataclasses.replace(training, epochs=epochs)
        return dataclasses.replace(self.choices, form=form, training=training)

    def _trained(self, choices: Choices) -> tuple[Learner, float]:
        assert choices.form is not None and choices.training is not None
        split, learner = self._short.split, Learner(self._short, choices.form)
        settings = dataclasses.replace(choices.training, epochs=self._epochs)
        history = learner.train("trial", settings, split.training.samples, split.held.samples)
        return learner, min(epoch["validation"] for epoch in history)

    def _loss_of(self, choices: Choices) -> dict[str, float | None]:
        try:
            learner, loss = self._trained(choices)
        except ArithmeticError:  # it diverged
            return {"loss": None}
        self._latest = learner
        return {"loss": loss}

    def _handicap(self, choices: Choices) -> float:
        """The factor on a trial's loss, for what it costs beside the best so far."""
        assert choices.form is not None and choices.training is not None
        fewer_epochs = self._training.epochs / choices.training.epochs
        if choices.form.layers > self._form.layers:
            return float(fewer_epochs**_SECOND_LAYER_BY_EPOCHS)
        dearer = cost_of(choices.form, self._budget) / cost_of(self._form, self._budget)
        return float(fewer_epochs**_BY_EPOCHS * dearer**_BY_COST)

    def _judge(self, label: str, choices: Choices, loss: float | None, needed: float) -> bool:
        wins = loss is not None and loss < needed
        bar = needed if math.isfinite(needed) else None
        self.trials.append({"change": label, "loss": loss, "needed": bar, "is_kept": wins})
        shown = "diverged" if loss is None else f"validation loss {loss:.3g}"
        self._job.say(f"trial of {label}: {shown}{', kept' * wins}")
        if loss is not None and wins:
            self.choices, self._loss = choices, loss
        return wins

    def _try(self, label: str, allowance: float | None = None, **changes: Any) -> bool:
        """Keeps the change if it wins. One that would cost too much in MD is not tried."""
        choices = self._changed(changes)
        assert choices.form is not None
        cost = cost_of(choices.form, self._budget)
        if cost > max(self._budget.size.cost, cost_of(self._form, self._budget)):
            return False
        self._latest = None
        loss = self._job.steps.result(f"trial {len(self.trials)}", lambda: self._loss_of(choices))[
            "loss"
        ]
        needed = self._loss / (allowance or (1 + MARGIN) * self._handicap(choices))
        if wins := self._judge(label, choices, loss, needed):
            self._best = self._latest
        return wins

    def _walk(self, directions: Iterable[Iterable[tuple[str, dict[str, Any]]]]) -> None:
        """Goes in the first direction that wins, for as long as it does."""
        for direction in directions:
            has_won = False
            for label, changes in direction:
                if not self._try(label, **changes):
                    break
                has_won = True
            if has_won:
                return

    def _cutoff(self) -> None:
        first, budget = self._form.cutoff, self._budget
        longest = min(_LONGEST_CUTOFF, (self._form.pair_cutoff or math.inf) / _PAIR_REACH)
        while (
            longest > first
            and cost_of(dataclasses.replace(self._form, cutoff=longest), budget) > budget.size.cost
        ):
            longest -= 0.25
        # Both are tried, since the loss may stay level until a further shell is reached.
        longer = [math.sqrt(first * longest)] if longest > first * _CUTOFF_STEP**2 else []
        longer += [longest] if longest > first * _CUTOFF_STEP else []
        for cutoff in (round(value, 2) for value in longer):
            if budget.neighbors(cutoff) > _FEW_MORE_NEIGHBORS * budget.neighbors(first):
                self._try(f"cutoff {cutoff:g}", cutoff=cutoff)
        if self._form.cutoff == first:
            self._shorten_cutoff()

    def _shorten_cutoff(self) -> None:
        shortest = max(_SHORTEST_CUTOFF, _FIRST_SHELL * float(self._job.survey.nearest.max()))
        while (shorter := round(self._form.cutoff / _CUTOFF_STEP, 2)) >= shortest:
            if not self._try(f"cutoff {shorter:g}", cutoff=shorter):
                break

    def _of_basis(self, basis: Basis) -> tuple[str, dict[str, Any]]:
        features = dataclasses.replace(self._form, **basis._asdict()).learned_features()
        return f"{features} features and {basis.neurons} neurons", basis._asdict()

    def _size(self) -> None:
        index = self._budget.size.basis
        larger = BASES[index + 1 : index + 2] if self._budget.size.two_layers else ()
        self._walk(map(self._of_basis, bases) for bases in (larger, reversed(BASES[:index])))

    def _second_layer(self) -> None:
        # It sees across the whole cell, whose density such data never changes. It validates well,
        # but a liquid then separates over picoseconds, which is too slow for the fit's own MD.
        if _has_one_density(self._job):
            self._job.say("no trial of a second layer, since all the data has one density")
            return
        is_full = self._is_free(*_OF_BASIS) and self._form.neurons >= TWO_LAYERS.neurons
        self._try("a second layer", layers=2, **(TWO_LAYERS._asdict() if is_full else {}))

    def _scaled(self, name: str, label: str, first: float, factors: Sequence[float]) -> None:
        values = ([float(f"{first * factor**k:.3g}") for k in (1, 2)] for factor in factors)
        self._walk([(f"{label} {x:g}", {name: x}) for x in direction] for direction in values)

    def _pair_term(self) -> None:
        form, budget = self._form, self._budget
        reach = min(max(_LONGEST_CUTOFF, _PAIR_REACH * form.cutoff), LONGEST_RANGE)
        while (
            reach > form.cutoff
            and cost_of(dataclasses.replace(form, pair_cutoff=reach), budget) > budget.size.cost
        ):
            reach -= 0.25
        adds_pairs = budget.neighbors(reach) > _FEW_MORE_NEIGHBORS * budget.neighbors(form.cutoff)
        if reach < _CUTOFF_STEP * form.cutoff or not adds_pairs:
            return
        choices = self._changed({"pair_cutoff": round(reach, 2)})

        def step() -> dict[str, float]:
            potential = (self._best or self._trained(self.choices)[0]).finished()
            # The term's own constants are not kept, so only the forces are compared.
            without = self._job.validate(potential).get("validation_forces")
            potential.set_pair_term(fit_pair_term(potential, reach, self._job)[1])
            found = self._job.validate(potential).get("validation_forces")
            return {
                "loss": self._loss * (found / without) ** 2 if found and without else self._loss
            }

        loss = self._job.steps.result("trial of pairs", step)["loss"]
        needed = self._loss / ((1 + MARGIN) * self._handicap(choices))
        self._judge(f"a two-body term to {reach:.3g}", choices, loss, needed)

    def run(self) -> None:
        self._try("the first guess")
        if self._training.substitution and self._is_free("substitution"):
            self._try("no substitution prior", SUBSTITUTION_ALLOWANCE, substitution=False)
        if self._is_free("cutoff"):
            self._cutoff()
        if self._is_free(*_OF_BASIS) and self._form.layers == 1:
            self._size()
        if self._is_free("learning_rate"):
            rate = self._training.learning_rate
            self._scaled("learning_rate", "learning rate", rate, (1 / _RATE_STEP, _RATE_STEP))
        if self._is_free("ridge"):
            self._scaled("ridge", "ridge", self._form.ridge, (_RIDGE_STEP, 1 / _RIDGE_STEP))
        # It comes late, since every trial after a second layer would take several times as long.
        if self._is_free("layers") and self._budget.size.two_layers:
            self._second_layer()
        has_room = self._form.layers == 1 and len(self._job.survey.elements) <= MOST_PAIR_ELEMENTS
        if self._is_free("pair_cutoff") and has_room:
            self._pair_term()


def choose_by_trials(job: Job, choices: Choices) -> tuple[Choices, list[Trial]]:
    """The choices with the open ones settled, and the trials. Very short training has none."""
    search = _Search(job, choices)
    settings = ("cutoff", "nmax", "learning_rate", "ridge", "pair_cutoff", "layers", "substitution")
    if job.split.held and search.is_worthwhile and not set(settings) <= set(job.recipe.given()):
        with warnings.catch_warnings(action="ignore"):  # the real fit will warn
            search.run()
    return search.choices, search.trials
