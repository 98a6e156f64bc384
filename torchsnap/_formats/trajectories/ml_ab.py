"""ML_AB and ML_ABN, in which VASP keeps the training data of its force field.

They are headings, each with lines of values under it, between rules of stars, dashes or equal signs.
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ..text import Line, parse_real, read_text, split_lines
from .base import Labels, ParsedTrajectory, Record
from .sites import by_symbol

_START = "configuration num"
_HEADINGS = (
    "system name", "the number of atom", "atom types and atom numbers", "ctifor",
    "primitive lattice vectors", "atomic positions", "total energy", "forces", "stress",
    "xx yy zz", "xy yz zx",
)  # fmt: skip

_Sections = dict[str, list[Line]]


def _starts(line: Line, heading: str) -> bool:
    return " ".join(line.words).lower().startswith(heading)


def _table(start: Line, sections: _Sections, name: str, rows: int, width: int) -> np.ndarray:
    lines = sections.get(name, [])
    if len(lines) != rows:
        raise start.error(f"'{name}' needs {rows} lines of numbers, but has {len(lines)}")
    for line in lines:
        line.expect(width, f"{width} numbers of '{name}'")
    return np.reshape([line.real(k, name) for line in lines for k in range(width)], (rows, width))


class MlAbTrajectory(ParsedTrajectory):
    def _parse(self, content: Path) -> None:
        text = read_text(content)
        blocks: list[tuple[Line, _Sections]] = []
        section: list[Line] = []
        for line in split_lines(text, str(self.path)):
            if _starts(line, _START):
                blocks.append((line, {}))
                section = []
            elif parse_real(line.words[0]) is not None and not _starts(line, "1.0 version"):
                section.append(line)
            elif not re.fullmatch(r"[-=*]{8,}", line.words[0]):
                heading = next((name for name in _HEADINGS if _starts(line, name)), None)
                if blocks and heading and heading not in blocks[-1][1]:
                    section = blocks[-1][1][heading] = []
                elif _starts(line, "1.0 version"):  # the header of a file that was joined on
                    section = []
                else:
                    section.append(line)
        last = blocks[-1][1].get(_HEADINGS[-1]) if blocks else None
        if blocks and (not last or (len(last[0].words) < 3 and not text.endswith("\n"))):
            self.truncation = f"{self.path}, line {blocks.pop()[0].number}: the frame is cut off"
        for start, sections in blocks:
            self._read_block(start, sections)

    def _read_block(self, start: Line, sections: _Sections) -> None:
        place = f"{self.path}, line {start.number} (frame {len(self._records)})"
        kinds = sections.get("atom types and atom numbers", [])
        counts = [line.integer(1, "the number of atoms") for line in kinds]
        if not sum(counts):
            raise start.error("the configuration has no 'Atom types and atom numbers'")
        positions = _table(start, sections, "atomic positions", sum(counts), 3)
        sites = by_symbol(np.array([line.words[0] for line in kinds]))
        (xx, yy, zz), (xy, yz, zx) = (_table(start, sections, x, 1, 3)[0] for x in _HEADINGS[-2:])
        labels = Labels(
            {
                "energy": _table(start, sections, "total energy", 1, 1).item(),
                "stress_kbar": np.array([xx, yy, zz, yz, zx, xy]),
            },
            {"forces": _table(start, sections, "forces", sum(counts), 3)},
            has_own_units=True,
        )
        cell = _table(start, sections, "primitive lattice vectors", 3, 3)
        sites = sites._replace(places=sites.places.repeat(counts))
        self._append(place, Record(positions, sites, cell, np.ones(3, bool), labels))
