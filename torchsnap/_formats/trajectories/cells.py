"""A frame's cell is what its file says, or else what the user says."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase.cell import Cell
from ase.geometry import cellpar_to_cell

from ..._common.structures import Frame

CellLike = Sequence[float] | Sequence[Sequence[float]] | np.ndarray
PbcLike = bool | Sequence[bool] | np.ndarray

_FLAT = 1e-4  # Angstrom; a dump's rounding leaves z = 0 within this
_THINNEST_CRYSTAL = 2.0  # Angstrom; no layer is stacked on its own image closer than this
_VACUUM = 10.0  # Angstrom; beyond usual cutoffs, so that a period changes nothing


def read_cell(cell: Any) -> np.ndarray | None:
    """The argument `cell` as lattice vectors in rows."""
    if cell is None:
        return None
    wanted = "three lengths, three lengths and three angles, or three lattice vectors"
    try:
        values = np.array(cell, dtype=np.float64).ravel()
        vectors = Cell.new(values.reshape(3, 3) if len(values) == 9 else values).array
    except (ValueError, TypeError, AssertionError):
        raise ValueError(f"cell must be {wanted}, got {cell!r}") from None
    if not np.isfinite(vectors).all() or np.linalg.det(vectors) == 0:
        raise ValueError(f"cell must be finite and have a volume, got {cell!r}")
    return np.array(vectors)


def read_pbc(pbc: Any) -> np.ndarray | None:
    """The argument `pbc` as three bools."""
    if pbc is None:
        return None
    values = np.array(pbc, dtype=object)
    if values.shape not in ((), (3,)) or any(value not in (0, 1) for value in values.flat):
        raise ValueError(f"pbc must be one bool or three, such as [True, True, False]; got {pbc!r}")
    return np.full(3, values, bool)


def cell_of_parameters(lengths: Any, angles: Any) -> np.ndarray:
    """The lattice vectors. A length of 0 gives no vector, and PDB's placeholder cube of 1 none at all."""
    lengths, angles = np.asarray(lengths, float), np.asarray(angles, float)
    if not lengths.any() or (lengths == 1).all():
        return np.zeros((3, 3))
    try:
        with np.errstate(all="raise"):
            cell = cellpar_to_cell([*np.where(lengths > 0, lengths, 1), *angles])
    except (AssertionError, ArithmeticError):
        raise ValueError(f"no cell has the angles {angles.tolist()}") from None
    return np.asarray(cell * (lengths > 0)[:, None])


def with_users_cell(frame: Frame, cell: np.ndarray | None, pbc: np.ndarray | None) -> Frame:
    """`cell` is for a frame without one, and `pbc` opens the axes for which it is false."""
    if cell is not None and not frame.cell.any():
        frame = frame._replace(cell=cell, pbc=np.ones(3, dtype=bool))
    return frame if pbc is None else frame._replace(pbc=frame.pbc & pbc)


def opened_if_flat(frame: Frame, floor: float) -> Frame:
    """LAMMPS's `dimension 2` has its atoms at z = 0, in a box that is periodic but has no images there."""
    height, heights = frame.cell[2, 2], frame.positions[:, 2]
    is_slice = frame.pbc[2] and 0 < height < _VACUUM and not frame.cell[:2, 2].any()
    if not is_slice or len(heights) < 2 or np.abs(heights + floor).max() > _FLAT:
        return frame
    if height < _THINNEST_CRYSTAL:
        return frame._replace(pbc=frame.pbc & [True, True, False])
    if floor < 0:
        raise ValueError(
            f"all atoms are at z = 0 in a box that is {height:g} Angstrom thick, as in a "
            "two-dimensional run. Say whether z is periodic, with --pbc T T F or --pbc T T T, or pbc="
        )
    return frame
