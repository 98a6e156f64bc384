"""Exported, compiled and eager potentials agree, in Python and in C++."""

import json
import subprocess
import sys
from pathlib import Path

import ase.neighborlist
import numpy as np
import pytest
import torch
from torch import Tensor, nn

import torchsnap as ts
from tests.support.helpers import (
    ROOT,
    assert_near,
    assert_same_outputs,
    command,
    crystal,
    learned_ace,
    random_potential,
    small_descriptor,
)
from tests.support.processes import python

# Ordinary, compressed, with the elements in the other order, and with only one of them.
FRAMES = [
    crystal(),
    crystal(repeat=(3, 2, 1), constant=2.2),
    crystal(["Be", "W"], (2, 2, 2)),
    crystal(["Be"], (3, 1, 1)),
]


@pytest.fixture(params=["snap-Linear", "snap-MLP", "ace-Linear", "ace-MLP", "snap-own"])
def potential(request):
    kind, model = request.param.split("-")
    if model == "own":
        return ts.Potential(
            small_descriptor(kind), nn.Sequential(nn.Linear(8, 1), nn.Softplus()).double()
        )
    return random_potential(small_descriptor(kind), model, (2.0, 4.8))


def test_torchscript_plain_and_frozen(potential, tmp_path):
    ts.export(potential, tmp_path / "model.pt")
    model = ts.load(tmp_path / "model.pt")
    assert (model.elements, model.cutoff, model.units, model.format_version) == (
        ["W", "Be"],
        potential.cutoff,
        "metal",
        3,
    )
    frozen = torch.jit._freeze.freeze(model, preserved_attrs=["from_edges"])
    for atoms in FRAMES:
        structures = ts.from_ase(atoms)
        expected = potential(*structures)
        i, j, vectors = map(torch.from_numpy, ase.neighborlist.neighbor_list("ijD", atoms, 5.0))
        for module in (model, frozen):
            with torch.no_grad():
                assert_same_outputs(module(*structures[:3]), expected, 1e-10)
                found = module.from_edges(vectors, torch.stack([i, j]), structures.numbers)
            assert_near(found["energies"], expected["energies"], 1e-10)
            forces = (
                torch.zeros(len(atoms), 3)
                .double()
                .index_add(0, i, found["gradient"])
                .index_add(0, j, -found["gradient"])
            )
            assert_near(forces, expected["forces"], 1e-10)


def test_learned_radial_functions_in_single_precision(tmp_path):
    test_an_engines_list_with_a_skin(random_potential(learned_ace(embed=True), "MLP"), tmp_path)


@pytest.mark.slow
def test_an_engines_list_with_a_skin(potential, tmp_path):
    ts.export(potential, tmp_path / "model.pt")
    atoms = crystal(repeat=2)
    atoms.pbc = False
    positions, numbers, cell, pbc, _ = ts.from_ase(atoms)
    i, j = map(torch.from_numpy, ase.neighborlist.neighbor_list("ij", atoms, 6.5))
    offsets = torch.searchsorted(i, torch.arange(len(atoms) + 1))
    expected = potential(positions, numbers, cell, pbc)
    for single, tolerance in ((False, 1e-11), (True, 1e-4)):
        with torch.no_grad():
            energies, forces, by_strain = ts.load(tmp_path / "model.pt").from_list(
                positions + 1e3, numbers, offsets, j, single
            )
        assert_near(energies, expected["energies"], tolerance)
        assert_near(forces, expected["forces"], tolerance)
        assert_near(by_strain / atoms.cell.volume, expected["stress"][0], tolerance)


def test_a_moved_model_loads_with_the_op_library_alone(tmp_path, capsys):
    potential, structures = random_potential(small_descriptor("ace"), "MLP"), ts.from_ase(crystal())
    (tmp_path / "here").mkdir()
    assert (
        command("export", *ts.save(potential, tmp_path / "p.npz"), "-o", tmp_path / "here/model.pt")
        == 0
    )
    (tmp_path / "here").rename(tmp_path / "there")
    torch.save(tuple(structures), tmp_path / "input.pt")
    assert command("info", "--library") == 0
    program = """import sys, torch
torch.ops.load_library(sys.argv[1])
print(torch.jit._serialization.load("there/model.pt")(*torch.load("input.pt"))["forces"].tolist())
assert "torchsnap" not in sys.modules"""
    done = python("-c", program, capsys.readouterr().out.splitlines()[-1], cwd=tmp_path)
    assert_near(json.loads(done.stdout), potential(*structures)["forces"], 1e-10)


class OwnForces(nn.Module):
    def __init__(self):
        super().__init__()
        self.snap = small_descriptor("snap")

    def forward(self, positions: Tensor, numbers: Tensor, cell: Tensor) -> dict[str, Tensor]:
        positions = positions.detach().requires_grad_(True)
        gradient = torch.autograd.grad(
            [self.snap(positions, numbers, cell).tanh().sum()], [positions]
        )[0]
        assert gradient is not None
        return {"forces": -gradient}


@pytest.mark.slow
def test_the_cpp_example(tmp_path, capsys):
    assert command("info", "--cmake-prefix") == 0
    cmake, prefix = Path(sys.prefix, "bin/cmake"), capsys.readouterr().out.strip()
    subprocess.run(
        [cmake, "-S", ROOT / "examples/cpp", "-B", tmp_path, f"-DCMAKE_PREFIX_PATH={prefix}"],
        check=True,
    )
    subprocess.run([cmake, "--build", tmp_path], check=True)
    assert (
        "libpython"
        not in subprocess.run(
            ["ldd", tmp_path / "evaluate_model"], capture_output=True, text=True
        ).stdout
    )

    atoms = crystal()
    models = {
        "exported.pt": random_potential(small_descriptor("ace"), "MLP"),
        "own.pt": OwnForces(),
    }
    ts.export(models["exported.pt"], tmp_path / "exported.pt")
    torch.jit._script.script(models["own.pt"]).save(tmp_path / "own.pt")
    models["compiled.pt2"] = models["exported.pt"]
    ts.export(models["compiled.pt2"], tmp_path / "compiled.pt2", format="aoti")
    text = " ".join(
        map(
            str,
            [*atoms.cell.array.ravel(), *np.column_stack([atoms.numbers, atoms.positions]).ravel()],
        )
    )
    for name, model in models.items():
        done = subprocess.run(
            [tmp_path / "evaluate_model", tmp_path / name],
            input=text,
            capture_output=True,
            text=True,
            check=True,
        )
        found = {
            key: np.array(values, float)
            for key, *values in map(str.split, done.stdout.splitlines())
        }
        for key, expected in model(*ts.from_ase(atoms)[:3]).items():
            assert_near(found[key], expected.flatten(), 1e-10)


@pytest.mark.slow
def test_metatomics_calculator(potential, tmp_path):
    from metatomic_ase import MetatomicCalculator

    (tmp_path / "extensions").mkdir()
    (tmp_path / "extensions/mine.txt").write_text("kept")
    ts.export(potential, tmp_path / "model.pt", format="metatomic")
    assert (tmp_path / "extensions/mine.txt").exists() and list(
        tmp_path.glob("extensions/**/libtorchsnap.so")
    )
    calculator = MetatomicCalculator(
        str(tmp_path / "model.pt"),
        extensions_directory=str(tmp_path / "extensions"),
        check_consistency=True,
        device="cpu",
    )
    for atoms in FRAMES:
        for name in ("energy", "energies", "forces", "stress"):
            assert_near(
                calculator.get_property(name, atoms),
                ts.Calculator(potential).get_property(name, atoms),
                1e-10,
            )


def test_a_metatomic_model_loads_without_our_python_package(tmp_path):
    ts.export(random_potential(small_descriptor("snap")), tmp_path / "model.pt", format="metatomic")
    program = """import sys, metatomic.torch
metatomic.torch.load_atomistic_model("model.pt", extensions_directory="extensions")
assert "torchsnap" not in sys.modules
print(open("/proc/self/maps").read())"""
    assert "libtorchsnap.so" in python("-c", program, cwd=tmp_path).stdout


def test_a_missing_metatomic_gets_the_install_command(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "torchsnap._engines.metatomic", raising=False)
    monkeypatch.delattr("torchsnap._engines.metatomic", raising=False)
    monkeypatch.setitem(sys.modules, "metatensor.torch", None)
    with pytest.raises(ModuleNotFoundError, match="pip install metatomic-torch"):
        ts.export(
            random_potential(small_descriptor("snap")), tmp_path / "model.pt", format="metatomic"
        )


def values_and_gradients(module, atoms):
    positions, numbers, cell, pbc, batch = ts.from_ase(atoms)
    values = module(positions.requires_grad_(), numbers, cell.requires_grad_(), pbc, batch)
    return values, *torch.autograd.grad(values.sin().sum(), [positions, cell])


def exported_for_any_size(module, path):
    atoms = torch.export.Dim("atoms")
    shapes = {0: atoms}, {0: atoms}, None, None, {0: atoms}
    torch.export.save(
        torch.export.export(module, tuple(ts.from_ase(FRAMES[0])), dynamic_shapes=shapes), path
    )
    return torch.export.load(path).module()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"kind": "snap"},
        {"kind": "snap", "chem": True, "twojmax": 1, "quadraticflag": 1},
        {"kind": "ace"},
    ],
    ids=str,
)
@pytest.mark.usefixtures("whole_graphs")
def test_torch_export_and_compile_of_descriptors(keywords, tmp_path):
    descriptor = small_descriptor(**keywords)
    torch.compiler.reset()
    for module in (
        exported_for_any_size(descriptor, tmp_path / "d.pt2"),
        torch.compile(descriptor, fullgraph=True, dynamic=True),
    ):
        for atoms in FRAMES:
            for found, expected in zip(
                values_and_gradients(module, atoms),
                values_and_gradients(descriptor, atoms),
                strict=True,
            ):
                assert_near(found, expected, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "model"), [("snap", "MLP"), ("ace", "Linear")])
@pytest.mark.usefixtures("whole_graphs")
def test_torch_export_and_compile_of_potentials(kind, model, tmp_path):
    potential = random_potential(small_descriptor(kind), model, (2.0, 4.8))
    torch.compiler.reset()
    compiled = torch.compile(potential, fullgraph=True, dynamic=True, backend="aot_eager")
    for module in (exported_for_any_size(potential, tmp_path / "p.pt2"), compiled):
        for atoms in FRAMES:
            assert_same_outputs(module(*ts.from_ase(atoms)), potential(*ts.from_ase(atoms)), 1e-10)
