"""Potentials: the published ones against LAMMPS, and the derivatives of every kind."""

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.calculators.calculator import PropertyNotImplementedError
from ase.data import atomic_numbers, covalent_radii
from ase.md.verlet import VelocityVerlet
from torch import Tensor, nn

import torchsnap as ts
from tests.support.helpers import (
    assert_near,
    assert_same_outputs,
    command,
    crystal,
    random_potential,
    small_descriptor,
)
from tests.support.lammps_reference import POTENTIALS, Lammps, included

REFUSED = {
    "W_2940_2017_2_He_JW2013.snap": "'table' is not supported",
    "Ta06A.pytorch.mliap": "'mliappy' is not supported",
    "Ni_Mo.mliap.model": r"SO\(3\)",
    "Si.nn.mliap.model": r"SO\(3\)",
}
INCLUDES = sorted(
    path.name
    for path in POTENTIALS.glob("*")
    if path.suffix in (".snap", ".mliap") and path.name not in REFUSED
)
WITHOUT_INCLUDE = {
    ("C_SNAP_2021.10.15.quadratic.snapcoeff", "C_SNAP_2021.10.15.quadratic.snapparam"): [
        "pair_style snap",
        "pair_coeff * * {} {} C",
    ],
    ("Cu.nn.mliap.model", "Cu.snap.mliap.descriptor"): [
        "pair_style mliap model nn {} descriptor sna {}",
        "pair_coeff * * Cu",
    ],
}


def compare_with_lammps(potential, commands, tolerance=1e-10, device="cpu"):
    radius = covalent_radii[atomic_numbers[potential.elements[0]]]
    atoms = crystal(potential.elements, (2, 2, 2), constant=2.25 * radius)
    with Lammps(atoms, potential.elements, commands) as lammps:
        assert_same_outputs(
            potential.to(device)(*ts.from_ase(atoms, device=device)), lammps.evaluate(), tolerance
        )


@pytest.mark.lammps
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.kernels] * n.startswith(("WBe", "InP"))) for n in INCLUDES],
)
def test_shipped_include_files(name, device):
    compare_with_lammps(
        ts.load(POTENTIALS / name), included(name), 1e-8 if "InP" in name else 1e-10, device
    )


@pytest.mark.parametrize("names", WITHOUT_INCLUDE, ids=lambda names: names[0])
def test_shipped_pairs_of_files(names):
    paths = [POTENTIALS / name for name in names]
    compare_with_lammps(ts.load(*paths), [line.format(*paths) for line in WITHOUT_INCLUDE[names]])


@pytest.mark.parametrize("name", REFUSED)
def test_shipped_files_of_other_kinds_are_refused(name):
    with pytest.raises(ValueError, match=rf"line \d+: .*{REFUSED[name]}"):
        ts.load(POTENTIALS / name)


@pytest.mark.parametrize(
    ("ending", "model", "keywords"),
    [
        (
            ".snap",
            "Linear",
            {"switchinnerflag": 1, "sinner": [2.7, 2.5], "dinner": 0.4, "rmin0": 0.1},
        ),
        (".snap", "Linear", {"chem": True}),
        (".snap", "Linear", {"quadraticflag": True}),
        (".snap", "Quadratic", {"chem": True, "twojmax": 2}),
        (".mliap", "Linear", {"switchinnerflag": 1, "sinner": 2.6, "dinner": [0.4, 0.3]}),
        (".mliap", "Quadratic", {}),
        (".mliap", "MLP", {}),
        (".mliap", "MLP", {"chem": True, "twojmax": 2}),
    ],
    ids=str,
)
def test_files_that_we_write_give_the_same_numbers_in_lammps(
    ending, model, keywords, tmp_path, monkeypatch
):
    descriptor = small_descriptor("snap", **keywords)
    layers = (
        {"hidden": [4, 3, 3], "activation": ["tanh", "relu", "sigmoid", "linear"]}
        if model == "MLP"
        else {}
    )
    zbl = ts.models.ZBL(descriptor.elements, 2.5, 4.7, {("W", "W"): (74, 74), ("Be", "W"): (4, 70)})
    potential = random_potential(descriptor, model, zbl, **layers)
    if layers:
        potential.model.offset.normal_(), potential.model.scale.uniform_(1, 3)
    monkeypatch.chdir(tmp_path)
    assert len(ts.save(potential, f"own{ending}")) == 3
    compare_with_lammps(potential, [f"include own{ending}"])
    compare_with_lammps(ts.load(f"own{ending}"), [f"include own{ending}"])


class ByElement(nn.Module):
    def __init__(self, count):
        super().__init__()
        self.weights = nn.Parameter(torch.randn(2, count, dtype=torch.float64) * 0.05)

    def forward(self, features: Tensor, types: Tensor) -> Tensor:
        return (features * self.weights[types]).sum(1).sin()


POTENTIAL_MAKERS = {
    "linear": lambda: random_potential(small_descriptor("snap"), zbl=(2.5, 4.8)),
    "trainable": lambda: random_potential(small_descriptor("snap", trainable=True)),
    "quadratic": lambda: random_potential(small_descriptor("snap"), "Quadratic"),
    "quadraticflag": lambda: random_potential(
        small_descriptor("snap", twojmax=2, quadraticflag=1), "MLP", hidden=[3]
    ),
    "nnn": lambda: random_potential(small_descriptor("snap", nnn=9, wmode=1, delta=0.3)),
    "ace-linear": lambda: random_potential(small_descriptor("ace")),
    "ace-mlp": lambda: random_potential(
        small_descriptor("ace"), "MLP", hidden=[4, 3], activation="silu"
    ),
    "own": lambda: ts.Potential(small_descriptor("snap"), ByElement(8)),
    "sequential": lambda: ts.Potential(
        small_descriptor("snap"), nn.Sequential(nn.Linear(8, 1), nn.Tanh()).double()
    ),
}


@pytest.fixture(params=POTENTIAL_MAKERS)
def potential(request, device):
    return POTENTIAL_MAKERS[request.param]().to(device)


@pytest.fixture
def batch(device):
    return ts.from_ase([crystal(repeat=(2, 1, 1)), crystal(repeat=1, seed=1)], device=device)


def test_forces_and_stress_are_derivatives_of_the_energy(potential, batch):
    positions, numbers, cell, pbc, owners = batch
    strain = torch.zeros_like(cell, requires_grad=True)
    moved = positions + (positions.requires_grad_()[:, None] @ strain[owners])[:, 0]
    outputs = potential(moved, numbers, cell + cell @ strain, pbc, owners)
    by_position, by_strain = torch.autograd.grad(outputs["energy"].sum(), [positions, strain])
    assert_near(outputs["forces"], -by_position, 1e-12)
    assert_near(outputs["stress"], by_strain / cell.det()[:, None, None], 1e-12)
    for context in (torch.no_grad(), torch.inference_mode()):
        with context:
            assert_same_outputs(potential(*batch), outputs, 1e-13)
    with torch.no_grad():
        assert_same_outputs(torch.jit._script.script(potential)(*batch), outputs, 1e-13)


def test_every_output_is_differentiable_by_the_parameters(potential, batch):
    names, parameters = zip(*potential.named_parameters(), strict=True)

    def outputs(*values):
        return tuple(
            torch.func.functional_call(
                potential, dict(zip(names, values, strict=True)), tuple(batch)
            ).values()
        )

    assert torch.autograd.gradcheck(outputs, parameters, fast_mode=True, nondet_tol=1e-9)


def test_forces_are_differentiable_by_the_positions(potential, batch):
    positions = batch.positions.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: potential(x, *batch[1:])["forces"],
        positions,
        fast_mode=True,
        eps=2e-5,
        rtol=5e-3,
        nondet_tol=1e-9,
    )


def test_a_training_step_takes_no_second_derivative_by_positions(batch):
    potential = random_potential(small_descriptor("snap"), "MLP").to(batch.positions.device)
    with torch.profiler.profile() as profile:
        potential(*batch)["forces"].square().sum().backward()
    names = {event.key for event in profile.key_averages()}
    assert "torchsnap::descriptor_tangent" in names and "torchsnap::descriptor_hessian" not in names


def test_a_float32_module_of_ones_own_works_on_float64_structures(batch):
    potential = ts.Potential(small_descriptor("snap"), nn.Linear(8, 1)).to(batch.positions.device)
    single = potential(*batch)
    assert single["forces"].dtype == torch.float64
    assert_same_outputs(single, potential.double()(*batch), 1e-5)


def test_the_calculator_follows_the_atoms():
    potential, atoms = ts.load(POTENTIALS / "Ta06A.snap"), crystal(["Ta"])
    atoms.calc = ts.Calculator(potential)
    for _ in range(2):
        with Lammps(atoms, ["Ta"], included("Ta06A.snap")) as lammps:
            expected = lammps.evaluate()
        assert_near(atoms.get_potential_energies(), expected["energies"], 1e-10)
        assert_near(atoms.get_stress(voigt=False), expected["stress"][0], 1e-10)
        atoms.set_cell(atoms.cell * 1.01, scale_atoms=True)
    dimer = Atoms("Ta2", [(0, 0, 0), (0, 0, 2.5)], calculator=atoms.calc)
    assert dimer.get_forces()[0, 2] == pytest.approx(-dimer.get_forces()[1, 2])
    with pytest.raises(PropertyNotImplementedError):
        dimer.get_stress()


def test_nve_conserves_energy_as_well_as_lammps():
    atoms = crystal(["Ta"], (2, 2, 2), False, 3.316)
    with Lammps(atoms, ["Ta"], included("Ta06A.snap")) as lammps:
        lammps.do(
            "velocity all create 600 1",
            "timestep 0.001",
            "fix md all nve",
            "thermo_style custom step etotal",
            "run 0",
        )
        atoms.set_velocities(lammps.per_atom("v") / (1000 * units.fs))
        theirs = []
        for _ in range(100):
            lammps.do("run 20 pre no post no")
            theirs.append(lammps.engine.get_thermo("etotal"))
    atoms.calc = ts.Calculator(ts.load(POTENTIALS / "Ta06A.snap"))
    dynamics, ours = VelocityVerlet(atoms, units.fs), []
    for _ in range(100):
        dynamics.run(20)
        ours.append(atoms.get_total_energy())
    assert np.std(ours) < 1.1 * np.std(theirs) < 1e-3


@pytest.mark.parametrize(
    ("name", "energy", "force"),
    [
        ("Mo_snap", "9.252", "0.3760"),
        ("Mo_qsnap", "4.040", "0.3327"),
        ("Si_snap", "8.064", "0.2053"),
        ("Si_qsnap", "5.506", "0.1769"),
    ],
)
def test_evaluate_gives_the_published_errors_of_mlearn(
    name, energy, force, public, tmp_path, capsys
):
    data, output = public / "mlearn" / f"{name[:2]}_test.extxyz", tmp_path / "out.extxyz"
    assert command("evaluate", public / "mlearn" / f"{name}.snapcoeff", data, "-o", output) == 0
    total = next(line for line in capsys.readouterr().out.splitlines() if "total" in line).split(
        "|"
    )
    assert (total[3].strip(), total[5].strip()) == (energy, force)
    differences = [
        a.get_forces() - b.get_forces()
        for a, b in zip(ase.io.iread(data), ase.io.iread(output), strict=True)
    ]
    assert np.sqrt(np.mean(np.concatenate(differences) ** 2)) == pytest.approx(
        float(force), abs=1e-4
    )
