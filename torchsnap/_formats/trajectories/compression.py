"""Files that may be compressed with gzip, bzip2, xz or zstd."""

from __future__ import annotations

import gzip
import io
import lzma
import os
import sys
import zlib
from pathlib import Path
from typing import Any, cast

import xopen
from isal import isal_zlib

DECOMPRESSION_ERRORS = (
    zlib.error,
    cast(type[Exception], isal_zlib.error),  # its stub declares an instance
    lzma.LZMAError,
    gzip.BadGzipFile,
    xopen.zstd.ZstdError,
)


class _CutTolerantStream(io.RawIOBase):
    """A compressed stream that ends, rather than fails, where its file was cut off."""

    def __init__(self, stream: Any, file: io.BufferedReader) -> None:
        self._stream, self._file, self.was_cut = stream, file, False
        self._end = sys.maxsize

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._stream.seek(offset, whence))

    def tell(self) -> int:
        return int(self._stream.tell())

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        try:
            data = self._stream.read1(min(len(buffer), max(self._end - start, 0)))
        except EOFError:
            if self.was_cut:
                raise
            # What this read had unpacked is lost with the error, so it is read again, up to the cut.
            self.was_cut, self._end = True, self.tell()
            self.seek(start)
            return self.readinto(buffer)
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._stream.close()
        self._file.close()
        super().close()


def open_bytes(path: Path) -> io.BufferedReader:
    """The content of a file, compressed or not."""
    # Without its name, since xopen would believe the ending of a file that a browser has unpacked.
    file = open(os.open(path, os.O_RDONLY), "rb")  # noqa: SIM115 (the caller closes it)
    stream = xopen.xopen(file, "rb", threads=0)
    return file if stream is file else io.BufferedReader(_CutTolerantStream(stream, file), 1 << 16)
