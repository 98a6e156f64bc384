"""The method "linear": least squares, solved exactly under the probes' inequalities."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._descriptors import quadratic
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._potentials.models.polynomial import Linear, Quadratic
from ..._potentials.potential import Potential
from .._assess.metrics import Errors, predict
from .._data.digest import digest_of
from .._data.examination import Entry
from .._data.samples import Sample
from .._data.splitting import assign_folds, count_folds
from .._data.weights import LABELS
from .._linear.design import DesignMatrix
from .._linear.least_squares import ChosenRidge, RidgePath, choose_ridge
from .._linear.reduction import reduce_rows
from .._priors.core import bond_lengths, core_starting_at, warn_of_data_in_core
from .._priors.holes import close_holes
from .._priors.probes import Probes
from .._priors.smoothness import roughness_of
from .._provenance import held_positions
from .._training.state import FinishedSteps, StateFile
from .continuation import digest_of_parameters
from .job import SPLINE_STEP, Fitted, Job
from .recipe import Form, Recipe

_RIDGES = tuple(10.0**exponent for exponent in range(-12, -1))
_FOLDS = 5
_MOST_EXTRA_LOSS = 0.015  # relative; the probes close holes, so the ridge need not
_CUTOFF_STEP, _MOST_STEPS = 1.08, 3  # outwards; inwards there is one
# The cutoff is chosen with no larger a basis than this. Large data is thinned to about so many
# atoms for that, but not to fewer structures than these.
_TRIAL_DEGREE, _TRIAL_ATOMS, _TRIAL_STRUCTURES = 15, 15_000, 10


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
        if isinstance(descriptor, ACEDescriptor) and len(is_pinned) == 1 and not is_quadratic:
            self._stiffness = roughness_of(descriptor) ** 2

    @torch.no_grad()
    def reduce(self, entries: Sequence[Entry], ridges: Sequence[float]) -> ChosenRidge:
        dealt = assign_folds(entries, _FOLDS)
        factors = reduce_rows(self._design, dealt, count_folds(dealt), self._job.progress)
        return choose_ridge(factors, self._design.free, ridges, self._stiffness, _MOST_EXTRA_LOSS)

    def _table(self, solution: Tensor) -> Tensor:
        return self._start + self._design.by_element(solution)

    def _cross_validated(self, without_fold: Tensor) -> list[tuple[Sample, Sample]]:
        """Each structure, as the solution that has not seen it predicts it."""
        dealt = assign_folds(self._job.split.training.entries, _FOLDS)
        pairs: list[tuple[Sample, Sample]] = []
        for held, solution in enumerate(without_fold):
            self._model.load_file_order(self._table(solution))
            pairs += predict(
                self._potential, [entry.sample for entry, fold in dealt if fold == held]
            )
        return pairs

    def apply(self, chosen: ChosenRidge) -> dict[str, Any]:
        """Gives the potential the solution, with its holes closed. Returns results for the provenance."""
        job, held = self._job, self._job.split.held
        pairs: list[tuple[Sample, Sample]] = []
        how: dict[str, Any] = {"held_out": held_positions(job.split)}
        if not held and chosen.without_fold is not None:
            pairs = self._cross_validated(chosen.without_fold)
            how = {"folds": len(chosen.without_fold)}
        path = RidgePath(chosen.factor, self._design.free, self._stiffness)
        # The search takes thousands of small steps, for each of which a GPU would be waited for.
        violation = close_holes(
            self._potential.cpu(),
            self._table(path.solve(chosen.ridge)),
            self._design.by_element(path.covariance_root(chosen.ridge)),
            path.noise(chosen.ridge, chosen.rows),
            Probes(job.split.training.samples, job.survey),
            job.seed,
        )
        self._potential.to(job.device)
        pairs = pairs or list(predict(self._potential, held.samples))
        errors = Errors(pairs)
        found = {"structures": len(pairs), **how, "rmse": {x: errors.rmse(x) for x in LABELS}}
        return {"validation": found if pairs else None, "open_violation": violation}


def _blank_potential(form: Form, job: Job) -> Potential:
    """Linear ACE without weights, whose constant is the free atom's energy if that is known."""
    elements = job.survey.elements
    descriptor = ACEDescriptor(
        elements,
        form.cutoff,
        form.nmax,
        form.lmax,
        max_degree=form.max_degree,
        spline_step=SPLINE_STEP,
    )
    core = core_starting_at(descriptor, form.core * bond_lengths(elements)) if form.core else None
    model = Linear(descriptor)
    model.bias.data += job.free_atoms.get(elements[0], 0.0)
    return Potential(descriptor, model, core=core).to(job.device)


def _best_cutoff(form: Form, ridges: Sequence[float], job: Job, finished: FinishedSteps) -> float:
    """Goes outwards from the form's cutoff while that validates better, or else one step inwards."""
    entries = job.split.training.entries
    atoms = sum(len(entry.sample.atoms) for entry in entries)
    part = entries[:: 1 + min(atoms // _TRIAL_ATOMS, len(entries) // _TRIAL_STRUCTURES)]
    if count_folds(assign_folds(part, _FOLDS)) < 2:
        return form.cutoff
    degree = min(form.max_degree or _TRIAL_DEGREE, _TRIAL_DEGREE)

    def cutoff_at(steps: int) -> float:
        return round(form.cutoff * _CUTOFF_STEP**steps, 2)

    def loss_at(steps: int) -> float:
        def trial() -> dict[str, Any]:
            tried = dataclasses.replace(form, cutoff=cutoff_at(steps), max_degree=degree)
            return {
                "loss": _Correction(_blank_potential(tried, job), job).reduce(part, ridges).loss
            }

        return finished.result(f"trial {steps}", trial)["loss"]

    steps = 0
    while steps < _MOST_STEPS and loss_at(steps + 1) < loss_at(steps):
        steps += 1
    return cutoff_at(-1 if steps == 0 and loss_at(-1) < loss_at(0) else steps)


def _finished_steps(job: Job, recipe: Recipe, start: object) -> FinishedSteps:
    digest = digest_of([job.settings(recipe), start], job.split.training)
    return FinishedSteps(StateFile(job.checkpoint, digest))


def _correct(
    potential: Potential, job: Job, ridges: Sequence[float], finished: FinishedSteps
) -> tuple[float, dict[str, Any]]:
    """Fits the potential in place. Returns its ridge, and results for the provenance."""
    correction, entries = _Correction(potential, job), job.split.training.entries
    rows = finished.result("rows", lambda: correction.reduce(entries, ridges)._asdict())
    return rows["ridge"], correction.apply(ChosenRidge(**rows))


def fit_new_linear(job: Job, recipe: Recipe, given: Collection[str]) -> Fitted:
    """Linear ACE of one element. Cross-validation settles the choices that were not `given`."""
    form = recipe.form
    assert form is not None
    finished = _finished_steps(job, recipe, sorted(given))
    ridges = [form.ridge] if "ridge" in given else _RIDGES
    if "cutoff" not in given:
        cutoff, degree = _best_cutoff(form, ridges, job, finished), form.max_degree
        if cutoff > form.cutoff and degree is not None and "max_degree" not in given:
            degree -= 1  # which pays for the further neighbours
        form = dataclasses.replace(form, cutoff=cutoff, max_degree=degree)
    potential = _blank_potential(form, job)
    warn_of_data_in_core(potential.core, job.survey)
    if count_folds(assign_folds(job.split.training.entries, _FOLDS)) < 2:
        ridges = [form.ridge]
    ridge, record = _correct(potential, job, ridges, finished)
    settled = dataclasses.replace(recipe, form=dataclasses.replace(form, ridge=ridge))
    return Fitted(potential, settled, record)


def continue_linear(job: Job, recipe: Recipe, potential: Potential) -> Fitted:
    """Corrects a linear or quadratic potential in place."""
    finished = _finished_steps(job, recipe, digest_of_parameters(potential))
    potential.model.requires_grad_()
    ridge, record = _correct(potential, job, _RIDGES, finished)
    return Fitted(potential, recipe, record | {"ridge": ridge})
