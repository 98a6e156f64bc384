"""Distils a pretrained model into a fast potential for one compound. It needs `pip install sevenn`.

SevenNet-0 (Park et al., J. Chem. Theory Comput. 20, 4857) labels what `learn` asks for. The two
models are then compared on MD in a larger cell than any that was labelled.
"""

import time

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import BaseCalculator
from ase.md.langevin import Langevin
from sevenn.calculator import SevenNetCalculator

import torchsnap as ts

KELVIN = 1500
crystal = bulk("MgO", "rocksalt", a=4.25, cubic=True)
teacher = SevenNetCalculator("7net-0", device="cpu")
run = ts.fitting.learn(crystal, teacher, "MgO", temperature=KELVIN, max_atoms=64, progress=True)
student = ts.Calculator(run.potential)

atoms = crystal.repeat(3)
atoms.calc = student
generator = np.random.default_rng(1)
md = Langevin(atoms, 2 * units.fs, temperature_K=KELVIN, friction=0.1, fixcm=False, rng=generator)
frames = []
for _ in range(5):
    md.run(500)
    frames.append(atoms.copy())


def forces_and_seconds(calculator: BaseCalculator, frames: list[Atoms]) -> tuple[np.ndarray, float]:
    forces, seconds = [], []
    for frame in frames:
        start = time.perf_counter()
        forces.append(calculator.get_forces(frame))
        seconds.append(time.perf_counter() - start)
    return np.array(forces), float(np.median(seconds))


expected, slow = forces_and_seconds(teacher, frames)
found, fast = forces_and_seconds(student, frames)
error = np.sqrt(np.mean((found - expected) ** 2))
print(f"force error: {1000 * error:.0f} meV/Å, or {error / expected.std():.1%} of the forces")
print(
    f"{1e6 * fast / len(atoms):.0f} µs for each atom, {slow / fast:.0f} times as fast as the teacher"
)
