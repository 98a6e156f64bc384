"""torchsnap fit, on one process and on two."""

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms

import torchsnap as ts
from tests.support.helpers import (
    as_users_save,
    assert_near,
    assert_same_outputs,
    command,
    crystal,
    emt_frames,
    rotation,
    transformed,
)
from tests.support.lammps_reference import BAR, Lammps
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


@pytest.mark.parametrize(
    "flags", [["--twojmax", "3", "--ridge", "cv"], [*NETWORK, "3"]], ids=["linear", "network"]
)
def test_two_processes_give_the_result_of_one(flags):
    assert command("fit", "data.extxyz", "-o", "one", *flags) == 0
    torchrun(2, "-m", "torchsnap", "fit", "data.extxyz", "-o", "two", *flags)
    assert_near(parameters_of("two"), parameters_of("one"), 1e-8)


def test_training_resumes_after_a_kill(tmp_path, capsys):
    arguments = ["fit", "data.extxyz", *NETWORK, "40", "-o"]
    kill_when((tmp_path / "broken/training.npz").exists, "-m", "torchsnap", *arguments, "broken")
    assert not (tmp_path / "broken/potential.npz").exists()
    assert command(*arguments, "broken", "--learning-rate", 0.1) == 1
    assert "other data or settings" in capsys.readouterr().err
    assert command(*arguments, "broken") == command(*arguments, "whole") == 0
    assert_near(parameters_of("broken"), parameters_of("whole"), 1e-10)


FITSNAP_INPUT = """[BISPECTRUM]
numTypes = 2
type = Cu Au
twojmax = 2 2
rcutfac = 4.4
radelem = 0.5 0.52
wj = 1.0 1.5
quadraticflag = 1

[ESHIFT]
Au = 0.5

[SCRAPER]
scraper = XYZ

[PATH]
dataPath = .

[OUTFILE]
potential = CuAu

[GROUPS]
smartweights = 1
Alloy = 0.8 0.2 10.0 1.0 1e-6
"""


def write_fitsnap_data(frames):
    copies = [Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True) for atoms in frames]
    for index, (copy, atoms) in enumerate(zip(copies, frames, strict=True)):
        turn = rotation(index)
        copy.positions, copy.cell = atoms.positions @ turn, atoms.cell @ turn
        stress = -BAR * turn.T @ atoms.get_stress(voigt=False) @ turn
        copy.info, copy.arrays["forces"] = (
            {"energy": atoms.get_potential_energy(), "stress": stress},
            atoms.get_forces() @ turn,
        )
    ase.io.write("Alloy.xyz", copies)


def test_a_fitsnap_input_is_the_fit_that_it_describes(tmp_path):
    write_fitsnap_data(FRAMES[:20])
    samples = []
    for atoms in FRAMES[:16]:
        turn = atoms.cell.standard_form()[1].T
        energy, stress = (
            atoms.get_potential_energy() + 0.5 * atoms.symbols.count("Au"),
            turn.T @ atoms.get_stress(voigt=False) @ turn,
        )
        weights = ts.fitting.Weights(10, 1 / (3 * len(atoms)), 1e-6 * BAR / 6)
        samples.append(
            ts.fitting.Sample(
                transformed(atoms, turn), energy, atoms.get_forces() @ turn, stress, weights=weights
            )
        )
    snap = ts.SNAPDescriptor(["Cu", "Au"], 4.4, 2, radii=[0.5, 0.52], weights=[1, 1.5], bzeroflag=0)
    expected = ts.fitting.fit_linear(snap, samples, quadratic=True).potential(*ts.from_ase(FRAMES))

    (tmp_path / "fit.in").write_text(FITSNAP_INPUT)
    assert command("fit", "fit.in", "-o", "out") == 0
    assert_same_outputs(ts.load("out/CuAu.snapcoeff")(*ts.from_ase(FRAMES)), expected, 1e-4)
    assert "test data" in (tmp_path / "out/errors.md").read_text()


def test_a_fitsnap_input_as_users_save_it(tmp_path):
    from torchsnap._formats.fitsnap import read_fitsnap_input

    def essence(content):
        (tmp_path / "fit.in").write_bytes(content)
        read = read_fitsnap_input(tmp_path / "fit.in")
        return (
            read.descriptor.arguments,
            read.shifts,
            read.quadratic,
            [(g.training_size, g.vweight) for g in read.groups.values()],
        )

    expected = essence(FITSNAP_INPUT.encode())
    for name, content in (
        *as_users_save(FITSNAP_INPUT),
        ("lower case", FITSNAP_INPUT.lower().encode()),
    ):
        assert essence(content) == expected, name


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[PATH]", "[SOLVER]\nsolver = LASSO\n[PATH]", "solver = LASSO is not supported"),
        (
            "[PATH]",
            "[CALCULATOR]\ncalculator = LAMMPSPACE\n[PATH]",
            "calculator = LAMMPSPACE is not supported",
        ),
        ("[PATH]", "[REFERENCE]\npair_style = lj/cut 4\n[PATH]", "'lj/cut' is not supported"),
        ("[PATH]", "[RIDGE]\nalpha = 1\n[PATH]", "[RIDGE] alpha is not supported"),
        ("smartweights = 1", "BOLTZT = 300", "BOLTZT = 300 is not supported"),
        ("smartweights = 1", "random_sampling = 1", "random_sampling is not supported"),
        ("twojmax = 2 2", "twojmax = 2 4", "twojmax that differs"),
        ("Alloy", "Other", "group Other"),
    ],
)
def test_an_unsupported_fitsnap_setting_is_refused_by_name(old, new, cause, tmp_path, capsys):
    write_fitsnap_data(FRAMES[:5])
    (tmp_path / "fit.in").write_text(FITSNAP_INPUT.replace(old, new))
    assert command("fit", "fit.in", "-o", "out") == 1
    message = capsys.readouterr().err
    assert cause in message and "fit.in, line " in message and not (tmp_path / "out").exists()
