"""A system of DeePMD-kit: `type.raw`, and arrays as `set.*/NAME.npy` or as `NAME.raw`."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

from ..._common.errors import FormatError, blamed_on
from ..text import read_lines, read_text
from .base import Labels, ParsedTrajectory, Record
from .sites import Kind, sites_of, type_of


def is_deepmd_system(folder: Path) -> bool:
    """Whether this folder is one."""
    return (folder / "type.raw").is_file()


def _read_array(path: Path) -> np.ndarray:
    if path.suffix == ".raw":
        lines = read_lines(path)
        return np.array([line.real(i, "a value") for line in lines for i in range(len(line.words))])
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False), dtype=np.float64)
    except Exception as error:  # numpy's parser of headers raises many kinds
        raise FormatError(
            f"{path}: this is no array of numbers, or a cut-off one: {error}"
        ) from error


def _read_rows(path: Path, width: int, frames: int | None = None) -> np.ndarray | None:
    """[frames, width], or None where there is no such file."""
    if not path.is_file():
        return None
    values = _read_array(path)
    if values.size % width or (frames is not None and values.size != frames * width):
        each = "each frame" if frames is None else f"each of {frames} frames"
        raise FormatError(f"{path}: expected {width} numbers for {each}, got {values.size} in all")
    return values.reshape(-1, width)


class DeepmdTrajectory(ParsedTrajectory):
    def files(self) -> list[Path]:
        return sorted([*self.path.glob("*.raw"), *self.path.glob("set.*/*.npy")])

    def _parse(self, content: Path) -> None:
        types = _read_array(self.path / "type.raw")
        type_map = self.path / "type_map.raw"
        self._names = read_text(type_map).split() if type_map.is_file() else []
        sets = sorted(folder for folder in self.path.glob("set.*") if folder.is_dir())
        for folder in sets or [self.path]:
            self._read_set(folder, ".npy" if sets else ".raw", types)

    def _kind_of(self, value: float) -> Kind:
        number = type_of(value)
        if self._names and number not in range(len(self._names)):
            raise ValueError(
                f"there is a type {number}, but type_map.raw has {len(self._names)} names"
            )
        return Kind(self._names[number or 0] if self._names else "", type=number)

    def _read_set(self, folder: Path, ending: str, types: np.ndarray) -> None:
        count, is_periodic = len(types), not (self.path / "nopbc").exists()
        positions = _read_rows(folder / f"coord{ending}", 3 * count)
        if positions is None:
            raise FormatError(f"{folder}: coord{ending} is missing")
        widths = {"box": 9, "energy": 1, "force": 3 * count, "virial": 9, "real_atom_types": count}
        arrays = {
            name: rows
            for name, width in widths.items()
            if (rows := _read_rows(folder / f"{name}{ending}", width, len(positions))) is not None
        }
        if is_periodic and "box" not in arrays:
            raise FormatError(f"{folder}: box{ending} is missing, and there is no file nopbc")
        for index, row in enumerate(positions):
            place = f"{folder}, frame {index}"
            values = {name: rows[index] for name, rows in arrays.items()}
            own_types = values.get("real_atom_types", types)
            real = own_types != -1  # a system of mixed types pads its frames with -1
            with blamed_on(place):
                sites = sites_of(self._kind_of, own_types[real], first_type=0)
            cell = values["box"].reshape(3, 3) if is_periodic else np.zeros((3, 3))
            labels = Labels(has_own_units=True)
            labels.of_structure = {
                key: values[key] for key in ("energy", "virial") if key in values
            }
            if "force" in values:
                labels.of_atoms["force"] = values["force"].reshape(-1, 3)[real]
            pbc = np.full(3, is_periodic)
            self._append(place, Record(row.reshape(-1, 3)[real], sites, cell, pbc, labels))
