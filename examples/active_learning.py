"""Fit, run, select, label and fit again, with ASE's EMT as the teacher.

The frames that `torchsnap select` picks teach more than as many random ones.
"""

import subprocess
import sys

import ase.io
import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.md.verlet import VelocityVerlet

import torchsnap as ts

generator = np.random.default_rng(0)


def run(calculator: Calculator, temperature: float, constant: float, frames: int) -> list[Atoms]:
    """MD of 32 copper atoms. A run that leaves the potential's data far behind ends early."""
    atoms = bulk("Cu", cubic=True, a=constant).repeat(2)
    atoms.set_momenta(generator.normal(0, (2 * 63.5 * units.kB * temperature) ** 0.5, (32, 3)))
    atoms.calc, trajectory = calculator, []
    dynamics = VelocityVerlet(atoms, 4 * units.fs)
    for _ in range(frames):
        dynamics.run(5)
        trajectory.append(atoms.copy())
        if (
            isinstance(calculator, ts.Calculator)
            and calculator.get_property("grade", atoms).max() > 1000
        ):
            break
    return trajectory


def explore(calculator: Calculator) -> list[Atoms]:
    """As in most simulations, the unusual frames are few."""
    conditions = (600, 3.6, 60), (2000, 3.45, 5), (2000, 3.75, 5)
    return [atoms for condition in conditions for atoms in run(calculator, *condition)]


def labelled(frames: list[Atoms]) -> list[Atoms]:
    copies = [atoms.copy() for atoms in frames]
    for atoms in copies:
        atoms.calc = EMT()
        atoms.get_forces()
    return copies


def selected(potential: ts.Potential, frames: list[Atoms]) -> list[Atoms]:
    ts.save(potential, "potential.npz")
    ase.io.write("candidates.extxyz", frames)
    command = "-m torchsnap select potential.npz candidates.extxyz -n 2 -o chosen.extxyz"
    subprocess.run([sys.executable, *command.split()], check=True, capture_output=True)
    return ase.io.read("chosen.extxyz", ":")


def at_random(potential: ts.Potential, frames: list[Atoms]) -> list[Atoms]:
    return [frames[index] for index in generator.choice(len(frames), 2, replace=False)]


ace = ts.ACEDescriptor(["Cu"], 5.0, [8, 3, 2], [0, 2, 2])
start = labelled(run(EMT(), 600, 3.6, 4))
test = labelled(explore(EMT()))
for choose in (selected, at_random):
    data, errors = list(start), []
    for _ in range(3):
        potential = ts.fitting.fit_linear(ace, data, ridge=1e-7).potential
        data += labelled(choose(potential, explore(ts.Calculator(potential))))
        errors.append(ts.fitting.errors(potential, test).rmse("forces"))
    errors.append(
        ts.fitting.errors(ts.fitting.fit_linear(ace, data, ridge=1e-7).potential, test).rmse(
            "forces"
        )
    )
    print(f"{choose.__name__}: force errors in eV/Angstrom:", *(f"{error:.4f}" for error in errors))
