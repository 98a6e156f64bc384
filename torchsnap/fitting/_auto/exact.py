"""The automatic fit of one element: linear ACE, solved exactly under the probes' inequalities."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._potentials.models.polynomial import Linear
from ..._potentials.potential import Potential
from .._data import Sample
from .._design import DesignMatrix
from .._least_squares import RidgePath, cross_validate, r_factor
from .._linear_problem import LinearProblem
from .._objective import Objective
from .._survey import Survey
from .new_potential import SPLINE_STEP, core_of, roughness_of
from .probes import Probes
from .recipe import Recipe

_RIDGES = tuple(10.0**exponent for exponent in range(-12, -1))
_MOST_EXTRA_LOSS = 0.015  # relative; the probes close holes, so the ridge need not
_CUTOFF_FACTORS = (0.92, 1.0, 1.08)
# The cutoff is chosen with a smaller basis, on a part of large data.
_TRIAL_DEGREE, _TRIAL_ATOMS = 13, 15_000
_MOST_ROUNDS, _CLEAN_ROUNDS, _DRAWS, _PLANES_PER_ROUND = 80, 6, 6, 16
_MARGIN = 0.005  # eV per atom
_SLACK = 0.002  # the violation, in eV per atom, that costs as much as one typical residual


class _Solution:
    """The least-squares problem of one basis, at the given or the cross-validated ridge."""

    def __init__(
        self,
        element: str,
        samples: Sequence[Sample],
        recipe: Recipe,
        objective: Objective,
        has_constant: bool,
        progress: bool,
    ) -> None:
        self.descriptor = ACEDescriptor(
            [element],
            recipe.cutoff,
            recipe.nmax,
            recipe.lmax,
            max_degree=recipe.max_degree,
            spline_step=SPLINE_STEP,
        ).to(objective.device)
        self.design = design = DesignMatrix(self.descriptor, False, has_constant, None)
        folds = min(5, len(samples))
        problem = LinearProblem(
            self.descriptor, design, samples, objective.weights, objective.by_group, folds, progress
        )
        stiffness = roughness_of(self.descriptor) ** 2
        self.ridge, self.loss = recipe.ridge, 0.0
        if folds > 1 and recipe.open_choices:
            ridges = _RIDGES if "ridge" in recipe.open_choices else [recipe.ridge]
            self.ridge, self.loss = cross_validate(
                problem.factors, problem.counts, design.free, ridges, stiffness, _MOST_EXTRA_LOSS
            )
        self.path = RidgePath(r_factor(problem.factors), design.free, stiffness)
        self.noise = self.path.noise(self.ridge, sum(problem.counts))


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
    model, design, generator = potential.model, solution.design, np.random.default_rng(seed)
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
    progress: bool,
) -> Potential:
    """Also settles the recipe's open choices. Without a constant, a lone atom's energy is zero."""
    (element,) = survey.elements
    if "cutoff" in recipe.open_choices and len(samples) > 1:
        part = samples[
            :: 1 + min(sum(len(s.atoms) for s in samples) // _TRIAL_ATOMS, len(samples) // 10)
        ]
        degree = min(recipe.max_degree or _TRIAL_DEGREE, _TRIAL_DEGREE)
        trials = [
            dataclasses.replace(recipe, cutoff=round(factor * recipe.cutoff, 2), max_degree=degree)
            for factor in _CUTOFF_FACTORS
        ]
        recipe.cutoff = min(
            trials,
            key=lambda trial: (
                _Solution(element, part, trial, objective, has_constant, progress).loss
            ),
        ).cutoff
    solution = _Solution(element, samples, recipe, objective, has_constant, progress)
    recipe.ridge, descriptor = solution.ridge, solution.descriptor
    potential = Potential(descriptor, Linear(descriptor), core=core_of(descriptor, recipe)).to(
        objective.device
    )
    _close_holes(potential, solution, Probes(samples, survey), seed)
    return potential
