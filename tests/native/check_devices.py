"""The public API on a stand-in device gives the CPU's numbers. test_native.py runs this file."""

import copy

import ase.io
import pytest
import torch
from ase.neighborlist import neighbor_list
from torch.utils._pytree import tree_leaves

import torchsnap as ts
from tests.support.helpers import (
    ELEMENTS,
    assert_near,
    command,
    crystal,
    emt_frames,
    learned_ace,
    random_potential,
    small_descriptor,
)
from tests.support.lammps_reference import POTENTIALS
from tests.support.stand_in_device import DEVICE, TRANSFERS
from torchsnap._descriptors.module import device_of

DESCRIPTORS = {
    "snap": lambda: small_descriptor("snap"),
    "chem": lambda: small_descriptor("snap", twojmax=1, chem=True, quadraticflag=1),
    "radii": lambda: small_descriptor("snap", trainable=True),
    "nnn": lambda: small_descriptor("snap", nnn=8, wmode=1),
    "ace": lambda: small_descriptor("ace"),
    "learned": learned_ace,
    "embedded": lambda: learned_ace(embed=True),
}


def on_both(work, tolerance=1e-12):
    """`work(device)` gives tensors, which must be on that device."""
    torch.manual_seed(0)
    expected = tree_leaves(work(torch.device("cpu")))
    torch.manual_seed(0)
    for found, wanted in zip(tree_leaves(work(DEVICE)), expected, strict=True):
        assert found.device == DEVICE
        assert (found.cpu() - wanted).abs().max() <= tolerance * wanted.abs().max()


def test_the_device_refuses_mixed_operands():
    with pytest.raises(RuntimeError, match="two devices"):
        torch.ones(3, device=DEVICE) + torch.ones(3)


@pytest.mark.parametrize("kind", DESCRIPTORS)
def test_descriptors(kind):
    def work(device):
        descriptor = DESCRIPTORS[kind]().to(device)
        positions, *rest = structures = ts.from_ase(crystal(), device=device)
        results = [
            descriptor.jacobian(*structures),
            ts.GridDescriptor(descriptor, (2, 2, 2))(*structures),
        ]
        if kind != "nnn":
            density = descriptor.density(*structures)
            results += [density, descriptor.invariants(density, structures.numbers)]
            results += [descriptor.coupled(density)] if kind == "snap" else []
        features = descriptor(positions.requires_grad_(), *rest)
        (gradient,) = torch.autograd.grad(features.sin().sum(), positions, create_graph=True)
        return results, torch.autograd.grad(
            gradient.square().sum(), [positions, *descriptor.parameters()]
        )

    on_both(work)


def with_core(descriptor, model):
    core = ts.models.CoreRepulsion(descriptor, 2.7)
    return ts.Potential(
        descriptor,
        getattr(ts.models, model)(descriptor).to(device_of(descriptor)),
        (2.0, 4.8),
        core,
    )


@pytest.mark.parametrize("model", ["Linear", "Quadratic", "MLP", "FinnisSinclair"])
@pytest.mark.parametrize("kind", ["snap", "embedded"])
def test_a_potential_from_parts_on_the_device(kind, model):
    def work(device):
        potential = with_core(DESCRIPTORS[kind]().to(device), model)
        for parameter in potential.model.parameters():
            parameter.detach().copy_(0.01 * torch.randn(parameter.shape))
        tables = [
            table
            for part in potential.modules()
            for table in getattr(part, "tables", dict)().values()
        ]
        assert {tensor.device for tensor in (*tables, *potential.buffers())} == {device}
        assert ts.Calculator(potential).device == device
        structures = ts.from_ase([crystal(), crystal(seed=1)], device=device)
        with torch.no_grad():
            outputs = potential(*structures)
        loss = potential(*structures)["forces"].square().sum()
        return outputs, torch.autograd.grad(
            loss, list(potential.parameters()), materialize_grads=True
        )

    on_both(work, 1e-10)


@pytest.mark.parametrize("name", ["WBe_Wood_PRB2019.snap", "Cu-PBE-core-rep.ace"])
def test_files_and_the_calculator(name, tmp_path):
    potential = ts.load(POTENTIALS / name)
    atoms = crystal(potential.elements)
    moved = ts.Calculator(copy.deepcopy(potential), device=DEVICE)
    for step in range(3):
        atoms.rattle(0.01, seed=step)
        for result in ("forces", "stress", "stresses"):
            assert_near(
                moved.get_property(result, atoms),
                ts.Calculator(potential).get_property(result, atoms),
                1e-12,
            )
    ts.save(moved.potential, tmp_path / "it.npz")
    ts.export(moved.potential, tmp_path / "it.pt")
    for path in tmp_path.glob("it.*"):
        assert_near(ts.load(path)(*ts.from_ase(atoms))["forces"], moved.get_forces(atoms), 1e-12)


@pytest.mark.parametrize("kind", ["snap", "nnn", "ace", "embedded"])
def test_from_edges_without_validation_could_be_captured_in_a_graph(kind):
    potential, atoms = with_core(DESCRIPTORS[kind]().to(DEVICE), "Linear"), crystal()
    potential.validate = potential.descriptor.validate = False
    i, j, vectors = (
        torch.from_numpy(array).to(DEVICE) for array in neighbor_list("ijD", atoms, 5.0)
    )
    edges = (
        vectors.requires_grad_(),
        torch.stack([i, j]),
        torch.tensor(atoms.numbers, device=DEVICE),
    )
    TRANSFERS.clear()
    potential.descriptor.from_edges(*edges).sum().backward()
    with torch.no_grad():
        potential.from_edges(*edges)
    assert TRANSFERS == []


def test_computes():
    def work(device):
        snap, ace = (small_descriptor(kind).to(device) for kind in ("snap", "ace"))
        atoms, zbl = crystal(), ts.models.ZBL(ELEMENTS, 2.0, 4.0).to(device)
        per_atom = ts.computes.sna_atom, ts.computes.snad_atom, ts.computes.snav_atom
        return [
            [compute(snap, atoms, group=[0, 3]) for compute in per_atom],
            ts.computes.snap(snap, atoms, reference=zbl),
            ts.computes.snap(snap, atoms, bikflag=1, dgradflag=1),
            ts.computes.pace(ace, atoms),
            ts.computes.mliap(random_potential(small_descriptor("snap"), "MLP").to(device), atoms),
            ts.computes.sna_grid(snap, atoms, (2, 2, 2)),
            ts.computes.sna_grid_local(
                ts.GaussianDensity(ELEMENTS, 4.0, 0.5).to(device), atoms, (2, 2, 2)
            ),
        ]

    on_both(work)


@pytest.mark.parametrize("method", ["linear", "network", "auto", "exact"])
def test_fits(method):
    frames = emt_frames(8, ["Cu"] if method == "exact" else ["Cu", "Au"])

    def work(device):
        snap = ts.SNAPDescriptor(["Cu", "Au"], 4.2, 2).to(device)
        if method == "linear":
            potential = ts.fitting.fit_linear(snap, frames, ridge="cv").potential
        elif method == "network":
            potential = ts.Potential(snap, ts.models.MLP(snap, hidden=[4]).to(device))
            ts.fitting.fit_network(potential, frames, epochs=2)
        else:
            epochs = 2 if method == "auto" else None
            potential = ts.fitting.fit_auto(
                frames, nmax=[4, 2], epochs=epochs, device=device
            ).potential
        structures = ts.from_ase(frames[:2], device=device)
        error = torch.tensor(ts.fitting.errors(potential, frames).rmse("forces"), device=device)
        uncertainty = [potential.uncertainty(*structures)] if method == "linear" else []
        return potential(*structures)["forces"], potential.grade(*structures), error, uncertainty

    on_both(work, 1e-4 if method == "auto" else 1e-6)  # that fit trains in float32


def test_featurizing_and_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("data.extxyz", emt_frames(4))
    on_both(
        lambda device: list(
            ts.featurize("data.extxyz", ts.SNAPDescriptor(["Cu", "Au"], 4.2, 2).to(device))
        )
    )
    for line in (
        "fit data.extxyz -o fit --twojmax 2 --rcutfac 4.2",
        "evaluate fit data.extxyz -o predicted.extxyz",
        "select fit data.extxyz -n 1 -o chosen.extxyz",
        "featurize data.extxyz -o features.npz --descriptor fit/potential.npz --jacobians --means",
    ):
        assert command(*line.split(), "--device", DEVICE) == 0
