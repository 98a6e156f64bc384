"""Which elements a symbol, an atom's name or a mass can stand for."""

from __future__ import annotations

import re

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from .sites import Setting

NO_ATOM = 0  # the atomic number of a massless site, and of ASE's X

# A symbol, and what codes add to tell sites, spins and charges apart: Fe1, Fe_up, Fe_pv, O2-.
_SPECIES = re.compile(r"([A-Za-z]{1,2})(?:[\d_+-].*|/.*)?")
_SYMBOLS = atomic_numbers | {"D": 1}  # deuterium
_HEAVIEST_NAMED = atomic_numbers["Cm"]  # so that SG and NH are no seaborgium and nihonium
_ORGANIC = "HCNOPS"  # whose atoms force fields name with further letters, as in OW and CA
_CHARMM_IONS = {"LIT": 3, "SOD": 11, "CLA": 17, "POT": 19, "CAL": 20, "RUB": 37, "CES": 55, "BAR": 56}  # fmt: skip
_VIRTUAL = ("M", "MW", "EP", "EPW", "LP", "X")  # charges and lone pairs
_VIRTUAL_IN_WATER = ("OM", "OL")
# GROMACS and VMD indent every short name, these elements' too.
_INDENTED_IN_ERROR = re.compile(r"CL|CO|CR|CU|NI|S[^DG]")
_WATERS = re.compile(r"SOL|HOH|WAT|H2O|TIP.*|T[345]P.*|SPC.*|OPC3?|SWM\d")
# With the prefixes of a chain's ends, and the names of protonated forms and of caps.
_AMINO_ACIDS = re.compile(
    r"[NC]?(ALA|ARGN?|AS[NPH]|ASPH|CY[SXM]|CYS[H2]|GL[NUYH]|GLUH|H[IS][SDEP]|HIS[ABDEH1]|ILE|LEU"
    r"|LY[SN]|LYSH|MET|PHE|PRO|HYP|SER|THR|TRP|TYR|VAL|ACE|NME)"
)

_CLOSE_MASS = 0.001  # relative; a united atom CH2 is 0.0014 from nitrogen
_ROUNDED_MASS = 0.005  # the same for a mass that was rounded, as silicon's to 28
# Those between bismuth and thorium have no standard mass, and polonium's would be bismuth's.
_WEIGHED = np.array([*range(1, 84), *range(90, _HEAVIEST_NAMED + 1)])


def number_of_symbol(symbol: str) -> int | None:
    """The atomic number of a species such as Fe, FE or Fe2, if it is one."""
    match = _SPECIES.fullmatch(symbol)
    return _SYMBOLS.get(match[1].capitalize()) if match else None


def letters_of(name: str) -> str:
    """HG of 1HG2."""
    return re.sub(r"(?s)^\d*([A-Za-z]*).*", r"\1", name)


def setting_of_residue(residue: str) -> Setting:
    """What a residue's name says about the names of its atoms."""
    if _AMINO_ACIDS.fullmatch(residue):
        return Setting.AMINO_ACID
    return Setting.WATER if _WATERS.fullmatch(residue) else Setting.UNKNOWN


def _number(letters: str) -> list[int]:
    number = _SYMBOLS.get(letters.capitalize(), 0)
    return [number] if 0 < number <= _HEAVIEST_NAMED else []


def possible_elements(name: str) -> list[int]:
    """Every element that a name could begin with, for a mass to choose from."""
    letters = letters_of(name)
    if len(letters) > 2 and letters[1:].islower():  # a word, such as water
        return []
    ion = [_CHARMM_IONS[letters]] if letters in _CHARMM_IONS else []
    return list(dict.fromkeys([*_number(letters[:1]), *_number(letters[:2]), *ion]))


def likely_elements(name: str, setting: Setting, is_case_meant: bool) -> list[int]:
    """Those that a name stands for where there is no mass.

    `is_case_meant` says that the file writes no name such as Ow, so that Ho is a symbol in it.
    """
    letters = letters_of(name)
    capitals = letters.upper()
    if capitals in _VIRTUAL or (setting is Setting.WATER and capitals in _VIRTUAL_IN_WATER):
        return [NO_ATOM]
    whole = _number(letters) if len(letters) <= 2 else []
    if setting is Setting.ALONE and capitals in _CHARMM_IONS:
        return [_CHARMM_IONS[capitals]]
    is_spelled = len(letters) == 1 or (is_case_meant and letters.istitle())
    if whole and (is_spelled or setting is Setting.ALONE):
        return whole
    organic = _number(letters[:1]) if capitals[:1] in _ORGANIC else []
    is_indented = setting is Setting.INDENTED and not _INDENTED_IN_ERROR.match(capitals)
    if setting in (Setting.AMINO_ACID, Setting.WATER) or (organic and is_indented):
        return organic
    if not possible_elements(name):
        return []
    # The force fields of silica and clays call silicon ST, SZ or SC4.
    silicon = _number("Si") if capitals.startswith("S") else []
    return list(dict.fromkeys([*organic, *_number(letters[:2]), *silicon]))


def elements_of_mass(mass: float) -> list[int]:
    """Those that have this standard mass."""
    standard = atomic_masses[_WEIGHED]
    gaps = np.abs(mass / standard - 1)
    is_rounded = (standard.round() == mass) | (standard.round(1) == mass)
    return list(_WEIGHED[(gaps < _CLOSE_MASS) | (is_rounded & (gaps < _ROUNDED_MASS))].tolist())
