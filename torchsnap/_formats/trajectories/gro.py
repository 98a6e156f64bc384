"""GROMACS's .gro. MDAnalysis reads only one frame, so it is given them one by one."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np

from ..text import parse_integer, parse_real, with_numbers_apart
from .base import Record
from .binary import md_record
from .force_fields import as_printed, read_atoms, sites_of_atoms
from .indexed_text import HeaderReader, TextTrajectory
from .packed import NANOMETRE

# Where the box's line has each lattice vector's components.
_BOX_ORDER = [[0, 3, 4], [5, 1, 6], [7, 8, 2]]


def _box(line: bytes) -> list[float | None]:
    return [parse_real(word) for word in with_numbers_apart(line).decode("latin-1").split()]


class GroTrajectory(TextTrajectory):
    """The line of the box comes after those of the atoms, and is indexed as one of them."""

    def __init__(self, path: Path, content: Path) -> None:
        super().__init__(path, content)
        self.counts = [lines - 1 for lines in self.counts]

    def _read_header(self, lines: HeaderReader, index: int) -> tuple[int, None]:
        if not lines.text(skip_blank=False):  # an empty title, or a gap between joined files
            line = lines.text()
            if parse_integer(line) is not None:
                lines.put_back(line)
        return lines.count("the number of atoms") + 1, None

    def _accepts_unended(self, last: bytes, tail: list[bytes], lines: HeaderReader) -> bool:
        return super()._accepts_unended(last if len(_box(last)) in (3, 9) else b"", [], lines)

    def _read_atoms(self, header: None, body: bytes, count: int, with_labels: bool) -> Record:
        *rows, last = body.splitlines()
        if len(box := _box(last)) not in (3, 9) or None in box:
            raise ValueError("the last line of a frame needs the three or nine numbers of its box")
        text = b"\n".join([b"title", b"%d" % len(rows), *rows, b"1 1 1\n"])
        atoms = read_atoms(
            self.path, io.StringIO(text.decode("latin-1")), "gro", convert_units=False
        )
        cell = np.array(box + [0] * 6, float)[_BOX_ORDER]
        positions = as_printed(atoms.positions)
        return md_record(NANOMETRE * positions, NANOMETRE * cell, sites_of_atoms(atoms))
