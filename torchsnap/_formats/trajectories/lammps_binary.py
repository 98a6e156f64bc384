"""LAMMPS's binary dumps, in the form that names its columns, which LAMMPS has written since 2020.

A frame is a header, and then a block of doubles from each process.
"""

from __future__ import annotations

import array
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.errors import blamed_on
from .base import StreamedTrajectory
from .compression import open_bytes
from .lammps_dump import Dump, DumpHeader, Table, require_angstrom, tilted_box

_LONGEST_TEXT = 1 << 16  # bytes in a header; a longer one means damage


def _take(stream: io.BufferedReader, layout: str) -> tuple[Any, ...]:
    data = stream.read(size := struct.calcsize(f"<{layout}"))
    if len(data) < size:
        raise EOFError
    return struct.unpack(f"<{layout}", data)


def _text(stream: io.BufferedReader, length: int) -> str:
    if not 0 <= length <= _LONGEST_TEXT:
        raise ValueError("the frame's header is damaged")
    return _take(stream, f"{length}s")[0].decode("latin-1")


class BinaryDump(Dump, StreamedTrajectory):
    def __init__(self, path: Path) -> None:
        StreamedTrajectory.__init__(self, path, path)
        self.steps = []
        self.counts = counts = array.array("q")
        self._starts, self._units = array.array("q"), ["metal"]  # a dump states its units once
        with open_bytes(path) as stream:
            while stream.peek(1) or getattr(stream.raw, "was_cut", False):
                start = stream.tell()
                try:
                    with blamed_on(self.place(len(counts))):
                        count, header = self._read_header(stream, len(counts))
                        for size in self._blocks(stream, count, header):
                            stream.seek(max(size - 1, 0), io.SEEK_CUR)
                            _take(stream, "x" * (size > 0))
                except EOFError:
                    self.truncation = f"{self.place(len(counts))}: the frame is cut off"
                    break
                self._starts.append(start)
                self._units.append(header.units)
                counts.append(count)

    def _read_header(self, stream: io.BufferedReader, index: int) -> tuple[int, DumpHeader]:
        if not _text(stream, -_take(stream, "q")[0]).startswith("DUMP"):
            raise ValueError("the frame's header is damaged")
        endian, revision, step, count, shape, *boundaries = _take(stream, "iiqqi6i")
        self.steps[index : index + 1] = [step]
        if endian != 1 or revision < 2 or shape not in (0, 1, 2) or not 0 <= count < 2**31:
            raise ValueError("the header is damaged, or from another byte order or an old LAMMPS")
        box = np.array(_take(stream, f"{6 + 3 * shape}d"))
        if shape == 2:  # a general triclinic box has its three vectors, and its corner
            cell, corner = box[:9].reshape(3, 3), box[9:]
        else:
            cell, corner = tilted_box(box[:6].reshape(3, 2), box[6:] if shape else np.zeros(3))
        (width,) = _take(stream, "i")
        units = require_angstrom(_text(stream, _take(stream, "i")[0]) or self._units[index])
        _take(stream, "d" * _take(stream, "?")[0])  # the time
        columns = _text(stream, _take(stream, "i")[0]).lower().split()
        if len(columns) != width or not width:
            raise ValueError(f"the frame has {width} columns, but {len(columns)} names for them")
        return count, DumpHeader(cell, corner, np.array(boundaries[::2]) == 0, columns, units)

    def _blocks(self, stream: io.BufferedReader, count: int, header: DumpHeader) -> Iterator[int]:
        """The bytes of each block, which the caller reads or skips."""
        left = count * len(header.columns)
        for _ in range(_take(stream, "i")[0]):
            (numbers,) = _take(stream, "i")
            if not 0 <= numbers <= left:
                break
            left -= numbers
            yield 8 * numbers
        else:
            if left == 0:
                return
        raise ValueError(f"the frame does not have the {count} atoms that it announces")

    def table(self, index: int, with_forces: bool) -> tuple[DumpHeader, Table]:
        stream = self._stream_at(self._starts[index])
        try:
            count, header = self._read_header(stream, index)
            data = b"".join([stream.read(size) for size in self._blocks(stream, count, header)])
        except EOFError:
            raise ValueError("the file changed while it was being read") from None
        rows = np.frombuffer(data, "<f8").reshape(count, len(header.columns))
        table = dict(zip(header.columns, rows.T, strict=True))
        # In binary, LAMMPS writes the type in place of a name.
        for name in ("element", "typelabel"):
            if name in table:
                table.setdefault("type", table.pop(name))
        return header, table
