"""PDB files. MDAnalysis needs models of one size between MODEL lines, so it is given them one by one."""

from __future__ import annotations

import codecs
import io
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..text import parse_real
from . import ipi
from .base import Record, StreamedTrajectory
from .binary import md_record
from .cells import cell_of_parameters
from .compression import open_bytes
from .force_fields import as_printed, read_atoms, sites_of_atoms

_ATOMS = (b"ATOM", b"HETATM")
# Columns, counted from 0.
_NAME = 12  # where the symbol of a two-letter element starts
_LOCATION = 16  # the letter of an alternate location
_RESIDUE = slice(21, 27)  # the chain, the residue's number and its insertion code
_END_OF_POSITION = 54
_CELL = (6, 15, 24, 33, 40, 47, 54)  # the bounds of the lengths and the angles


class _Model(NamedTuple):
    """Where a frame's atoms are in the file, and the lines that describe it."""

    start: int
    end: int
    line_number: int
    atoms: int
    cell: bytes
    title: bytes


def _cell_of(line: str) -> np.ndarray:
    if not line:
        return np.zeros((3, 3))
    in_columns = [line[start:end].strip() for start, end in itertools.pairwise(_CELL)]
    for words in (in_columns, line.split()[1:7]):
        values = list(map(parse_real, words))
        if len(values) == 6 and None not in values:
            return cell_of_parameters(values[:3], values[3:])
    raise ValueError(f"CRYST1 needs three lengths and three angles, got '{line[:60].strip()}'")


def _in_main_location(atoms: Any, rows: list[bytes]) -> np.ndarray:
    """Of the alternate locations of a residue, the most occupied counts, or else the first."""
    occupancies: dict[bytes, dict[str, float]] = {}
    for place in np.flatnonzero(atoms.altLocs != ""):
        of_residue = occupancies.setdefault(rows[place][_RESIDUE], {})
        of_residue.setdefault(atoms[place].altLoc, atoms[place].occupancy)
    main = {residue: max(shares, key=shares.__getitem__) for residue, shares in occupancies.items()}
    pairs = zip(atoms.altLocs, rows, strict=True)
    return np.array([not letter or letter == main[row[_RESIDUE]] for letter, row in pairs])


class PdbTrajectory(StreamedTrajectory):
    def __init__(self, path: Path, content: Path) -> None:
        super().__init__(path, content)
        self._models: list[_Model] = []
        with open_bytes(content) as stream:
            self._index(stream)
        self.counts = [model.atoms for model in self._models]

    def _index(self, stream: io.BufferedReader) -> None:
        model, offset, last_row = _Model(0, 0, 0, 0, b"", b""), 0, b""
        count = 0
        for number, whole_line in enumerate(stream, 1):
            line = whole_line.removeprefix(codecs.BOM_UTF8)
            start, offset = offset, offset + len(whole_line)
            if line.startswith(_ATOMS):
                if count == 0:
                    model = model._replace(start=start, line_number=number)
                count, last_row = count + 1, line
                self.has_absent_sites |= line[_LOCATION : _LOCATION + 1] != b" "
            elif line.startswith(b"CRYST1"):
                model = model._replace(cell=line)
            elif line.startswith(b"TITLE"):
                model = model._replace(title=line)
            elif count and line.startswith((b"END", b"MODEL")):
                self._add(model._replace(end=start, atoms=count))
                model, count = _Model(0, 0, 0, 0, b"", b""), 0
        # Many programs end a single frame without END.
        is_short = count and (
            len(last_row.rstrip()) < _END_OF_POSITION
            or (self._models and count < self._models[-1].atoms)
        )
        if is_short or getattr(stream.raw, "was_cut", False):
            self.truncation = f"{self.path}, frame {len(self._models)}: the frame is cut off"
        elif count:
            self._add(model._replace(end=offset, atoms=count))

    def _add(self, model: _Model) -> None:
        """One CRYST1 serves all the models of a trajectory, but not another file that was joined on."""
        if not model.cell and self._models and self._models[-1].atoms == model.atoms:
            before = self._models[-1]
            model = model._replace(cell=before.cell, title=model.title or before.title)
        self._models.append(model)

    def place(self, index: int) -> str:
        return f"{self.path}, line {self._models[index].line_number} (frame {index})"

    def read(self, index: int, with_labels: bool = False) -> Record:
        model = self._models[index]
        data = self._stream_at(model.start).read(model.end - model.start)
        rows = [x for x in data.removeprefix(codecs.BOM_UTF8).splitlines() if x.startswith(_ATOMS)]
        text = b"\n".join([*rows, b"END\n"]).decode("latin-1")
        atoms = read_atoms(self.path, io.StringIO(text), "pdb")
        is_indented = np.array([not row[_NAME : _NAME + 1].isalpha() for row in rows])
        is_main = _in_main_location(atoms, rows)
        atoms, cell = atoms[is_main], _cell_of(model.cell.decode("latin-1"))
        sites = sites_of_atoms(atoms, is_indented=is_indented[is_main])
        record = md_record(as_printed(atoms.positions), cell, sites)
        return ipi.with_comment(record, model.title.decode("latin-1"))
