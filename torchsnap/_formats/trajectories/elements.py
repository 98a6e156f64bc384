"""The one place that decides which element each site of a file is. docs/guide/data.md has the rules."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Iterable

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from .names import (
    NO_ATOM,
    elements_of_mass,
    letters_of,
    likely_elements,
    number_of_symbol,
    possible_elements,
)
from .sites import Kind, Setting, Sites

Elements = tuple[str, ...] | None  # the user's, in the order of the numeric types

_LIGHTEST_ATOM = 0.5  # u; virtual sites have no mass, and Drude particles 0.4
_DUMMY_MASS = 1.0  # u; what users give where the mass does not matter
_HEAVIEST_HYDROGEN = 4.5  # u; repartitioning makes them 3 or 4
_MOST_HYDROGENS = 4  # on one atom, each of which may have taken some of its mass
_MASS_TOLERANCE = 0.005  # relative, between a mass and that of the element that is named
_ISOTOPE_TOLERANCE = 0.17  # the same for an isotope; lithium-6 is the furthest from its element
# Names of organic atoms that are symbols too. VMD writes such names where an xyz has its elements.
_ORGANIC_NAME = re.compile(r"([CHNP][ABDEG]|HO|OS)\d*")
_LISTED = 8  # the most kinds that a message names

_BY_TYPE = "give their elements in order, with --elements or elements="
_BY_TOPOLOGY = "name a file of the same atoms that has their elements, with --topology or topology="


class _UndecidedError(ValueError):
    """Its text is what is wrong with one kind, and `advice` is what would settle that."""

    def __init__(self, finding: str, advice: str) -> None:
        super().__init__(finding)
        self.advice = advice


def _listed(numbers: Iterable[int]) -> str:
    return " or ".join(chemical_symbols[number] for number in numbers)


def _without_false_records(kinds: tuple[Kind, ...]) -> list[Kind]:
    """Leaves out dummy masses, and turns a symbol into a name where its column has names."""
    has_masses = any((kind.mass or 0) > _DUMMY_MASS for kind in kinds)
    has_carbon = any(letters_of(kind.symbol) == "C" for kind in kinds)
    cleaned = []
    for kind in kinds:
        if not has_masses or kind.mass == _DUMMY_MASS:
            kind = kind._replace(mass=None)
        if has_carbon and _ORGANIC_NAME.fullmatch(kind.symbol):
            kind = kind._replace(symbol="", name=kind.symbol)
        cleaned.append(kind)
    return cleaned


class _Decision:
    """The rules, with what they need to know of a whole file."""

    def __init__(self, kinds: tuple[Kind, ...], first_type: int, elements: Elements) -> None:
        self.kinds = _without_false_records(kinds)
        self._first_type = first_type
        self._given = [atomic_numbers[symbol] for symbol in elements or ()]
        self._no_symbols = [
            kind.symbol
            for kind in self.kinds
            if kind.symbol and number_of_symbol(kind.symbol) is None
        ]
        stems = [letters_of(kind.name) for kind in self.kinds]
        self._is_case_meant = all(
            number_of_symbol(stem) for stem in stems if len(stem) == 2 and stem.istitle()
        )
        self._lent_mass = self._most_lent_mass()
        self._are_labels_symbols = all(map(self._is_label_a_symbol, self.kinds))

    def _most_lent_mass(self) -> float:
        """What an atom may have given to its hydrogens, and to its Drude particle."""
        weighed = [(kind.mass, kind.name) for kind in self.kinds if kind.mass is not None]
        to_hydrogen = [
            mass - atomic_masses[1]
            for mass, name in weighed
            if mass < _HEAVIEST_HYDROGEN and 1 in possible_elements(name)
        ]
        to_drude = [mass for mass, _ in weighed if mass < _LIGHTEST_ATOM]
        return float(_MOST_HYDROGENS * max([0, *to_hydrogen]) + max([0, *to_drude]))

    def _is_label_a_symbol(self, kind: Kind) -> bool:
        with contextlib.suppress(_UndecidedError):
            if kind.setting is Setting.TYPE_LABEL:
                return self._by_name(kind) in (number_of_symbol(kind.name), NO_ATOM)
        return False

    def number_of(self, kind: Kind) -> int:
        stated = None if self._no_symbols else number_of_symbol(kind.symbol)
        # GROMACS can make real hydrogens virtual sites.
        if _is_massless(kind) and stated != 1:
            return NO_ATOM
        if kind.setting is Setting.DUMP_DEFAULT:
            return self._beside_default_symbol(kind)
        if stated is not None:
            return stated
        if kind.type is not None and self._given and not self._are_labels_symbols:
            return self._by_type(kind.type)
        if kind.symbol:
            raise _UndecidedError(f"{self._no_symbols[0]!r} is not a chemical symbol", _BY_TOPOLOGY)
        if kind.name or kind.mass is not None:
            return self._by_name(kind)
        if kind.type is not None:
            raise _UndecidedError("the atoms have numeric types", _BY_TYPE)
        if len(set(self._given)) == 1:
            return self._given[0]
        raise _UndecidedError("the file does not say which element each atom is", _BY_TOPOLOGY)

    def _beside_default_symbol(self, kind: Kind) -> int:
        carbon, finding = atomic_numbers["C"], "every element is LAMMPS's placeholder C"
        if not self._given and len(self.kinds) > 1:
            raise _UndecidedError(f"{finding}, though the types differ", _BY_TYPE)
        if self._given and kind.type is not None:
            return self._by_type(kind.type)
        if not self._given or carbon in self._given:
            return carbon
        if len(set(self._given)) > 1:
            raise _UndecidedError(f"{finding}, and there is no type", _BY_TOPOLOGY)
        return self._given[0]

    def _by_type(self, number: int) -> int:
        if not 0 <= number - self._first_type < len(self._given):
            types = [kind.type for kind in self.kinds if kind.type is not None]
            raise _UndecidedError(
                f"the types go from {min(types)} to {max(types)}, but elements names {len(self._given)}",
                f"this format counts them from {self._first_type}",
            )
        return self._given[number - self._first_type]

    def _by_name(self, kind: Kind) -> int:
        """Or by the mass, where the name is no element's."""
        if _is_massless(kind):
            return NO_ATOM
        likely = likely_elements(kind.name, kind.setting, self._is_case_meant)
        what = repr(kind.name) if kind.name else f"type {kind.type}"
        if kind.mass is None:
            found = likely
        else:
            what, possible = f"{what} of mass {kind.mass:g}", possible_elements(kind.name)
            found = [number for number in possible if self._agrees(number, kind.mass)]
            if possible and not found:
                finding = f"{what} does not weigh what {_listed(possible)} does"
                raise _UndecidedError(finding, _advice_for(kind))
            by_mass = elements_of_mass(kind.mass)
            found = _narrowed(_narrowed(found, likely), by_mass) if found else by_mass
        found = _narrowed(found, self._given)
        if len(found) == 1:
            return found[0]
        if not found:
            raise _UndecidedError(f"{what} is no element", _advice_for(kind))
        advice = _BY_TYPE
        if kind.type is None:
            advice = (
                f"list the elements that occur, with --elements or elements=, or {_BY_TOPOLOGY}"
            )
        raise _UndecidedError(f"{what} could be {_listed(found)}", advice)

    def _agrees(self, number: int, mass: float) -> bool:
        if number == 1:
            return mass < _HEAVIEST_HYDROGEN
        standard = atomic_masses[number]
        slack = _MASS_TOLERANCE * standard
        if standard - self._lent_mass - slack < mass < standard + slack:
            return True
        return abs(mass / standard - 1) < _ISOTOPE_TOLERANCE and not elements_of_mass(mass)


def _is_massless(kind: Kind) -> bool:
    return kind.mass is not None and kind.mass < _LIGHTEST_ATOM


def _narrowed(numbers: list[int], preferred: list[int]) -> list[int]:
    return [number for number in numbers if number in preferred] or numbers


def _advice_for(kind: Kind) -> str:
    return _BY_TOPOLOGY if kind.type is None else _BY_TYPE


@functools.lru_cache(maxsize=64)  # the frames of a file nearly all have the same kinds
def _decide(
    kinds: tuple[Kind, ...], first_type: int, elements: Elements
) -> tuple[np.ndarray, dict[int, _UndecidedError]]:
    """The atomic number of each kind, and why some have none."""
    decision, numbers, undecided = _Decision(kinds, first_type, elements), [], {}
    for place, kind in enumerate(decision.kinds):
        try:
            numbers.append(decision.number_of(kind))
        except _UndecidedError as error:
            numbers.append(NO_ATOM)
            undecided[place] = error
    return np.array(numbers, np.int64), undecided


def numbers_of(sites: Sites, elements: Elements) -> np.ndarray:
    """The atomic number of each site, by what its own file says. Massless ones get `NO_ATOM`."""
    numbers, undecided = _decide(sites.kinds, sites.first_type, elements)
    used = np.unique(sites.places).tolist() if undecided else []
    if errors := [undecided[place] for place in used if place in undecided]:
        findings = list(dict.fromkeys(map(str, errors)))
        more = f" and {len(findings) - _LISTED} more" if len(findings) > _LISTED else ""
        raise ValueError(f"{', '.join(findings[:_LISTED])}{more}; {errors[0].advice}")
    return numbers[sites.places]


class Topology:
    """The user's word on the elements of a trajectory's sites, as they are at its start."""

    def __init__(self, sites: Sites, elements: Elements) -> None:
        self._sites, self._elements = sites, elements
        self.numbers = numbers_of(sites, elements)
        self._place_of_type = {
            kind.type: place for place, kind in enumerate(sites.kinds) if kind.type is not None
        }

    def numbers_of(self, sites: Sites, first: Sites) -> np.ndarray:
        """Those of a frame, whose trajectory starts with `first`. A site that changes its kind is followed."""
        for count in (len(sites.places), len(first.places)):
            if count != len(self.numbers):
                raise ValueError(
                    f"the frame has {count} atoms, but the topology has {len(self.numbers)}"
                )
        has_same_types = all(kind.type in self._place_of_type for kind in sites.kinds)
        # A program that knows no types writes the same one for all atoms.
        if has_same_types and max(len(first.kinds), len(sites.kinds)) > 1:
            places = np.array([self._place_of_type[kind.type] for kind in sites.kinds])  # type: ignore[index]
            return numbers_of(self._sites._replace(places=places[sites.places]), self._elements)
        meanings = self._meanings(first)
        place_in_first = {kind: place for place, kind in enumerate(first.kinds)}
        as_in_first = np.array([place_in_first.get(kind, -1) for kind in sites.kinds], np.int64)
        has_changed = as_in_first[sites.places] != first.places
        numbers = self.numbers.copy()
        for place in np.unique(sites.places[has_changed]).tolist():
            number = meanings.get(sites.kinds[place])
            if number is None:
                try:
                    (number,) = numbers_of(sites._replace(places=np.array([place])), self._elements)
                except ValueError as error:
                    raise ValueError(
                        f"an atom changes to a type that the topology does not explain: {error}"
                    ) from error
            numbers[has_changed & (sites.places == place)] = number
        return numbers

    def _meanings(self, first: Sites) -> dict[Kind, int]:
        """The element of each kind whose sites all have the same one."""
        table = np.zeros((len(first.kinds), len(chemical_symbols)), bool)
        table[first.places, self.numbers] = True
        elements, counts = set(np.flatnonzero(table.any(0)).tolist()), table.sum(1)
        stated = {number_of_symbol(kind.symbol) for kind in first.kinds}
        has_types = all(kind.type is not None for kind in first.kinds)
        # Fewer types than elements are merely coarser than the topology.
        if (counts > 1).any() and (
            stated == elements or (has_types and len(counts) >= len(elements))
        ):
            raise ValueError(
                "the types of the first frame differ from the topology's elements, as if atoms had "
                f"been swapped. Leave out the topology, and for numeric types {_BY_TYPE}"
            )
        rows = zip(first.kinds, table.argmax(1).tolist(), counts, strict=True)
        return {kind: number for kind, number, count in rows if count == 1}
