"""The automatic fit of one element: linear ACE, solved exactly under the probes' inequalities."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..._common.paths import FilePath
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._potentials.models.polynomial import Linear
from ..._potentials.potential import Potential
from .._data import Sample
from .._design import DesignMatrix
from .._least_squares import RidgePath, cross_validate, r_factor
from .._linear_problem import LinearProblem
from .._objective import Objective
from .._survey import Survey
from .._training_state import FinishedSteps, digest_of
from .new_potential import SPLINE_STEP, core_of, roughness_of
from .probes import Probes
from .recipe import Recipe

_RIDGES = tuple(10.0**exponent for exponent in range(-12, -1))
_MOST_EXTRA_LOSS = 0.015  # relative; the probes close holes, so the ridge need not
_CUTOFF_STEP, _MOST_STEPS = 1.08, 3  # outwards; inwards there is one
# The cutoff is chosen with no larger a basis than this, on a part of large data.
_TRIAL_DEGREE, _TRIAL_ATOMS = 15, 15_000
_MOST_ROUNDS, _CLEAN_ROUNDS, _DRAWS, _PLANES_PER_ROUND = 80, 6, 6, 16
_MARGIN = 0.005  # eV per atom
_SLACK = 0.002  # the violation, in eV per atom, that costs as much as one typical residual


class _Solver(NamedTuple):
    """What the least-squares problems of one fit have in common."""

    element: str
    objective: Objective
    has_constant: bool
    progress: bool

    def design(self, recipe: Recipe) -> DesignMatrix:
        descriptor = ACEDescriptor(
            [self.element],
            recipe.cutoff,
            recipe.nmax,
            recipe.lmax,
            max_degree=recipe.max_degree,
            spline_step=SPLINE_STEP,
        )
        return DesignMatrix(descriptor.to(self.objective.device), False, self.has_constant, None)

    def reduce(
        self, design: DesignMatrix, samples: Sequence[Sample], recipe: Recipe
    ) -> list[Tensor]:
        """The R factor of all rows; and their number, the ridge, and its validation loss."""
        folds = min(5, len(samples))
        weights = self.objective.weights
        by_group = self.objective.by_group
        problem = LinearProblem(
            design.descriptor, design, samples, weights, by_group, folds, self.progress
        )
        ridge, loss = recipe.ridge, 0.0
        if folds > 1 and recipe.open_choices & {"cutoff", "ridge"}:
            ridges = _RIDGES if "ridge" in recipe.open_choices else [recipe.ridge]
            ridge, loss = cross_validate(
                problem.factors,
                problem.counts,
                design.free,
                ridges,
                _stiffness(design),
                _MOST_EXTRA_LOSS,
            )
        factor = r_factor(problem.factors)
        return [factor, factor.new_tensor([sum(problem.counts), ridge, loss])]

    def best_cutoff(
        self, samples: Sequence[Sample], recipe: Recipe, finished: FinishedSteps
    ) -> float:
        """Goes outwards from the recipe's while that validates better."""
        atoms = sum(len(sample.atoms) for sample in samples)
        stride = 1 + min(atoms // _TRIAL_ATOMS, len(samples) // 10)
        part = samples[::stride]
        degree = min(recipe.max_degree or _TRIAL_DEGREE, _TRIAL_DEGREE)

        def cutoff_at(steps: int) -> float:
            return round(recipe.cutoff * _CUTOFF_STEP**steps, 2)

        def loss_at(steps: int) -> float:
            trial = dataclasses.replace(recipe, cutoff=cutoff_at(steps), max_degree=degree)
            (facts,) = finished.result(
                f"trial {steps}", lambda: self.reduce(self.design(trial), part, trial)[1:]
            )
            return float(facts[2])

        steps = 0
        while steps < _MOST_STEPS and loss_at(steps + 1) < loss_at(steps):
            steps += 1
        return cutoff_at(-1 if steps == 0 and loss_at(-1) < loss_at(0) else steps)


def _stiffness(design: DesignMatrix) -> Tensor:
    assert isinstance(design.descriptor, ACEDescriptor)
    return roughness_of(design.descriptor) ** 2


class _Solution(NamedTuple):
    design: DesignMatrix
    path: RidgePath
    ridge: float
    noise: float


def _nearest_point(planes: Tensor, bounds: Tensor, slack: float) -> Tensor:
    """Minimises |z|^2 + |s|^2 subject to planes @ z + slack * s >= bounds, through its dual."""
    norms = planes.norm(dim=1).clamp(min=1e-300)
    softness = (slack / norms).clamp(min=1e-5)
    matrix = torch.cat([planes.t() / norms, softness.diag()])
    target = torch.cat([planes.new_zeros(planes.size(1)), bounds / norms / softness])
    multipliers = nnls(matrix.numpy(), target.numpy(), maxiter=100 * len(bounds))[0]
    return matrix[: planes.size(1)] @ torch.from_numpy(multipliers)


def _close_holes(potential: Potential, solution: _Solution, probes: Probes, seed: int) -> None:
    """Gives the model the coefficients of least loss that no probe objects to.

    Those are best + root @ z, whose loss is higher by |z|^2. A violation is convex in them, so
    its tangent plane cuts off only what is forbidden.
    """
    model = potential.model
    design = solution.design
    generator = np.random.default_rng(seed)
    assert isinstance(model, Linear)
    best = design.by_element(solution.path.solve(solution.ridge))[0]
    root = design.by_element(solution.path.covariance_root(solution.ridge))[0]
    z, planes, bounds, clean = root.new_zeros(root.size(1)), [], [], 0
    model.load_file_order(best.unsqueeze(0))
    for _ in range(_MOST_ROUNDS):
        drawn = [probe for _ in range(_DRAWS) for probe in probes.draw(generator)]
        with torch.no_grad():
            worst = probes.violations(potential, drawn, torch.float64).topk(_PLANES_PER_ROUND)
        violated = worst.indices[worst.values > _MARGIN].tolist()
        clean = 0 if violated else clean + 1
        if clean == _CLEAN_ROUNDS:
            return
        for index in violated:
            violation = probes.violations(potential, [drawn[index]], torch.float64).sum()
            slopes = torch.autograd.grad(violation, list(model.parameters()))
            planes.append(-model.in_file_order(slopes)[0].cpu() @ root)
            bounds.append(float(violation.detach()) + _MARGIN + float(planes[-1] @ z))
        if violated:
            z = _nearest_point(
                torch.stack(planes), z.new_tensor(bounds), _SLACK / max(solution.noise, 1e-9)
            )
            model.load_file_order((best + root @ z).unsqueeze(0))


def fit_exactly(
    samples: Sequence[Sample],
    survey: Survey,
    recipe: Recipe,
    objective: Objective,
    has_constant: bool,
    seed: int,
    checkpoint: FilePath | None,
    progress: bool,
) -> Potential:
    """Also settles the recipe's open choices. Without a constant, a lone atom's energy is zero."""
    (element,) = survey.elements
    solver = _Solver(element, objective, has_constant, progress)
    settings = [recipe.flags(), sorted(recipe.open_choices), objective.by_group, has_constant]
    finished = FinishedSteps(checkpoint, digest_of(settings, samples))
    if "cutoff" in recipe.open_choices and len(samples) > 1:
        cutoff = solver.best_cutoff(samples, recipe, finished)
        if cutoff > recipe.cutoff and recipe.max_degree and "max_degree" in recipe.open_choices:
            recipe.max_degree -= 1  # which pays for the further neighbours
        recipe.cutoff = cutoff
    design = solver.design(recipe)
    factor, facts = finished.result("rows", lambda: solver.reduce(design, samples, recipe))
    rows, recipe.ridge, _ = facts.tolist()
    path = RidgePath(factor, design.free, _stiffness(design))
    descriptor = design.descriptor
    assert isinstance(descriptor, ACEDescriptor)
    potential = Potential(descriptor, Linear(descriptor), core=core_of(descriptor, recipe)).to(
        objective.device
    )
    solution = _Solution(design, path, recipe.ridge, path.noise(recipe.ridge, round(rows)))
    _close_holes(potential, solution, Probes(samples, survey), seed)
    return potential
