"""The automatic fit's second layer and its two-body term, which make a potential like any other."""

import copy
import pickle

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress

import torchsnap as ts
from tests.support.fitted import FAR_REACHING, far_reaching
from tests.support.helpers import (
    assert_near,
    assert_same_outputs,
    command,
    emt_frames,
    energy_of,
    labelled,
    random_potential,
    rotation,
    transformed,
)
from torchsnap import fitting

FRAMES = emt_frames(3, seed=1)
STRUCTURES = ts.from_ase(FRAMES)
each_kind = pytest.mark.parametrize("kind", FAR_REACHING)


@each_kind
@pytest.mark.parametrize("scale", [1.0, 0.62], ids=["as in the data", "inside the core"])
def test_forces_and_stress_are_the_energys_slopes(kind, scale):
    atoms = transformed(FRAMES[0], scale * np.eye(3))
    atoms.calc = ts.Calculator(far_reaching(kind))
    assert_near(atoms.get_forces(), calculate_numerical_forces(atoms, 1e-5), 1e-5)
    assert_near(atoms.get_stress(), calculate_numerical_stress(atoms, 1e-6), 1e-5)
    with torch.enable_grad():  # torch's route, beside the kernels'
        outputs = far_reaching(kind)(*ts.from_ase(atoms))
    assert_near(outputs["forces"], atoms.get_forces(), 1e-10)


@each_kind
def test_symmetries(kind):
    potential, atoms = far_reaching(kind), FRAMES[1]
    expected = energy_of(potential, atoms)
    assert_near(energy_of(potential, transformed(atoms, -rotation(0))[::-1]), expected, 1e-11)
    assert_near(energy_of(potential, atoms.repeat((1, 3, 1))), 3 * expected, 1e-11)


def test_a_second_layer_sees_the_neighbours_of_neighbours():
    def energy_of_the_first(x):
        chain = Atoms("Cu3", [(0, 0, 0), (2.6, 0, 0), (x, 0, 0)])
        return far_reaching("two layers")(*ts.from_ase(chain))["energies"][0].item()

    assert abs(energy_of_the_first(5.0) - energy_of_the_first(5.4)) > 1e-6
    assert energy_of_the_first(6.7) == energy_of_the_first(9.0)


def test_a_two_body_term_learns_what_lies_beyond_the_cutoff():
    teacher = ts.Calculator(random_potential(ts.ACEDescriptor(["Cu"], 7.0, [4], 0)))
    data, test = ([labelled(x, teacher) for x in emt_frames(n, ["Cu"], n)] for n in (30, 6))
    given = {"method": "learned", "cutoff": 4.0, "nmax": [8], "epochs": 60, "md_seconds": 0}
    short, long = (
        fitting.errors(fitting.fit_auto(data, pair_cutoff=reach, **given).potential, test)
        for reach in (0, 7.0)
    )
    assert long.rmse("forces") < 0.5 * short.rmse("forces")


@each_kind
def test_it_is_stored_exported_and_graded(kind, tmp_path):
    potential = far_reaching(kind)
    expected, grades = potential(*STRUCTURES), potential.grade(*STRUCTURES)
    (path,) = ts.save(potential, tmp_path / "it.npz")
    assert command("export", path, "-o", tmp_path / "it.pt") == 0
    copies = [ts.load(path), ts.load(tmp_path / "it.pt"), pickle.loads(pickle.dumps(potential))]
    for other in (*copies, copy.deepcopy(potential)):
        assert_same_outputs(other(*STRUCTURES), expected, 1e-11)
        assert_near(other.grade(*STRUCTURES), grades, 1e-7)
    squeezed = ts.from_ase(transformed(FRAMES[1], 0.85 * np.eye(3)))
    assert potential.grade(*ts.from_ase(emt_frames(12))).max() < 1.011
    assert potential.grade(*squeezed).max() > 3


@each_kind
def test_metatomic(kind, tmp_path):
    calculators = pytest.importorskip("metatomic_ase")
    ts.export(far_reaching(kind), tmp_path / "it.pt", format="metatomic")
    theirs = calculators.MetatomicCalculator(
        str(tmp_path / "it.pt"), extensions_directory=tmp_path / "extensions"
    )
    for name in ("energy", "forces", "stress"):
        ours = ts.Calculator(far_reaching(kind)).get_property(name, FRAMES[0])
        assert_near(theirs.get_property(name, FRAMES[0].copy()), ours, 1e-10)


@each_kind
@pytest.mark.parametrize("name", ["it.yace", "it.snap"])
def test_lammps_files_that_cannot_hold_it_are_refused(kind, name, tmp_path):
    with pytest.raises(ValueError):
        ts.save(far_reaching(kind), tmp_path / name)
    assert not list(tmp_path.iterdir())


@each_kind
@pytest.mark.parametrize("elements", [("Cu", "Au"), ("Cu", "Ag")], ids=["more data", "new element"])
def test_it_goes_on(kind, elements):
    start, test = far_reaching(kind), emt_frames(6, elements, seed=3)
    data = emt_frames(20, elements, seed=2)
    later = fitting.fit_auto(data, start_from=start, epochs=40, md_seconds=0).potential
    assert later.cutoff == start.cutoff and type(later.descriptor) is type(start.descriptor)
    spread = np.concatenate([atoms.get_forces() for atoms in test]).std()
    assert fitting.errors(later, test).rmse("forces") < 0.35 * spread


@each_kind
def test_the_core_stops_a_collapse(kind):
    dimers = [Atoms("CuAu", [(0, 0, 0), (0, 0, r)]) for r in np.linspace(0.4, 1.3, 30)]
    energies = far_reaching(kind)(*ts.from_ase(dimers))["energy"]
    assert (energies.diff() < 0).all() and energies[0] > 1000
