"""A system of DeePMD-kit: `type.raw`, and arrays as `set.*/NAME.npy` or as `NAME.raw`."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from ..._common.errors import FormatError, blamed_on
from ..._common.structures import Frame
from ..text import read_lines, read_text
from .base import Labels, ParsedTrajectory, are_symbols, number_of_name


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
    first_type = 0

    def files(self) -> list[Path]:
        return sorted([*self.path.glob("*.raw"), *self.path.glob("set.*/*.npy")])

    def _parse(self) -> None:
        types = _read_array(self.path / "type.raw")
        if (type_map := self.path / "type_map.raw").is_file():
            names = read_text(type_map).split()
            if names and are_symbols(names):
                self.elements = [chemical_symbols[number_of_name(name) or 0] for name in names]
        sets = sorted(folder for folder in self.path.glob("set.*") if folder.is_dir())
        for folder in sets or [self.path]:
            self._read_set(folder, ".npy" if sets else ".raw", types)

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
                if not (np.abs(own_types) < 1e9).all() or (own_types % 1).any():
                    raise ValueError("the types must be whole numbers")
                numbers = self.numbers_of_types(own_types[real].astype(np.int64))
            cell = values["box"].reshape(3, 3) if is_periodic else np.zeros((3, 3))
            labels = Labels(has_own_units=True)
            labels.of_structure = {
                key: values[key] for key in ("energy", "virial") if key in values
            }
            if "force" in values:
                labels.of_atoms["force"] = values["force"].reshape(-1, 3)[real]
            frame = Frame(row.reshape(-1, 3)[real], numbers, cell, np.full(3, is_periodic))
            self._append(place, frame, labels)
