"""torchsnap fit, on one process and on two."""

import ase.io
import numpy as np
import pytest
import torch

import torchsnap as ts
from tests.support.helpers import (
    assert_near,
    assert_same_outputs,
    command,
    crystal,
    emt_frames,
)
from tests.support.lammps_reference import Lammps
from tests.support.processes import kill_when, torchrun

FRAMES = emt_frames(21)
NETWORK = "--twojmax 2 --model mlp --hidden 4 --batch-size 6 --epochs".split()


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("data.extxyz", FRAMES)


def parameters_of(folder):
    return torch.cat([tensor.flatten() for tensor in ts.load(folder).model.state_dict().values()])


def check_in_lammps(folder, include, monkeypatch):
    potential = ts.load(folder)
    atoms = crystal(potential.elements, constant=3.2)
    monkeypatch.chdir(folder)
    with Lammps(atoms, potential.elements, [f"include {include}"]) as lammps:
        assert_same_outputs(potential(*ts.from_ase(atoms)), lammps.evaluate(), 1e-10)


def test_fitsnaps_tantalum_example(public, tmp_path, monkeypatch):
    assert command("fit", public / "fitsnap-ta/Ta-example.in", "-o", "out") == 0
    found, expected = (
        np.loadtxt(folder / "Ta_pot.snapcoeff", usecols=0, comments=["#", "Ta"])[1:]
        for folder in (public / "fitsnap-ta", tmp_path / "out")
    )
    assert found.shape == (31,) and np.abs(found - expected).max() < 1e-8
    check_in_lammps("out", "Ta_pot.snap", monkeypatch)


@pytest.mark.parametrize(
    ("flags", "include"),
    [
        (
            "--twojmax 3 --chem --zbl 1.5 2.5 --ridge cv --test data.extxyz --group-weight small 10 1 0",
            "potential.snap",
        ),
        ("--twojmax 2 --model quadratic --elements Cu Au --weights 1 1.5", "potential.snap"),
        (" ".join([*NETWORK, "2"]), "potential.mliap"),
    ],
)
def test_lammps_runs_what_a_fit_writes(flags, include, tmp_path, monkeypatch):
    assert command("fit", "data.extxyz", "-o", "out", *flags.split()) == 0
    assert "| small " in (tmp_path / "out/errors.md").read_text()
    assert (tmp_path / "out/parity.png").read_bytes().startswith(b"\x89PNG")
    check_in_lammps("out", include, monkeypatch)


def test_an_ace_fit_writes_a_yace_and_is_not_overwritten_by_accident(capsys):
    arguments = "fit data.extxyz -o out --cutoff 4.5 --nmax 4 2 --lmax 0 1".split()
    assert command(*arguments) == 0
    structures = ts.from_ase(FRAMES)
    assert_same_outputs(
        ts.load("out/potential.yace")(*structures), ts.load("out")(*structures), 1e-9
    )
    assert command(*arguments) == 1 and "--overwrite" in capsys.readouterr().err
    assert (
        command(*arguments, "--epochs", 3, "--overwrite") == 1
        and "--epochs has no effect" in capsys.readouterr().err
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [["--twojmax", "3", "--ridge", "cv"], [*NETWORK, "3"]], ids=["linear", "network"]
)
def test_two_processes_give_the_result_of_one(flags):
    assert command("fit", "data.extxyz", "-o", "one", *flags) == 0
    torchrun(2, "-m", "torchsnap", "fit", "data.extxyz", "-o", "two", *flags)
    assert_near(parameters_of("two"), parameters_of("one"), 1e-8)


@pytest.mark.slow
def test_training_resumes_after_a_kill(tmp_path, capsys):
    arguments = ["fit", "data.extxyz", *NETWORK, "40", "-o"]
    kill_when((tmp_path / "broken/training.npz").exists, "-m", "torchsnap", *arguments, "broken")
    assert not (tmp_path / "broken/potential.npz").exists()
    assert command(*arguments, "broken", "--learning-rate", 0.1) == 1
    assert "other data or settings" in capsys.readouterr().err
    assert command(*arguments, "broken") == command(*arguments, "whole") == 0
    assert_near(parameters_of("broken"), parameters_of("whole"), 1e-10)
