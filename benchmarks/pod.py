"""LAMMPS's POD, fitted by its own `fitpod`: the peer of a fitted potential."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

import torchsnap as ts
from tests.support.lammps_reference import run_program

_BASIS = """species {element}
pbc 1 1 1
rin 0.8
rcut {cutoff}
number_of_environment_clusters 1
number_of_principal_components 2
bessel_polynomial_degree 4
inverse_polynomial_degree 8
twobody_number_radial_basis_functions 10
threebody_number_radial_basis_functions 8
threebody_angular_degree 5
fourbody_number_radial_basis_functions 6
fourbody_angular_degree 3
fivebody_number_radial_basis_functions 4
fivebody_angular_degree 3
sixbody_number_radial_basis_functions 0
sixbody_angular_degree 0
sevenbody_number_radial_basis_functions 0
sevenbody_angular_degree 0
"""
_JOB = """file_format extxyz
file_extension xyz
path_to_training_data_set "{folder}/data"
path_to_test_data_set "{folder}/data"
fitting_weight_energy 100.0
fitting_weight_force 1.0
fitting_regularization_parameter 1e-10
error_analysis_for_training_data_set 0
error_analysis_for_test_data_set 0
basename_for_output_files {folder}/fit
precision_for_pod_coefficients 14
"""


def in_lammps_frame(sample: ts.fitting.Sample) -> ts.fitting.Sample:
    """The same structure in its least skewed cell, turned so that this is lower triangular."""
    atoms = sample.atoms.copy()
    reduced = sample.atoms.cell.minkowski_reduce()[0]
    atoms.set_cell(reduced.array * reduced.handedness)
    cell, rotation = atoms.cell.standard_form()
    atoms.set_cell(np.tril(cell.array), scale_atoms=True)
    return ts.fitting.Sample(atoms, sample.energy, np.asarray(sample.forces) @ rotation.T)


def _frame(sample: ts.fitting.Sample) -> str:
    atoms = sample.atoms
    lattice = " ".join(map(str, atoms.cell.array.ravel()))
    header = (
        f'Lattice="{lattice}" Properties=species:S:1:pos:R:3:forces:R:3 '
        f'energy={sample.energy} stress="{" ".join("0" * 9)}" pbc="T T T"'
    )
    rows = np.hstack([atoms.get_positions(wrap=True), np.asarray(sample.forces)])
    lines = [
        " ".join(map(str, [symbol, *row])) for symbol, row in zip(atoms.symbols, rows, strict=True)
    ]
    return "\n".join([str(len(atoms)), header, *lines, ""])


def fit_pod(samples: Sequence[ts.fitting.Sample], cutoff: float, folder: Path) -> list[str]:
    """Fits one element, unless `folder` has the result, and gives the commands of the pair style."""
    element = samples[0].atoms.symbols[0]
    basis, job, result = folder / "basis.pod", folder / "job.pod", folder / "fit_coefficients.pod"
    if not result.exists():
        (folder / "data").mkdir(parents=True, exist_ok=True)
        (folder / "data" / "train.xyz").write_text(
            "".join(_frame(in_lammps_frame(sample)) for sample in samples)
        )
        basis.write_text(_BASIS.format(element=element, cutoff=cutoff))
        job.write_text(_JOB.format(folder=folder))
        # In a new process: where LAMMPS has run before, fitpod asks for a negative amount of memory.
        run_program(["units metal", f"fitpod {basis} {job}"], folder, 1)
    return ["pair_style pod", f"pair_coeff * * {basis} {result} {element}"]
