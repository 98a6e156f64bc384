"""The rows of a tall matrix that span the largest volume (Goreinov and others' MaxVol).

A row's coordinates are its coefficients in the basis of the active rows. Exchanging a row for an
active one multiplies the volume by that coordinate, so at a maximum none exceeds 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from ..._common.lapack import by_columns, torchs_threads

TOLERANCE = 1.01  # the largest coordinate that stays; a swap for less gains nothing
_CANDIDATES = 192  # rows that compete among themselves, while their coordinates are in the cache


class ActiveRows(NamedTuple):
    """The indices of the active rows and of the others, the others' coordinates, and each row's largest."""

    active: Tensor
    others: Tensor
    coordinates: Tensor
    grades: Tensor

    def coordinates_from(self, first: int) -> Tensor:
        """Those of the rows from this one on, whether they are active or not."""
        found = self.coordinates.new_zeros(len(self.grades) - first, len(self.active))
        is_wanted = self.others >= first
        found[self.others[is_wanted] - first] = self.coordinates[is_wanted]
        places = (self.active >= first).nonzero().flatten()
        found[self.active[places] - first, places] = 1
        return found


def _choose_exchanges(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of these rows should take the places of which of these columns' active rows."""
    count, width = coordinates.shape
    coordinates = np.asfortranarray(coordinates)
    waiting, active = np.arange(count), count + np.arange(width)
    while True:
        j, i = divmod(int(np.abs(coordinates.T).argmax()), count)
        if not abs(pivot := coordinates[i, j]) > TOLERANCE:
            return active[active < count], waiting[waiting >= count] - count
        row = coordinates[i].copy()
        row[j] -= 1
        # The row that leaves takes the other's place among the candidates.
        coordinates[i] = 0
        coordinates[i, j] = 1
        blas.dger(-1 / pivot, coordinates[:, j].copy(), row, a=coordinates, overwrite_a=True)
        waiting[i], active[j] = active[j], waiting[i]


def _largest(coordinates: Tensor) -> Tensor:
    """The largest size in each row."""
    return torch.maximum(coordinates.amax(1), -coordinates.amin(1))


def _exchange(coordinates: Tensor, others: Tensor, active: Tensor) -> Tensor:
    """Improves `active` in place, from the coordinates of the `others`. Returns their grades."""
    while True:
        grades = _largest(coordinates)
        if (count := int((grades > TOLERANCE).sum())) == 0:
            return grades
        candidates = grades.topk(min(count, _CANDIDATES)).indices
        theirs = coordinates[candidates]
        columns = theirs.abs().argmax(1).unique()
        entering, leaving = map(torch.from_numpy, _choose_exchanges(theirs[:, columns].numpy()))
        rows, places = candidates[entering], columns[leaving]
        # All those exchanges at once, as one product of matrices.
        change, each = theirs[entering], torch.arange(len(rows), device="cpu")
        pivots = change[:, places]
        change[each, places] -= 1
        coordinates[rows] = 0
        coordinates[rows, places] = 1
        coordinates.addmm_(coordinates[:, places], torch.linalg.solve(pivots, change), alpha=-1)
        others[rows], active[places] = active[places], others[rows]


@torchs_threads()
def maximise_volume(rows: Tensor, keeps_first: bool = False) -> ActiveRows:
    """The active rows of a CPU matrix of full rank.

    The search starts from the pivots of an LU factorisation, or with `keeps_first` from the first rows.
    """
    width, order = rows.size(1), np.arange(len(rows))
    if keeps_first:
        coordinates = torch.linalg.solve(rows[:width], rows[width:], left=False).contiguous()
    else:
        factors, pivots, _ = lapack.dgetrf(by_columns(rows), overwrite_a=True)
        for step, other in enumerate(pivots):
            order[step], order[other] = order[other], order[step]
        # With the rows = (L1; L2) U, the others have the coordinates L2 / L1.
        transposed = blas.dtrsm(
            1.0,
            factors[:width],
            factors[width:].T,
            lower=True,
            trans_a=True,
            diag=True,
            overwrite_b=True,
        )
        coordinates = torch.from_numpy(transposed.T)
    active, others = torch.from_numpy(order).split([width, len(rows) - width])
    grades = rows.new_ones(len(rows))
    found = _exchange(coordinates, others, active)
    return ActiveRows(active, others, coordinates, grades.index_put_((others,), found))
