"""LAMMPS's text dumps. Atoms come out in the order of their ids, measured from the box's corner."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ..._common.structures import Frame
from .base import Labels
from .indexed_text import Columns, HeaderReader, TextTrajectory, read_columns


class _Header(NamedTuple):
    cell: np.ndarray
    corner: np.ndarray
    pbc: np.ndarray
    columns: list[str]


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
    def _read_header(self, lines: HeaderReader) -> tuple[int, _Header]:
        count = box = None
        while True:
            line = lines.text()
            words = line.lower().split()
            item = words[1] if len(words) > 1 and words[0] == "item:" else None
            if item == "number":
                count = lines.count("the number of atoms")
            elif item == "box":
                box = _read_box(lines, words[3:])
            elif item in ("timestep", "time", "units"):
                value = lines.text()
                if item == "units" and value.lower() not in ("metal", "real"):
                    raise ValueError(f"lengths in units {value[:20]} are not in Angstrom")
            elif item == "atoms" and count is not None and box is not None:
                return count, _Header(*box, words[2:])
            else:
                raise ValueError(f"expected the next ITEM of a frame's header, got '{line[:60]}'")

    def _read_atoms(self, header: _Header, body: bytes, count: int, labels: Labels | None) -> Frame:
        names = header.columns
        styles = [
            style for style in ("", "u", "s", "su") if all(axis + style in names for axis in "xyz")
        ]
        candidates = (
            ("type", "element", "typelabel") if self.elements else ("element", "typelabel", "type")
        )
        element_column = next((name for name in candidates if name in names), None)
        if not styles or element_column is None:
            raise ValueError(
                f"a dump needs x y z (or xs, xu, xsu) and type or element, but has {names}"
            )
        wanted = {"element": Columns(names.index(element_column), 1, "S8")}
        wanted |= {axis: Columns(names.index(axis + styles[0])) for axis in "xyz"}
        wanted |= {"id": Columns(names.index("id"), 1, "i8")} if "id" in names else {}
        table = read_columns(body, count, wanted)
        order = np.argsort(table["id"]) if "id" in names else slice(None)
        if "id" in names and (np.diff(table["id"][order]) == 0).any():
            raise ValueError("an atom's id is repeated")
        given = np.column_stack([table[axis] for axis in "xyz"])[order]
        positions = given @ header.cell if "s" in styles[0] else given - header.corner
        return Frame(
            positions, self.numbers_of_names(table["element"])[order], header.cell, header.pbc
        )
