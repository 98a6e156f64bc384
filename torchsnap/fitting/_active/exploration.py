"""MD with the potential so far, which collects the frames that lie outside its data."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.md.nptberendsen import NPTBerendsen

from ..._engines.ase_calculator import Calculator
from ..._potentials.potential import Potential
from .._assess import dynamics
from .._assess.survey import Survey, bond_lengths
from .._data.geometry import bulk_axes
from .._properties import cells
from .._properties.evaluator import Evaluator
from .seeds import md_cell, rattled, swapped

KNOWN_GRADE = 2.5  # a run that stays below this grade is within the data
# The same once the forces of the newest frames have passed their test, since frames like those
# would teach little.
TESTED_GRADE = 5.0
_LOST_GRADE = 60.0  # beyond this the frames are no longer what the teacher's MD would reach
# Runs are hotter than was asked for, so that a longer and larger simulation stays inside the data.
OVERHEATING = 1.2
_STEPS = 1500  # of a run
_STEPS_PER_LOOK = 15  # between two grades, which cost more than a step
_MD_ATOMS = 108  # about, in a cell for MD: 3 x 3 x 3 of fcc
_SQUEEZED = 0.97  # of the volume, in the runs at constant volume
_THERMOSTAT = 100 * units.fs  # its time constant
_BAROSTAT = 300 * units.fs  # its time constant; slower, so that the two do not resonate
_COMPRESSIBILITY = 1 / (100 * units.GPa)  # that of a metal; it only sets how fast the cell responds
_MOST_EXPANSION = 1.6  # of the volume; a cell that grows further boils, and its run ends
# A crystal is near melting when its atoms move by this share of their distance (Lindemann).
_NEAR_MELTING = 0.1
# Further runs then start with displacements of this share, since a small perfect cell would take
# too long to melt.
_DISORDER = 0.35
_LEAST_DISTANCE = 0.8  # of a pair's shortest in the data or its covalent radii; closer is exploded


class Run(NamedTuple):
    """One run of MD. It `is_whole` if it went to its end."""

    name: str
    picoseconds: float
    largest_grade: float
    is_whole: bool
    candidates: list[Atoms]
    halfway: Atoms
    last: Atoms


class Explorer:
    """Runs one round."""

    def __init__(
        self,
        potential: Potential,
        survey: Survey,
        kelvin: float,
        gigapascal: float,
        generator: np.random.Generator,
    ) -> None:
        self._potential, self._survey, self._generator = potential, survey, generator
        self._calculator, self._kelvin = Calculator(potential), OVERHEATING * kelvin
        self._gigapascal = gigapascal
        shortest = np.minimum(survey.shortest, bond_lengths(survey.elements))
        self._too_close = _LEAST_DISTANCE * shortest

    def _integrator(self, atoms: Atoms, kelvin: float, gigapascal: float | None) -> Any:
        langevin = dynamics.langevin(atoms, kelvin, self._generator)
        if gigapascal is None:
            return langevin
        return NPTBerendsen(
            atoms,
            langevin.dt,
            temperature_K=kelvin,
            pressure_au=gigapascal * units.GPa,
            taut=_THERMOSTAT,
            taup=_BAROSTAT,
            compressibility_au=_COMPRESSIBILITY,
        )

    def _run(self, name: str, start: Atoms, gigapascal: float | None, heat: float = 1.0) -> Run:
        """At constant volume, unless there is a pressure."""
        atoms, kelvin = dynamics.bare_copy(start), heat * self._kelvin
        atoms.calc = self._calculator
        md = self._integrator(atoms, kelvin, gigapascal)
        candidates, largest, is_whole = list[Atoms](), 0.0, True
        halfway, looks = dynamics.bare_copy(atoms), _STEPS // _STEPS_PER_LOOK
        for look in range(looks):
            if look == looks // 2:
                halfway = dynamics.bare_copy(atoms)
            try:
                md.run(_STEPS_PER_LOOK)
                grade = float(self._calculator.get_property("grade", atoms).max())
                close = dynamics.pairs_within(atoms, self._survey.elements, self._too_close).shares
            except ValueError:  # the positions are no longer numbers
                grade, close = np.inf, np.zeros(1)
            largest = max(largest, grade)
            # The first frame that is lost is still worth its label, or a run might give none.
            if not len(close) and grade > KNOWN_GRADE and (grade < _LOST_GRADE or not candidates):
                candidates.append(dynamics.bare_copy(atoms))
            if len(close) or not grade < _LOST_GRADE:
                is_whole = False
                break
            if atoms.cell.volume > _MOST_EXPANSION * start.cell.volume:
                break
        picoseconds = md.get_time() / (1000 * units.fs)
        return Run(name, picoseconds, largest, is_whole, candidates, halfway, atoms)

    def _is_near_melting(self, start: Atoms, last: Atoms) -> bool:
        moves = last.positions - start.positions
        spread = np.sqrt(np.square(moves - moves.mean(0)).sum(1).mean())
        return bool(spread > _NEAR_MELTING * self._survey.nearest.mean())

    def _of_crystal(self, crystal: Atoms, is_alloy: bool, most_atoms: int) -> Iterator[Run]:
        relaxed, generator, pressure = crystal, self._generator, self._gigapascal
        with contextlib.suppress(ArithmeticError):
            relaxed = Evaluator(self._potential).relaxed(crystal, gigapascal=pressure)
        cell = md_cell(relaxed, most_atoms)
        squeezed = cells.strained(cell, (_SQUEEZED ** (1 / 3) - 1) * np.eye(3))
        yield (first := self._run("crystal, constant volume", squeezed, None))
        yield self._run("crystal, constant pressure", cell, pressure)
        defective = swapped(cell, generator.random(), generator) if is_alloy else cell.copy()
        if len(defective) > 1:
            del defective[int(generator.integers(len(cell)))]
        yield self._run("crystal with defects, cooler", defective, pressure / 2, 0.5)
        if self._is_near_melting(squeezed, first.last):
            mixed = swapped(cell, 1.0, generator) if is_alloy else cell
            for name, held in (("volume", None), ("pressure", pressure)):
                yield self._run(
                    f"melt, constant {name}", rattled(mixed, _DISORDER, generator), held
                )

    def runs(
        self, structures: Sequence[Atoms], are_alloys: Sequence[bool], most_atoms: int
    ) -> Iterator[Run]:
        """All runs of the round."""
        most_atoms = min(most_atoms, _MD_ATOMS)
        for atoms, is_alloy in zip(structures, are_alloys, strict=True):
            if bulk_axes(atoms).all():
                yield from self._of_crystal(atoms, is_alloy, most_atoms)
            else:
                for heat in (1.0, 1.0, 1.0, 0.5):
                    yield self._run("constant volume", md_cell(atoms, most_atoms), None, heat)
