"""LAMMPS's data files. ASE reads the atoms; this says which elements their types are."""

from __future__ import annotations

import io
import re
from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers

from ..text import parse_real
from .base import are_symbols

_MASS_TOLERANCE = 0.005  # relative; it rules out a dummy mass of 1


def _section(text: str, heading: str) -> dict[int, tuple[str, str]]:
    """For each type, the word after its number and the first word of its comment."""
    match = re.search(rf"(?m)^[ \t]*{heading}[ \t]*(?:#.*)?\n((?:[ \t]*(?:[\d#].*)?\n)*)", text)
    rows = re.findall(
        r"(?m)^[ \t]*(\d{1,9})[ \t]+([^\s#]+)[ \t]*(?:#[ \t]*(\S*))?", match[1] if match else ""
    )
    return {int(number): (word, comment) for number, word, comment in rows}


def _own_names(text: str, types: list[int]) -> list[str] | None:
    for heading, column in (("Atom Type Labels", 0), ("Masses", 1)):
        rows = _section(text, heading)
        names = [rows.get(number, ("", ""))[column] for number in types]
        if are_symbols(names):
            return names
    return None


def _numbers_by_mass(text: str, types: list[int]) -> np.ndarray | None:
    rows = _section(text, "Masses")
    masses = np.array([parse_real(rows.get(number, ("", ""))[0]) or 0.0 for number in types])
    gaps = np.abs(masses[:, None] / atomic_masses[1:] - 1)
    return gaps.argmin(1) + 1 if (gaps.min(1) < _MASS_TOLERANCE).all() else None


def read_data_file(
    text: str, has_elements: bool, numbers_of_types: Callable[[np.ndarray], np.ndarray]
) -> Atoms:
    """The file's own names outrank the user's elements, and those outrank the masses."""
    from ase.io.lammpsdata import read_lammps_data

    atoms = read_lammps_data(io.StringIO(text))
    announced = re.search(r"(?m)^\s*(\d+)\s+atoms\b", text.partition("\n")[2])
    if announced and int(announced[1]) != len(atoms):
        raise ValueError(f"the file announces {announced[1]} atoms, but has {len(atoms)}")
    types, inverse = np.unique(atoms.arrays["type"], return_inverse=True)
    if (names := _own_names(text, types.tolist())) is not None:
        numbers: np.ndarray | None = np.array([atomic_numbers[n.capitalize()] for n in names])
    else:
        numbers = None if has_elements else _numbers_by_mass(text, types.tolist())
    numbers = numbers_of_types(types) if numbers is None else numbers
    # As in a dump, positions are measured from the box's corner.
    lows = (re.search(rf"(?m)^\s*(\S+)\s+\S+\s+{a}lo\s+{a}hi", text) for a in "xyz")
    corner = [float(low[1]) if low else 0.0 for low in lows]
    return Atoms(numbers[inverse], atoms.positions - corner, cell=atoms.cell, pbc=True)
