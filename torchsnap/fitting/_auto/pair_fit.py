"""Fits a two-body term of long range to what a many-body potential gets wrong."""

from __future__ import annotations

import torch

from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._potentials.pair import PAIR_SPLINE_STEP, PairTerm
from ..._potentials.potential import Potential
from .._data.splitting import assign_folds, count_folds
from .._linear.design import DesignMatrix
from .._linear.least_squares import RidgePath, choose_ridge
from .._linear.reduction import reduce_rows
from .._priors.smoothness import roughness_of
from .job import Job

MOST_PAIR_ELEMENTS = 8  # the coefficients grow as their square
_FUNCTIONS = 14  # radial ones, for each pair of elements
_FOLDS = 3  # of the cross-validation of its ridge
_FITTED_ATOMS = 8000  # to about which large data is thinned, since the term has few coefficients
_RIDGES = tuple(10.0**exponent for exponent in range(-8, -1))
# Of the many-body cutoff. Further in the term is switched off, since the fit leaves it wild there.
_RISE = (0.5, 0.8)


@torch.no_grad()
def fit_pair_term(potential: Potential, cutoff: float, job: Job) -> tuple[PairTerm, PairTerm]:
    """The term that the many-body part should be trained beside, and the same without its switch.

    Only the second can be added to the potential as it is, to see what it gains.
    """
    elements, entries = potential.elements, job.thinned(_FITTED_ATOMS).split.training.entries
    basis = ACEDescriptor(elements, cutoff, [_FUNCTIONS], 0, spline_step=PAIR_SPLINE_STEP)
    design = DesignMatrix(basis.to(job.device), False, True, potential)
    dealt = assign_folds(entries, _FOLDS)
    factors = reduce_rows(design, dealt, count_folds(dealt), False)
    stiffness = roughness_of(basis).square().repeat(len(elements))
    chosen = choose_ridge(factors, design.free, _RIDGES, stiffness)
    solution = RidgePath(chosen.factor, design.free, stiffness).solve(chosen.ridge)
    table = solution.new_zeros(len(elements), len(elements), _FUNCTIONS)
    for function, weights in zip(
        basis.spec.functions[0], design.by_element(solution)[:, 1:].t(), strict=True
    ):
        table[:, function.mus[0], function.ns[0] - 1] = weights
    # The data decides only the sum of what a pair gives its two atoms.
    coefficients = ((table + table.transpose(0, 1)) / 2).tolist()
    start, end = (share * potential.descriptor.cutoff for share in _RISE)
    switched = PairTerm(elements, cutoff, (start, end), coefficients)
    return switched, PairTerm(elements, cutoff, (0.0, 0.0), coefficients)
