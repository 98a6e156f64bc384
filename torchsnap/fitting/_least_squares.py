"""Least squares from a streamed QR factor. Normal equations would square the condition number."""

from __future__ import annotations

import math
from collections.abc import Sequence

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


def cross_validate(
    factors: Sequence[Tensor],
    counts: Sequence[int],
    free: int,
    ridges: Sequence[float],
    stiffness: Tensor | float = 1.0,
    most_extra_loss: float = _MOST_EXTRA_LOSS,
) -> tuple[float, float]:
    """The strongest ridge that validates about as well as the best, and its mean squared residual.

    The loss is flat over many powers of ten. At the weak end of that stretch large coefficients
    cancel on the data and nowhere else, which leaves holes in the potential.
    """
    losses = np.zeros((len(ridges), len(factors)))
    for held, factor in enumerate(factors):
        path = RidgePath(r_factor([*factors[:held], *factors[held + 1 :]]), free, stiffness)
        losses[:, held] = [squared_residual(factor, path.solve(ridge)) for ridge in ridges]
    means = losses.sum(1) / sum(counts)
    standard_error = (losses[means.argmin()] / counts).std(ddof=1) / math.sqrt(len(factors))
    allowed = means.min() + min(standard_error, most_extra_loss * means.min())
    return max(
        (ridge, float(mean)) for ridge, mean in zip(ridges, means, strict=True) if mean <= allowed
    )
