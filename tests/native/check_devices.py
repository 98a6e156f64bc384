"""The public API on a stand-in device gives the CPU's numbers. `make test-devices` runs it."""

import contextlib
import copy
import inspect
from pathlib import Path

import ase.io
import numpy as np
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
from tests.support.own_models import TwoLayers, with_terms
from tests.support.stand_in_device import DEVICE, OPS, TRANSFERS
from tests.test_public_surface import flags, members, takes_arguments
from torchsnap._cli.checks.job_checks import check_job
from torchsnap._cli.checks.jobs import JOBS
from torchsnap._descriptors.module import device_of
from torchsnap.fitting._auto import learned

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


def fitted(method, frames, device):
    snap = ts.SNAPDescriptor(["Cu", "Au"], 4.2, 2, weights=[0.6, 1]).to(device)
    if method == "linear":
        return ts.fitting.fit_linear(snap, frames, ridge="cv").potential
    if method == "network":
        with torch.device("cpu"):  # a model that is left there follows its descriptor
            model = ts.models.MLP(snap, hidden=[4])
        ts.fitting.fit_network(potential := ts.Potential(snap, model), frames, epochs=2)
        return potential
    settings = {"device": device, "epochs": 2 if "learned" in method else None}
    settings["md_seconds"] = 0 if "continued" in method else 0.5
    potential = ts.fitting.fit_auto(
        frames, nmax=[4, 2], free_atoms={"Cu": 3.5}, **settings
    ).potential
    if "continued" in method:
        more = emt_frames(8, ["Cu", "Ag"] if "learned" in method else ["Cu"], seed=1)
        potential = ts.fitting.fit_auto(more, start_from=potential, **settings).potential
    return potential


@pytest.mark.parametrize("is_default", [False, True], ids=["moved", "as torch's default"])
@pytest.mark.parametrize(
    "method", ["linear", "network", "learned", "exact", "continued learned", "continued exact"]
)
def test_fits(method, is_default, monkeypatch):
    frames = emt_frames(8, ["Cu"] if "exact" in method else ["Cu", "Au"])
    try_in_md, first_found = learned.try_in_md, {}

    def with_the_same_probes(potential, job, seconds, number):
        """MD runs on both devices, but it is chaotic, so both train on what the first found."""
        return first_found.setdefault(number, try_in_md(potential, job, seconds, number))

    monkeypatch.setattr(learned, "try_in_md", with_the_same_probes)

    def work(device):
        with device if is_default else contextlib.nullcontext():
            potential = fitted(method, frames, device)
            error = torch.tensor(ts.fitting.errors(potential, frames).rmse("forces"), device=device)
        structures = ts.from_ase(frames[:2], device=device)
        uncertainty = [potential.uncertainty(*structures)] if method == "linear" else []
        return potential(*structures)["forces"], potential.grade(*structures), error, uncertainty

    on_both(work, 1e-4 if "learned" in method else 1e-6)  # that method trains in float32


def test_a_training_step_takes_few_ops_and_hardly_waits():
    """With every term: stress, a pinned atom, probes in the core, swaps of metals, and validation."""
    frames = emt_frames(40)

    def counts(epochs):
        OPS.clear()
        TRANSFERS.clear()
        fit = ts.fitting.fit_auto(
            frames, nmax=[4, 2], free_atoms={"Cu": 3.5}, epochs=epochs, md_seconds=0, device=DEVICE
        )
        assert "--substitution 1" in fit.flags
        steps = OPS[torch.ops.aten._foreach_max.default]  # the optimizer has one
        return np.array([OPS.total(), len(TRANSFERS), steps])

    *totals, steps = counts(12) - counts(2)
    ops, transfers = totals / steps
    assert ops <= 300 and transfers <= 1, (ops, transfers)


@pytest.mark.parametrize("job", [job for job in JOBS if not job.startswith("from_list")])
def test_the_jobs_of_a_report(job):
    assert all(line.endswith(" ok") for line in check_job(job, 16, DEVICE))


def test_a_model_of_ones_own():
    def work(device):
        model = with_terms(TwoLayers).to(device)
        outside_core = ts.fitting.Sample(crystal(constant=3.8), 1.0)
        ts.fitting.fit_network(model, [outside_core], validation=0, epochs=1)
        return model(*ts.from_ase(crystal(), device=device))

    on_both(work, 1e-6)


FITSNAP_INPUT = """[BISPECTRUM]
numTypes = 2
type = Cu Au
rcutfac = 4.0
twojmax = 2 0
wj = 1 1.5
radelem = 0.5 0.5
[CALCULATOR]
stress = 0
[SOLVER]
solver = {}
[SCRAPER]
scraper = XYZ
[PATH]
dataPath = .
[GROUPS]
data = 1 0 10 1 0
"""


def forces_of(path):
    return ts.load(path)(*ts.from_ase(emt_frames(1)))["forces"]


def labels_in(path):
    frames = ase.io.read(path, ":")
    return torch.tensor(
        [
            [*atoms.positions[0], atoms.calc.results["energy"] if atoms.calc else 0]
            for atoms in frames
        ]
    )


def features_in(path):
    return torch.from_numpy(np.load(path)["descriptors"])


# For each command, its lines, each with the ending of its output and a reader of that.
COMMANDS = {
    "fit": [
        ("data.extxyz --twojmax 2 --rcutfac 4.2 --zbl 1.5 2 --test 0.3", "", forces_of),
        ("data.extxyz --twojmax 2 --model mlp --hidden 3 --epochs 2", "", forces_of),
        ("data.extxyz --auto --nmax 4 2 --epochs 1", "", forces_of),
        ("data.extxyz --start-from start --md-seconds 0", "", forces_of),
        ("data.extxyz --auto --nmax 4 2 --epochs 1 --layers 2 --pair-cutoff 6", "", forces_of),
        ("SVD.in", "", forces_of),
        ("RIDGE.in", "", forces_of),
    ],
    "evaluate": [("start data.extxyz", ".extxyz", labels_in)],
    "select": [
        ("start more.extxyz -n 2 --min-grade 0.1", ".extxyz", labels_in),
        ("--diverse more.extxyz -n 2", ".extxyz", labels_in),
    ],
    "export": [("start", ".pt", forces_of)],
    "featurize": [
        ("data.extxyz --descriptor start/potential.npz --jacobians --means", ".npz", features_in)
    ],
}


@pytest.fixture
def _with_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("data.extxyz", emt_frames(8))
    ase.io.write("more.extxyz", emt_frames(4, seed=1))
    for solver in ("SVD", "RIDGE"):
        Path(f"{solver}.in").write_text(FITSNAP_INPUT.format(solver))
    assert command(*"fit data.extxyz -o start --twojmax 2 --rcutfac 4.2".split()) == 0


@pytest.mark.usefixtures("_with_files")
@pytest.mark.parametrize(
    "name", sorted(text.split()[1] for text, _ in flags() if text.endswith(" --device"))
)
def test_every_command_that_takes_a_device(name):
    for index, (line, ending, read) in enumerate(COMMANDS[name]):
        for device in ("cpu", DEVICE):
            TRANSFERS.clear()
            output = f"{torch.device(device).type}{index}{ending}"
            assert command(name, *line.split(), "-o", output, "--device", device) == 0
        assert TRANSFERS, "it did not use the device"
        assert_near(read(output), read(f"cpu{index}{ending}"), 1e-4 if "--auto" in line else 1e-7)


def through_torch_sim(device):
    model = ts.TorchSimModel(random_potential(small_descriptor("snap")), device=device)
    positions, numbers, cell, pbc, batch = ts.from_ase(crystal(), device=device)
    state = {"positions": positions, "atomic_numbers": numbers, "cell": cell.mT, "pbc": pbc[0]}
    return model(state | {"system_idx": batch})


def through_ase(device):
    calculator = ts.Calculator(random_potential(small_descriptor("snap")), device=device)
    return torch.tensor(calculator.get_forces(crystal())).to(device_of(calculator.potential))


FUNCTIONS = {
    "ts.Calculator": through_ase,
    "ts.TorchSimModel": through_torch_sim,
    "ts.from_ase": lambda device: ts.from_ase(crystal(), device=device).positions,
    "ts.fitting.Batch.to": lambda device: ts.fitting.collate(emt_frames(2)).to(device).forces,
    "ts.fitting.fit_auto": lambda device: (
        fitted("exact", emt_frames(6, ["Cu"]), device).model.weight
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, value, owner in members("ts", ts)
        if takes_arguments(value, owner) and "device" in inspect.signature(value).parameters
    ],
)
def test_every_function_that_takes_a_device(name):
    on_both(FUNCTIONS[name], 1e-8)


@pytest.mark.usefixtures("_with_files")
def test_featurizing_follows_its_descriptor():
    on_both(
        lambda device: list(
            ts.featurize("data.extxyz", ts.SNAPDescriptor(["Cu", "Au"], 4.2, 2).to(device))
        )
    )


@pytest.mark.usefixtures("_with_files")
def test_a_package_refuses_another_kind_of_device(capsys, monkeypatch):
    # After compiling, torch 2.16 empties the accelerator's cache, which the stand-in lacks.
    monkeypatch.setattr(torch.accelerator, "empty_cache", lambda: None)
    assert command("export", "start", "--format", "aoti", "--device", DEVICE) == 1
    assert "compiled for cpu or cuda" in capsys.readouterr().err
    assert command("export", "start", "--format", "aoti", "--device", "cpu") == 0
    package = ts.load("model.pt2")
    for use in (
        lambda: ts.Calculator(package, device=DEVICE),
        lambda: package(*ts.from_ase(emt_frames(1), device=DEVICE)),
    ):
        with pytest.raises(ValueError, match="compiled for cpu.*--device standin"):
            use()
    assert_near(package.to("cpu")(*ts.from_ase(emt_frames(1)))["forces"], forces_of("start"), 1e-10)
