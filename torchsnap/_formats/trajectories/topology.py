"""The elements of the force-field topologies that ASE does not read, or would guess wrongly."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers
from ase.formula import Formula

from ..._common.errors import FormatError
from .base import number_of_name
from .binary import optional_module

FORCE_FIELD_ENDINGS = (".gro", ".pdb", ".psf", ".tpr", ".prmtop", ".parm7", ".top", ".itp", ".mol2")
_MASS_TOLERANCE = 0.005  # relative
_ORGANIC = "HCNOPS"  # in a residue with any other name, CA is a carbon and HG a hydrogen


def _number_of(name: str, is_alone: bool, mass: float | None) -> int | None:
    """`is_alone` says that the atom's residue has no other kind of atom, as an ion or a metal has not."""
    letters = re.sub(r"^\d*([A-Za-z]*).*", r"\1", name)
    two, one = number_of_name(letters[:2]), number_of_name(letters[:1])
    if mass:
        gaps = np.abs(mass / atomic_masses[1:] - 1)
        fitting = [
            z for z in (two, one, int(gaps.argmin()) + 1) if z and gaps[z - 1] < _MASS_TOLERANCE
        ]
        if fitting:
            return fitting[0]
    is_spelled = letters[1:2].islower()
    return two if two and (is_alone or is_spelled or letters[0].upper() not in _ORGANIC) else one


def _kinds_in_residue(atoms: Any, names: list[str]) -> np.ndarray:
    stems = np.unique([re.sub(r"[^A-Za-z]", "", name) for name in names], return_inverse=True)[1]
    pairs = np.unique(np.column_stack([atoms.resindices, stems]), axis=0)
    return np.bincount(pairs[:, 0])[atoms.resindices]


def force_field_numbers(path: Path) -> np.ndarray:
    """The atomic numbers: the file's own, or else by its masses, or else by its atoms' names."""
    library = optional_module("MDAnalysis", path)
    try:
        with warnings.catch_warnings(action="ignore"):
            atoms = library.Universe(str(path), to_guess=()).atoms
    except Exception as error:  # its readers raise many kinds
        raise FormatError(f"{path}: it cannot be read as a topology: {error}") from error
    own = [atomic_numbers.get(str(x).capitalize(), 0) for x in getattr(atoms, "elements", ())]
    if own and all(own):
        return np.array(own)
    names = list(map(str, atoms.names))
    masses = atoms.masses.tolist() if hasattr(atoms, "masses") else [None] * len(names)
    keys = list(zip(names, (_kinds_in_residue(atoms, names) == 1).tolist(), masses, strict=True))
    known = {key: _number_of(*key) for key in set(keys)}
    if unknown := sorted(key[0] for key, number in known.items() if number is None):
        raise FormatError(
            f"{path}: the atom name '{unknown[0]}' is no element; give a topology that has elements, such as an xyz"
        )
    numbers = np.array([known[key] for key in keys])
    if masses[0] is None:
        symbols = {number: symbol for symbol, number in atomic_numbers.items()}
        formula = Formula.from_list([symbols[number] for number in numbers]).format("hill")
        warnings.warn(
            f"{path} has no elements; by its atoms' names they are {formula}", stacklevel=2
        )
    return numbers
