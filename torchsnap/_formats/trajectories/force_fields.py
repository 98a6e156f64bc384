"""The sites of the formats of force fields, which MDAnalysis parses. Its own guesses are not used."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .binary import optional_module
from .names import letters_of, setting_of_residue
from .sites import Kind, Setting, Sites, sites_of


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


def _is_alone(atoms: Any, names: np.ndarray) -> np.ndarray:
    """Whether each atom is the whole of its residue, or all atoms of that are named like it."""
    both, places = np.unique([names, atoms.resnames.astype(str)], return_inverse=True)
    stems = np.array([letters_of(name).upper() for name in both.tolist()])[places.reshape(2, -1)]
    residues = atoms.resindices
    unlike = np.bincount(residues, stems[0] != stems[1])
    return np.asarray((np.bincount(residues) == 1) | (unlike == 0))[residues]


def sites_of_atoms(
    atoms: Any, has_elements: bool = True, is_indented: np.ndarray | None = None
) -> Sites:
    """`has_elements` says that the format can state them, and `is_indented` is for a PDB file."""
    names, count = atoms.names.astype(str), len(atoms)
    symbols = getattr(atoms, "elements", None) if has_elements else None
    # A file that indents no name says nothing by not indenting one.
    is_aligned = is_indented is not None and is_indented.any()

    def kind_of(
        symbol: str, name: str, mass: float, residue: str, alone: bool, indented: bool
    ) -> Kind:
        setting = setting_of_residue(residue)
        if setting is Setting.UNKNOWN and alone:
            setting = Setting.ALONE
        elif setting is Setting.UNKNOWN and is_aligned:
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
        atoms.resnames.astype(str),
        _is_alone(atoms, names),
        np.zeros(count, bool) if is_indented is None else is_indented,
    )
