"""What the binary trajectories that a library reads have in common. Their frames have one size."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._common.arguments import check_numbers
from ..._common.errors import FormatError
from ..._common.structures import Frame
from .base import Labels, Trajectory, require_finite_geometry


def optional_module(name: str, path: Path) -> Any:
    """A library of the extra `trajectories`, which this file needs."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{path}: this format needs {name.partition('.')[0]}; run: pip install MDAnalysis "
            'netCDF4 h5py, or in torchsnap\'s checkout pip install ".[trajectories]"'
        ) from error


class Geometry(NamedTuple):
    """One frame, in Angstrom. By default it is periodic along each lattice vector that it has."""

    positions: np.ndarray
    cell: np.ndarray
    pbc: np.ndarray | None = None
    types: np.ndarray | None = None
    numbers: np.ndarray | None = None


class BinaryTrajectory(Trajectory):
    """`content` is the file, or a copy that is not compressed."""

    def __init__(self, path: Path, elements: Sequence[str] | None, content: Path) -> None:
        super().__init__(path, elements)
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

    def _read(self, file: Any, index: int) -> Geometry:
        raise NotImplementedError

    def _opened(self) -> Any:
        if self._file is None:
            self._file = self._open()
        return self._file

    def _numbers(self, found: Geometry) -> np.ndarray:
        """A topology is the user's word on these very atoms, so it outranks the file's types."""
        count = len(found.positions)
        if self.topology is not None:
            return self.numbers_of_topology(count)
        if found.numbers is not None:
            return found.numbers
        if found.types is not None:
            return self.numbers_of_types(found.types)
        if self.elements is not None and len(set(self.elements)) == 1:
            return self.numbers_of_types(np.full(count, self.first_type))
        raise ValueError(
            "this format does not say which element each atom is; name a structure file of the "
            "same atoms with --topology or topology="
        )

    def frame(self, index: int) -> Frame:
        try:
            found = self._read(self._opened(), index)
            pbc = np.array(found.cell.any(1)) if found.pbc is None else found.pbc
            frame = Frame(found.positions, self._numbers(found), found.cell, pbc)
            check_numbers(frame.numbers)
            require_finite_geometry(frame)
        except Exception as error:  # the libraries raise many kinds
            raise FormatError(f"{self.place(index)}: {error}") from error
        return frame

    def labelled(self) -> Iterator[tuple[str, Frame, Labels]]:
        for index in range(len(self.counts)):
            yield self.place(index), self.frame(index), Labels(has_own_units=True)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None
