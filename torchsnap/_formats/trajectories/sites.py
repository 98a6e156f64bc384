"""What a file says about each of its sites. Readers only report it; `elements.py` decides."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ase.data import chemical_symbols

from ..._common.arguments import check_numbers


class Setting(enum.Enum):
    """Where a site's name or symbol stands, which may tell how to read it."""

    UNKNOWN = enum.auto()
    ALONE = enum.auto()  # in a residue of its own, as an ion is
    AMINO_ACID = enum.auto()
    WATER = enum.auto()
    INDENTED = enum.auto()  # where the PDB format puts the names of one-letter elements
    TYPE_LABEL = enum.auto()  # of LAMMPS, which users often choose to be the symbol
    DUMP_DEFAULT = enum.auto()  # in a column of C alone, as without `dump_modify element`


class Kind(NamedTuple):
    """All that a file says about some of its sites.

    Attributes:
        symbol: from a record that is meant for the element.
        name: any other name, such as a force field's.
        type: a numeric type.
        mass: in atomic mass units.
    """

    symbol: str = ""
    name: str = ""
    type: int | None = None
    mass: float | None = None
    setting: Setting = Setting.UNKNOWN


class Sites(NamedTuple):
    """The atoms of a frame, and any massless sites among them.

    Attributes:
        kinds: all different. They may have some that no site is of.
        places: each site's position in `kinds`.
        first_type: the type that the first of the user's elements is for.
    """

    kinds: tuple[Kind, ...]
    places: np.ndarray
    first_type: int = 1


def sites_of(kind_of: Callable[..., Kind], *columns: np.ndarray, first_type: int = 1) -> Sites:
    """Calls `kind_of` with each distinct row of the columns."""
    places = None
    for column in columns:
        # Integers sort several times faster than strings of the same bytes.
        keys = column.view(np.int64) if column.dtype == "S8" else column
        distinct, own = np.unique(keys, return_inverse=True)
        if places is not None:
            distinct, own = np.unique(places * len(distinct) + own, return_inverse=True)
        places = own
    assert places is not None
    examples = np.empty(len(distinct), np.int64)
    examples[places] = np.arange(len(places))
    rows = zip(*(column[examples].tolist() for column in columns), strict=True)
    kinds: dict[Kind, int] = {}  # several rows may give the same one
    merged = np.array([kinds.setdefault(kind_of(*row), len(kinds)) for row in rows], np.int64)
    return Sites(tuple(kinds), merged[places], first_type)


def word_of(value: Any) -> str:
    """An entry of a column of text, without its quotes."""
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip("\"'")


def type_of(value: Any) -> int | None:
    """The numeric type that a number or a word is, or None for a word that is a name."""
    if isinstance(value, bytes | str):
        word = word_of(value)
        return int(word) if word.isascii() and word.isdigit() else None
    if not (abs(value) < 2**31 and value == round(value)):
        raise ValueError("a type is not a whole number")
    return int(value)


def by_symbol(words: np.ndarray) -> Sites:
    """From a column that is meant for elements. LAMMPS writes numeric types there too."""

    def kind_of(word: Any) -> Kind:
        number = type_of(word)
        return Kind(word_of(word)) if number is None else Kind(type=number)

    return sites_of(kind_of, words)


def by_number(numbers: np.ndarray) -> Sites:
    """From atomic numbers."""
    check_numbers(numbers)
    return sites_of(lambda number: Kind(chemical_symbols[number]), numbers)


def by_type(types: np.ndarray, first_type: int = 1) -> Sites:
    """From numeric types."""
    return sites_of(lambda value: Kind(type=type_of(value)), types, first_type=first_type)


def unnamed(count: int) -> Sites:
    """Those of a format that has only positions."""
    return Sites((Kind(),), np.zeros(count, np.int64))
