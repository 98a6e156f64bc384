"""The few LAMMPS commands that set up a potential: include files, and FitSNAP's `[REFERENCE]`."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..text import Line, parse_integer, parse_real, read_text, split_lines

MODEL_STYLES = ("snap", "mliap", "pace")
_STYLES = (*MODEL_STYLES, "zbl", "zero")
_STYLE_KEYWORDS = ("nocoeff", "full", "recursive", "product", "chunksize")
_SIGNATURE = "# Written by torchsnap."
# Commands that include files have, and that leave the energy alone.
_HARMLESS = (
    "mass", "neighbor", "neigh_modify", "comm_modify", "newton", "atom_style", "atom_modify", "boundary",
    "timestep", "thermo", "thermo_style", "thermo_modify", "min_style", "min_modify", "echo", "log", "print",
)  # fmt: skip
MAX_INCLUDES = 64  # so that files which include each other are refused


@dataclass
class PairSetup:
    """The styles in force with their arguments, and the `pair_coeff` lines of each."""

    line: Line
    hybrid: bool = False
    styles: dict[str, list[str]] = field(default_factory=dict)
    coefficients: dict[str, list[Line]] = field(default_factory=dict)  # words: I, J, arguments

    def zbl_range(self) -> tuple[float, float]:
        """The inner and outer distance."""
        arguments = Line(self.line.source, self.line.number, self.styles["zbl"])
        arguments.expect(2, "zbl's inner and outer distance")
        return arguments.real(0, "zbl's inner distance"), arguments.real(1, "zbl's outer distance")

    def zbl_charges(self, types: list[str]) -> dict[tuple[str, str], tuple[float, float]]:
        """The charges of each pair of elements that ZBL acts on; `types` has each type's element."""
        by_type = {}
        for line in self.coefficients.get("zbl", []):
            line.expect(4, "two types and two nuclear charges")
            charges = line.real(2, "a nuclear charge"), line.real(3, "a nuclear charge")
            for i, j in itertools.product(
                *(_type_range(line, side, len(types)) for side in (0, 1))
            ):
                by_type[min(i, j), max(i, j)] = charges
        pairs = list(itertools.combinations_with_replacement(range(len(types)), 2))
        # Only a plain zbl mixes: under hybrid/overlay, 1 1 and 2 2 do not imply 1 2.
        for i, j in [] if self.hybrid else pairs:
            if (i, i) in by_type and (j, j) in by_type:
                by_type.setdefault((i, j), (by_type[i, i][0], by_type[j, j][0]))
        by_element: dict[frozenset[str], list[float] | None] = {}
        for i, j in pairs:
            values = sorted(by_type[i, j]) if (i, j) in by_type else None
            if by_element.setdefault(frozenset((types[i], types[j])), values) != values:
                raise self.line.error(
                    f"types of one element differ in their zbl terms ({types[i]}-{types[j]})"
                )
        return {(types[i], types[j]): charges for (i, j), charges in by_type.items()}


def _type_range(line: Line, side: int, count: int) -> range:
    low, star, high = line.words[side].partition("*")
    first = parse_integer(low or "1")
    last = parse_integer(high or str(count)) if star else first
    if first is None or last is None or not 1 <= first <= last <= count:
        raise line.error(f"the type '{line.words[side][:40]}' is out of range for {count} types")
    return range(first - 1, last)


def _substitute(line: Line, variables: dict[str, str]) -> Line:
    def value(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if name not in variables:
            raise line.error(f"the variable '{name}' is not set to a plain value")
        return variables[name]

    return Line(
        line.source,
        line.number,
        [re.sub(r"\$\{(\w+)\}|\$(\w)", value, word) for word in line.words],
    )


def _read_styles(line: Line) -> PairSetup:
    setup = PairSetup(line, hybrid=line.word(1, "the pair style").lower() == "hybrid/overlay")
    arguments = None
    for word in line.words[2 if setup.hybrid else 1 :]:
        style = word.lower().removesuffix("/kk")
        starts_style = arguments is None or (
            setup.hybrid and (style in _STYLES or _cannot_be_argument(setup, word))
        )
        if starts_style and (style not in _STYLES or style in setup.styles):
            raise line.error(
                f"the pair style '{word[:40]}' is not supported; known are {', '.join(_STYLES)}, once each"
            )
        if arguments is None or starts_style:
            arguments = setup.styles[style] = []
        else:
            arguments.append(word)
    return setup


def _cannot_be_argument(setup: PairSetup, word: str) -> bool:
    """Whether this word cannot be an argument of the style before it."""
    style, arguments = list(setup.styles.items())[-1]
    if style == "mliap":
        return len(arguments) >= 6
    return parse_real(word) is None and word not in _STYLE_KEYWORDS


def find_file(name: str, line: Line, folder: Path) -> Path:
    """A file that a line names. `folder` is that of the outermost include file."""
    for place in (Path(line.source).parent, folder):
        for path in (place / name, place / Path(name).name):
            if os.path.isfile(path):
                return path
    if os.path.isfile(name):
        return Path(name)
    raise line.error(
        f"the file '{name[:200]}' is neither beside this one nor in the working folder"
    )


def _commands(lines: list[Line], variables: dict[str, str]) -> Iterator[Line]:
    """The lines, with the variables as they stand by then, and included files in their places."""
    waiting, includes = lines[::-1], 0
    while waiting:
        raw = waiting.pop()
        if raw.words[0].lower() in _HARMLESS and "exclude" not in raw.words:
            continue
        line = _substitute(raw, variables)
        if line.words[0].lower() != "include":
            yield line
        elif (includes := includes + 1) > MAX_INCLUDES:
            raise line.error(
                f"there are more includes than the limit of {MAX_INCLUDES}; is this a loop?"
            )
        else:
            path = find_file(line.word(1, "the file"), line, Path(lines[0].source).parent)
            waiting += split_lines(read_text(path), str(path))[::-1]


def read_pair_setup(lines: list[Line]) -> PairSetup:
    """Interprets `variable`, `include`, `pair_style` and `pair_coeff`. Nothing is executed."""
    variables: dict[str, str] = {}
    setup = None
    for line in _commands(lines, variables):
        command = line.words[0].lower()
        if command == "variable":
            name = line.word(1, "the variable's name")
            kind = line.word(2, "its style").lower()
            line.expect(4, "a variable with one plain value")
            if kind not in ("equal", "index", "string"):
                raise line.error(f"variables of style '{kind[:40]}' are not supported")
            if kind != "index" or name not in variables:
                variables[name] = line.words[3]
        elif command == "pair_style":
            setup = _read_styles(line)
        elif command == "pair_coeff" and setup is not None:
            style = line.word(3, "the style").lower() if setup.hybrid else next(iter(setup.styles))
            if style.removesuffix("/kk") not in setup.styles:
                raise line.error(f"'{style[:40]}' is not in the pair_style line")
            words = [
                line.word(1, "a type"),
                line.word(2, "a type"),
                *line.words[4 if setup.hybrid else 3 :],
            ]
            setup.coefficients.setdefault(style.removesuffix("/kk"), []).append(
                Line(line.source, line.number, words)
            )
        elif [word.lower() for word in line.words] != ["units", "metal"]:
            raise line.error(f"the command '{' '.join(line.words)[:60]}' is not supported here")
    if setup is None:
        raise lines[-1].error("there is no pair_style command")
    for style in set(setup.styles) - set(setup.coefficients) - {"zero"}:
        raise lines[-1].error(f"there is no pair_coeff command for {style}")
    return setup


def format_include(
    style: str, files: str, elements: list[str], zbl: dict[str, Any] | None, reach: float | None
) -> str:
    """Commands for a model `style` with its arguments, and `files` in its `pair_coeff` line.

    With a `reach`, the style `zero` makes the neighbour list that long for every pair.
    """
    overlays, coefficients = [], []
    if zbl is not None and zbl["charges"]:
        overlays.append(f"zbl {zbl['inner']} {zbl['outer']}")
        for first, second, *charges in zbl["charges"]:
            i, j = sorted(elements.index(symbol) + 1 for symbol in (first, second))
            coefficients.append(f"pair_coeff {i} {j} zbl {charges[0]} {charges[1]}")
    if reach is not None:
        overlays.append(f"zero {reach}")
        coefficients.append("pair_coeff * * zero")
    styles = ["hybrid/overlay", *overlays, style] if overlays else [style]
    model = [style.split()[0] if overlays else "", files, *elements]
    lines = [
        "# UNITS: metal",
        f"{_SIGNATURE} The atom types are {', '.join(elements)}, in that order.",
        "",
        f"pair_style {' '.join(styles)}",
        *coefficients,
        f"pair_coeff * * {' '.join(filter(None, model))}",
    ]
    return "\n".join([*lines, ""])


def is_our_include(path: Path) -> bool:
    """Whether `format_include` wrote this file."""
    return path.is_file() and _SIGNATURE in read_text(path)[:100]
