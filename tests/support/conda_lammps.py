"""conda-forge's LAMMPS, which has PACE and MTP, as a black box. The benchmarks use it too."""

import os
import re
from pathlib import Path

import ase.io
import numpy as np

from tests.support.lammps_reference import run_program

MISSING = "this needs conda-forge's LAMMPS: run `make conda-lammps`, or set TORCHSNAP_CONDA_LMP to its lmp"


def find_program():
    usual = Path(__file__).parents[2] / "build/conda-lammps/bin/lmp"
    program = Path(os.environ.get("TORCHSNAP_CONDA_LMP", usual))
    return program if program.exists() else None


class CondaLammps:
    """One structure, whose cell is lower triangular. Each question starts the program anew."""

    def __init__(self, folder, atoms, elements, commands):
        self._folder = Path(folder)
        self._folder.mkdir(exist_ok=True)
        ase.io.write(
            self._folder / "start.data", atoms, "lammps-data", specorder=elements, masses=True
        )
        self._setup = ["units metal", "atom_modify map array sort 0 0", "read_data start.data"]
        self._setup += ["neighbor 0.0 bin", "neigh_modify once yes", *commands]

    def _run(self, *commands):
        environment = {**os.environ, "OMP_NUM_THREADS": "1"}
        script = [*self._setup, *commands]
        return run_program(script, self._folder, env=environment, program=find_program()).stdout

    def energy_and_forces(self):
        output = self._run(
            "run 0",
            'print "energy $(pe:%.17g)"',
            "write_dump all custom forces.dump id fx fy fz modify sort id format float %.17g",
        )
        forces = np.loadtxt(self._folder / "forces.dump", skiprows=9, ndmin=2)[:, 1:]
        return float(re.search(r"(?m)^energy (\S+)", output)[1]), forces

    def global_array(self, name):
        self._run(
            f'fix out all ave/time 1 1 1 c_{name}[*] file array.txt mode vector format " %.17g"',
            "run 0",
        )
        return np.loadtxt(self._folder / "array.txt", skiprows=4)[:, 1:]

    def seconds(self, steps, shown="pe"):
        """Those of one step that computes what is `shown`, without the set-up."""
        output = self._run(f"thermo_style custom step {shown}", "thermo 1", f"run {steps} post no")
        return float(re.search(r"Loop time of (\S+)", output)[1]) / steps
