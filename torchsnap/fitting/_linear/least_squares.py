"""Ridge solutions of a least-squares problem from its R factor, and the choice of the ridge."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..._common.lapack import by_columns, torchs_threads
from .factors import FoldFactors, with_rows

_CUTOFF = 1e-13  # relative; smaller singular values are duplicate or dependent columns
_SAFE_RIDGE = 1e-12  # from here on, the ridge itself keeps the coefficients of such columns small
_POWER_STEPS = 12  # they find a matrix's norm within a few percent
_MOST_EXTRA_LOSS = 0.1  # relative; unlike folds can make a standard error far larger


def _norm(matrix: Tensor) -> float:
    """The largest singular value, by power iteration."""
    vector = torch.arange(1, matrix.size(1) + 1, dtype=matrix.dtype, device="cpu").sin()
    for _ in range(_POWER_STEPS):
        vector = matrix @ (vector / vector.norm())
        vector = (vector / vector.norm()) @ matrix
    return float(vector.norm())


class _Solution(NamedTuple):
    """For scaled columns: the weights, a root of their covariance, and how many the data decides."""

    weights: Tensor
    root: Tensor
    fitted: float


class RidgePath:
    """Solutions of min |A c - y|^2 + ridge * sum of (|A_k| c_k)^2, from the R factor of [A | y].

    The first `free` columns (the constants) are not penalised: they are projected out. `stiffness`
    has a further factor on each of the others.
    """

    def __init__(self, factor: Tensor, free: int, stiffness: Tensor | float = 1.0) -> None:
        constants, rest = factor[:free, :free], factor[:, free:]
        self._factor = factor
        # The constants that best absorb each other column, and the target.
        self._inverse = torch.linalg.pinv(constants, rtol=1e-10)
        self._absorbed = self._inverse @ rest[:free]
        projected = with_rows(rest[free:], rest[:free] - constants @ self._absorbed)
        norms = rest[:, :-1].norm(dim=0)
        # The floor keeps a column of mere rounding errors from being scaled up.
        self._scale = stiffness * norms.clamp(min=max(1e-12 * float(norms.max()), 1e-300))
        self._scaled = projected / torch.nn.functional.pad(self._scale, (0, 1), value=1.0)
        self._spectrum: tuple[Tensor, Tensor, Tensor] | None = None
        self._last: tuple[float, _Solution] | None = None

    @torchs_threads()
    def _decomposed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The singular values that count, their right vectors, and the target along their left ones."""
        if self._spectrum is None:
            matrix = by_columns(self._scaled[:-1, :-1])
            left, values, right = map(torch.from_numpy, scipy.linalg.svd(matrix, overwrite_a=True))
            rank = int((values > _CUTOFF * max(float(values[0]), 1.0)).sum())
            self._spectrum = values[:rank], right[:rank].t(), self._scaled[:-1, -1] @ left[:, :rank]
        return self._spectrum

    @torchs_threads()
    def _by_triangle(self, ridge: float) -> _Solution | None:
        """Ten times faster than the SVD, but not for dependent columns with hardly any ridge."""
        factor = self._scaled
        if ridge > 0:
            penalty = torch.nn.functional.pad(torch.full_like(self._scale, ridge**0.5), (0, 1))
            factor = with_rows(factor, penalty.diag().t(), is_triangular=True)
        triangle, target = factor[:-1, :-1], factor[:-1, -1]
        inverse, is_singular = scipy.linalg.lapack.dtrtri(by_columns(triangle), overwrite_c=True)
        root = torch.from_numpy(inverse)
        if ridge < _SAFE_RIDGE and (
            is_singular or not _CUTOFF * max(_norm(triangle), 1.0) * _norm(root) < 1
        ):
            return None
        weights = torch.linalg.solve_triangular(triangle, target.unsqueeze(1), upper=True)
        return _Solution(weights.squeeze(1), root, len(root) - ridge * float(root.norm()) ** 2)

    def _by_spectrum(self, ridge: float) -> _Solution:
        values, right, target = self._decomposed()
        squares = values**2 + ridge
        weights = right @ (target * values / squares)
        return _Solution(weights, right / squares.sqrt(), float((values**2 / squares).sum()))

    def _solution(self, ridge: float) -> _Solution:
        if self._last is None or self._last[0] != ridge:
            self._last = ridge, self._by_triangle(ridge) or self._by_spectrum(ridge)
        return self._last[1]

    def _coefficients(self, solution: _Solution) -> Tensor:
        weights = solution.weights / self._scale
        return torch.cat([self._absorbed[:, -1] - self._absorbed[:, :-1] @ weights, weights])

    def solve(self, ridge: float) -> Tensor:
        """The coefficients; of dependent columns, the smallest that fit."""
        return self._coefficients(self._solution(ridge))

    def solve_each(self, ridges: Sequence[float]) -> list[Tensor]:
        """`solve` for many ridges, from one SVD."""
        return [self._coefficients(self._by_spectrum(ridge)) for ridge in ridges]

    def noise(self, ridge: float, rows: int) -> float:
        """The standard deviation of a weighted residual."""
        fitted = self._solution(ridge).fitted + len(self._inverse)
        return math.sqrt(squared_residual(self._factor, self.solve(ridge)) / max(rows - fitted, 1))

    def covariance_root(self, ridge: float) -> Tensor:
        """L, such that L L^T is the covariance of the coefficients under noise of unit size."""
        weights = self._solution(ridge).root / self._scale.unsqueeze(1)
        of_weights = torch.cat([-self._absorbed[:, :-1] @ weights, weights])
        of_constants = torch.cat(
            [self._inverse, weights.new_zeros(len(weights), len(self._inverse))]
        )
        return torch.cat([of_weights, of_constants], 1)


def squared_residual(factor: Tensor, coefficients: Tensor) -> float:
    """|A c - y|^2 over the rows that the factor stands for."""
    return float((factor[:, :-1] @ coefficients - factor[:, -1]).square().sum())


class ChosenRidge(NamedTuple):
    """A problem with its ridge. Only one that was cross-validated has the last three fields.

    Attributes:
        factor: the R factor of all rows.
        loss: the mean squared residual of the held-out rows.
        without_fold: [folds, coefficients], the solution that has not seen each fold.
        stronger: the `ridge`, `loss` and `without_fold` of each stronger ridge, in rising order.
    """

    factor: Tensor
    rows: int
    ridge: float
    loss: float | None
    without_fold: Tensor | None
    stronger: Sequence[dict[str, Any]] = ()


def choose_ridge(
    factors: FoldFactors,
    free: int,
    ridges: Sequence[float],
    stiffness: Tensor | float = 1.0,
    most_extra_loss: float = _MOST_EXTRA_LOSS,
) -> ChosenRidge:
    """The strongest ridge that validates about as well as the best; with one fold, the strongest.

    The loss is flat over many powers of ten. At the weak end of that stretch large coefficients
    cancel on the data and nowhere else, which leaves holes in the potential.
    """
    folds, counts = factors.folds, factors.counts
    if len(folds) < 2:
        return ChosenRidge(factors.merged(), factors.rows, max(ridges), None, None)
    losses, solutions = np.zeros((len(ridges), len(folds))), []
    for held, factor in enumerate(folds):
        path = RidgePath(factors.merged(without=held), free, stiffness)
        solutions.append(path.solve_each(ridges))
        losses[:, held] = [squared_residual(factor, solution) for solution in solutions[-1]]
    means = losses.sum(1) / sum(counts)
    standard_error = (losses[means.argmin()] / counts).std(ddof=1) / math.sqrt(len(folds))
    allowed = means.min() + min(standard_error, most_extra_loss * means.min())
    best = max(ridge for ridge, mean in zip(ridges, means, strict=True) if mean <= allowed)
    chosen, *stronger = (
        {
            "ridge": ridges[index],
            "loss": float(means[index]),
            "without_fold": torch.stack([of_fold[index] for of_fold in solutions]),
        }
        for index in np.argsort(ridges).tolist()
        if ridges[index] >= best
    )
    return ChosenRidge(factors.merged(), factors.rows, **chosen, stronger=stronger)
