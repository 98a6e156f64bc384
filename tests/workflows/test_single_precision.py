"""In float32, the error does not grow with the distance from the origin."""

import ase.io
import numpy as np
import pytest
import torch
from ase.build import bulk

import torchsnap as ts
from tests.support.helpers import assert_near, command, crystal, random_potential, small_descriptor
from tests.support.own_models import TwoLayers

FAR = 30_000.0  # Angstrom, at which float32 has steps of 0.002
SINGLE = 3e-5


def far_cluster():
    atoms = crystal(repeat=2)
    atoms.pbc = False
    atoms.positions += FAR
    return atoms


def test_features_of_atoms_and_of_grids(tmp_path):
    snap, atoms = small_descriptor("snap"), far_cluster()
    atoms.pbc = True
    for descriptor in (snap, ts.GridDescriptor(snap, (3, 3, 3))):
        (single,) = ts.featurize([atoms], descriptor, dtype=torch.float32)
        assert single.dtype == torch.float32
        assert_near(single, descriptor(*ts.from_ase(atoms)), SINGLE)


def test_a_float32_grid_ignores_the_atoms_on_its_points():
    atoms = bulk("Al", a=4.05, cubic=True).repeat(2)
    grid = ts.GridDescriptor(ts.SNAPDescriptor(["Al"], 4.67637, 4, bzeroflag=0), (12, 12, 12))
    expected = grid(*ts.from_ase(atoms))
    assert_near(expected, expected.roll(6, 0), 1e-10)
    assert_near(next(ts.featurize([atoms], grid, dtype=torch.float32)), expected, SINGLE)
    assert_near(grid(*ts.from_ase(atoms, torch.float32)), expected, SINGLE)


@pytest.mark.parametrize("kind", ["one op", "in torch", "own model", "exported"])
def test_forces_and_stress_through_ase(kind, tmp_path):
    descriptor = small_descriptor("snap", quadraticflag=kind == "in torch")
    potential = TwoLayers() if kind == "own model" else random_potential(descriptor, zbl=(2, 4.8))
    if kind == "exported":
        ts.export(potential, tmp_path / "it.pt")
        potential = ts.load(tmp_path / "it.pt")
    atoms = far_cluster()
    single, double = ts.Calculator(potential, dtype=torch.float32), ts.Calculator(potential)
    for step in range(2):  # the second has a kept list
        atoms.rattle(0.01, seed=step)
        assert_near(single.get_forces(atoms), double.get_forces(atoms), SINGLE)
        assert_near(single.get_stress(atoms), double.get_stress(atoms), SINGLE)
    assert np.abs(single.results["forces"] - double.results["forces"]).max() > 1e-10


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    potential = random_potential(small_descriptor("snap"))
    ts.save(potential, "it.npz")
    ase.io.write("far.extxyz", far_cluster())
    structures = ts.from_ase(ase.io.read("far.extxyz"))
    assert command("evaluate", "it.npz", "far.extxyz", "--float32") == 0
    found = ase.io.read("predictions.extxyz").get_forces()
    assert_near(found, potential(*structures)["forces"], SINGLE)
    assert command(*"featurize far.extxyz --descriptor it.npz --float32 -o out.npz".split()) == 0
    assert_near(np.load("out.npz")["descriptors"], potential.descriptor(*structures), SINGLE)
