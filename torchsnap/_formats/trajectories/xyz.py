"""Plain and extended xyz."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..text import parse_integer, parse_real
from ..units import stated_units
from . import ipi
from .base import Labels, Record
from .indexed_text import Columns, HeaderReader, TextTrajectory, read_columns
from .sites import by_number, by_symbol, word_of

_TRUTH = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
_PLAIN = "species:S:1:pos:R:3"
# A key whose value is empty does not take the next key for it.
_PAIR = re.compile(
    r"""(?<![^\s"])([\w.-]+)\s*=(?:\s+(?![\w.-]+\s*=))?"""
    r"""("(?:[^"\\]|\\.)*"|'[^']*'|\{[^}]*\}|\[(?:[^\[\]]|\[[^\[\]]*\])*\]|\S+)"""
)
# The comments of programs that leave out the cell of a periodic run.
_WITHOUT_CELL = {
    "LAMMPS's dump xyz": re.compile(r"Atoms\. Timestep"),
    "CP2K's xyz": re.compile(r"i =\s*\d+, (time|E) ="),
}
_DTYPES = {"r": "f8", "i": "f8", "l": "S8"}  # of the columns that can be labels
_GEOMETRY = ("lattice", "properties", "pbc")


class _Column(NamedTuple):
    """An entry of `Properties`."""

    name: str
    letter: str  # r for real, i for integer, s for text, l for logical
    start: int
    width: int


def _words(value: str) -> list[str]:
    return re.findall(r"[^\s,\"'{}\[\]]+", value)


def _geometry(pairs: Mapping[str, str]) -> dict[str, list[str]]:
    """The words of the keys that describe the structure."""
    return {key.lower(): _words(value) for key, value in pairs.items() if key.lower() in _GEOMETRY}


def _columns(geometry: Mapping[str, list[str]]) -> dict[str, _Column]:
    """By their names in lower case."""
    properties = "".join(geometry.get("properties", [_PLAIN]))
    words = properties.split(":")
    if len(words) % 3 or not all(re.fullmatch(r"[0-9]{1,4}", width) for width in words[2::3]):
        raise ValueError(f"Properties must be like {_PLAIN}, got '{properties[:60]}'")
    columns: dict[str, _Column] = {}
    start = 0
    for name, letter, width in zip(words[::3], words[1::3], map(int, words[2::3]), strict=True):
        columns[name.lower()] = _Column(name, letter.lower(), start, width)
        start += width
    return columns


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1] if text[0] in "\"'" else text)


def _value(text: str) -> Any:
    """A value of the comment line: a number, an array of numbers or of bools, or else text."""
    words = _words(text.replace("_JSON", ""))
    if len(words) == 1 and (whole := parse_integer(words[0])) is not None:
        return whole
    for values in (list(map(parse_real, words)), [_TRUTH.get(word.lower()) for word in words]):
        if values and None not in values:
            return values[0] if len(values) == 1 else np.array(values)
    return _unquoted(text)


def _label(column: _Column, values: np.ndarray) -> np.ndarray:
    if column.letter != "l":
        return values
    words, places = np.unique(values, return_inverse=True)
    truths = [_TRUTH.get(word_of(word).lower()) for word in words.tolist()]
    if None in truths:
        raise ValueError(f"the logical column {column.name} must have T or F")
    return np.array(truths, bool)[places].reshape(values.shape)


def _cell_and_pbc(geometry: Mapping[str, list[str]]) -> tuple[np.ndarray, np.ndarray]:
    lattice = [parse_real(word) for word in geometry.get("lattice", ["0"] * 9)]
    if len(lattice) != 9 or None in lattice:
        raise ValueError("Lattice needs nine finite numbers")
    periodic = [
        _TRUTH.get(word.lower()) for word in geometry.get("pbc", [str("lattice" in geometry)])
    ]
    if len(periodic) not in (1, 3) or None in periodic:
        raise ValueError('pbc must be like "T T F"')
    return np.array(lattice).reshape(3, 3), np.array(periodic * 3)[:3]


class XyzTrajectory(TextTrajectory):
    def _read_header(self, lines: HeaderReader, index: int) -> tuple[int, str]:
        count = lines.count("the number of atoms")
        comment = lines.text(skip_blank=False)
        for program, sign in _WITHOUT_CELL.items():
            if sign.match(comment):
                self.drops_cell = program
        return count, comment

    def _read_atoms(self, header: str, body: bytes, count: int, with_labels: bool) -> Record:
        pairs = dict(_PAIR.findall(header))
        units = {}
        if "unit" in header.lower():
            unquoted: dict[str, object] = {key: text.strip("\"'") for key, text in pairs.items()}
            units = stated_units(unquoted)
            pairs = {key: pairs[key] for key in unquoted}
        geometry = _geometry(pairs)
        columns = _columns(geometry)
        position = columns.pop("pos", None) or columns.pop("positions", None)
        element = columns.pop("species", None) or columns.pop("z", None)
        if position is None or element is None:
            raise ValueError("Properties needs pos, and species or Z")
        has_names = element.name.lower() == "species"
        others = [c for c in columns.values() if with_labels and c.letter in _DTYPES and c.width]
        wanted = {
            "element": Columns(element.start, 1, "S8" if has_names else "i8"),
            "position": Columns(position.start, 3),
        }
        wanted |= {f"column {c.name}": Columns(c.start, c.width, _DTYPES[c.letter]) for c in others}
        table = read_columns(body, count, wanted)
        # ASE always writes pbc, and FitSNAP's files lack it.
        labels = Labels(in_ase_units="pbc" in geometry, units=units)
        if with_labels:
            own = {key: text for key, text in pairs.items() if key.lower() not in _GEOMETRY}
            labels.of_structure = {key: _value(text) for key, text in own.items()}
            labels.texts = {key: _unquoted(text) for key, text in own.items()}
            labels.of_atoms = {c.name: _label(c, table[f"column {c.name}"]) for c in others}
        sites = (by_symbol if has_names else by_number)(table["element"])
        record = Record(table["position"].copy(), sites, *_cell_and_pbc(geometry), labels)
        return ipi.with_comment(record, header)
