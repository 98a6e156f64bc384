"""What a module shows, stores and computes stays one and the same."""

import numpy as np
import pytest
import torch
from ase.calculators.calculator import PropertyNotImplementedError
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torchsnap as ts
from tests.support.helpers import (
    ALLOY,
    DATA,
    ELEMENTS,
    assert_near,
    assert_same_outputs,
    crystal,
    emt_frames,
    random_potential,
    small_descriptor,
)
from torchsnap._common import memory

STRUCTURES = ts.from_ase(crystal())
FORMS = {
    "snap": lambda: random_potential(small_descriptor("snap"), "Quadratic", (2.0, 3.0)),
    "trainable": lambda: random_potential(small_descriptor("snap", trainable="radii")),
    "ace": lambda: random_potential(small_descriptor("ace"), "MLP", hidden=[3]),
}


def test_settings_are_read_only():
    snap, zbl = small_descriptor("snap"), ts.models.ZBL(ELEMENTS, 2, 3)
    edits = [
        (snap, name)
        for name in ("rcutfac", "bzeroflag", "cutoff", "elements", "nnn", "num_features")
    ]
    for module, name in (*edits, (zbl, "outer"), (small_descriptor("ace"), "nmax")):
        with pytest.raises(AttributeError):
            setattr(module, name, 7)
    with pytest.raises(TypeError, match="read-only"):
        snap.elements.reverse()


def test_other_settings_take_effect():
    snap = small_descriptor("snap")
    snap.radii = [0.6, 0.5]
    snap.weights.data[1] = 2
    expected = ts.SNAPDescriptor(ELEMENTS, ALLOY["rcutfac"], 3, radii=[0.6, 0.5], weights=[1, 2])
    assert_near(snap(*STRUCTURES), expected(*STRUCTURES), 0)
    potential = random_potential(snap)
    potential.zbl = (2.0, 3.0)
    assert_same_outputs(
        potential(*STRUCTURES), ts.Potential(snap, potential.model, (2.0, 3.0))(*STRUCTURES), 0
    )
    with pytest.raises(ValueError, match="elements"):
        potential.zbl = ts.models.ZBL(ELEMENTS[::-1], 2, 3)


@pytest.mark.parametrize(
    "form", [*FORMS.values(), lambda: ts.load(DATA / "ace/two_sbessel_zbl.yace")]
)
def test_the_moving_average_of_a_constant_potential(form):
    potential = form()
    structures = ts.from_ase(crystal(potential.elements))
    average = AveragedModel(potential, multi_avg_fn=get_ema_multi_avg_fn(0.999), use_buffers=True)
    for _ in range(30):
        average.update_parameters(potential)
    assert_same_outputs(average(*structures), potential(*structures), 1e-12)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_building_on_the_meta_device(form, assign):
    potential = FORMS[form]()
    with torch.device("meta"):
        empty = FORMS[form]()
    (empty if assign else empty.to_empty(device="cpu")).load_state_dict(
        potential.state_dict(), assign=assign
    )
    assert_same_outputs(empty(*STRUCTURES), potential(*STRUCTURES), 0)


def test_an_uncertainty_goes_with_its_state_dict():
    snap, frames = ts.SNAPDescriptor(["Cu", "Au"], 4.2, 2, weights=[0.6, 1]), emt_frames(6)
    fitted, fresh = ts.fitting.fit_linear(snap, frames).potential, random_potential(snap)
    fresh.load_state_dict(fitted.state_dict())
    assert_near(
        fresh.uncertainty(*ts.from_ase(frames)), fitted.uncertainty(*ts.from_ase(frames)), 0
    )
    fitted.load_state_dict(random_potential(snap).state_dict())
    with pytest.raises(PropertyNotImplementedError):
        ts.Calculator(fitted).get_property("uncertainty", frames[0])


def test_an_exported_network_of_the_users_under_inference_mode(tmp_path):
    snap = small_descriptor("snap")
    layers = torch.nn.Linear(snap.num_features, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)
    potential = ts.Potential(snap, torch.nn.Sequential(*layers).double())
    expected = potential(*STRUCTURES)
    with torch.inference_mode():
        ts.export(potential, tmp_path / "a.pt")
        exported = ts.load(tmp_path / "a.pt")
        for _ in range(4):  # TorchScript optimises after the first calls
            assert_same_outputs(exported(*ts.from_ase(crystal())), expected, 1e-13)
        assert torch.is_inference_mode_enabled() and not torch.is_grad_enabled()


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/job/step\n", "job/memory.max"),
        ("3:cpu:/\n4:memory:/job/step\n", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_jacobians_and_grids_respect_a_cgroup(membership, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("30000000\n")
    (tmp_path / "membership").write_text(membership)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    snap = small_descriptor("snap", twojmax=8)
    with pytest.raises(MemoryError, match=r"the Jacobian .* 0\.03 GB"):
        snap.jacobian(*ts.from_ase(crystal(repeat=8)))
    with pytest.raises(MemoryError, match="the grid"):
        ts.GridDescriptor(snap, (50, 50, 50))(*STRUCTURES)


def test_the_calculator_names_itself_and_its_stresses_sum_to_the_stress():
    atoms = crystal()
    atoms.calc = ts.Calculator(FORMS["snap"]())
    assert atoms.calc.name == "torchsnap"
    assert_near(np.sum(atoms.get_stresses(), 0), atoms.get_stress(), 1e-12)


def test_engines_and_errors_switch_dropout_off_and_leave_the_mode_as_it_was():
    snap, atoms = small_descriptor("snap"), crystal()
    layers = torch.nn.Linear(snap.num_features, 8), torch.nn.Dropout(0.5), torch.nn.Linear(8, 1)
    potential = ts.Potential(snap, torch.nn.Sequential(*layers).double())
    expected = potential.eval()(*ts.from_ase(atoms))["energy"].item()
    potential.train()
    assert ts.Calculator(potential).get_potential_energy(atoms) == pytest.approx(expected, 1e-12)
    assert ts.fitting.errors(potential, [ts.fitting.Sample(atoms, expected)]).rmse("energy") < 1e-12
    assert layers[1].training
