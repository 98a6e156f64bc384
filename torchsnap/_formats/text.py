"""The one place where text files are decoded, split into words and turned into numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from json import detect_encoding  # UTF-8, 16 or 32, by a mark or by the zeros of ASCII
from pathlib import Path

from .._common.errors import FormatError
from .._common.paths import FilePath

MAX_TEXT_BYTES = 256 << 20  # of a file that is read whole
_REAL = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_INTEGER = re.compile(r"[+-]?\d{1,18}", re.ASCII)


def read_text(path: FilePath) -> str:
    """A file's text with plain line ends. Bytes of a legacy code page can only be in comments."""
    if Path(path).stat().st_size > MAX_TEXT_BYTES:
        raise FormatError(f"{path}: the file is larger than the limit of {MAX_TEXT_BYTES >> 20} MB")
    with open(path, "rb") as file:
        data = file.read(MAX_TEXT_BYTES)
    text = data.decode(detect_encoding(data), errors="replace").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("\ufeff", "")


def parse_real(word: str) -> float | None:
    """A finite number in C or Fortran spelling, or None."""
    word = word.replace("\u2212", "-")
    if not _REAL.fullmatch(word):
        return None
    value = float(word.lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def parse_integer(word: str) -> int | None:
    """A whole number, or None."""
    return int(word) if _INTEGER.fullmatch(word) else None


def require_real(word: str, what: str, error: Callable[[str], Exception]) -> float:
    """A finite number, or else the error that `error` makes of the message."""
    value = parse_real(word)
    if value is None:
        raise error(f"{what} must be a finite number, got '{word[:40]}'")
    return value


def require_integer(
    word: str, what: str, error: Callable[[str], Exception], least: int, most: float = math.inf
) -> int:
    """A whole number within bounds, or else the error that `error` makes of the message."""
    value = parse_integer(word)
    if value is None or not least <= value <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise error(f"{what} must be an integer {bounds}, got '{word[:40]}'")
    return value


@dataclass(frozen=True)
class Line:
    """The words of one line, and where they came from."""

    source: str
    number: int
    words: list[str]

    def error(self, message: str) -> FormatError:
        return FormatError(f"{self.source}, line {self.number}: {message}")

    def word(self, index: int, what: str) -> str:
        if index >= len(self.words):
            raise self.error(f"{what} is missing")
        return self.words[index]

    def real(self, index: int, what: str) -> float:
        return require_real(self.word(index, what), what, self.error)

    def integer(self, index: int, what: str, least: int = 0) -> int:
        return require_integer(self.word(index, what), what, self.error, least)

    def expect(self, count: int, what: str) -> None:
        if len(self.words) != count:
            raise self.error(f"expected {what}, got '{' '.join(self.words)[:80]}'")


def split_lines(text: str, source: str) -> list[Line]:
    """The lines that hold data, in LAMMPS's syntax: `#` starts a comment, `&` continues a line."""
    lines: list[Line] = []
    continued = False
    for number, raw in enumerate(text.split("\n"), start=1):
        content = raw.partition("#")[0].rstrip()
        words = [word.strip("\"'") for word in content.removesuffix("&").split()]
        if continued:
            lines[-1].words.extend(words)
        elif words:
            lines.append(Line(source, number, words))
        continued = content.endswith("&") and (continued or bool(words))
    return lines


def read_lines(path: FilePath) -> list[Line]:
    """The data lines of a file, of which there must be some."""
    lines = split_lines(read_text(path), str(path))
    if not lines:
        raise FormatError(f"{path}, line 1: the file holds no data")
    return lines


class Words:
    """Takes words one by one, whichever lines they are on."""

    def __init__(self, lines: list[Line]) -> None:
        self._places = ((line, index) for line in lines for index in range(len(line.words)))
        self._next = next(self._places, None)
        self.line = lines[0]  # of the last word taken

    def peek(self) -> str | None:
        return None if self._next is None else self._next[0].words[self._next[1]]

    def _take(self, what: str) -> int:
        if self._next is None:
            raise self.line.error(f"the file ends here, before {what}")
        self.line, index = self._next
        self._next = next(self._places, None)
        return index

    def word(self, what: str) -> str:
        index = self._take(what)
        return self.line.words[index]

    def real(self, what: str) -> float:
        index = self._take(what)
        return self.line.real(index, what)

    def integer(self, what: str, least: int = 0) -> int:
        index = self._take(what)
        return self.line.integer(index, what, least)

    def reals(self, count: int, what: str) -> list[float]:
        return [self.real(what) for _ in range(count)]

    def finish(self) -> None:
        if self._next is not None:
            word = self.word("")
            raise self.line.error(f"'{word[:40]}' comes after all the data that the file announces")


def with_numbers_apart(data: bytes) -> bytes:
    """Puts a blank between fixed-width numbers that fill their fields and so touch."""

    def split_by_decimals(match: re.Match[bytes]) -> bytes:
        decimals = len(match[0].rpartition(b".")[2])
        numbers = re.findall(rb"\d+\.\d{%d}" % decimals, match[0])
        return b" ".join(numbers) if b"".join(numbers) == match[0] else match[0]

    data = re.sub(rb"(?<=[\w.])(?<![\d.][eEdD])(?=-\d*\.\d)", b" ", data)
    return re.sub(rb"(?<![\w.])\d+(\.\d+){2,}(?![\w.])", split_by_decimals, data)
