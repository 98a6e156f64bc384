"""LAMMPS's binary dumps, in the form that names its columns, which LAMMPS has written since 2020.

A frame is a header, and then a block of doubles from each process.
"""

from __future__ import annotations

import array
import io
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.errors import FormatError, blamed_on
from ..._common.structures import Frame
from .base import Labels, StreamedTrajectory, require_finite_geometry
from .compression import open_bytes
from .lammps_dump import DumpHeader, dump_frame, require_angstrom, tilted_box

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


class BinaryDumpTrajectory(StreamedTrajectory):
    def __init__(self, path: Path, elements: Sequence[str] | None) -> None:
        super().__init__(path, elements, path)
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
        endian, revision, _, count, shape, *boundaries = _take(stream, "iiqqi6i")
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

    def frame(self, index: int, labels: Labels | None = None) -> Frame:
        stream = self._stream_at(self._starts[index])
        with blamed_on(self.place(index)):
            try:
                count, header = self._read_header(stream, index)
                data = b"".join([stream.read(size) for size in self._blocks(stream, count, header)])
            except EOFError:
                raise FormatError("the file changed while it was being read") from None
            rows = np.frombuffer(data, "<f8").reshape(count, len(header.columns))
            table = dict(zip(header.columns, rows.T, strict=True))
            table.pop("element", None)  # in binary, LAMMPS writes the type in its place
            table.pop("typelabel", None)
            frame = dump_frame(self, header, table, labels)
            require_finite_geometry(frame)
        return frame
