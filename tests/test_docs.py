"""Runs the examples, and each page of the manual as a reader would: from the top, in an empty folder."""

import doctest
import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.build import bulk

import torchsnap as ts
from tests.support.helpers import ROOT, assert_near, command
from tests.test_public_surface import members
from torchsnap._cli.checks.steps import report_steps

pytestmark = pytest.mark.slow
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


def check_first_potential(names):
    rows = re.findall(r"(?m)^ +(\d+) +(\S+)(?: +\S+){3} *$", Path("log.lammps").read_text())
    assert rows[-1][0] == "1000" and 700 < float(rows[-1][1]) < 1100
    assert Path("chosen.extxyz").exists()
    found = json.loads(Path("report/properties.json").read_text())
    for name in ("volume", "C11", "C12", "C44", "vacancy_Cu", "surface_111"):
        assert found["potential"][name] == pytest.approx(found["reference"][name], rel=0.03)


def lammps_table(columns):
    pattern = r"(?m)^ +\d+" + r" +([-+.\de]+)" * columns + " *$"
    return np.array(re.findall(pattern, Path("log.lammps").read_text()), float).reshape(-1, columns)


def check_descriptors_in_your_model(names):
    labels = np.concatenate([sample.forces for sample in names["test"]])
    assert names["errors"].rmse("forces") < 0.2 * labels.std()
    _, potential, total = lammps_table(3).T
    assert_near(potential[0], names["atoms"].get_potential_energy(), 1e-7)
    assert len(total) == 5 and total.std() < 0.01 * potential.std()


def check_dispersion(names):
    """Two programs' D3. Their constants are rounded differently."""
    atoms, of_d3 = names["atoms"], names["d3"].get_potential_energy(names["atoms"])
    assert abs(lammps_table(1)[0, 0] - atoms.get_potential_energy()) < 1e-4 * abs(of_d3)
    sizes = np.linalg.norm(np.loadtxt("forces.dump", skiprows=9)[:, 1:], axis=1)
    gap = np.abs(sizes - np.linalg.norm(atoms.get_forces(), axis=1)).max()
    assert gap < 1e-2 * np.abs(names["d3"].get_forces(atoms)).max()


def check_defects(names):
    assert (names["is_odd"].numpy() == (names["kinds"] != "crystal")).all()
    reach = names["places"][:, 0]
    assert np.ptp(reach[names["chosen"]].numpy()) > 0.7 * np.ptp(reach.numpy())


def check_python_engines(names):
    """Each engine against ASE. phonopy's own route is by finite displacements."""
    atoms, calculator = names["atoms"], ts.Calculator(names["potential"])
    energy = atoms.get_potential_energy()
    assert_near(names["energies"][0], energy, 1e-12)
    assert_near(np.loadtxt("pimd.out")[0, 1], energy, 1e-6)
    assert len(np.loadtxt("pimd.out")) == 11

    state = names["context"].getState(positions=True, forces=True)
    atoms.positions = 10 * state.getPositions(asNumpy=True)._value
    forces = state.getForces(asNumpy=True)._value * units.kJ / units.mol / 10
    assert_near(forces, atoms.get_forces(), 1e-10)

    phonons = names["phonons"]
    exact = phonons.force_constants.copy()
    phonons.generate_displacements(distance=1e-4, is_plusminus=True)
    cells = phonons.supercells_with_displacements
    phonons.forces = [
        calculator.get_forces(Atoms(c.symbols, c.positions, cell=c.cell, pbc=True)) for c in cells
    ]
    phonons.produce_force_constants(calculate_full_force_constants=False)
    assert_near(exact, phonons.force_constants, 1e-6)


def check_gpu(names):
    report = Path("report.txt").read_text()
    assert all(step.name in report for step in report_steps(torch.device("cpu"), False))
    assert report.count("atoms/s") == report.count(" in all") == 23
    assert "x potential" in report


CHECKS = {
    "gpu": check_gpu,
    "first-potential": check_first_potential,
    "descriptors-in-your-model": check_descriptors_in_your_model,
    "dispersion": check_dispersion,
    "defects": check_defects,
    "python-engines": check_python_engines,
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page):
    text, names = page.read_text(), {"__name__": "__main__"}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for language, code in re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", text):
        if language == "python":
            exec(code, names)
        else:
            subprocess.run(["bash", "-ec", code], check=True, timeout=900)
    if page.stem in CHECKS:
        CHECKS[page.stem](names)


def test_the_samples_never_replace_a_users_file(capsys):
    assert command("samples") == command("samples") == 0
    Path("train.extxyz").write_text("mine")
    assert command("samples") == 1 and "train.extxyz exists" in capsys.readouterr().err
    assert Path("train.extxyz").read_text() == "mine"


def run_example(name, capsys):
    """What it prints."""
    path = ROOT / "examples" / f"{name}.py"
    if "`torchsnap samples`" in path.read_text():
        assert command("samples") == 0
        capsys.readouterr()
    runpy.run_path(path)
    return capsys.readouterr().out


def test_demo(capsys):
    assert run_example("demo", capsys).count("atoms/s") == 2


def test_linear_fit(capsys, tmp_path):
    usual, compressed = map(float, re.findall(r": (\S+) eV", run_example("linear_fit", capsys)))
    assert compressed > 5 * usual and (tmp_path / "CuAu.yace").exists()


@pytest.mark.parametrize("name", ["tune_radii", "dipole"])
def test_training_examples_learn(name, capsys):
    losses = [float(loss) for loss in re.findall(r"loss ([\d.]+)", run_example(name, capsys))]
    assert losses[-1] < 0.5 * losses[0]


def test_charges_are_learned(capsys):
    assert abs(float(run_example("charges", capsys).split()[-1]) - 0.8) < 0.02


EXAMPLES = {
    name: value.__doc__
    for name, value, owner in members("ts", ts)
    if owner is None and ">>>" in (value.__doc__ or "")
}


def test_the_examples_in_docstrings():
    assert command("samples") == 0 and len(EXAMPLES) >= 17
    runner, names = doctest.DocTestRunner(), {"ts": ts, "bulk": bulk, "Atoms": Atoms}
    for name, text in EXAMPLES.items():
        runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    assert runner.failures == 0


def test_the_api_page_lists_every_name():
    table = (ROOT / "docs/reference/api.md").read_text()
    for name, _, owner in members("ts", ts):
        assert owner or "__" in name or f"<torchsnap{name.removeprefix('ts')}>`" in table
