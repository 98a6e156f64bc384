"""LAMMPS's YAML dumps. LAMMPS writes one atom to a line, so they are indexed as its text dumps are."""

from __future__ import annotations

import re

import numpy as np

from ..text import parse_integer, parse_real
from .indexed_text import Columns, HeaderReader, read_columns
from .lammps_dump import DumpHeader, TextDump, require_angstrom, tilted_box

_TO_BLANKS = bytes.maketrans(b",[]'\"", b"     ")


def _items(text: str) -> list[str]:
    return re.findall(r"[^\s,\[\]'\"]+", text)


def _box_line(line: str) -> list[float]:
    values = [parse_real(word) for word in _items(line.removeprefix("-"))]
    if len(values) not in (2, 3) or None in values:
        raise ValueError(f"a line of the box needs two or three finite numbers, got '{line[:60]}'")
    return [value or 0.0 for value in values]


class YamlDump(TextDump):
    trailer = b"..."

    def _read_header(self, lines: HeaderReader, index: int) -> tuple[int, DumpHeader]:
        values, box, key = dict[str, str](), list[list[float]](), ""
        while key != "data":
            line = lines.text()
            if match := re.fullmatch(r"(\w+)\s*:(.*)", line):
                key = match[1].lower()
                values[key] = match[2].strip().strip("'\"").lower()
            elif key == "box" and line.startswith("-"):
                box.append(_box_line(line))
            elif key != "thermo" and line not in ("---", "...") and not line.startswith("#"):
                raise ValueError(f"expected the next key of a frame's header, got '{line[:60]}'")
        count = parse_integer(values.get("natoms", ""))
        if count is None or not 0 <= count < 2**31 or "keywords" not in values:
            raise ValueError("a frame needs natoms and keywords before its data")
        if list(map(len, box)) not in ([2, 2, 2], [2, 2, 2, 3]):
            raise ValueError("the box needs three lines of bounds, and one of tilts if it has any")
        boundaries = _items(values.get("boundary", "p p p p p p"))
        if not re.fullmatch("[pfsm]{6}", "".join(boundaries)) or len(boundaries) != 6:
            raise ValueError(f"expected six boundaries such as p or f, got {boundaries[:8]}")
        units = require_angstrom(values.get("units", self._units[index]))
        self._note(index, parse_integer(values.get("timestep", "")), units)
        cell, corner = tilted_box(np.array(box[:3]), np.array(box[3] if box[3:] else [0.0] * 3))
        pbc = np.array(boundaries[::2]) == "p"
        return count, DumpHeader(cell, corner, pbc, _items(values["keywords"]), units)

    def _read_columns(self, body: bytes, count: int, wanted: dict[str, Columns]) -> np.ndarray:
        # The dash that opens each line is read as a column, which is quicker than cutting it off.
        columns = {"-": Columns(0, 1, "S2")}
        columns |= {name: at._replace(start=at.start + 1) for name, at in wanted.items()}
        table = read_columns(body.translate(_TO_BLANKS), count, columns)
        if (table["-"] != b"-").any():
            raise ValueError("each atom's line must start with '- ['")
        return table
