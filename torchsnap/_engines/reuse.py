"""What the ASE calculator keeps from one step to the next."""

from __future__ import annotations

import copy
import functools

import numpy as np
import torch
from ase import Atoms

from .._common.structures import Frame, Structures, on_device, share_frame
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


class StepInputs:
    """The tensors of a structure in MD, and a neighbour list that reaches a skin past the cutoff.

    All but the positions last until the cell or the elements change. The list lasts until an atom
    has moved by half of the skin.
    """

    structure: Structures

    def __init__(self) -> None:
        self._setting: tuple[object, ...] = ()
        self._current = self._positions = np.empty((0, 3))  # now, and when the list was made
        self._listed: PairList | None = None
        self._cutoff, self._is_new = 0.0, True

    def update(self, frame: Frame, device: torch.device) -> Structures:
        box = frame.cell.tobytes(), frame.pbc.tobytes(), len(frame.numbers), device
        setting = box, frame.numbers.tobytes()
        self._current, self._is_new = frame.positions, self._setting[:1] != (box,)
        if setting == self._setting:
            positions = on_device(torch.from_numpy(frame.positions), device)
            self.structure = Structures(positions, *self.structure[1:])
        else:
            # Of copies, since the caller may still change the frame's arrays.
            lasting = frame._replace(
                numbers=frame.numbers.copy(), cell=frame.cell.copy(), pbc=frame.pbc.copy()
            )
            self.structure, self._setting = share_frame(lasting, device), setting
        if self._is_new:
            self._listed = None
        return self.structure

    def list_within(self, cutoff: float) -> PairList | None:
        """The list for the last frame; or none where the cell changes, as no list would be used twice."""
        if self._is_new:
            return None
        if self._listed is None or cutoff != self._cutoff or not self._has_stayed(self._current):
            self._listed = None  # in case the search fails
            positions, _, *box = self.structure
            edges = torch.ops.torchsnap.neighbors(positions, *box, None, None, cutoff + _SKIN)
            self._positions, self._listed, self._cutoff = (
                self._current.copy(),
                PairList(*edges),
                cutoff,
            )
        return self._listed

    def _has_stayed(self, positions: np.ndarray) -> bool:
        moves = positions - self._positions
        return bool(np.maximum.reduce((moves * moves) @ _ONES, initial=0) < (_SKIN / 2) ** 2)
