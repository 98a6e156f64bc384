"""The units that files state, or that users give for files that state none."""

from __future__ import annotations

import re

from ase import units

from .._common.units import BAR

_ENERGIES = {
    "eV": 1.0,
    "meV": 1e-3,
    "hartree": units.Hartree,
    "rydberg": units.Rydberg,
    "kcal/mol": units.kcal / units.mol,
    "kJ/mol": units.kJ / units.mol,
}
_LENGTHS = {"angstrom": 1.0, "bohr": units.Bohr, "nm": 10.0, "pm": 0.01}
_PRESSURES = {"gpa": units.GPa, "mpa": units.GPa / 1000, "kbar": units.GPa / 10, "bar": 1 / BAR}
_SPELLINGS = {
    "hartree": "ha|eh|au|a\\.u\\.|hartrees",
    "rydberg": "ry",
    "kcal/mol": "kcal|kcal_?mol|kcal mol-1|kilocalorie/mole",
    "kJ/mol": "kj|kj_?mol|kj mol-1|kilojoule/mole",
    "angstrom": "a|aa|å|ang|angstroms|ångström|angstroem",
    "bohr": "a0|au|a\\.u\\.|bohrs|atomic_unit",
    "nm": "nanometers?|nanometres?",
    "pm": "picometers?|picometres?",
}
ENERGY_UNITS = tuple(_ENERGIES)
LENGTH_UNITS = tuple(_LENGTHS)


def _factor(text: object, known: dict[str, float], quantity: str) -> float:
    word = str(text).strip().lower()
    for name, factor in known.items():
        if word == name.lower() or re.fullmatch(_SPELLINGS.get(name, "$."), word):
            return factor
    raise ValueError(f"'{str(text)[:40]}' is no unit of {quantity}; known are {', '.join(known)}")


def energy_factor(text: object) -> float:
    """From this unit to eV."""
    return _factor(text, _ENERGIES, "energy")


def length_factor(text: object) -> float:
    """From this unit to Angstrom."""
    return _factor(text, _LENGTHS, "length")


def _per_length(text: object, power: int) -> float:
    word = re.sub(r"[()\s]", "", str(text)).lower()
    if word in ("au", "a.u."):
        return units.Hartree / units.Bohr**power
    energy, slash, length = word.rpartition("/")
    length = re.sub(rf"(\^|\*\*)?{power}$|³$", "", length) if power > 1 else length
    if not slash:
        raise ValueError(f"'{str(text)[:40]}' is not an energy over a length, such as eV/angstrom")
    return energy_factor(energy) / length_factor(length) ** power


def force_factor(text: object) -> float:
    """From a unit such as hartree/bohr to eV/Angstrom."""
    return _per_length(text, 1)


def stress_factor(text: object) -> float:
    """From a unit such as GPa or hartree/bohr^3 to eV/Angstrom^3. It says nothing of the sign."""
    return _PRESSURES.get(str(text).strip().lower()) or _per_length(text, 3)


_READERS = {
    "energy": energy_factor,
    "length": length_factor,
    "forces": force_factor,
    "virial": energy_factor,
    "stress": stress_factor,
}
_KEY = re.compile(
    r"(?i)_?(energy|length|distance|positions?|pos|forces?|virials?|stress)[-_]units?"
)


def named_factor(name: str, quantity: str, text: object) -> float:
    """The factor of the unit that a key or an argument gives. An error starts with its name."""
    try:
        return _READERS[quantity](text)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def stated_units(values: dict[str, object]) -> dict[str, float]:
    """Removes keys such as `energy-unit`, and returns the factors that they give, by quantity."""
    factors = {}
    for key in [key for key in values if isinstance(key, str) and _KEY.fullmatch(key)]:
        start = key.lower().lstrip("_")[:3]
        quantity = next((name for name in _READERS if name.startswith(start)), "length")
        factors[quantity] = named_factor(key, quantity, values.pop(key))
    return factors
