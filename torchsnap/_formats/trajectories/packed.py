"""The binary trajectories of GROMACS, CHARMM and NAMD (xtc, trr and dcd), read by MDAnalysis."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase.geometry import cellpar_to_cell

from .binary import BinaryTrajectory, Geometry, optional_module

_NANOMETRE = 10.0  # Angstrom


class GromacsTrajectory(BinaryTrajectory):
    """xtc or trr. MDAnalysis's plain file classes leave no index files beside the trajectory."""

    def __init__(
        self, path: Path, elements: Sequence[str] | None, content: Path, kind: str
    ) -> None:
        self._kind = kind
        self._offsets: np.ndarray | None = None
        self._with_positions: Sequence[int] = []
        super().__init__(path, elements, content)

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

    def _read(self, file: Any, index: int) -> Geometry:
        file.seek(self._with_positions[index])
        frame = file.read()
        return Geometry(_NANOMETRE * frame.x.astype(float), _NANOMETRE * frame.box.astype(float))


class DcdTrajectory(BinaryTrajectory):
    def _open(self) -> Any:
        formats = optional_module("MDAnalysis.coordinates.DCD", self.path)
        with warnings.catch_warnings(action="ignore"):  # of a coming change to its own interface
            return formats.DCDReader(str(self._content))

    def _index(self, file: Any) -> tuple[int, int, bool]:
        plain = file._file  # noqa: SLF001 (only this knows the sizes)
        size = plain._header_size + plain._firstframesize + (len(file) - 1) * plain._framesize  # noqa: SLF001
        return len(file), file.n_atoms, size < self._content.stat().st_size

    def _read(self, file: Any, index: int) -> Geometry:
        frame = file[index]
        has_box = frame.dimensions is not None and frame.dimensions[:3].all()
        cell = cellpar_to_cell(frame.dimensions.astype(float)) if has_box else np.zeros((3, 3))
        return Geometry(frame.positions.astype(float), cell)
