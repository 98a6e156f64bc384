"""LAMMPS's data files. ASE reads the atoms; this says which elements their types are."""

from __future__ import annotations

import io
import re
from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.data import atomic_masses

from ..text import parse_real
from .base import number_of_name

_MASS_TOLERANCE = 0.005  # relative; it rules out a dummy mass of 1
_ISOTOPE_TOLERANCE = 0.17  # lithium-6 is the furthest from its element's mean


def _section(text: str, heading: str) -> dict[int, tuple[str, str]]:
    """For each type, the word after its number and the first word of its comment."""
    match = re.search(rf"(?m)^[ \t]*{heading}[ \t]*(?:#.*)?\n((?:[ \t]*(?:[\d#].*)?\n)*)", text)
    rows = re.findall(
        r"(?m)^[ \t]*(\d{1,9})[ \t]+([^\s#]+)[ \t]*(?:#[ \t]*(\S*))?", match[1] if match else ""
    )
    return {int(number): (word, comment) for number, word, comment in rows}


def _agrees(number: int | None, mass: float | None, tolerance: float) -> bool:
    """A mass of exactly 1 is a dummy. Hydrogen's isotopes differ more than any other's."""
    if number is None or mass in (None, 1.0):
        return number is not None
    return abs((mass or 0) / atomic_masses[number] - 1) < (2.1 if number == 1 else tolerance)


def _by_mass(mass: float | None, comment: str) -> int | None:
    """The comment only decides between elements of like mass, or where the mass is no element's."""
    named, gaps = number_of_name(comment), np.abs((mass or 0) / atomic_masses[1:] - 1)
    if named and (gaps[named - 1] < _MASS_TOLERANCE or (named == 1 and _agrees(1, mass, 0))):
        return named
    if gaps.min() < _MASS_TOLERANCE:
        return int(gaps.argmin()) + 1
    return named if _agrees(named, mass, _ISOTOPE_TOLERANCE) else None


def _own_numbers(text: str, types: list[int], has_elements: bool) -> np.ndarray | None:
    labels, rows = _section(text, "Atom Type Labels"), _section(text, "Masses")
    masses = [parse_real(rows.get(number, ("", ""))[0]) for number in types]
    numbers = [number_of_name(labels.get(number, ("", ""))[0]) for number in types]
    if all(_agrees(*pair, _ISOTOPE_TOLERANCE) for pair in zip(numbers, masses, strict=True)):
        return np.array(numbers)
    numbers = [
        _by_mass(mass, rows.get(x, ("", ""))[1]) for x, mass in zip(types, masses, strict=True)
    ]
    return None if has_elements or None in numbers else np.array(numbers)


def _evenly_spaced(text: str) -> str:
    """LAMMPS takes any blanks and tabs between words, where ASE wants one blank.

    It also ignores the first line, whatever that holds.
    """
    lines = [" ".join(line.replace("#", " # ", 1).split()) for line in text.split("\n")[1:]]
    return "\n".join(["title", *("" if line.startswith("#") else line for line in lines), ""])


def read_data_file(
    text: str, has_elements: bool, numbers_of_types: Callable[[np.ndarray], np.ndarray]
) -> Atoms:
    """The file's type labels outrank the user's elements, those the masses, and those any comment."""
    from ase.io.lammpsdata import read_lammps_data

    text = _evenly_spaced(text)
    atoms = read_lammps_data(io.StringIO(text))
    announced = re.search(r"(?m)^\s*(\d+)\s+atoms\b", text.partition("\n")[2])
    if announced and int(announced[1]) != len(atoms):
        raise ValueError(f"the file announces {announced[1]} atoms, but has {len(atoms)}")
    types, inverse = np.unique(atoms.arrays["type"], return_inverse=True)
    numbers = _own_numbers(text, types.tolist(), has_elements)
    numbers = numbers_of_types(types) if numbers is None else numbers
    # As in a dump, positions are measured from the box's corner.
    lows = (re.search(rf"(?m)^\s*(\S+)\s+\S+\s+{a}lo\s+{a}hi", text) for a in "xyz")
    corner = [float(low[1]) if low else 0.0 for low in lows]
    return Atoms(numbers[inverse], atoms.positions - corner, cell=atoms.cell, pbc=True)
