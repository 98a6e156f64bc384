"""LAMMPS's text dumps. Atoms come out in the order of their ids, measured from the box's corner."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.units import kcal, mol

from ..text import parse_integer
from .base import Labels, Record, Trajectory
from .indexed_text import Columns, HeaderReader, TextTrajectory, read_columns
from .sites import Kind, Setting, Sites, sites_of, type_of, unnamed, word_of

Table = Mapping[str, np.ndarray]  # the columns of a frame, by their names

_FORCE_UNITS = {"metal": 1.0, "real": kcal / mol}  # in eV/Angstrom
_FORCES = ("fx", "fy", "fz")
_NAMING = ("element", "typelabel", "type")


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


def _sites(table: Table, count: int) -> Sites:
    present = [name for name in _NAMING if name in table]
    is_default = "element" in table and (table["element"] == b"C").all()

    def kind_of(*row: Any) -> Kind:
        """Each of the columns has the numeric type where LAMMPS knows no name."""
        kind = Kind()
        for column, value in zip(present, row, strict=True):
            if (number := type_of(value)) is not None:
                kind = kind._replace(type=number)
            elif column != "element":
                kind = kind._replace(name=word_of(value), setting=Setting.TYPE_LABEL)
            else:
                setting = Setting.DUMP_DEFAULT if is_default else Setting.UNKNOWN
                kind = kind._replace(symbol=word_of(value), setting=setting)
        return kind._replace(symbol="") if is_default and kind.name else kind

    return sites_of(kind_of, *(table[name] for name in present)) if present else unnamed(count)


def positions_of(header: DumpHeader, table: Table) -> np.ndarray:
    """In the order of the table."""
    style = _position_style(table)
    given = np.column_stack([table[axis + style] for axis in "xyz"])
    return np.asarray(given @ header.cell if "s" in style else given - header.corner)


def dump_record(header: DumpHeader, table: Table) -> Record:
    """The frame of these columns."""
    order: Any = np.argsort(table["id"]) if "id" in table else slice(None)
    if "id" in table and (np.diff(table["id"][order]) == 0).any():
        raise ValueError("an atom's id is repeated")
    labels = Labels(of_atoms={name: table[name][order] for name in _FORCES if name in table})
    if header.units != "metal":
        labels.units = {"length": 1.0, "forces": _FORCE_UNITS[header.units]}
    positions = positions_of(header, table)[order]
    sites = _sites(table, len(positions))
    sites = sites._replace(places=sites.places[order])
    return Record(positions, sites, header.cell, header.pbc, labels, header.corner[2])


def wanted_columns(names: list[str], with_forces: bool) -> dict[str, Columns]:
    """The columns that `dump_record` uses, among those with these names."""
    reals = [axis + _position_style(names) for axis in "xyz"]
    reals += [name for name in _FORCES if name in names and with_forces]
    wanted = {name: Columns(names.index(name)) for name in reals}
    wanted |= {name: Columns(names.index(name), 1, "S8") for name in _NAMING if name in names}
    wanted |= {"id": Columns(names.index("id"), 1, "i8")} if "id" in names else {}
    return wanted


class Dump(Trajectory):
    """A dump of any kind.

    Attributes:
        steps: the timestep of each frame, or None where it has none.
    """

    may_have_virtual_sites = False
    steps: list[int | None]

    def table(self, index: int, with_forces: bool) -> tuple[DumpHeader, Table]:
        raise NotImplementedError

    def read(self, index: int, with_labels: bool = False) -> Record:
        return dump_record(*self.table(index, with_labels))


class TextDump(Dump, TextTrajectory):
    def __init__(self, path: Path, content: Path) -> None:
        self.steps = []
        self._units = ["metal"]  # and then those in force at each frame; a dump states them once
        TextTrajectory.__init__(self, path, content)

    def _note(self, index: int, step: int | None, units: str) -> None:
        self.steps[index : index + 1] = [step]
        self._units[index + 1 : index + 2] = [units]

    def _read_header(self, lines: HeaderReader, index: int) -> tuple[int, DumpHeader]:
        count = box = step = None
        units = self._units[index]
        while True:
            line = lines.text()
            words = line.lower().split()
            item = words[1] if len(words) > 1 and words[0] == "item:" else None
            if item == "number":
                count = lines.count("the number of atoms")
            elif item == "box":
                box = _read_box(lines, words[3:])
            elif item == "timestep":
                step = parse_integer(lines.text())
            elif item == "time":
                lines.text()
            elif item == "units":
                units = require_angstrom(lines.text().lower())
            elif item == "atoms" and count is not None and box is not None:
                self._note(index, step, units)
                return count, DumpHeader(*box, words[2:], units)
            else:
                raise ValueError(f"expected the next ITEM of a frame's header, got '{line[:60]}'")

    def table(self, index: int, with_forces: bool) -> tuple[DumpHeader, Table]:
        header, body, count = self._parts_of(index)
        wanted = wanted_columns(header.columns, with_forces)
        table = self._read_columns(body, count, wanted)
        return header, {name: table[name] for name in wanted}

    def _read_columns(self, body: bytes, count: int, wanted: dict[str, Columns]) -> np.ndarray:
        return read_columns(body, count, wanted)
