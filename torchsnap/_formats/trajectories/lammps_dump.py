"""LAMMPS's text dumps. Atoms come out in the order of their ids, measured from the box's corner."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.units import kcal, mol

from ..._common.structures import Frame
from .base import Labels, Trajectory, are_symbols
from .indexed_text import Columns, HeaderReader, TextTrajectory, read_columns

_FORCE_UNITS = {"metal": 1.0, "real": kcal / mol}  # in eV/Angstrom
_FORCES = ("fx", "fy", "fz")
_NAMING = ("element", "typelabel", "type")
_PLACEHOLDER = ("element", ["C"])  # what a dump has without `dump_modify element`


class DumpHeader(NamedTuple):
    """What a dump of any kind says before a frame's atoms."""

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
    return *tilted_box(rows[:, :2], rows[:, 2] if width == 3 else np.zeros(3)), pbc


def tilted_box(bounds: np.ndarray, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell and its corner. A dump has the bounds [3, 2] of the upright box around it."""
    xy, xz, yz = tilts
    low = bounds[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = bounds[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), low


def require_angstrom(units: str) -> str:
    """LAMMPS's name for a system of units, if its lengths are in Angstrom."""
    if units not in _FORCE_UNITS:
        raise ValueError(f"lengths in units {units[:20]!r} are not in Angstrom")
    return units


def _position_style(names: Collection[str]) -> str:
    styles = [x for x in ("", "u", "s", "su") if all(axis + x in names for axis in "xyz")]
    if not styles:
        raise ValueError(f"a dump needs x y z (or xs, xu, xsu), but has {list(names)}")
    return styles[0]


def _numbers(dump: Trajectory, table: Mapping[str, np.ndarray]) -> np.ndarray:
    """The dump's own names outrank `elements`, if they are names of elements."""
    present = [name for name in _NAMING if name in table]
    if not present:
        raise ValueError("a dump needs a column type or element, or else --topology or topology=")
    for name in present[:-1] if dump.elements else ():
        distinct = [word.decode("latin-1") for word in np.unique(table[name])]
        if are_symbols(distinct) and (name, distinct) != _PLACEHOLDER:
            return dump.numbers_of_names(table[name])
    if dump.elements and present == ["element"] and (table["element"] == b"C").all():
        if "C" not in dump.elements and len(set(dump.elements)) > 1:
            raise ValueError("every element is LAMMPS's placeholder C, and there is no type")
        if "C" not in dump.elements:
            return dump.numbers_of_types(np.ones(len(table["element"]), dtype=np.int64))
    column = table[present[-1 if dump.elements else 0]]
    if column.dtype.kind != "f":
        return dump.numbers_of_names(column)
    if not ((column >= 0) & (column < 2**31) & (column == column.round())).all():
        raise ValueError("a type is not a whole number")
    return dump.numbers_of_types(column.astype(np.int64))


def dump_frame(
    dump: Trajectory, header: DumpHeader, table: Mapping[str, np.ndarray], labels: Labels | None
) -> Frame:
    """The frame of these columns, by their names. Its forces go into `labels`."""
    style = _position_style(table)
    order: Any = np.argsort(table["id"]) if "id" in table else slice(None)
    if "id" in table and (np.diff(table["id"][order]) == 0).any():
        raise ValueError("an atom's id is repeated")
    if labels is not None:
        labels.of_atoms |= {f: table[f][order] for f in _FORCES if f in table}
        if header.units != "metal":
            labels.units = {"length": 1.0, "forces": _FORCE_UNITS[header.units]}
    given = np.column_stack([table[axis + style] for axis in "xyz"])[order]
    positions = given @ header.cell if "s" in style else given - header.corner
    has_topology = dump.topology is not None
    numbers = dump.numbers_of_topology(len(given)) if has_topology else _numbers(dump, table)[order]
    return Frame(positions, numbers, header.cell, header.pbc)


def wanted_columns(names: list[str], with_forces: bool) -> dict[str, Columns]:
    """The columns that `dump_frame` uses, among those with these names."""
    reals = [axis + _position_style(names) for axis in "xyz"]
    reals += [name for name in _FORCES if name in names and with_forces]
    wanted = {name: Columns(names.index(name)) for name in reals}
    wanted |= {name: Columns(names.index(name), 1, "S8") for name in _NAMING if name in names}
    wanted |= {"id": Columns(names.index("id"), 1, "i8")} if "id" in names else {}
    return wanted


class DumpTrajectory(TextTrajectory):
    def __init__(self, path: Path, elements: Sequence[str] | None, content: Path) -> None:
        self._units = ["metal"]  # and then those in force at each frame; a dump states them once
        super().__init__(path, elements, content)

    def _read_header(self, lines: HeaderReader, index: int) -> tuple[int, DumpHeader]:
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
                units = require_angstrom(lines.text().lower())
            elif item == "atoms" and count is not None and box is not None:
                self._units[index + 1 : index + 2] = [units]
                return count, DumpHeader(*box, words[2:], units)
            else:
                raise ValueError(f"expected the next ITEM of a frame's header, got '{line[:60]}'")

    def _read_atoms(
        self, header: DumpHeader, body: bytes, count: int, labels: Labels | None
    ) -> Frame:
        wanted = wanted_columns(header.columns, with_forces=labels is not None)
        table = read_columns(body, count, wanted)
        return dump_frame(self, header, {name: table[name] for name in wanted}, labels)
