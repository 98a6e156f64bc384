"""VASP's XDATCAR, with one cell for all frames or one before each."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..text import parse_integer, parse_real, with_numbers_apart
from .base import Labels, Record
from .indexed_text import Columns, HeaderReader, TextTrajectory, read_columns
from .sites import by_symbol

_START = re.compile(r"(direct|cartesian)(\s+configuration.*)?", re.IGNORECASE)


class _Header(NamedTuple):
    cell: np.ndarray
    scale: float
    names: list[str]
    counts: list[int]


def _read_after_title(lines: HeaderReader) -> _Header:
    scale = lines.reals(1, "the scale")[0]
    cell = np.array([lines.reals(3, "a lattice vector") for _ in range(3)])
    volume = abs(np.linalg.det(cell))
    if volume == 0 or scale == 0:
        raise ValueError("the cell has no volume")
    # A negative scale is the volume.
    scale = scale if scale > 0 else (-scale / volume) ** (1 / 3)
    names = [re.split(r"[_/]", word)[0] for word in lines.text().split()]
    counts = [
        n for n in map(parse_integer, lines.text().split()) if n is not None and 0 <= n < 2**31
    ]
    if len(counts) != len(names):
        raise ValueError("expected a line of element names, and then one with a count for each")
    return _Header(cell * scale, scale, names, counts)


def _skip_title(lines: HeaderReader, first: str) -> None:
    """Leaves `lines` before the scale. `first` was the title, or the scale if the title is empty."""
    if parse_real(first) is not None:
        is_scale = len(with_numbers_apart((following := lines.text()).encode()).split()) >= 3
        lines.put_back(*([first, following] if is_scale else [following]))


class XdatcarTrajectory(TextTrajectory):
    """A frame has the cell and the elements of the latest header before it."""

    may_have_virtual_sites = False

    def __init__(self, path: Path, content: Path) -> None:
        self._carried: dict[int, _Header] = {}  # for the frames without a header of their own
        self._latest: _Header | None = None
        super().__init__(path, content)

    def _read_header(self, lines: HeaderReader, index: int) -> tuple[int, tuple[_Header, bool]]:
        line = lines.text()
        if self._latest is not None and _START.fullmatch(line):
            header = self._carried.setdefault(index, self._latest)
        else:
            _skip_title(lines, line)
            header = self._latest = _read_after_title(lines)
            line = lines.text()
        if not _START.fullmatch(line):
            raise ValueError(f"expected 'Direct configuration', got '{line[:60]}'")
        return sum(header.counts), (header, line[0] in "dD")

    def _read_atoms(
        self, header: tuple[_Header, bool], body: bytes, count: int, with_labels: bool
    ) -> Record:
        (cell, scale, names, counts), direct = header
        given = read_columns(body, count, {"position": Columns(0, 3)})["position"]
        sites = by_symbol(np.array(names))
        return Record(
            given @ cell if direct else given * scale,
            sites._replace(places=sites.places.repeat(counts)),
            cell,
            np.ones(3, dtype=bool),
            Labels(has_own_units=True),
        )
