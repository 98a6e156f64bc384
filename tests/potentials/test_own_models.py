"""Users' own models, in Python."""

import copy
import pickle

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from torch import nn

import torchsnap as ts
from tests.support.helpers import (
    ELEMENTS,
    ROOT,
    assert_near,
    assert_same_outputs,
    crystal,
    labelled,
    random_potential,
    small_descriptor,
)
from tests.support.own_models import Charges, Messages, TwoLayers, with_terms
from tests.support.processes import python, torchrun


class OneLayer(ts.EnergyModel):
    def __init__(self, descriptor, head, **terms):
        super().__init__(descriptor.elements, descriptor.cutoff, **terms)
        self.descriptor, self.head = descriptor, head

    def atomic_energies(self, edges):
        return self.head(self.descriptor.describe(edges))


@pytest.mark.parametrize("kind", [TwoLayers, Messages])
def test_forces_and_stress_are_derivatives_of_the_energy(kind):
    atoms = crystal(repeat=(2, 1, 1))
    atoms.calc = ts.Calculator(with_terms(kind))
    assert_near(atoms.get_forces(), calculate_numerical_forces(atoms, 1e-5), 1e-6)
    assert_near(atoms.get_stress(), calculate_numerical_stress(atoms, 1e-6), 1e-6)
    assert_near(atoms.get_stresses().sum(0), atoms.get_stress(), 1e-10)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_batches_in_every_mode(mode, device):
    model, frames = with_terms(TwoLayers).to(device), [crystal(), Atoms("W"), crystal(repeat=1)]
    alone = [model(*ts.from_ase(atoms, device=device)) for atoms in frames]
    with mode():
        found = model(*ts.from_ase(frames, device=device))
    assert_same_outputs(found, {x: torch.cat([one[x] for one in alone]) for x in found}, 1e-12)
    assert found["forces"].requires_grad == (mode is torch.enable_grad)


def test_a_potential_is_the_same_model_with_the_same_terms():
    snap = small_descriptor("snap")
    head = nn.Sequential(nn.Linear(8, 1), nn.Softplus()).double()
    terms = {"zbl": (2.0, 4.9), "core": ts.models.CoreRepulsion(snap, 2.7)}
    structures = ts.from_ase(crystal())
    potential = ts.Potential(snap, head, **terms)
    assert isinstance(potential, ts.EnergyModel)
    assert_same_outputs(OneLayer(snap, head, **terms)(*structures), potential(*structures), 1e-12)
    bare = random_potential(snap, "MLP")
    assert_near(
        bare.atomic_energies(ts.find_edges(5.0, *structures)), bare(*structures)["energies"], 1e-12
    )


def test_float32_layers_copies_and_pickles():
    model, structures = with_terms(TwoLayers), ts.from_ase(crystal())
    expected = model(*structures)
    assert_same_outputs(pickle.loads(pickle.dumps(model))(*structures), expected, 1e-14)
    single = copy.deepcopy(model).float()(*structures)
    assert single["forces"].dtype == torch.float64
    assert_same_outputs(single, expected, 1e-4)


def test_the_gradient_of_a_force_loss():
    model, structures = with_terms(TwoLayers), ts.from_ase(crystal(repeat=1))
    names = [name for name, _ in model.named_parameters()]

    def forces(*values):
        return torch.func.functional_call(
            model, dict(zip(names, values, strict=True)), tuple(structures)
        )["forces"]

    inputs = [parameter.detach().clone().requires_grad_() for parameter in model.parameters()]
    assert torch.autograd.gradcheck(forces, inputs, fast_mode=True)


class Centred(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(8, 1, dtype=torch.float64)
        nn.init.zeros_(self.layer.weight)

    def forward(self, features):
        charges = self.layer(features)
        return (charges - charges.mean(0)) ** 2


@pytest.mark.parametrize("wrap", [ts.Potential, OneLayer])
def test_a_model_that_mixes_the_batch_is_refused(wrap):
    model = wrap(small_descriptor("snap"), Centred())
    for _ in range(2):
        with pytest.raises(ValueError, match="depends on the rest of its batch"):
            model(*ts.from_ase(crystal()))


class ByLargest(Charges):
    def forward(self, positions, numbers, cell, pbc, batch):
        outputs = super().forward(positions, numbers, cell, pbc, batch)
        return outputs | {"energy": outputs["energy"] / outputs["energy"].max()}


def test_a_module_that_mixes_structures_is_refused_in_either_order():
    samples = [ts.fitting.Sample(crystal(repeat=repeat), 1.0) for repeat in (1, 2)]
    for data in (samples, samples[::-1]):
        with pytest.raises(ValueError, match="depends on the rest of its batch"):
            ts.fitting.errors(ByLargest(), data)


def test_mistakes_are_named(tmp_path):
    snap, structures = small_descriptor("snap"), ts.from_ase(crystal())
    for model, cause in (
        (ts.EnergyModel(ELEMENTS, 4.0), "must override atomic_energies"),
        (OneLayer(snap, lambda features: features), "one energy for each"),
        (OneLayer(snap, lambda features: features.detach().sum(1)), "no forces"),
    ):
        with pytest.raises((ValueError, NotImplementedError), match=cause):
            model(*structures)
    with pytest.raises(ValueError, match="unknown element Cu"):
        Messages()(*ts.from_ase(crystal(["Cu"])))
    with pytest.raises(TypeError, match="state_dict"):
        ts.save(Messages(), tmp_path / "it.npz")


@pytest.mark.parametrize("kind", [TwoLayers, Charges])
def test_a_student_learns_from_a_teacher_of_its_kind(kind):
    teacher, student = kind(), kind()
    data = []
    for seed in range(12):
        atoms = crystal(repeat=(2, 1, 1), seed=seed)
        atoms.calc = ts.Calculator(teacher)
        data.append(
            ts.fitting.Sample(atoms.copy(), atoms.get_potential_energy(), atoms.get_forces())
        )
    assert ts.fitting.errors(teacher, data).rmse("forces") < 1e-12
    before = ts.fitting.errors(student, data).rmse("forces")
    ts.fitting.fit_network(student, data, epochs=60, learning_rate=0.03)
    assert ts.fitting.errors(student, data).rmse("forces") < before / 3


def test_a_module_with_a_global_step_has_the_forces_of_its_energy():
    atoms = crystal(repeat=(2, 1, 1))
    atoms.calc = ts.Calculator(Charges())
    with torch.inference_mode():
        forces = atoms.get_forces()
    assert_near(forces, calculate_numerical_forces(atoms, 1e-5), 1e-6)


def test_other_labels_reach_the_batch(tmp_path):
    frames = [labelled(crystal(["Cu"], repeat)).atoms for repeat in (1, (3, 1, 1))]
    for index, atoms in enumerate(frames):
        atoms.new_array("REF_charges", np.arange(len(atoms)) / 4)
        atoms.new_array("site", np.arange(len(atoms)))
        atoms.info |= {"dipole": np.array([1.0, 2.0, index]), "gap": 0.5 + index, "energy": 1.0}
    frames[0].write(tmp_path / "it.extxyz")
    frames[1].write(tmp_path / "it.extxyz", append=True)
    data = ts.fitting.read_dataset(
        tmp_path / "it.extxyz", extra=["REF_charges", "dipole", "gap", "site"]
    )
    loader = torch.utils.data.DataLoader(data, 2, collate_fn=ts.fitting.collate)
    extra = pickle.loads(pickle.dumps(next(iter(loader)))).to(dtype=torch.float32).extra
    assert extra["REF_charges"].tolist() == [0, 0.25, 0, 0.25, 0.5, 0.75, 1, 1.25]
    assert extra["site"].tolist() == [0, 1, 0, 1, 2, 3, 4, 5]
    assert extra["dipole"].tolist() == [[1, 2, 0], [1, 2, 1]]
    assert extra["gap"].tolist() == [0.5, 1.5] and extra["gap"].dtype == torch.float32
    assert "'dipole' of the whole in 2 structures" in str(data)
    plain = ts.fitting.collate(list(ts.fitting.read_dataset(tmp_path / "it.extxyz")))
    assert len(plain) == 8 and plain.extra == {}
    with pytest.raises(ValueError, match=r"it.extxyz.*'moments'.*'REF_charges'"):
        ts.fitting.read_dataset(tmp_path / "it.extxyz", extra=["moments"])


def test_weights_that_are_not_finite_are_named():
    model = TwoLayers()
    model.hidden.bias.data[0] = torch.nan
    with pytest.raises(ValueError, match="weights has a NaN"):
        model(*ts.from_ase(crystal()))


TRAINING = """
import sys, torch, torchsnap as ts
sys.path.insert(0, sys.argv[2])
from tests.support.helpers import crystal
from tests.support.own_models import TwoLayers

torch.manual_seed(0)
model = TwoLayers()
frames = [crystal(repeat=1, seed=seed) for seed in range(7)]
data = [ts.fitting.Sample(atoms, 1.0, 0.1 * atoms.positions) for atoms in frames]
ts.fitting.fit_network(model, data, epochs=3, batch_size=3)
if not torch.distributed.is_initialized() or torch.distributed.get_rank() == 1:
    torch.save(torch.nn.utils.parameters_to_vector(model.parameters()), sys.argv[1])
"""


@pytest.mark.slow
def test_two_processes_train_as_one_does(tmp_path):
    (tmp_path / "train.py").write_text(TRAINING)
    python(tmp_path / "train.py", tmp_path / "one", ROOT)
    torchrun(2, tmp_path / "train.py", tmp_path / "two", ROOT)
    assert_near(torch.load(tmp_path / "two"), torch.load(tmp_path / "one"), 1e-8)
