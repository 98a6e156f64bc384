"""The INI syntax of an input file."""

from __future__ import annotations

import re

from ..._common.paths import FilePath
from ..text import Line, read_text

_TRUTH = dict.fromkeys(("1", "true", "yes", "on"), True)
_TRUTH |= dict.fromkeys(("0", "false", "no", "off"), False)


class Sections:
    """Each `key = values` line, as a Line whose first word is the key. Reading a key removes it."""

    def __init__(self, path: FilePath) -> None:
        self.path = path
        self._unread: dict[str, dict[str, Line]] = {}
        section, last = None, None
        for number, raw in enumerate(read_text(path).split("\n"), start=1):
            text = re.split(r"#|^\s*;", raw)[0].strip()
            key, *values = re.split(r"[=:]", text, maxsplit=1)
            line = Line(
                str(path), number, [key.strip(), *(w.strip("\"'") for w in "".join(values).split())]
            )
            if heading := re.fullmatch(r"\[\s*(\w+)\s*\]", text):
                section, last = self._unread.setdefault(heading[1].lower(), {}), None
            elif text and not values and raw[0].isspace() and last is not None:
                last.words.extend(text.split())
            elif text:
                if section is None or not values:
                    raise line.error(f"expected [SECTION] or key = value, got '{text[:60]}'")
                if section.setdefault(line.words[0].lower(), last := line) is not line:
                    raise line.error(f"{line.words[0]} is set twice")

    def take(self, section: str, key: str) -> Line | None:
        return self._unread.get(section, {}).pop(key.lower(), None)

    def line(self, section: str, key: str, default: str) -> Line:
        """The key's line, or one with FitSNAP's default."""
        return self.take(section, key) or Line(str(self.path), 1, [key, *default.split()])

    def take_rest(self, section: str, pattern: str = ".*") -> list[Line]:
        lines = self._unread.get(section, {})
        return [lines.pop(key) for key in list(lines) if re.fullmatch(pattern, key)]

    def flag(self, section: str, key: str, default: bool) -> bool:
        return is_on(self.line(section, key, str(default)))

    def real(self, section: str, key: str, default: float) -> float:
        line = self.line(section, key, str(default))
        line.expect(2, f"{key} and one value")
        return line.real(1, key)

    def integer(self, section: str, key: str, default: int, least: int = 0) -> int:
        return self.line(section, key, str(default)).integer(1, key, least)

    def choice(self, section: str, key: str, known: tuple[str, ...], reason: str) -> str:
        """One of the `known` words, of which the first is the default. `reason` refuses any other."""
        line = self.line(section, key, known[0])
        if (word := line.word(1, key).lower()) not in known:
            raise line.error(f"{line.words[0]} = {line.words[1][:40]} is not supported: {reason}")
        return word

    def refuse(self, section: str, key: str, reason: str) -> None:
        """Raises if the key is there and is neither off nor none."""
        line = self.take(section, key)
        word = "0" if line is None else line.word(1, key).lower()
        if line is not None and not re.fullmatch(r"0+\.?0*|false|no|off|none", word):
            raise line.error(f"{line.words[0]} = {line.words[1][:40]} is not supported: {reason}")

    def refuse_rest(self) -> None:
        for section, lines in self._unread.items():
            for line in lines.values():
                raise line.error(
                    f"[{section.upper()}] {line.words[0]} is not a key that torchsnap knows"
                )


def is_on(line: Line) -> bool:
    """The value of a key that is true or false."""
    if line.word(1, line.words[0]).lower() not in _TRUTH:
        raise line.error(f"{line.words[0]} must be 0 or 1, got '{line.words[1][:40]}'")
    return _TRUTH[line.words[1].lower()]


def reals(line: Line) -> list[float]:
    """The values of a key, of which there is at least one."""
    return [line.real(index, line.words[0]) for index in range(1, max(len(line.words), 2))]


def integers(line: Line, least: int = 0) -> list[int]:
    """The same for whole numbers."""
    return [
        line.integer(index, line.words[0], least) for index in range(1, max(len(line.words), 2))
    ]
