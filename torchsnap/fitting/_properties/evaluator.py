"""A potential or any ASE calculator, with relaxations and a record of the grades that were met."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ase import Atoms, units
from ase.calculators import calculator as ase_calculator
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from torch import nn

from ..._engines.ase_calculator import Calculator
from .._assess.dynamics import bare_copy

FINE = 2e-4  # eV/Angstrom, the largest force of a structure that is relaxed for elastic constants
COARSE = 3e-3  # eV/Angstrom, the same for energies, which are stationary there
_MOST_STEPS = 400  # of a relaxation, after which it counts as failed
_VOLUME_CHANGE = 2.0  # a cell that relaxes by more than this factor has collapsed or come apart


class NotRelaxedError(ArithmeticError):
    """A relaxation found no minimum."""


class _GradingCalculator(Calculator):
    largest_grade = 0.0

    def calculate(
        self, atoms: Atoms | None = None, properties: Sequence[str] = ("energy",), *rest: Any
    ) -> None:
        super().calculate(atoms, [*properties, "grade"], *rest)
        self.largest_grade = max(self.largest_grade, float(self.results["grade"].max()))


def require_calculator(name: str, calculator: object) -> None:
    """Raises unless this works as an ASE calculator."""
    if isinstance(calculator, type) or not all(
        hasattr(calculator, method) for method in ("get_potential_energy", "get_forces")
    ):
        raise TypeError(f"{name} must be an ASE calculator, such as EMT(); got {calculator!r}")


class Evaluator:
    """Attributes: `calculator` is an ASE calculator in either case."""

    def __init__(self, model: nn.Module | ase_calculator.BaseCalculator) -> None:
        potential = model.potential if isinstance(model, Calculator) else model
        self.calculator: Any = model
        if isinstance(potential, nn.Module):
            has_grade = hasattr(potential, "has_grade") and potential.has_grade()  # type: ignore[operator]
            self.calculator = (_GradingCalculator if has_grade else Calculator)(potential)
        require_calculator("potential_or_calculator", self.calculator)

    def take_grade(self) -> float | None:
        """The largest since the last call, if there is such a thing."""
        if not isinstance(self.calculator, _GradingCalculator):
            return None
        grade, self.calculator.largest_grade = self.calculator.largest_grade, 0.0
        self.calculator.reset()  # or the next structure, if it is the same, would not be graded
        return grade

    def attached(self, atoms: Atoms) -> Atoms:
        """A copy that is computed by this."""
        copy = bare_copy(atoms)
        copy.calc = self.calculator
        return copy

    def energy(self, atoms: Atoms) -> float:
        return float(self.attached(atoms).get_potential_energy())

    def relaxed(
        self, atoms: Atoms, force: float = COARSE, gigapascal: float | None = None
    ) -> Atoms:
        """A relaxed copy. With a pressure, the cell relaxes too."""
        copy = self.attached(atoms)
        moving: Any = copy
        if gigapascal is not None:
            moving = FrechetCellFilter(copy, scalar_pressure=gigapascal * units.GPa)
        for is_converged in BFGS(moving, logfile=None).irun(force, _MOST_STEPS):
            ratio = copy.cell.volume / atoms.cell.volume if gigapascal is not None else 1.0
            if not 1 / _VOLUME_CHANGE < ratio < _VOLUME_CHANGE:
                raise NotRelaxedError(
                    f"the volume changed by a factor of {ratio:.2g} as it relaxed"
                )
            if is_converged:
                return copy
        raise NotRelaxedError(f"the relaxation did not converge in {_MOST_STEPS} steps")
