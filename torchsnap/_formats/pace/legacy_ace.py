"""PACE's older `.ace` text files, which hold one element."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from ..._common.arguments import symbols
from ..._common.errors import FormatError, blamed_on
from ..._common.paths import FilePath
from ..text import Words, read_text, split_lines
from . import spec as limits
from .spec import AceSpec, Bond, Embedding, Function, rank_one_first, require_name


class _Reader(Words):
    """The items come in a fixed order, each after its label."""

    def label(self, text: str) -> _Reader:
        for expected in text.split():
            word = self.word(f"'{text}'")
            if word.lower() != expected.lower():
                raise self.line.error(f"expected '{text}', got '{word[:40]}'")
        return self

    def at(self, word: str) -> bool:
        return (self.peek() or "").lower() == word.lower()

    def count(self, label: str, least: int, most: int = 2**31) -> int:
        value = self.label(label).integer(label, least)
        if value > most:
            raise self.line.error(f"{label} is {value}, past the limit of {most}")
        return value

    def number(self, label: str) -> float:
        return self.label(label).real(label)

    def place(self, _: Exception) -> str:
        return f"{self.line.source}, line {self.line.number}"


def _read_function(reader: _Reader, densities: int) -> Function:
    rank = reader.label("ctilde_basis_func").count("rank", 1, limits.MAX_RANK)
    reader.count("ndens", densities, densities)
    reader.count("mu0", 0, 0)
    mus, ns, ls = (
        tuple(reader.label(key if t == 0 else "").integer(key) for t in range(rank))
        for key in ("mu", "n", "l")
    )
    ms, coefficients = [], []
    for _ in range(reader.count("num_ms", 0)):
        ms.append([reader.integer("m", -limits.MAX_L) for _ in range(rank)])
        coefficients.append(reader.reals(densities, "a coefficient"))
    rows = np.array(ms, dtype=int).reshape(-1, rank)
    return Function(mus, ns, ls, rows, np.reshape(coefficients, (-1, densities)))


def _read_bond(reader: _Reader, lmax: int) -> tuple[Bond, float]:
    name = require_name(
        "radial basis", reader.label("radbasename").word("a name"), limits.RADIAL_BASES
    )
    splines = reader.count("nradbase", 1, limits.MAX_RADIAL)
    radials = reader.count("nradmax", 0, limits.MAX_RADIAL)
    reader.number("cutoffmax")
    step = reader.number("deltaSplineBins")
    prehc, lambdahc = reader.label("core repulsion parameters").reals(2, "a core parameter")
    decay, cutoff, width = (reader.number(key) for key in ("radparameter", "cutoff", "dcut"))
    mixing = reader.label("crad").reals(splines * radials * (lmax + 1), "an entry of crad")
    coefficients = np.reshape(mixing, (splines, radials, lmax + 1)).transpose(1, 2, 0)
    return Bond(name, decay, cutoff, width, coefficients, prehc=prehc, lambdahc=lambdahc), step


def _read_spec(reader: _Reader, elements: Iterable[str] | None) -> AceSpec:
    reader.count("nelements", 1, 1)
    name = reader.label("elements").word("the element")
    chosen = symbols([name] if elements is None else elements)
    if len(chosen) != 1:
        raise ValueError(f"the file has one element, but elements is {chosen}")
    lmax = reader.count("lmax", 0, limits.MAX_L)
    named = reader.at("embedding-function")
    kind = reader.label("embedding-function").word("a name") if named else "FinnisSinclair"
    count = reader.integer("the number of FS parameters", 2)
    parameters = reader.label("FS parameters").reals(count, "an FS parameter")
    core = reader.label("core energy-cutoff parameters").reals(2, "a core cutoff")
    e0 = reader.number("E0") if reader.at("E0") else 0.0
    bond, step = _read_bond(reader, lmax)
    reader.count("rankmax", 0)
    densities = reader.count("ndensitymax", 1, count // 2)
    reader.count("num_c_tilde_max", 0)
    reader.count("num_ms_combinations_max", 0)

    weights, exponents = (tuple(parameters[first : 2 * densities : 2]) for first in (0, 1))
    embedding = Embedding(kind, weights, exponents, *core)
    spec = AceSpec(chosen, [e0], step, "density", [embedding], [[bond]], [])
    spec.check_bond(bond)
    sizes = spec.largest_sizes()
    functions = []
    for label in ("total_basis_size_rank1", "total_basis_size"):
        for _ in range(reader.count(label, 0, limits.MAX_FUNCTIONS)):
            functions.append(_read_function(reader, densities))
            spec.check_function(functions[-1], sizes)
    reader.finish()
    if not functions:
        raise ValueError("there are no functions")
    spec.functions = [rank_one_first(functions)]
    return spec


def read_ace(path: FilePath, elements: Iterable[str] | None = None) -> AceSpec:
    """Reads and checks a `.ace`. `elements` replaces the file's name."""
    lines = split_lines(re.sub(r"[=:()<>]", " ", read_text(path)), str(path))
    starts = [index for index, line in enumerate(lines) if line.words[0].lower() == "nelements"]
    if not starts:
        raise FormatError(
            f"{path}, line 1: no line starts with nelements=, so this is no .ace file"
        )
    reader = _Reader(lines[starts[0] :])
    with blamed_on(reader.place):
        return _read_spec(reader, elements)
