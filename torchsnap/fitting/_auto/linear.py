"""The method "linear": least squares, solved exactly under the probes' inequalities."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._descriptors import quadratic
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._potentials.models.polynomial import Linear, Quadratic
from ..._potentials.potential import Potential
from .._assess.metrics import Errors, predict
from .._assess.premises import require_data_outside_core
from .._assess.survey import bond_lengths
from .._data.examination import Entry
from .._data.residuals import count_rows
from .._data.samples import Sample
from .._data.splitting import assign_folds, count_folds
from .._data.weights import LABELS
from .._linear.design import DesignMatrix
from .._linear.least_squares import ChosenRidge, RidgePath, choose_ridge
from .._linear.reduction import reduce_rows
from .._priors.core import core_starting_at
from .._priors.holes import HoleCloser, warn_of_open_holes
from .._priors.probes import Probes
from .._priors.smoothness import roughness_of
from .._provenance import held_positions
from .job import SPLINE_STEP, Fitted, Job
from .md_trial import MOST_ROUNDS, try_in_md
from .recipe import MOST_EXPLICIT_ELEMENTS, SMALL_LINEAR_BASES, Choices, Form

_RIDGES = tuple(10.0**exponent for exponent in range(-12, -1))
_FOLDS = 5  # of the cross-validation
_MOST_EXTRA_LOSS = 0.015  # relative; the probes close holes, so the ridge need not
_MOST_LOSS_FOR_HOLES = 0.2  # relative, where they fail to; the error then rises by a tenth
_MOST_DAMAGE = 0.7  # of the validation loss, for obeying MD's frames; the error then rises by 30%
_CUTOFF_STEP = 1.08  # the ratio of two cutoffs that are tried
_MOST_STEPS = 3  # outwards, or else inwards
_TRIAL_DEGREE = 15  # the largest basis with which the cutoff is chosen, which keeps trials quick
_TRIAL_ATOMS = 15_000  # to about which large data is thinned for trials
_TRIAL_STRUCTURES = 10  # the fewest that thinning leaves, so that there are folds
_FEW_ROWS = 15_000  # labels, below which smaller bases are tried, since a large one may overfit
_DEGREE_STEP = 2  # from one such basis to the next
_LEAST_DEGREE = 7  # at which those trials stop
_SMALLER_ALLOWANCE = 1.03  # the factor on the loss that a smaller basis may cost
_SMALL_COLUMNS = 1000  # the most coefficients of a small linear fit, unless it is the smallest


class _Search(NamedTuple):
    """A search for holes at one ridge. Its `violation` is zero unless it gave up."""

    chosen: ChosenRidge
    closer: HoleCloser
    noise: float
    violation: float


class _Correction:
    """The least-squares fit of what a linear or quadratic potential gets wrong.

    Its ridge pulls towards the coefficients that the potential has, and its free atoms stay put.
    """

    def __init__(self, potential: Potential, job: Job) -> None:
        model, descriptor = potential.model, potential.descriptor
        assert isinstance(model, Linear | Quadratic)
        self._potential, self._model, self._job = potential, model, job
        self._start = model.in_file_order(list(model.parameters())).detach().cpu()
        is_quadratic = isinstance(model, Quadratic)
        self._design = DesignMatrix(descriptor, is_quadratic, True, potential)
        lone = potential.lone_features(model.bias)
        is_pinned = [symbol in job.free_atoms for symbol in potential.elements]
        self._design.pin(is_pinned, quadratic.expand(lone) if is_quadratic else lone)
        self._stiffness: Tensor | float = 1.0
        is_unpadded = isinstance(descriptor, ACEDescriptor) and all(
            len(functions) == descriptor.num_features for functions in descriptor.spec.functions
        )
        if isinstance(descriptor, ACEDescriptor) and is_unpadded and not is_quadratic:
            self._stiffness = roughness_of(descriptor).square().repeat(len(is_pinned))

    @torch.no_grad()
    def reduce(self, entries: Sequence[Entry], ridges: Sequence[float]) -> ChosenRidge:
        dealt = assign_folds(entries, _FOLDS)
        factors = reduce_rows(self._design, dealt, count_folds(dealt), self._job.progress)
        return choose_ridge(factors, self._design.free, ridges, self._stiffness, _MOST_EXTRA_LOSS)

    def _table(self, solution: Tensor) -> Tensor:
        return self._start + self._design.by_element(solution)

    def _cross_validated(self, without_fold: Tensor, shift: Tensor) -> list[tuple[Sample, Sample]]:
        """Each structure, as predicted by the solution that has not seen it, plus the `shift`."""
        dealt = assign_folds(self._job.split.training.entries, _FOLDS)
        final = self._model.in_file_order(list(self._model.parameters())).detach().clone()
        pairs: list[tuple[Sample, Sample]] = []
        for held, solution in enumerate(without_fold):
            self._model.load_file_order(self._table(solution) + shift)
            pairs += predict(
                self._potential, [entry.sample for entry, fold in dealt if fold == held]
            )
        self._model.load_file_order(final)
        return pairs

    def load_solution(self, chosen: ChosenRidge) -> None:
        """Gives the potential the solution as it is."""
        path = RidgePath(chosen.factor, self._design.free, self._stiffness)
        self._model.load_file_order(self._table(path.solve(chosen.ridge)))

    def _search(self, chosen: ChosenRidge) -> _Search:
        job, path = self._job, RidgePath(chosen.factor, self._design.free, self._stiffness)
        noise = path.noise(chosen.ridge, chosen.rows)
        # The search takes thousands of small steps, for each of which a GPU would be waited for.
        closer = HoleCloser(
            self._potential.cpu(),
            self._table(path.solve(chosen.ridge)),
            self._design.by_element(path.covariance_root(chosen.ridge)),
            noise,
            job.seed,
        )
        violation = closer.close(Probes(job.split.training.samples, job.survey))
        return _Search(chosen, closer, noise, violation)

    def _close_holes(self, chosen: ChosenRidge) -> _Search:
        """The search at the weakest ridge whose holes close, or else at the chosen one.

        A weak ridge leaves many directions that the data hardly decides. There can be more holes
        along them than the search has constraints.
        """
        first = self._search(chosen)
        for stronger in chosen.stronger if first.violation else ():
            if stronger["loss"] > (1 + _MOST_LOSS_FOR_HOLES) * (chosen.loss or 0.0):
                break
            self._job.say(f"holes stay open; trying the ridge {stronger['ridge']:g}")
            if not (search := self._search(chosen._replace(**stronger))).violation:
                return search
        first.closer.load()
        return first

    def _try_in_md(self, search: _Search, md_seconds: float) -> dict[str, Any]:
        """Closes the holes that MD finds too. Returns results for the provenance."""
        job, (chosen, closer, noise, violation) = self._job, search
        usual = chosen.rows * max(chosen.loss or 0.0, noise**2) + closer.extra_loss()
        most_loss = closer.extra_loss() + _MOST_DAMAGE * usual
        rounds, from_md = [], list[Sample]()
        for number in range(1, MOST_ROUNDS + 1):
            found = try_in_md(self._potential, job, md_seconds, number)
            rounds.append(found.record)
            if not found.has_collapsed or closer.has_yielded() or number == MOST_ROUNDS:
                break
            from_md += found.probes
            probes = Probes(job.split.training.samples, job.survey, from_md)
            violation = closer.close(probes, most_loss)
        self._potential.to(job.device)
        warn_of_open_holes(violation)
        return {"open_violation": violation, "md": rounds}

    def apply(self, first: ChosenRidge, md_seconds: float) -> tuple[float, dict[str, Any]]:
        """Gives the potential the solution, with its holes closed.

        Returns the ridge that this took, and results for the provenance.
        """
        search = self._close_holes(first)
        of_holes = self._try_in_md(search, md_seconds)
        held, chosen, shift = self._job.split.held, search.chosen, search.closer.correction()
        if chosen.ridge != first.ridge:
            of_holes["raised_ridge"] = {
                "ridges": [first.ridge, chosen.ridge],
                "losses": [first.loss, chosen.loss],
            }
        how: dict[str, Any] = {"held_out": held_positions(self._job.split)}
        if not held and chosen.without_fold is not None:
            pairs = self._cross_validated(chosen.without_fold, shift)
            how = {"folds": len(chosen.without_fold)}
        else:
            pairs = list(predict(self._potential, held.samples))
        errors = Errors(pairs)
        found = {"structures": len(pairs), **how, "rmse": {x: errors.rmse(x) for x in LABELS}}
        return chosen.ridge, {"validation": found if pairs else None, **of_holes}


def _blank_potential(form: Form, job: Job) -> Potential:
    """Linear ACE without weights, whose constants are the free atoms' energies where those are known."""
    elements = job.survey.elements
    descriptor = ACEDescriptor(
        elements,
        form.cutoff,
        form.nmax,
        form.lmax,
        max_degree=form.max_degree,
        spline_step=SPLINE_STEP,
        embed=len(elements) > MOST_EXPLICIT_ELEMENTS,
    )
    core = core_starting_at(descriptor, form.core * bond_lengths(elements)) if form.core else None
    require_data_outside_core(core, job.survey)
    model = Linear(descriptor)
    model.bias.data += model.bias.new_tensor([job.free_atoms.get(x, 0.0) for x in elements])
    return Potential(descriptor, model, core=core).to(job.device)


class _Trials:
    """Cross-validates forms on a part of the data."""

    def __init__(self, job: Job, ridges: Sequence[float]) -> None:
        self._job, self._ridges, entries = job, ridges, job.split.training.entries
        every = 1 + min(job.budget.atoms // _TRIAL_ATOMS, len(entries) // _TRIAL_STRUCTURES)
        self._part = entries[::every]
        self.are_possible = count_folds(assign_folds(self._part, _FOLDS)) >= 2
        self.record: list[dict[str, Any]] = []
        self._loss = math.inf

    def wins(self, label: str, form: Form, allowance: float = 1.0) -> bool:
        """Whether its loss is below the best so far times the allowance."""

        def trial() -> dict[str, Any]:
            correction = _Correction(_blank_potential(form, self._job), self._job)
            return {"loss": correction.reduce(self._part, self._ridges).loss}

        loss = self._job.steps.result(f"linear trial {len(self.record)}", trial)["loss"]
        needed = allowance * self._loss if self.record else None
        wins = needed is None or loss < needed
        self.record.append({"change": label, "loss": loss, "needed": needed, "is_kept": wins})
        self._loss = loss if wins else self._loss
        return wins


def _choose_form(form: Form, trials: _Trials, given: Collection[str], rows: int) -> Form:
    """Moves the cutoff while that validates better, and shrinks a basis that the data cannot fill."""
    degree, first = form.max_degree, form.cutoff
    best = dataclasses.replace(form, max_degree=degree and min(degree, _TRIAL_DEGREE))
    trials.wins(f"the first guess: cutoff {first:g}", best)
    for steps in (
        () if "cutoff" in given else (range(1, _MOST_STEPS + 1), range(-1, -_MOST_STEPS - 1, -1))
    ):
        for step in steps if best.cutoff == first else ():
            moved = dataclasses.replace(best, cutoff=round(first * _CUTOFF_STEP**step, 2))
            if not trials.wins(f"cutoff {moved.cutoff:g}", moved):
                break
            best = moved
    if degree is None or "max_degree" in given:
        return dataclasses.replace(best, max_degree=degree)
    degree -= best.cutoff > first  # which pays for the further neighbours
    # All are tried, since with few labels the loss can rise at one degree and fall again at the next.
    for larger in range(best.max_degree or 0, _LEAST_DEGREE, -_DEGREE_STEP):
        smaller = dataclasses.replace(best, max_degree=larger - _DEGREE_STEP)
        label = f"max_degree {smaller.max_degree}"
        if rows < _FEW_ROWS and trials.wins(label, smaller, _SMALLER_ALLOWANCE):
            degree = larger - _DEGREE_STEP
    return dataclasses.replace(best, max_degree=degree)


def _correct(
    potential: Potential, job: Job, ridges: Sequence[float], md_seconds: float
) -> tuple[float, dict[str, Any]]:
    """Fits the potential in place. Returns its ridge, and results for the provenance."""
    correction, entries = _Correction(potential, job), job.split.training.entries
    rows = job.steps.result("rows", lambda: correction.reduce(entries, ridges)._asdict())
    return correction.apply(ChosenRidge(**rows), md_seconds)


def fit_new_linear(job: Job, choices: Choices) -> Fitted:
    """Linear ACE. Cross-validation settles the choices that the user left open."""
    form, training = choices.form, job.split.training
    assert form is not None
    given = job.recipe.given()
    ridges = [form.ridge] if "ridge" in given else _RIDGES
    trials, rows = _Trials(job, ridges), sum(count_rows(training.samples))
    has_size = form.max_degree is None or "max_degree" in given or rows >= _FEW_ROWS
    if trials.are_possible and not ("cutoff" in given and has_size):
        form = _choose_form(form, trials, given, rows)
    potential = _blank_potential(form, job)
    if count_folds(assign_folds(training.entries, _FOLDS)) < 2:
        ridges = [form.ridge]
    ridge, record = _correct(potential, job, ridges, choices.md_seconds)
    settled = dataclasses.replace(choices, form=dataclasses.replace(form, ridge=ridge))
    return Fitted(potential, settled, record | {"trials": trials.record})


def continue_linear(job: Job, choices: Choices, potential: Potential) -> Fitted:
    """Corrects a linear or quadratic potential in place."""
    potential.model.requires_grad_()
    ridge, record = _correct(potential, job, _RIDGES, choices.md_seconds)
    return Fitted(potential, choices, record | {"ridge": ridge})


def best_small_linear(job: Job, first: Form) -> tuple[Form, float]:
    """The small linear form that validates best on the held-out data, and its loss there."""
    short = job.thinned(_TRIAL_ATOMS)

    def trial(form: Form) -> dict[str, Any]:
        potential = _blank_potential(form, short)
        is_smallest = form.nmax == SMALL_LINEAR_BASES[0][0]
        if not is_smallest and potential.model.weight.numel() > _SMALL_COLUMNS:  # type: ignore[operator]
            return {"loss": None}
        correction = _Correction(potential, short)
        correction.load_solution(correction.reduce(short.split.training.entries, _RIDGES))
        return {"loss": job.validate(potential)["validation"]}

    found = []
    for index, (nmax, lmax) in enumerate(SMALL_LINEAR_BASES):
        form = dataclasses.replace(first, nmax=nmax, lmax=lmax, max_degree=None)
        loss = job.steps.result(f"small linear {index}", functools.partial(trial, form))["loss"]
        found += [] if loss is None else [(form, loss)]
    return min(found, key=lambda pair: pair[1])
