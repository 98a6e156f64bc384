"""The binary trajectories of GROMACS, CHARMM and NAMD (xtc, trr and dcd), read by MDAnalysis."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .base import Record
from .binary import BinaryTrajectory, md_record, optional_module
from .cells import cell_of_parameters

NANOMETRE = 10.0  # Angstrom

_VERSION_OFFSET = 84  # bytes, to the version of CHARMM in a dcd's header
_BORROWED_VERSION = 24  # which NAMD, LAMMPS, OpenMM and others write there
_USUAL_ANGLES = (30, 150)  # degrees, of the boxes that MD is run in


class GromacsTrajectory(BinaryTrajectory):
    """xtc or trr. MDAnalysis's plain file classes leave no index files beside the trajectory."""

    def __init__(self, path: Path, content: Path, kind: str) -> None:
        self._kind = kind
        self._offsets: np.ndarray | None = None
        self._with_positions: Sequence[int] = []
        super().__init__(path, content)

    def _open(self) -> Any:
        formats = optional_module("MDAnalysis.lib.formats.libmdaxdr", self.path)
        file = (formats.XTCFile if self._kind == "xtc" else formats.TRRFile)(str(self._content))
        if self._offsets is None:
            self._offsets = np.array(file.offsets)
        file.set_offsets(self._offsets)
        return file

    def _index(self, file: Any) -> tuple[int, int, bool]:
        count, is_cut = len(file.offsets), False
        try:
            file.seek(count - 1)
            file.read()
            is_cut = file._bytes_tell() < self._content.stat().st_size  # noqa: SLF001 (it has no public one)
        except (OSError, StopIteration):
            count, is_cut = count - 1, True
        self._with_positions = range(count)
        if self._kind == "trr" and count:  # some of its frames may have only velocities or forces
            self.close()
            file = self._opened()
            self._with_positions = [index for index in range(count) if file.read().hasx]
        return len(self._with_positions), file.n_atoms, is_cut

    def _read(self, file: Any, index: int) -> Record:
        file.seek(self._with_positions[index])
        frame = file.read()
        return md_record(NANOMETRE * frame.x.astype(float), NANOMETRE * frame.box.astype(float))


def _cell_of_dcd(stored: np.ndarray, is_from_charmm: bool) -> np.ndarray:
    """The six numbers are the lower triangle of a symmetric matrix, row by row.

    CHARMM stores the lattice vectors that way. Others have the lengths on its diagonal, and beside
    it the angles' cosines or, in older files, the angles.
    """
    matrix = stored[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
    lengths, beside = matrix.diagonal(), stored[[4, 3, 1]]
    can_be_vectors = bool((np.linalg.eigvalsh(matrix) > 0).all() and beside.any())
    if not (is_from_charmm and can_be_vectors):
        if (np.abs(beside) <= 1).all():
            return cell_of_parameters(lengths, 90 - np.degrees(np.arcsin(beside)))
        if (
            not can_be_vectors
            or ((_USUAL_ANGLES[0] <= beside) & (beside <= _USUAL_ANGLES[1])).all()
        ):
            return cell_of_parameters(lengths, beside)
    return matrix


class DcdTrajectory(BinaryTrajectory):
    def _open(self) -> Any:
        return optional_module("MDAnalysis.lib.formats.libdcd", self.path).DCDFile(
            str(self._content)
        )

    def _index(self, file: Any) -> tuple[int, int, bool]:
        with open(self._content, "rb") as raw:
            start = raw.read(_VERSION_OFFSET + 4)
        version = int.from_bytes(start[_VERSION_OFFSET:], "little" if start[0] else "big")
        self._is_from_charmm = version > _BORROWED_VERSION
        size = file._header_size + file._firstframesize + (len(file) - 1) * file._framesize  # noqa: SLF001 (it has no public ones)
        return len(file), file.header["natoms"], size < self._content.stat().st_size

    def _read(self, file: Any, index: int) -> Record:
        file.seek(index)
        frame, cell = file.read(), np.zeros((3, 3))
        if file.header["is_periodic"]:
            cell = _cell_of_dcd(np.asarray(frame.unitcell, float), self._is_from_charmm)
        return md_record(frame.xyz.astype(float), cell)
