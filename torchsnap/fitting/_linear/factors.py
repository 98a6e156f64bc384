"""R factors of least-squares problems. Normal equations would square the condition number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.linalg import lapack
from torch import Tensor

from ..._common.lapack import by_columns, torchs_threads

_PANEL = 64  # columns that LAPACK eliminates at a time
_LEAST_ROWS = 2048  # of an update; with fewer, its matrix products are slow


@torchs_threads()
def with_rows(factor: Tensor, rows: Tensor, is_triangular: bool = False) -> Tensor:
    """The R factor of a square R factor with more rows below it, which may be such a factor too."""
    if not factor.is_cpu:
        return torch.linalg.qr(torch.cat([factor, rows]), mode="r").R
    if len(rows) == 0:
        return factor
    # This routine spends nothing on the zeros of either triangle.
    triangle, panel = len(rows) if is_triangular else 0, min(_PANEL, len(factor))
    updated = lapack.dtpqrt(triangle, panel, by_columns(factor), by_columns(rows), True, True)[0]
    return torch.from_numpy(updated)


@torchs_threads()
def r_factor(rows: Tensor) -> Tensor:
    """The R factor of a matrix on the CPU."""
    least = min(rows.shape)
    packed = lapack.dgeqrt(min(_PANEL, least), by_columns(rows), overwrite_a=True)[0]
    return torch.from_numpy(packed[:least]).triu()


def merge_factors(factors: Sequence[Tensor]) -> Tensor:
    """The R factor of all the rows that some square R factors stand for."""
    merged = factors[0]
    for factor in factors[1:]:
        merged = with_rows(merged, factor, is_triangular=True)
    return merged


class StreamedFactor:
    """The R factor of [A | y], for rows that arrive in blocks."""

    def __init__(self, columns: int, device: torch.device) -> None:
        self._factor = torch.zeros(columns, columns, dtype=torch.float64, device=device).t()
        self._waiting: list[Tensor] = []
        # A GPU pays for the rows of R again in each update, so it waits for more new ones.
        self._enough = _LEAST_ROWS if device.type == "cpu" else max(_LEAST_ROWS, 2 * columns)
        self.rows = 0

    def add(self, rows: Tensor) -> None:
        self._waiting.append(rows)
        self.rows += len(rows)
        if sum(map(len, self._waiting)) >= self._enough:
            self.factor()

    def factor(self) -> Tensor:
        if self._waiting:
            self._factor, self._waiting = with_rows(self._factor, torch.cat(self._waiting)), []
        return self._factor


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
        return merge_factors([*(f for k, f in enumerate(self.folds) if k != without), *self.shared])
