"""SNAP's settings as LAMMPS spells them: compute lines, `.snapparam` and `.mliap.descriptor`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ase.data import atomic_numbers

from .snap_coefficients import read_snapcoeff
from .text import FilePath, FormatError, Line, Words, blamed_on, read_lines, split_lines

_REALS = ("rcutfac", "rfac0", "rmin0")
_FLAGS = (
    "switchflag",
    "bzeroflag",
    "bnormflag",
    "wselfallflag",
    "switchinnerflag",
    "quadraticflag",
)
_MLIAP_LISTS = {
    "radelems": "radii",
    "welems": "weights",
    "sinnerelems": "sinner",
    "dinnerelems": "dinner",
}
_COMPUTES = ("sna/atom", "snad/atom", "snav/atom", "snap", "sna/grid", "sna/grid/local")


@dataclass
class Settings:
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
    plain = text.lower().replace("\r", "\n").replace("\n\n", "\n")
    lines = split_lines(plain, "the compute command")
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
        if key in (*_FLAGS, "nnn", "wmode"):
            arguments[key] = words.integer(key)
        elif key in ("rmin0", "delta"):
            arguments[key] = words.real(key)
        elif key in ("sinner", "dinner"):
            arguments[key] = words.reals(types, key)
        elif key == "chem":
            arguments[key] = [words.integer(key) for _ in range(types + 1)]
        elif key in ("bikflag", "dgradflag"):
            words.integer(key)  # they lay out an array, and are arguments of computes.snap
        else:
            raise words.line.error(f"unknown keyword '{key}' (there are {types} elements)")
    return arguments


def _read_common(settings: Settings, line: Line) -> bool:
    key = line.words[0].lower()
    if key not in (*_REALS, *_FLAGS, "twojmax", "chemflag"):
        return False
    line.expect(2, f"{key} and one value")
    value = line.real(1, key) if key in _REALS else line.integer(1, key)
    settings.set(key.replace("chemflag", "chem"), value, line)
    return True


def _list_of(line: Line, count: int) -> list[float]:
    key = line.words[0]
    line.expect(count + 1, f"{key} and a value for each of {count} elements")
    return [line.real(index + 1, key) for index in range(count)]


def _require(settings: Settings, last: Line, keys: dict[str, str]) -> None:
    for key, name in keys.items():
        if name not in settings.arguments:
            raise last.error(f"the file ends without the required keyword {key}")


def read_snap_pair(
    coefficient_path: FilePath, parameter_path: FilePath, elements: Iterable[str] | None
) -> tuple[Settings, list[list[float]], Line]:
    """The settings and coefficients of a `pair_style snap` potential, and the line that counts them."""
    file = read_snapcoeff(coefficient_path)
    settings = Settings(str(parameter_path))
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


def read_mliap_descriptor(path: FilePath, elements: Iterable[str] | None) -> Settings:
    """The settings of a `.mliap.descriptor`."""
    settings = Settings(str(path))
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


def pair_up(
    path: FilePath, other: FilePath | None, endings: tuple[str, str]
) -> tuple[Path, Path] | None:
    """Two files in the order of `endings`, of which the second may be found by its stem."""
    for own, partner in (endings, endings[::-1]):
        if (name := str(path)).lower().endswith(own):
            sibling = name[: -len(own)] + (
                partner.upper() if name.endswith(own.upper()) else partner
            )
            paths = Path(path), Path(sibling if other is None else other)
            return paths if own == endings[0] else (paths[1], paths[0])
    return None


def read_descriptor(
    path: FilePath, other: FilePath | None, elements: Iterable[str] | None
) -> Settings:
    """The settings of either kind of descriptor file."""
    if pair := pair_up(path, other, (".snapcoeff", ".snapparam")):
        return read_snap_pair(*pair, elements)[0]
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
    rows: dict[str, list[Any]] = {key: [arguments[key]] for key in (*_REALS, "twojmax")}
    rows |= {key: [int(arguments[key])] for key in _FLAGS}
    rows["chemflag"] = [int(bool(arguments["chem"]))]
    lists = {"sinner": "sinner", "dinner": "dinner"}
    if mliap:
        del rows["quadraticflag"]
        rows |= {"nelems": [count], "elems": arguments["elements"]}
        lists = _MLIAP_LISTS
    rows |= {key: arguments[name] for key, name in lists.items() if name in arguments}
    body = "".join(f"{key} {' '.join(map(str, values))}\n" for key, values in rows.items())
    return f"# UNITS: metal\n# Written by torchsnap\n\n{body}"
