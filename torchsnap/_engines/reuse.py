"""What the ASE calculator keeps from one step to the next."""

from __future__ import annotations

import copy
import functools

import numpy as np
import torch
from ase import Atoms

from .._common.structures import Frame, Structures
from .._native.kernel_arguments import PairList

_SKIN = 0.4  # Angstrom
_ONES = np.ones(3)


class Snapshot:
    """A structure as it was. `Atoms.copy` takes as long as a small cell's forces, so it is put off."""

    def __init__(self, atoms: Atoms) -> None:
        self._arrays = {name: values.copy() for name, values in atoms.arrays.items()}
        self._info, self._origin = dict(atoms.info), atoms.get_celldisp()
        self._constraints = copy.deepcopy(atoms.constraints) if atoms.constraints else None
        self.frame = Frame(
            self._arrays["positions"],
            self._arrays["numbers"],
            atoms.cell.array.copy(),
            atoms.pbc.copy(),
        )

    @functools.cached_property
    def atoms(self) -> Atoms:
        atoms = Atoms(
            cell=self.frame.cell, pbc=self.frame.pbc, info=self._info, celldisp=self._origin
        )
        atoms.arrays, atoms.constraints = self._arrays, self._constraints or []
        return atoms

    def current(self) -> Frame:
        """With any changes that were made to `atoms`."""
        return Frame.from_ase(self.atoms) if "atoms" in vars(self) else self.frame


def differences(first: Frame, second: Frame) -> list[str]:
    """The names of the arrays that are not exactly equal."""
    return [
        name
        for name, a, b in zip(Frame._fields, first, second, strict=True)
        if a.shape != b.shape or a.tobytes() != b.tobytes()
    ]


class SkinList:
    """A neighbour list that reaches a skin past the cutoff. It lasts until an atom has moved by half of that."""

    def __init__(self) -> None:
        self._setting: tuple[object, ...] = ()
        self._positions = np.empty((0, 3))
        self._listed: PairList | None = None

    def update(self, frame: Frame, structure: Structures, cutoff: float) -> PairList | None:
        """The list for this frame; or none where the cell changes, as no list would be used twice."""
        positions = structure.positions
        setting = (
            frame.cell.tobytes(),
            frame.pbc.tobytes(),
            len(frame.numbers),
            cutoff,
            positions.device,
        )
        if setting != self._setting:
            self._setting, self._listed = setting, None
        elif self._listed is None or not self._has_stayed(frame.positions):
            self._listed = None  # in case the search fails
            edges = torch.ops.torchsnap.neighbors(
                positions, *structure[2:], None, None, cutoff + _SKIN
            )
            self._positions, self._listed = frame.positions.copy(), PairList(*edges)
        return self._listed

    def _has_stayed(self, positions: np.ndarray) -> bool:
        moves = positions - self._positions
        # A little less than half, for the rounding of float32 positions.
        limit = (0.49 * _SKIN) ** 2
        return bool(np.maximum.reduce((moves * moves) @ _ONES, initial=0) < limit)
