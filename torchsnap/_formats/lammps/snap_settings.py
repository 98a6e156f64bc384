"""SNAP's settings as LAMMPS spells them: compute lines, `.snapparam` and `.mliap.descriptor`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from ase.data import atomic_numbers

from ..._common.errors import FormatError, blamed_on
from ..._common.paths import FilePath
from ..endings import coefficients_and_settings, file_type
from ..text import Line, Words, read_lines, split_lines
from .snap_coefficients import read_snapcoeff
from .snap_keywords import BY_NAME, SCALARS

_FILE_KEYWORDS = {keyword.file_name: keyword for keyword in SCALARS.values()}
# A compute command has these by position, and not after a keyword.
_POSITIONAL = ("rcutfac", "rfac0", "twojmax", "radii", "weights")
_MLIAP_LISTS = {
    "radelems": "radii",
    "welems": "weights",
    "sinnerelems": "sinner",
    "dinnerelems": "dinner",
}
_COMPUTES = ("sna/atom", "snad/atom", "snav/atom", "snap", "sna/grid", "sna/grid/local")


@dataclass
class SnapSettings:
    """Arguments of `SNAPDescriptor`, and the lines that gave them."""

    source: str
    arguments: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, Line] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)  # the file's own labels of its elements

    def blame(self) -> AbstractContextManager[None]:
        """Names the file, and the line of the argument, in a constructor's refusal."""
        return blamed_on(self._place_of)

    def _place_of(self, error: Exception) -> str:
        line = self.lines.get(re.split(r"\W", str(error))[0])
        return self.source if line is None else f"{line.source}, line {line.number}"

    def set(self, name: str, value: Any, line: Line) -> None:
        self.arguments[name] = value
        self.lines[name] = line

    def name_elements(self, names: list[str], line: Line, symbols: Iterable[str] | None) -> None:
        self.names = names
        if symbols is None:
            elements = [name if name in atomic_numbers else name.capitalize() for name in names]
            for name, element in zip(names, elements, strict=True):
                if element not in atomic_numbers:
                    raise line.error(f"'{name}' is no chemical symbol; name it with elements=[…]")
        elif len(elements := list(symbols)) != len(names):
            raise line.error(f"the file has the elements {names}, but elements is {elements}")
        self.set("elements", elements, line)


def parse_compute(text: str, types: int) -> dict[str, Any]:
    """The arguments of a `compute ID GROUP STYLE rcutfac rfac0 twojmax R… w… keywords` line."""
    command = text.lower().replace("\r", "\n").replace("\n\n", "\n")
    lines = split_lines(command, "the compute command")
    if any("$" in word for line in lines for word in line.words):
        raise FormatError("the compute command has LAMMPS variables; put their values in")
    words = Words(lines or [Line("the compute command", 1, [])])
    if words.peek() == "compute":
        for what in ("the word compute", "the compute's ID", "the group"):
            words.word(what)
    style = words.word("the style")
    if style.removesuffix("/kk") not in _COMPUTES:
        raise words.line.error(f"the style must be one of {', '.join(_COMPUTES)}, got '{style}'")
    if words.peek() == "grid":
        for what in ("grid", "nx", "ny", "nz"):
            words.word(what)
    arguments: dict[str, Any] = {
        "rcutfac": words.real("rcutfac"),
        "rfac0": words.real("rfac0"),
        "twojmax": words.integer("twojmax"),
        "radii": words.reals(types, f"a radius (there are {types} elements)"),
        "weights": words.reals(types, f"a weight (there are {types} elements)"),
    }
    while words.peek() is not None:
        key = words.word("a keyword")
        if key in ("bikflag", "dgradflag"):
            words.integer(key)  # they lay out an array, and are arguments of computes.snap
        elif key not in BY_NAME or key in _POSITIONAL:
            raise words.line.error(f"unknown keyword '{key}' (there are {types} elements)")
        elif key == "chem":
            arguments[key] = [words.integer(key) for _ in range(types + 1)]
        elif BY_NAME[key].kind == "per element":
            arguments[key] = words.reals(types, key)
        else:
            arguments[key] = words.real(key) if BY_NAME[key].kind == "real" else words.integer(key)
    return arguments


def _read_common(settings: SnapSettings, line: Line) -> bool:
    key = line.words[0].lower()
    if (keyword := _FILE_KEYWORDS.get(key)) is None:
        return False
    line.expect(2, f"{key} and one value")
    value = line.real(1, key) if keyword.kind == "real" else line.integer(1, key)
    settings.set(keyword.name, value, line)
    return True


def _list_of(line: Line, count: int) -> list[float]:
    key = line.words[0]
    line.expect(count + 1, f"{key} and a value for each of {count} elements")
    return [line.real(index + 1, key) for index in range(count)]


def _require(settings: SnapSettings, last: Line, keys: dict[str, str]) -> None:
    for key, name in keys.items():
        if name not in settings.arguments:
            raise last.error(f"the file ends without the required keyword {key}")


def read_snap_pair(
    coefficient_path: FilePath, parameter_path: FilePath, elements: Iterable[str] | None
) -> tuple[SnapSettings, list[list[float]], Line]:
    """The settings and coefficients of a `pair_style snap` potential, and the line that counts them."""
    file = read_snapcoeff(coefficient_path)
    settings = SnapSettings(str(parameter_path))
    settings.name_elements(file.names, file.first_element, elements)
    settings.set("radii", file.radii, file.first_element)
    settings.set("weights", file.weights, file.first_element)
    lines = read_lines(parameter_path)
    for line in lines:
        key = line.words[0].lower()
        if key in ("sinner", "dinner"):
            settings.set(key, _list_of(line, len(file.names)), line)
        elif key == "diagonalstyle":
            if line.integer(1, key) != 3:
                raise line.error("only diagonalstyle 3 has the components of today's SNAP")
        elif key not in ("chunksize", "parallelthresh") and not _read_common(settings, line):
            raise line.error(f"unknown keyword '{line.words[0][:40]}'")
    _require(settings, lines[-1], {"rcutfac": "rcutfac", "twojmax": "twojmax"})
    return settings, file.coefficients, file.header


def read_mliap_descriptor(path: FilePath, elements: Iterable[str] | None) -> SnapSettings:
    """The settings of a `.mliap.descriptor`."""
    settings = SnapSettings(str(path))
    lines = read_lines(path)
    counts = [line.integer(1, "nelems", 1) for line in lines if line.words[0].lower() == "nelems"]
    if not counts:
        raise lines[-1].error("the file ends without the required keyword nelems")
    for line in lines:
        key = line.words[0].lower()
        if key in ("nmax", "lmax", "alpha"):
            raise line.error(f"{key} belongs to the SO(3) descriptor, which is not supported")
        if key == "quadraticflag":
            raise line.error("quadraticflag does not belong here: the model decides")
        if key == "elems":
            line.expect(counts[-1] + 1, f"elems and {counts[-1]} names")
            settings.name_elements(line.words[1:], line, elements)
        elif key in _MLIAP_LISTS:
            settings.set(_MLIAP_LISTS[key], _list_of(line, counts[-1]), line)
        elif key != "nelems" and not _read_common(settings, line):
            raise line.error(f"unknown keyword '{line.words[0][:40]}'")
    required = {"elems": "elements", "radelems": "radii", "welems": "weights"}
    _require(settings, lines[-1], {"rcutfac": "rcutfac", "twojmax": "twojmax", **required})
    return settings


def read_descriptor(
    path: FilePath, other: FilePath | None, elements: Iterable[str] | None
) -> SnapSettings:
    """The settings of either kind of descriptor file."""
    known = file_type(path)
    if known is not None and known.family == "snap" and known.role != "include":
        return read_snap_pair(*coefficients_and_settings(path, other), elements)[0]
    if other is not None:
        return read_snap_pair(path, other, elements)[0]
    return read_mliap_descriptor(path, elements)


def format_settings(arguments: dict[str, Any], *, mliap: bool) -> str:
    """The text of a `.mliap.descriptor`, or of a `.snapparam`."""
    count = len(arguments["elements"])
    if "nnn" in arguments:
        raise ValueError("LAMMPS's potential files have no form for nnn")
    if arguments["chem"] not in (False, [count, *range(count)]):
        raise ValueError("LAMMPS's potential files have no form for a chem map other than 0, 1, …")
    rows: dict[str, list[Any]] = {
        key: [
            int(bool(arguments[keyword.name]))
            if keyword.kind == "flag"
            else arguments[keyword.name]
        ]
        for key, keyword in _FILE_KEYWORDS.items()
    }
    lists = {"sinner": "sinner", "dinner": "dinner"}
    if mliap:
        del rows["quadraticflag"]
        rows |= {"nelems": [count], "elems": arguments["elements"]}
        lists = _MLIAP_LISTS
    rows |= {key: arguments[name] for key, name in lists.items() if name in arguments}
    body = "".join(f"{key} {' '.join(map(str, values))}\n" for key, values in rows.items())
    return f"# UNITS: metal\n# Written by torchsnap\n\n{body}"
