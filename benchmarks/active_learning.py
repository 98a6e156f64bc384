"""`fitting.learn` against its teacher: the labels and time it takes, the properties, and the melt.

The melt is a larger cell than any that was labelled, run with another seed. Its force error is
relative to the standard deviation of the teacher's force components.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import BaseCalculator, Calculator
from ase.calculators.emt import EMT
from ase.md.langevin import Langevin

import torchsnap as ts
from tests.support.lammps_reference import BAR, POTENTIALS, Lammps

PICOSECONDS = 10  # of the MD that tests a potential
_FEMTOSECONDS = 2.0  # its time step
_LOOKS = 250  # frames of it that are graded
_LABELLED_LOOKS = 10  # those that the reference labels too
_MELTING_STEPS = 1500  # before the test of a melt
_MELTING_HEAT = 1.6  # times its temperature, since a perfect crystal would not melt in time


class Tersoff(Calculator):
    """LAMMPS's `pair_style tersoff` for silicon."""

    implemented_properties = ["energy", "forces", "stress"]  # noqa: RUF012

    def calculate(
        self, atoms: Atoms, properties: Sequence[str] = (), system_changes: Sequence[str] = ()
    ) -> None:
        super().calculate(atoms)
        cell, rotation = atoms.cell.standard_form()
        turned = Atoms(atoms.numbers, atoms.positions @ rotation.T, cell=cell, pbc=True)
        turned.cell[np.triu_indices(3, 1)] = 0
        pair = ["pair_style tersoff", f"pair_coeff * * {POTENTIALS / 'Si.tersoff'} Si"]
        with Lammps(turned, ["Si"], pair) as engine:
            engine.do("thermo_style custom pe pxx pyy pzz pyz pxz pxy", "run 0")
            xx, yy, zz, yz, xz, xy = (
                engine.engine.get_thermo(f"p{name}")
                for name in ["xx", "yy", "zz", "yz", "xz", "xy"]
            )
            pressure = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]) / BAR
            self.results = {
                "energy": engine.engine.get_thermo("pe"),
                "forces": engine.per_atom("f") @ rotation,
                "stress": -(rotation.T @ pressure @ rotation).flat[[0, 4, 8, 5, 2, 1]],
            }


class Case(NamedTuple):
    crystal: Atoms
    teacher: Callable[[], BaseCalculator]
    kelvin: float
    repeats: int


def _copper_gold() -> Atoms:
    crystal = bulk("Cu", a=3.75, cubic=True)
    crystal.symbols[0] = "Au"
    return crystal


CASES = {
    "Cu": Case(bulk("Cu", cubic=True), EMT, 2000, 4),
    "Al": Case(bulk("Al", cubic=True), EMT, 1400, 4),
    "Cu3Au": Case(_copper_gold(), EMT, 1800, 4),
    "Si": Case(bulk("Si", cubic=True), Tersoff, 2500, 3),
}


def _langevin(atoms: Atoms, kelvin: float, generator: np.random.Generator) -> Langevin:
    step = _FEMTOSECONDS * units.fs
    return Langevin(atoms, step, temperature_K=kelvin, friction=0.1, fixcm=False, rng=generator)


def melt(potential: ts.Potential, case: Case) -> tuple[float, float, float]:
    """The largest grade, the relative force error, and how far the atoms went, in Angstrom."""
    atoms, generator = case.crystal.repeat(case.repeats), np.random.default_rng(1234)
    atoms.calc = ts.Calculator(potential)
    _langevin(atoms, _MELTING_HEAT * case.kelvin, generator).run(_MELTING_STEPS)
    dynamics = _langevin(atoms, case.kelvin, generator)
    dynamics.run(_MELTING_STEPS // 3)
    start, grades, ours, theirs = atoms.positions.copy(), [], [], []
    for look in range(_LOOKS):
        dynamics.run(round(1000 * PICOSECONDS / _FEMTOSECONDS / _LOOKS))
        grades.append(atoms.calc.get_property("grade", atoms).max())
        if look % (_LOOKS // _LABELLED_LOOKS) == 0:
            ours.append(atoms.get_forces())
            theirs.append(case.teacher().get_forces(atoms.copy()))
    error = np.sqrt(np.mean(np.square(np.subtract(ours, theirs)))) / np.std(theirs)
    return max(grades), error, np.sqrt(np.square(atoms.positions - start).sum(1).mean())


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.active_learning", description=__doc__
    )
    parser.add_argument("work", type=Path, help="an empty folder for the runs")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.cases:
        case, start = CASES[name], time.process_time()
        run = ts.fitting.learn(
            case.crystal,
            case.teacher(),
            options.work / name,
            temperature=case.kelvin,
            progress=True,
        )
        assert run.potential is not None
        print(f"{name}: {len(run.data)} labels, {time.process_time() - start:.0f} s, {run.status}")
        ours, theirs = (
            ts.fitting.properties(x, case.crystal) for x in (run.potential, case.teacher())
        )
        keys = [
            "volume",
            "C11",
            "C12",
            "C44",
            *(x for x in theirs if x.startswith(("vac", "surf"))),
        ]
        print(
            "  "
            + ", ".join(f"{key} {ours.get(key, np.nan) / theirs[key] - 1:+.2%}" for key in keys)
        )
        grade, error, distance = melt(run.potential, case)
        print(
            f"  melt: grades up to {grade:.3g}, force error {error:.1%}, atoms moved {distance:.1f} A",
            flush=True,
        )


if __name__ == "__main__":
    main()
