"""What the binary trajectories that a library reads have in common. Their frames have one size."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.errors import FormatError
from .base import Labels, Record, Trajectory
from .sites import Sites, unnamed


def optional_module(name: str, path: Path) -> Any:
    """A library of the extra `trajectories`, which this file needs."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{path}: this format needs {name.partition('.')[0]}; run: pip install MDAnalysis "
            'netCDF4 h5py, or in torchsnap\'s checkout pip install ".[trajectories]"'
        ) from error


def md_record(positions: np.ndarray, cell: np.ndarray, sites: Sites | None = None) -> Record:
    """A frame in Angstrom, which is periodic along each lattice vector that it has."""
    sites = unnamed(len(positions)) if sites is None else sites
    return Record(positions, sites, cell, np.array(cell.any(1)), Labels(has_own_units=True), 0.0)


class BinaryTrajectory(Trajectory):
    """`content` is the file, or a copy that is not compressed."""

    def __init__(self, path: Path, content: Path) -> None:
        super().__init__(path)
        self._content = content
        self._file: Any = None
        try:
            frames, atoms, is_cut = self._index(self._opened())
        except ModuleNotFoundError:
            raise
        except Exception as error:  # the libraries raise many kinds
            raise FormatError(f"{path}: the file is damaged, or cannot be read: {error}") from error
        finally:
            self.close()
        self.counts = [atoms] * frames
        if is_cut:
            self.truncation = f"{self.place(frames)}: the frame is cut off"

    def _open(self) -> Any:
        """The library's object, which has a `close`."""
        raise NotImplementedError

    def _index(self, file: Any) -> tuple[int, int, bool]:
        """The number of whole frames, their atoms, and whether a part of another follows."""
        raise NotImplementedError

    def _read(self, file: Any, index: int) -> Record:
        raise NotImplementedError

    def _opened(self) -> Any:
        if self._file is None:
            self._file = self._open()
        return self._file

    def read(self, index: int, with_labels: bool = False) -> Record:
        try:
            return self._read(self._opened(), index)
        except Exception as error:  # the libraries raise many kinds
            raise FormatError(f"{self.place(index)}: {error}") from error

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None
