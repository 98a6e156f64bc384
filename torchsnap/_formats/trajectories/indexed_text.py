"""Text trajectories whose frames are a short header and then one line for each atom.

Indexing reads the headers and only counts the other lines. numpy's C parser reads those, several
times faster than ASE's readers do.
"""

from __future__ import annotations

import array
import codecs
import io
import itertools
import re
import statistics
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._common.errors import FormatError
from ..text import parse_integer, parse_real, with_numbers_apart
from .base import Record, StreamedTrajectory
from .compression import DECOMPRESSION_ERRORS, open_bytes

MAX_HEADER_BYTES = 1 << 20  # of a line, so that a binary file is not read as one
_TAIL_LINES = 32  # of a frame, from which to judge whether its last line is whole


class HeaderReader:
    """Reads header lines and keeps count of them. It raises EOFError where a frame is cut off."""

    def __init__(self, stream: Any, number: int = 0) -> None:
        self.stream, self.number = stream, number
        self._returned: list[str] = []

    def put_back(self, *lines: str) -> None:
        """Makes these the next lines. They must be taken again before the header ends."""
        self._returned += reversed(lines)

    def text(self, skip_blank: bool = True) -> str:
        if self._returned:
            return self._returned.pop()
        while True:
            line = self.stream.readline(MAX_HEADER_BYTES)
            self.number += 1
            if len(line) == MAX_HEADER_BYTES:
                raise ValueError(f"the line is longer than the limit of {MAX_HEADER_BYTES} bytes")
            if not line.endswith(b"\n"):
                raise EOFError(line)
            if line.strip() or not skip_blank:
                return str(line.removeprefix(codecs.BOM_UTF8).decode(errors="replace").strip())

    def count(self, what: str) -> int:
        line = self.text()
        value = parse_integer([*line.split(), ""][0])
        if value is None or not 0 <= value < 2**31:
            raise ValueError(f"expected {what}, got '{line[:60]}'")
        return value

    def reals(self, count: int, what: str) -> list[float]:
        line = self.text()
        words = line.split()[:count]
        if len(words) < count or None in map(parse_real, words):
            words = with_numbers_apart(line.encode()).decode().split()[:count]
        values = [value for value in map(parse_real, words) if value is not None]
        if len(values) != count:
            raise ValueError(f"{what} needs {count} finite numbers, got '{line[:60]}'")
        return values


def _judge_unended(last: bytes, before: list[bytes]) -> Literal["whole", "doubtful", "cut"]:
    """Whether a last line without a line end looks like the lines before it, or is cut short."""
    words, *rows = (with_numbers_apart(line).lower().split() for line in (last, *before))
    rows = [row for row in rows if row]
    if len(words) < (len(rows[-1]) if rows else 3):
        return "cut"
    # With no line before it, the line's own other numbers show the format.
    others = [row[-1] for row in rows] or words[-3:-1]
    if last[-1:].isspace() or not re.search(rb"\d", others[-1]):
        return "whole"
    decimals = {len(word.partition(b".")[2]) for word in others}
    if len(decimals) == 1 and min(decimals) >= 4:
        return "whole" if len(words[-1].partition(b".")[2]) >= min(decimals) else "cut"
    last_digits, *digits = (
        len(re.sub(rb"\D|e.*", b"", w).lstrip(b"0")) for w in (words[-1], *others)
    )
    usual = min(statistics.median_low(digits), 12)
    if last_digits >= usual or usual < 5:
        return "whole"
    return "cut" if min(digits) >= 12 else "doubtful"


class Columns(NamedTuple):
    """Adjacent columns of the atoms' lines."""

    start: int
    width: int = 1
    dtype: str = "f8"


def read_columns(body: bytes, count: int, columns: Mapping[str, Columns]) -> np.ndarray:
    """Named columns of `count` lines, as a structured array."""
    dtype = [(name, c.dtype, (c.width,) if c.width > 1 else ()) for name, c in columns.items()]
    if count == 0:
        return np.empty(0, dtype)

    def parse(data: bytes) -> np.ndarray:
        positions = [c.start + offset for c in columns.values() for offset in range(c.width)]
        with warnings.catch_warnings(action="ignore"):
            return np.loadtxt(
                io.BytesIO(data),
                dtype,
                comments=None,
                usecols=positions,
                ndmin=1,
                encoding="latin-1",
            )

    try:
        table = parse(body)
    except ValueError:
        table = parse(with_c_exponents(with_numbers_apart(body)))
    if len(table) != count:
        raise ValueError(f"the frame has {len(table)} atoms, but announces {count}")
    return table


def with_c_exponents(data: bytes) -> bytes:
    """Fortran's 1.0D+00 as 1.0e+00."""
    return re.sub(rb"(?<![\w.])(\d+\.?\d*|\.\d+)[dD]([-+]?\d+)(?![\w.])", rb"\1e\2", data)


class TextTrajectory(StreamedTrajectory):
    """Subclasses read a frame's header, and turn it and the atoms' lines into a frame."""

    trailer = b""  # what may follow the last frame

    def __init__(self, path: Path, content: Path) -> None:
        super().__init__(path, content)
        self.counts = counts = array.array("q")
        self._starts = array.array("q", [0])
        self._line_numbers = array.array("q", [0])
        with open_bytes(content) as stream:
            lines = HeaderReader(stream)
            try:
                while self._index_frame(lines, counts):
                    self._starts.append(stream.tell())
                    self._line_numbers.append(lines.number)
            except (ValueError, *DECOMPRESSION_ERRORS) as error:
                raise FormatError(f"{path}, line {lines.number}: {error}") from error

    def _index_frame(self, lines: HeaderReader, counts: array.array[int]) -> bool:
        try:
            count = self._read_header(lines, len(counts))[0]
            skipped = max(0, count - _TAIL_LINES)
            tail = list(itertools.islice(lines.stream, skipped, count))
            if skipped + len(tail) == count:
                last = tail.pop() if tail else b"\n"
                if not last.endswith(b"\n") and not self._accepts_unended(last, tail, lines):
                    return False
                lines.number += count
                counts.append(count)
                return True
        except EOFError:
            lines.stream.seek(self._starts[-1])
            rest = lines.stream.read(MAX_HEADER_BYTES).strip(b" \t\r\n\x1a\0")
            rest = rest.removeprefix(self.trailer)
            if not rest and not getattr(lines.stream.raw, "was_cut", False):
                return False
        self.truncation = f"{self.place(len(counts))}: the frame is cut off"
        return False

    def _accepts_unended(self, last: bytes, tail: list[bytes], lines: HeaderReader) -> bool:
        verdict = _judge_unended(last, tail)
        short = f"{self.place(len(self.counts))}: the last line is short and has no line end"
        if verdict == "cut" or getattr(lines.stream.raw, "was_cut", False):
            self.truncation = f"{short}, so the frame is cut off (if it is whole, add a line end)"
            return False
        if verdict == "doubtful":
            warnings.warn(f"{short}; its last number may have lost digits", stacklevel=2)
        return True

    def place(self, index: int) -> str:
        return f"{self.path}, line {self._line_numbers[index] + 1} (frame {index})"

    def _parts_of(self, index: int) -> tuple[Any, bytes, int]:
        """A frame's header, its atoms' lines, and the number of those."""
        start, end = self._starts[index : index + 2]
        stream = io.BytesIO(self._stream_at(start).read(end - start))
        try:
            count, header = self._read_header(HeaderReader(stream), index)
        except EOFError:
            raise ValueError("the file changed while it was being read") from None
        return header, stream.read(), count

    def read(self, index: int, with_labels: bool = False) -> Record:
        return self._read_atoms(*self._parts_of(index), with_labels)

    def _read_header(self, lines: HeaderReader, index: int) -> tuple[int, Any]:
        """The number of atoms of the frame with this index, and whatever `_read_atoms` needs."""
        raise NotImplementedError

    def _read_atoms(self, header: Any, body: bytes, count: int, with_labels: bool) -> Record:
        raise NotImplementedError
