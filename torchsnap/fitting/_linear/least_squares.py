"""Least squares from a streamed QR factor. Normal equations would square the condition number."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_CUTOFF = 1e-13  # relative; smaller singular values are duplicate or dependent columns
_MOST_EXTRA_LOSS = 0.1  # relative; unlike folds can make a standard error far larger


def r_factor(blocks: Sequence[Tensor]) -> Tensor:
    """The R factor of the stacked blocks."""
    return torch.linalg.qr(torch.cat(list(blocks)), mode="r").R


class StreamedFactor:
    """The R factor of [A | y], for rows that arrive in blocks."""

    def __init__(self, columns: int, device: torch.device) -> None:
        self._blocks = [torch.zeros(columns, columns, dtype=torch.float64, device=device)]
        self._waiting = 0
        self.rows = 0

    def add(self, rows: Tensor) -> None:
        self._blocks.append(rows)
        self._waiting += len(rows)
        self.rows += len(rows)
        # Each factorisation pays for R's rows again, so it waits for enough new ones.
        if self._waiting >= max(2 * rows.size(1), 1024):
            self.factor()

    def factor(self) -> Tensor:
        if self._waiting:
            self._blocks, self._waiting = [r_factor(self._blocks)], 0
        return self._blocks[0]


class RidgePath:
    """Solutions of min |A c - y|^2 + ridge * sum of (|A_k| c_k)^2, from one SVD.

    The first `free` columns (the constants) are not penalised: they are projected out. `stiffness`
    has a further factor on each of the others.
    """

    def __init__(self, factor: Tensor, free: int, stiffness: Tensor | float = 1.0) -> None:
        constants, rest = factor[:, :free], factor[:, free:]
        self._factor = factor
        # The constants that best absorb each other column, and the target.
        self._inverse = torch.linalg.pinv(constants, rtol=1e-10)
        self._absorbed = self._inverse @ rest
        projected = rest - constants @ self._absorbed
        norms = rest[:, :-1].norm(dim=0)
        # The floor keeps a column of mere rounding errors from being scaled up.
        self._scale = stiffness * norms.clamp(min=max(1e-12 * float(norms.max()), 1e-300))
        left, values, right = torch.linalg.svd(projected[:, :-1] / self._scale, full_matrices=False)
        kept = values > _CUTOFF * max(float(values[0]), 1.0)
        self._values, self._right = values[kept], right[kept].t()
        self._target = left[:, kept].t() @ projected[:, -1]

    def solve(self, ridge: float) -> Tensor:
        """The coefficients; of dependent columns, the smallest that fit."""
        weights = (
            self._right @ (self._target * self._values / (self._values**2 + ridge)) / self._scale
        )
        return torch.cat([self._absorbed[:, -1] - self._absorbed[:, :-1] @ weights, weights])

    def noise(self, ridge: float, rows: int) -> float:
        """The standard deviation of a weighted residual."""
        fitted = float((self._values**2 / (self._values**2 + ridge)).sum()) + len(self._inverse)
        return math.sqrt(squared_residual(self._factor, self.solve(ridge)) / max(rows - fitted, 1))

    def covariance_root(self, ridge: float) -> Tensor:
        """L, such that L L^T is the covariance of the coefficients under noise of unit size."""
        weights = self._right / (self._values**2 + ridge).sqrt() / self._scale.unsqueeze(1)
        of_weights = torch.cat([-self._absorbed[:, :-1] @ weights, weights])
        of_constants = torch.cat(
            [self._inverse, self._inverse.new_zeros(len(weights), self._inverse.size(1))]
        )
        return torch.cat([of_weights, of_constants], 1)


def squared_residual(factor: Tensor, coefficients: Tensor) -> float:
    """|A c - y|^2 over the rows that the factor stands for."""
    return float((factor[:, :-1] @ coefficients - factor[:, -1]).square().sum())


class FoldFactors(NamedTuple):
    """A least-squares problem, as R factors of [A | y] on the CPU.

    Attributes:
        folds: the factor of each fold.
        counts: the number of rows of each.
        shared: the factor of the rows that are never held out, if there are any.
        rows: the number of all rows.
    """

    folds: list[Tensor]
    counts: list[int]
    shared: list[Tensor]
    rows: int

    def merged(self, without: int | None = None) -> Tensor:
        """The factor of all rows, or of those outside one fold."""
        return r_factor([*(f for k, f in enumerate(self.folds) if k != without), *self.shared])


class ChosenRidge(NamedTuple):
    """A problem with its ridge. The last two fields are None unless it was cross-validated.

    Attributes:
        factor: the R factor of all rows.
        loss: the mean squared residual of the held-out rows.
        without_fold: [folds, coefficients], the solution that has not seen each fold.
    """

    factor: Tensor
    rows: int
    ridge: float
    loss: float | None
    without_fold: Tensor | None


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
        solutions.append([path.solve(ridge) for ridge in ridges])
        losses[:, held] = [squared_residual(factor, solution) for solution in solutions[-1]]
    means = losses.sum(1) / sum(counts)
    standard_error = (losses[means.argmin()] / counts).std(ddof=1) / math.sqrt(len(folds))
    allowed = means.min() + min(standard_error, most_extra_loss * means.min())
    best = max(np.flatnonzero(means <= allowed).tolist(), key=lambda index: ridges[index])
    without_fold = torch.stack([of_fold[best] for of_fold in solutions])
    return ChosenRidge(
        factors.merged(), factors.rows, ridges[best], float(means[best]), without_fold
    )
