"""The sites of the formats of force fields, which MDAnalysis parses. Its own guesses are not used."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .binary import optional_module
from .names import letters_of, setting_of_residue
from .sites import Kind, Setting, Sites, sites_of

_BACKBONE = ("N", "CA", "C")  # the atoms that make a residue of any name an amino acid
_BEADS = ("CA", "PO")  # which stand alone for a whole amino acid, or for a phosphate


def read_atoms(path: Path, content: str | io.StringIO, kind: str, **options: Any) -> Any:
    """MDAnalysis's atoms of a file or a text. `path` is for messages."""
    library = optional_module("MDAnalysis", path)
    try:
        with warnings.catch_warnings(action="ignore"):
            return library.Universe(content, format=kind, to_guess=(), **options).atoms
    except Exception as error:  # its readers raise many kinds
        raise ValueError(f"it cannot be read as {kind}: {error}") from error


def as_printed(positions: np.ndarray) -> np.ndarray:
    """The decimals of a text file, which MDAnalysis has rounded to float32."""
    return positions.astype(str).astype(float)


def _settings(atoms: Any, names: np.ndarray) -> np.ndarray:
    """The value of each atom's `Setting`, by its residue."""
    residues, residue_names = atoms.resindices, atoms.resnames.astype(str)

    def each(function: Callable[[str], Any], words: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(words, return_inverse=True)
        return np.array([function(word) for word in distinct.tolist()])[places]

    def count(is_counted: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(residues, is_counted)[residues])

    stems, of_residue = (each(lambda x: letters_of(x).upper(), x) for x in (names, residue_names))
    size = count(np.ones(len(names)))
    is_alone = (count(stems == of_residue) == size) | ((size == 1) & ~np.isin(stems, _BEADS))
    has_backbone = np.all([count(names == name) > 0 for name in _BACKBONE], 0)
    by_name = each(lambda name: setting_of_residue(name).value, residue_names)
    return np.select(
        [by_name != Setting.UNKNOWN.value, has_backbone, is_alone],
        [by_name, Setting.AMINO_ACID.value, Setting.ALONE.value],
        Setting.UNKNOWN.value,
    )


def sites_of_atoms(
    atoms: Any, has_elements: bool = True, is_indented: np.ndarray | None = None
) -> Sites:
    """`has_elements` says that the format can state them, and `is_indented` is for a PDB file."""
    names, count = atoms.names.astype(str), len(atoms)
    if count == 0:
        raise ValueError("it has no atoms")
    symbols = getattr(atoms, "elements", None) if has_elements else None
    # A file that indents no name says nothing by not indenting one.
    is_aligned = is_indented is not None and is_indented.any()

    def kind_of(symbol: str, name: str, mass: float, of_residue: int, indented: bool) -> Kind:
        setting = Setting(of_residue)
        if setting is Setting.UNKNOWN and is_aligned:
            if indented or (len(name) == 4 and name.startswith("H")):
                setting = Setting.INDENTED
            elif len(name) < 4:
                name = name.capitalize()
        return Kind(symbol, name, None, None if np.isnan(mass) else mass, setting)

    return sites_of(
        kind_of,
        np.full(count, "") if symbols is None else symbols.astype(str),
        names,
        getattr(atoms, "masses", np.full(count, np.nan)),
        _settings(atoms, names),
        np.zeros(count, bool) if is_indented is None else is_indented,
    )
