"""The `.yace` files that torchsnap writes, in the real PACE."""

import numpy as np
import pytest
import torch

import torchsnap as ts
from tests.support.conda_lammps import CondaLammps
from tests.support.helpers import (
    DATA,
    ELEMENTS,
    assert_near,
    crystal,
    emt_frames,
    random_potential,
    transformed,
)

pytestmark = pytest.mark.usefixtures("conda_lammps")


def basis(trainable):
    """With a cutoff for each pair. LAMMPS needs the same one for (A, B) and (B, A)."""
    ace = ts.ACEDescriptor(
        ELEMENTS, [[4.4, 4.1], [4.1, 3.8]], [3, 2, 1], [0, 2, 2], trainable=trainable
    )
    for parameter in ace.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return ace


def with_core(potential):
    potential.core = ts.models.CoreRepulsion(potential.descriptor, 2.5)
    return potential


POTENTIALS = {
    "linear": lambda: random_potential(basis(False)),
    "learned": lambda: random_potential(basis(True)),
    "learned, with a core": lambda: with_core(random_potential(basis(True), "FinnisSinclair")),
    "learned, one cutoff": lambda: random_potential(
        ts.ACEDescriptor(ELEMENTS, 4.4, [6, 5], [0, 2], trainable=True)
    ),
    "read and written": lambda: ts.load(DATA / "ace" / "two_sbessel_zbl.yace"),
    "automatic": lambda: (
        ts.fitting.fit_auto(emt_frames(12, ["Cu"]), "small", max_degree=8).potential
    ),
}


@pytest.mark.parametrize("algorithm", ["recursive", "product"])
@pytest.mark.parametrize("kind", POTENTIALS)
def test_pace_gives_the_same_numbers(kind, algorithm, tmp_path):
    potential = POTENTIALS[kind]()
    (path,) = ts.save(potential, tmp_path / "it.yace")
    pair = [f"pair_style pace {algorithm}", f"pair_coeff * * {path} {' '.join(potential.elements)}"]
    for scale in (1.0, 0.7):
        atoms = transformed(crystal(potential.elements), scale * np.eye(3))
        energy, forces = CondaLammps(tmp_path, atoms, potential.elements, pair).energy_and_forces()
        expected = potential(*ts.from_ase(atoms))
        assert_near(energy, expected["energy"][0], 1e-10)
        assert_near(forces, expected["forces"], 1e-9)


def test_compute_pace_reads_a_learned_basis(tmp_path):
    descriptor, atoms = basis(True), crystal()
    (path,) = ts.save(descriptor, tmp_path / "it.yace")
    commands = ["pair_style zero 4.5", "pair_coeff * *", f"compute it all pace {path} 0 0"]
    found = CondaLammps(tmp_path, atoms, ELEMENTS, commands).global_array("it")
    assert_near(found, ts.computes.pace(descriptor, atoms), 1e-10)
