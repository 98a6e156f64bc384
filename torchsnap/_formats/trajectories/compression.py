"""Files that may be compressed with gzip, bzip2, xz or zstd."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
}
DECOMPRESSION_ERRORS = (zlib.error, lzma.LZMAError, gzip.BadGzipFile, zstd.ZstdError)


class _CutTolerantStream(io.RawIOBase):
    """A compressed stream that ends, rather than fails, where its file was cut off."""

    def __init__(self, stream: Any) -> None:
        self._stream, self.was_cut = stream, False

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._stream.seek(offset, whence))

    def tell(self) -> int:
        return int(self._stream.tell())

    def readinto(self, buffer: Any) -> int:
        try:
            return int(self._stream.readinto1(buffer))
        except EOFError:
            self.was_cut = True
            return 0

    def close(self) -> None:
        self._stream.close()
        super().close()


def open_bytes(path: Path) -> io.BufferedReader:
    """The content of a file, compressed or not."""
    with open(path, "rb") as file:
        start = file.read(6)
    for magic, opener in _OPENERS.items():
        if start.startswith(magic):
            return io.BufferedReader(_CutTolerantStream(opener(path, "rb")), 1 << 16)
    return open(path, "rb")
