"""The `.cfg` files of MLIP's moment tensor potentials. Their types count from 0."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..._common.errors import blamed_on
from ..text import Line, parse_real, read_text, split_lines
from .base import Labels, ParsedTrajectory, Record
from .sites import by_type

_VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")
# PlusStress is the virial, in eV. The sign of an old file's Stress is not stated, so it gets a
# name that is reported and not read.
_TENSORS = {"plusstress": "virial", "stress": "stress_of_unknown_sign"}

_Section = tuple[Line, list[Line]]  # its heading, and the lines of numbers under it


def _sections(lines: list[Line]) -> list[_Section]:
    sections: list[_Section] = []
    for line in lines:
        if parse_real(line.words[0]) is None:
            sections.append((line, []))
        elif sections:
            sections[-1][1].append(line)
        else:
            raise line.error("expected Size")
    return sections


def _table(section: _Section, rows: int, width: int) -> np.ndarray:
    heading, lines = section
    name = heading.words[0].rstrip(":")
    if len(lines) != rows:
        raise heading.error(f"{name} needs {rows} lines of numbers, but has {len(lines)}")
    for line in lines:
        line.expect(width, f"{width} numbers of {name}")
    values = [line.real(column, f"a value of {name}") for line in lines for column in range(width)]
    return np.reshape(values, (rows, width))


def _scalar(section: _Section) -> float:
    heading = section[0]
    return heading.real(1, heading.words[0]) if heading.words[1:] else _table(section, 1, 1).item()


def _columns(section: _Section, rows: int) -> dict[str, np.ndarray]:
    names = [word.lower() for word in section[0].words[1:]]
    return dict(zip(names, _table(section, rows, len(names)).T, strict=True))


def _labels(sections: list[_Section], columns: dict[str, np.ndarray]) -> Labels:
    labels = Labels(has_own_units=True)
    labels.of_atoms = {name: columns[name] for name in ("fx", "fy", "fz") if name in columns}
    for section in sections:
        heading = section[0]
        name = heading.words[0].lower().rstrip(":")
        if name == "energy":
            labels.of_structure["energy"] = _scalar(section)
        elif name == "feature":
            labels.of_structure[heading.word(1, "the feature's name")] = " ".join(heading.words[2:])
        elif name in _TENSORS:
            components = _columns(section, 1)
            if set(components) != set(_VOIGT):
                raise heading.error(f"expected the components {' '.join(_VOIGT)}")
            labels.of_structure[_TENSORS[name]] = np.concatenate([components[c] for c in _VOIGT])
        elif name not in ("size", "supercell", "atomdata"):
            raise heading.error(f"'{heading.words[0][:40]}' is not a section of a .cfg file")
    return labels


class MtpTrajectory(ParsedTrajectory):
    def _parse(self, content: Path) -> None:
        block: list[Line] = []
        for line in split_lines(read_text(content), str(self.path)):
            word = line.words[0].upper()
            if (word == "BEGIN_CFG") == bool(block):
                raise line.error(f"expected {'END_CFG' if block else 'BEGIN_CFG'}")
            block.append(line)
            if word == "END_CFG":
                self._read_block(block[0], _sections(block[1:-1]))
                block = []
        if block:
            self.truncation = f"{self.path}, line {block[0].number}: the frame is cut off"

    def _read_block(self, begin: Line, sections: list[_Section]) -> None:
        by_name = {section[0].words[0].lower().rstrip(":"): section for section in sections}
        if "size" not in by_name or "atomdata" not in by_name:
            raise begin.error("a configuration needs Size and AtomData")
        columns = _columns(by_name["atomdata"], int(_scalar(by_name["size"])))
        styles = [s for s in ("cartes", "direct") if all(f"{s}_{a}" in columns for a in "xyz")]
        if not styles or "type" not in columns or (columns["type"] % 1).any():
            raise by_name["atomdata"][0].error(
                "AtomData needs whole types, and cartes_x, _y and _z"
            )
        cell, periodic = np.zeros((3, 3)), 0
        if "supercell" in by_name:
            periodic = min(len(by_name["supercell"][1]), 3)
            cell[:periodic] = _table(by_name["supercell"], periodic, 3)
        positions = np.column_stack([columns[f"{styles[0]}_{axis}"] for axis in "xyz"])
        place = f"{self.path}, line {begin.number} (frame {len(self._records)})"
        with blamed_on(place):
            sites = by_type(columns["type"], first_type=0)
        positions = positions @ cell if styles[0] == "direct" else positions
        labels = _labels(sections, columns)
        self._append(place, Record(positions, sites, cell, np.arange(3) < periodic, labels))
