"""`properties`, and the measurements behind it."""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from ase import Atoms, units
from ase.calculators.calculator import BaseCalculator
from ase.eos import EquationOfState
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet
from torch import nn

from ..._common import arguments
from .._assess.dynamics import time_step
from .._data.geometry import bulk_axes
from . import cells
from .evaluator import FINE, Evaluator
from .phonons import phonon_bands

SLAB_THICKNESS = 16.0  # Angstrom
DEFECT_ATOMS = 128  # the most in a supercell, unless the primitive cell has more
_ELASTIC_STRAIN = 0.005  # small enough to be harmonic, and large against noise
# Of the relaxed one, over which the equation of state is drawn.
_VOLUMES = np.linspace(0.85, 1.15, 16)
_FITTED = 0.075  # the share to either side within which it is fitted
_RELAXED_CUTS = 3  # of a plane's slabs: those that are lowest before they relax
_MOST_SITES = 8  # of an element, for its vacancy
_NVE_ATOMS = 64  # about, in the test of energy conservation
_NVE_KELVIN = 600.0  # half goes into the potential energy, so the run settles near room temperature
_NVE_STEPS = 500  # enough for several vibrations
_JOULES_PER_SQUARE_METRE = units.J / units.m**2


class Measurements:
    """The properties of one structure.

    Attributes:
        values: by name. `grade_…` is the largest grade that a measurement met.
        groups: for each name, the measurement that it came from.
        curves: arrays to draw, by the measurement.
        missing: for each measurement that could not be made, the reason.
    """

    def __init__(
        self,
        model: nn.Module | BaseCalculator,
        structure: Atoms,
        announce: Callable[[str], None] = lambda _: None,
    ) -> None:
        arguments.require_type("crystal", structure, Atoms, "an ase.Atoms")
        if len(structure) == 0:
            raise ValueError("crystal has no atoms")
        self._evaluator, self._announce = Evaluator(model), announce
        self.values: dict[str, float] = {}
        self.groups: dict[str, str] = {}
        self.curves: dict[str, dict[str, Any]] = {}
        self.missing: dict[str, str] = {}
        self._given, self._is_crystal = structure, bool(bulk_axes(structure).all())
        self._evaluator.energy(structure)  # a calculator that cannot do this can do nothing
        self._evaluator.take_grade()
        with torch.device("cpu"):
            self._measure_all()

    def _measure_all(self) -> None:
        if not self._attempt("cell", self._relax):
            raise ValueError(f"the structure could not be relaxed: {self.missing['cell']}")
        self._attempt("cohesive_energy", self._cohesive_energy)
        if self._is_crystal:
            self._attempt("equation_of_state", self._equation_of_state)
            self._attempt("elastic_constants", self._elastic_constants)
            for symbol in sorted(self._relaxed.symbols.species()):
                self._attempt(f"vacancy_{symbol}", functools.partial(self._vacancy, symbol))
            for plane in cells.low_index_planes(self._relaxed):
                name = "surface_" + "".join(map(str, plane))
                self._attempt(name, functools.partial(self._surface, name, plane))
            self._attempt("phonons", self._phonons)
        self._attempt("nve_drift", self._drift)

    def _attempt(self, group: str, measure: Callable[[], dict[str, float]]) -> bool:
        self._announce(group)
        try:
            found = {name: float(value) for name, value in measure().items()}
            if not all(map(math.isfinite, found.values())):
                raise ArithmeticError("the result is not a number")
        except Exception as error:  # another program's calculator may raise anything
            self.missing[group] = str(error) or type(error).__name__
            self._evaluator.take_grade()
            return False
        self.groups |= dict.fromkeys(found, group)
        grade = self._evaluator.take_grade()
        self.values |= found | ({} if grade is None else {f"grade_{group}": grade})
        return True

    def _relax(self) -> dict[str, float]:
        self._relaxed = self._evaluator.relaxed(
            self._given, FINE, 0.0 if self._is_crystal else None
        )
        self._energy = self._relaxed.get_potential_energy() / len(self._relaxed)
        if not self._is_crystal:
            return {"energy": self._energy}
        self._unit = cells.primitive(self._relaxed)
        shape = zip(
            ("a", "b", "c", "alpha", "beta", "gamma"), self._relaxed.cell.cellpar(), strict=True
        )
        return {
            "volume": self._unit.cell.volume / len(self._unit),
            **dict(shape),
            "energy": self._energy,
        }

    @functools.cached_property
    def _free_atoms(self) -> dict[str, float]:
        return {
            x: self._evaluator.energy(cells.free_atom(x)) for x in self._relaxed.symbols.species()
        }

    def _cohesive_energy(self) -> dict[str, float]:
        free = np.mean([self._free_atoms[symbol] for symbol in self._relaxed.symbols])
        return {"cohesive_energy": float(free) - self._energy}

    def _equation_of_state(self) -> dict[str, float]:
        scaled = (cells.strained(self._unit, (x ** (1 / 3) - 1) * np.eye(3)) for x in _VOLUMES)
        energies = [self._evaluator.relaxed(atoms).get_potential_energy() for atoms in scaled]
        above = np.array(energies) / len(self._unit) - self._energy
        volumes, is_near = _VOLUMES * self.values["volume"], abs(_VOLUMES - 1) < _FITTED
        self.curves["equation_of_state"] = {"volumes": volumes, "energies": above}
        equation = EquationOfState(volumes[is_near], above[is_near], "birchmurnaghan")
        modulus = equation.fit(warn=False)[2]
        return {
            "bulk_modulus": modulus / units.GPa,
            "bulk_modulus_derivative": equation.eos_parameters[2],
        }

    def _elastic_constants(self) -> dict[str, float]:
        def stress(strain: np.ndarray) -> np.ndarray:
            return self._evaluator.relaxed(cells.strained(self._unit, strain), FINE).get_stress()

        steps = [_ELASTIC_STRAIN * unit for unit in cells.voigt_strains()]
        table = np.array([stress(x) - stress(-x) for x in steps]) / (
            2 * _ELASTIC_STRAIN * units.GPa
        )
        pairs = itertools.combinations_with_replacement(range(6), 2)
        return {f"C{i + 1}{j + 1}": (table[i, j] + table[j, i]) / 2 for i, j in pairs}

    def _vacancy(self, symbol: str) -> dict[str, float]:
        perfect = cells.supercell(self._relaxed, DEFECT_ATOMS)
        sites = [atoms for element, atoms in cells.vacancies(perfect) if element == symbol]
        sites = sorted(sites, key=self._evaluator.energy)[:_MOST_SITES] if len(sites) > 1 else sites
        lowest = min(self._evaluator.relaxed(atoms).get_potential_energy() for atoms in sites)
        # The atom goes to a reservoir in which it is bound as the crystal's atoms are on average.
        reservoir = self._energy
        if len(self._unit.symbols.species()) > 1:
            reservoir = self._free_atoms[symbol] - self._cohesive_energy()["cohesive_energy"]
        return {f"vacancy_{symbol}": lowest + reservoir - self._evaluator.energy(perfect)}

    def _surface(self, name: str, plane: cells.Miller) -> dict[str, float]:
        slab = lowest_slab(self._evaluator, self._relaxed, plane, SLAB_THICKNESS)
        excess = slab.get_potential_energy() - len(slab) * self._energy
        return {name: excess / (2 * slab.cell.area(2)) / _JOULES_PER_SQUARE_METRE}

    def _phonons(self) -> dict[str, float]:
        bands = self.curves["phonons"] = phonon_bands(self._evaluator, self._relaxed)
        frequencies = bands["frequencies"]
        return {"phonon_highest": frequencies.max(), "phonon_lowest": frequencies.min()}

    def _drift(self) -> dict[str, float]:
        cell = cells.supercell(self._relaxed, _NVE_ATOMS) if self._is_crystal else self._relaxed
        atoms = self._evaluator.attached(cell)
        thermalize_momenta(atoms, temperature_K=_NVE_KELVIN, rng=np.random.default_rng(0))
        femtoseconds = time_step(atoms, _NVE_KELVIN)
        run = VelocityVerlet(atoms, femtoseconds * units.fs).irun(_NVE_STEPS)
        energies = np.array([1000 * atoms.get_total_energy() / len(atoms) for _ in run])
        times = np.arange(len(energies)) * femtoseconds / 1000
        self.curves["nve_drift"] = {"times": times, "energies": energies - energies[0]}
        settled = slice(len(times) // 5, None)  # the integrator's own offset builds up at first
        return {"nve_drift": np.polyfit(times[settled], energies[settled], 1)[0]}


def lowest_slab(
    evaluator: Evaluator, crystal: Atoms, plane: cells.Miller, thickness: float
) -> Atoms:
    """The relaxed slab of the best cut."""
    cuts = cells.slabs(crystal, plane, thickness)
    by_energy = {round(evaluator.energy(slab), 6): slab for slab in cuts}  # equal cuts count once
    relaxed = [evaluator.relaxed(by_energy[key]) for key in sorted(by_energy)[:_RELAXED_CUTS]]
    return min(relaxed, key=lambda slab: slab.get_potential_energy())


def properties(
    potential_or_calculator: nn.Module | BaseCalculator, crystal: Atoms
) -> dict[str, float]:
    """Measures a crystal's relaxed cell, elastic constants, vacancies, surfaces and phonons.

    The atoms are always relaxed. Axes and Miller indices are those of the cell as it is given. A
    measurement that fails is left out, with a warning. docs/guide/validating.md has the methods.

    Args:
        potential_or_calculator: a potential, as `ts.load` gives, or any ASE calculator.
        crystal: a periodic structure. Of a molecule or a slab, only the energies and the drift
            are measured.

    Returns:
        `volume` in cubic Angstrom per atom; `a`, `b` and `c` in Angstrom; `alpha`, `beta` and
        `gamma` in degrees; `energy` and `cohesive_energy` in eV per atom; `bulk_modulus` and `C11`
        to `C66` in GPa; `bulk_modulus_derivative`; `vacancy_Cu` and so on in eV; `surface_111` and
        so on in J/m^2; `phonon_highest` and `phonon_lowest` in THz, if phonopy is installed; and
        `nve_drift` in meV per atom and ps. For a fitted potential, the keys that begin with
        `grade_` give the largest extrapolation grade that each measurement met.

    Example:
        >>> found = ts.fitting.properties(ts.load("CuAu.snap"), bulk("Cu", cubic=True))
        >>> round(found["a"], 1)
        3.6
    """
    found = Measurements(potential_or_calculator, crystal)
    for group, reason in found.missing.items():
        warnings.warn(f"{group} was not measured: {reason}", stacklevel=2)
    return found.values
