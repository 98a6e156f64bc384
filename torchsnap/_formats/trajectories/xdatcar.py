"""VASP's XDATCAR, with one cell for all frames or one before each."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ..._common.structures import Frame
from ..text import parse_integer
from .base import Labels
from .indexed_text import Columns, HeaderReader, TextTrajectory, read_columns

_START = re.compile(r"(direct|cartesian)(\s+configuration.*)?", re.IGNORECASE)


class _Header(NamedTuple):
    cell: np.ndarray
    names: list[str]
    counts: list[int]


class XdatcarTrajectory(TextTrajectory):
    _first: _Header | None = None

    def _read_cell(self, lines: HeaderReader) -> _Header:
        scale = lines.reals(1, "the scale")[0]
        cell = np.array([lines.reals(3, "a lattice vector") for _ in range(3)])
        volume = abs(np.linalg.det(cell))
        if volume == 0 or scale == 0:
            raise ValueError("the cell has no volume")
        # A negative scale is the volume.
        cell *= scale if scale > 0 else (-scale / volume) ** (1 / 3)
        names = [re.split(r"[_/]", word)[0] for word in lines.text().split()]
        counts = [
            n for n in map(parse_integer, lines.text().split()) if n is not None and 0 <= n < 2**31
        ]
        if len(counts) != len(names):
            raise ValueError("expected a line of element names, and then one with a count for each")
        return _Header(cell, names, counts)

    def _read_header(self, lines: HeaderReader) -> tuple[int, tuple[_Header, bool]]:
        line, header = lines.text(), self._first
        if header is None or not _START.fullmatch(line):
            header = self._read_cell(lines)
            self._first = self._first or header
            line = lines.text()
        if not _START.fullmatch(line):
            raise ValueError(f"expected 'Direct configuration', got '{line[:60]}'")
        return sum(header.counts), (header, line[0] in "dD")

    def _read_atoms(
        self, header: tuple[_Header, bool], body: bytes, count: int, labels: Labels | None
    ) -> Frame:
        (cell, names, counts), direct = header
        given = read_columns(body, count, {"position": Columns(0, 3)})["position"].copy()
        numbers = self.numbers_of_names(np.array([name.encode() for name in names]))
        return Frame(
            given @ cell if direct else given,
            np.repeat(numbers, counts),
            cell,
            np.ones(3, dtype=bool),
        )
