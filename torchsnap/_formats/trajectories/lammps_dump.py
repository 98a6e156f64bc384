"""LAMMPS's text dumps. Atoms come out in the order of their ids, measured from the box's corner."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.units import kcal, mol

from ..._common.structures import Frame
from .base import Labels, are_symbols
from .indexed_text import Columns, HeaderReader, TextTrajectory, read_columns

_FORCE_UNITS = {"metal": 1.0, "real": kcal / mol}  # in eV/Angstrom
_NAMING = ("element", "typelabel", "type")
_PLACEHOLDER = ("element", ["C"])  # what a dump has without `dump_modify element`


class _Header(NamedTuple):
    cell: np.ndarray
    corner: np.ndarray
    pbc: np.ndarray
    columns: list[str]
    units: str


def _read_box(lines: HeaderReader, words: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    flags = [word for word in words if word not in ("xy", "xz", "yz", "abc", "origin")]
    if flags and not re.fullmatch(r"[pfsm]{2} [pfsm]{2} [pfsm]{2}", " ".join(flags)):
        raise ValueError(f"expected three boundaries such as pp or fs, got {flags[:4]}")
    pbc = np.array([flag == "pp" for flag in flags] if flags else [True] * 3)
    width = 4 if "abc" in words else 3 if "xy" in words else 2
    rows = np.array([lines.reals(width, "a line of the box") for _ in range(3)])
    if width == 4:
        return rows[:, :3], rows[:, 3], pbc
    # A tilted box is written as the bounds of the upright box around it.
    xy, xz, yz = rows[:, 2] if width == 3 else (0, 0, 0)
    low = rows[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = rows[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), low, pbc


class DumpTrajectory(TextTrajectory):
    def __init__(self, path: Path, elements: Sequence[str] | None, content: Path) -> None:
        self._units = ["metal"]  # and then those in force at each frame; a dump states them once
        super().__init__(path, elements, content)

    def _read_header(self, lines: HeaderReader, index: int) -> tuple[int, _Header]:
        count = box = None
        units = self._units[index]
        while True:
            line = lines.text()
            words = line.lower().split()
            item = words[1] if len(words) > 1 and words[0] == "item:" else None
            if item == "number":
                count = lines.count("the number of atoms")
            elif item == "box":
                box = _read_box(lines, words[3:])
            elif item in ("timestep", "time"):
                lines.text()
            elif item == "units":
                if (units := lines.text().lower()) not in _FORCE_UNITS:
                    raise ValueError(f"lengths in units {units[:20]} are not in Angstrom")
            elif item == "atoms" and count is not None and box is not None:
                self._units[index + 1 : index + 2] = [units]
                return count, _Header(*box, words[2:], units)
            else:
                raise ValueError(f"expected the next ITEM of a frame's header, got '{line[:60]}'")

    def _read_atoms(self, header: _Header, body: bytes, count: int, labels: Labels | None) -> Frame:
        names = header.columns
        styles = [
            style for style in ("", "u", "s", "su") if all(axis + style in names for axis in "xyz")
        ]
        wanted = {name: Columns(names.index(name), 1, "S8") for name in _NAMING if name in names}
        if not styles or not wanted:
            raise ValueError(
                f"a dump needs x y z (or xs, xu, xsu) and type or element, but has {names}"
            )
        wanted |= {axis: Columns(names.index(axis + styles[0])) for axis in "xyz"}
        wanted |= {"id": Columns(names.index("id"), 1, "i8")} if "id" in names else {}
        forces = [] if labels is None else [name for name in ("fx", "fy", "fz") if name in names]
        wanted |= {name: Columns(names.index(name)) for name in forces}
        table = read_columns(body, count, wanted)
        order = np.argsort(table["id"]) if "id" in names else slice(None)
        if "id" in names and (np.diff(table["id"][order]) == 0).any():
            raise ValueError("an atom's id is repeated")
        if labels is not None:
            labels.of_atoms |= {f: table[f][order] * _FORCE_UNITS[header.units] for f in forces}
        given = np.column_stack([table[axis] for axis in "xyz"])[order]
        positions = given @ header.cell if "s" in styles[0] else given - header.corner
        return Frame(positions, self._numbers(table, names)[order], header.cell, header.pbc)

    def _numbers(self, table: np.ndarray, names: list[str]) -> np.ndarray:
        """The dump's own names outrank `elements`, if they are names of elements."""
        present = [name for name in _NAMING if name in names]
        for name in present[:-1] if self.elements else ():
            distinct = [word.decode("latin-1") for word in np.unique(table[name])]
            if are_symbols(distinct) and (name, distinct) != _PLACEHOLDER:
                return self.numbers_of_names(table[name])
        if self.elements and present == ["element"] and (table["element"] == b"C").all():
            if "C" not in self.elements and len(set(self.elements)) > 1:
                raise ValueError("every element is LAMMPS's placeholder C, and there is no type")
            if "C" not in self.elements:
                return self.numbers_of_types(np.ones(len(table), dtype=np.int64))
        return self.numbers_of_names(table[present[-1 if self.elements else 0]])
