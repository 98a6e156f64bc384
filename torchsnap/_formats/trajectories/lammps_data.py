"""LAMMPS's data files. ASE knows few atom styles, so it is given the box and the style `atomic`."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._common.errors import blamed_on
from ..text import parse_real
from .base import Labels, ParsedTrajectory, Record
from .names import letters_of
from .sites import Kind, Setting, Sites

# The columns of each style, from the manual of read_data. Three image flags may follow.
_STYLES = {
    "atomic": "id type x y z",
    "charge": "id type q x y z",
    "molecular": "id molecule type x y z",
    "full": "id molecule type q x y z",
    "sphere": "id type diameter density x y z",
    "spin": "id type x y z spx spy spz sp",
    "dipole": "id type q x y z mux muy muz",
}
# These are read only where the file names them.
_RARE_STYLES = {
    "bond": _STYLES["molecular"],
    "angle": _STYLES["molecular"],
    "amoeba": _STYLES["full"],
    "ellipsoid": "id type flag density x y z",
    "dpd": "id type theta x y z",
    "electron": "id type q spin radius x y z",
    "template": "id molecule template atom type x y z",
    "hybrid": "id type x y z ...",
}
_ATOMIC_WIDTH = len(_STYLES["atomic"].split())
_WHOLE = re.compile(r"[-+]?[0-9]{1,18}")


class _Section(NamedTuple):
    """The comment after its heading, and the words and the comment of each line."""

    hint: str
    rows: list[list[str]]
    comments: list[str]


def _split(text: str) -> tuple[list[str], dict[str, _Section]]:
    """The header's lines, with single blanks, and the sections by their headings."""
    header: list[str] = []
    sections: dict[str, _Section] = {}
    section = None
    for line in text.split("\n")[1:]:  # LAMMPS ignores the first line, whatever it holds
        content, _, comment = line.partition("#")
        if not (words := content.split()):
            continue
        if words[0][0].isalpha() and all(word[0].isalpha() for word in words[1:]):
            section = sections[" ".join(words)] = _Section(comment.strip(), [], [])
        elif section is None:
            header.append(" ".join(words))
        else:
            section.rows.append(words)
            section.comments.append(comment.strip())
    return header, sections


def _announced(header: list[str], what: str) -> int | None:
    counts = (re.fullmatch(rf"([0-9]{{1,18}}) {what}", line) for line in header)
    return next((int(match[1]) for match in counts if match), None)


class _Types:
    """The file's atom types, which its lines may give by number or by label."""

    def __init__(self, header: list[str], sections: dict[str, _Section]) -> None:
        empty = _Section("", [], [])
        rows = sections.get("Atom Type Labels", empty).rows
        self._labels = {row[1]: int(row[0]) for row in rows if row[1:] and _WHOLE.fullmatch(row[0])}
        self._count = _announced(header, "atom types")
        self.kinds: dict[int, Kind] = {}
        _, rows, comments = sections.get("Masses", empty)
        for row, comment in zip(rows, comments, strict=True):
            if (number := self.number_of(row[0])) is not None and row[1:]:
                # Any other comment is prose.
                is_name = len(comment.split()) == 1 and len(letters_of(comment)) <= 2
                self.kinds[number] = Kind("", comment * is_name, number, parse_real(row[1]))
        for label, number in self._labels.items():
            kind = self.kinds.get(number, Kind(type=number))
            self.kinds[number] = kind._replace(name=label, setting=Setting.TYPE_LABEL)

    def number_of(self, word: str) -> int | None:
        if not _WHOLE.fullmatch(word):
            return self._labels.get(word)
        return int(word) if 1 <= int(word) <= (self._count or int(word)) else None

    def sites(self, numbers: list[int]) -> Sites:
        """With the types that no atom has yet, since a run may bring them in."""
        known = sorted({*numbers, *self.kinds})
        kinds = tuple(self.kinds.get(number, Kind(type=number)) for number in known)
        return Sites(kinds, np.searchsorted(known, numbers))


def _as_atomic(rows: list[list[str]], style: str, types: _Types) -> list[list[str]] | None:
    """The rows in the style `atomic`, with numeric types. None if they cannot be of this style."""
    columns, converted = style.split(), []
    place_of_type, x, is_open = columns.index("type"), columns.index("x"), columns[-1] == "..."
    whole = [place for place, name in enumerate(columns) if name in ("id", "molecule")]
    density = columns.index("density") if "density" in columns else None
    for row in rows:
        flags = [] if is_open else row[len(columns) :]
        if len(row) < len(columns) - is_open or len(flags) not in (0, 3):
            return None
        number = types.number_of(row[place_of_type])
        if number is None or not all(map(_WHOLE.fullmatch, [*(row[i] for i in whole), *flags])):
            return None
        if density is not None and not (parse_real(row[density]) or 0) > 0:
            return None
        converted.append([row[0], str(number), *row[x : x + 3], *flags])
    return converted


def _read_rows(atoms: _Section, types: _Types, has_bonds: bool) -> list[list[str]]:
    """In the style that the heading names, or else in the only one that fits."""
    hint = re.sub(r"[/\s].*", "", atoms.hint)
    named = (_STYLES | _RARE_STYLES).get(hint)
    if named is not None and (rows := _as_atomic(atoms.rows, named, types)) is not None:
        return rows
    readings = {
        name: rows
        for name, style in _STYLES.items()
        if ("molecule" in style or not has_bonds)
        and (rows := _as_atomic(atoms.rows, style, types)) is not None
    }
    if not readings:
        raise ValueError(
            f"the lines of Atoms, such as '{' '.join(atoms.rows[0])[:60]}', fit no atom style that "
            "torchsnap knows, or have a type that the file does not announce"
        )
    # Three whole numbers at the end of every line are image flags, and no spins.
    with_flags = {name: rows for name, rows in readings.items() if len(rows[0]) > _ATOMIC_WIDTH}
    readings = with_flags or readings
    first, *others = readings.values()
    if any(rows != first for rows in others):
        raise ValueError(
            f"the atom style could be {' or '.join(readings)}; name it in the file, as in "
            f"'Atoms # {next(iter(readings))}'"
        )
    return first


def _read_record(text: str) -> Record:
    from ase.io.lammpsdata import read_lammps_data

    header, sections = _split(text)
    types, listed = _Types(header, sections), sections.get("Atoms", _Section("", [], []))
    if (announced := _announced(header, "atoms")) != len(listed.rows) or not announced:
        raise ValueError(f"the file announces {announced or 0} atoms, and has {len(listed.rows)}")
    rows = _read_rows(listed, types, bool(_announced(header, "bonds")))
    rows.sort(key=lambda row: int(row[0]))
    if len({int(row[0]) for row in rows}) < len(rows) and any(int(row[0]) for row in rows):
        raise ValueError("an atom's id is repeated")
    lines = [f"{place} 1 {' '.join(row[2:])}" for place, row in enumerate(rows, 1)]
    try:
        atoms = read_lammps_data(
            io.StringIO("\n".join(["title", *header, "", "Atoms # atomic", "", *lines, ""]))
        )
    except Exception as error:  # ASE's readers raise many kinds
        raise ValueError(f"it cannot be read as a data file: {error}") from error
    # As in a dump, positions are measured from the box's corner.
    lows = (re.search(rf"(?m)^(\S+) \S+ {a}lo {a}hi", "\n".join(header)) for a in "xyz")
    corner = atoms.get_celldisp().ravel() + [float(low[1]) if low else 0.0 for low in lows]
    positions = atoms.positions - corner
    sites = types.sites([int(row[1]) for row in rows])
    return Record(positions, sites, atoms.cell.array, np.ones(3, bool), Labels(), corner[2])


class DataFile(ParsedTrajectory):
    def _parse(self, content: Path) -> None:
        with blamed_on(str(self.path)):
            self._append(str(self.path), _read_record(content.read_text("utf-8", "replace")))
