"""Active learning, with EMT as the teacher."""

import json
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT

import torchsnap as ts
from tests.support.helpers import DATA, command, labelled
from torchsnap import fitting
from torchsnap.fitting._active import exploration

COPPER = bulk("Cu", cubic=True)
SMALL = {"temperature": 500, "budget": 16, "max_atoms": 16}
COMMAND = "learn Cu.cif -o run --temperature 500 --budget 16 --max-atoms 16".split()


@pytest.fixture(autouse=True)
def _short_runs_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(exploration, "_STEPS", 150)
    ase.io.write("Cu.cif", COPPER)


@pytest.fixture
def _no_trials(monkeypatch):
    """For tests of the bookkeeping. The trials take most of a round, and other tests run them."""
    choices = {"cutoff": 5.0, "max_degree": 8, "ridge": 1e-6}
    monkeypatch.setattr("torchsnap.fitting._active.refit._choose", lambda *_: ("linear", choices))


class Counting(EMT):
    """It raises `error` in the calculations with these numbers."""

    def __init__(self, failing=(), error=RuntimeError):
        super().__init__()
        self.seen, self.failing, self.error = [], failing, error

    def calculate(self, atoms, *arguments):
        self.seen.append(atoms.copy())
        if len(self.seen) in self.failing:
            raise self.error("the electrons did not converge")
        super().calculate(atoms, *arguments)


@pytest.mark.slow
def test_a_stop_loses_no_label_and_a_failure_only_its_own():
    stopped, later = Counting([4], KeyboardInterrupt), Counting([4])
    with pytest.raises(KeyboardInterrupt):
        fitting.learn(COPPER, stopped, "run", **SMALL)
    assert len(ase.io.read("run/data.extxyz", ":")) == 3
    with pytest.warns(UserWarning, match="calculator failed on Cu.*did not converge"):
        run = fitting.learn(COPPER, later, "run", **SMALL)
    assert 3 + len(later.seen) == len(run.data) + 1 <= 16
    assert len(ase.io.read("run/failed.extxyz", ":")) == 1 and max(map(len, later.seen)) <= 16

    test = COPPER.repeat(2)
    test.rattle(0.06, seed=7)
    sample = labelled(test)
    assert fitting.errors(ts.load("run"), [sample]).rmse("forces") < 0.05 * sample.forces.std()
    again = Counting()
    assert fitting.learn(COPPER, again, "run", **SMALL).status == run.status and not again.seen


@pytest.mark.slow
def test_low_grades_are_no_convergence_while_the_forces_are_wrong():
    class Noisy(EMT):
        generator = np.random.default_rng(0)

        def calculate(self, atoms, *arguments):
            super().calculate(atoms, *arguments)
            self.results["forces"] += self.generator.normal(0, 0.1, (len(atoms), 3))

    run = fitting.learn(COPPER, Noisy(), "run", **SMALL | {"budget": 12})
    assert run.status == "budget" and "stayed below a grade" in run.message
    assert "That error is large" in run.message


def label_as_a_queue_would(folder, leave_out=0):
    """Each result is a file of its own, with the atoms in another order and without our keys."""
    for atoms in ase.io.read(f"{folder}/to_label.extxyz", ":")[leave_out:]:
        done = Atoms(atoms.numbers[::-1], atoms.positions[::-1], cell=atoms.cell, pbc=atoms.pbc)
        done.calc = EMT()
        done.get_properties(["energy", "forces"])
        results = Path(folder, "labelled")
        ase.io.write(results / f"job{len(list(results.iterdir()))}.traj", done)


@pytest.mark.usefixtures("_no_trials")
def test_without_a_calculator(capsys):
    assert command(*COMMAND) == 0
    request = Path("run/to_label.extxyz").read_text()
    assert "run/labelled" in capsys.readouterr().out
    assert command(*COMMAND) == 0 and Path("run/to_label.extxyz").read_text() == request
    for number in range(8):
        if Path("run/to_label.extxyz").exists():
            label_as_a_queue_would("run", leave_out=number == 0)
            assert command(*COMMAND) == 0
    output = capsys.readouterr()
    assert "going on without 1 structures" in output.out and "none of those" not in output.err
    found = json.loads(Path("run/report/properties.json").read_text())["potential"]
    assert found["a"] == pytest.approx(3.5898, abs=0.005)  # EMT's own
    assert "No reference was computed" in Path("run/report/report.md").read_text()
    assert ts.load("run/potential.pace").elements == ["Cu"]


@pytest.mark.usefixtures("_no_trials")
def test_the_files_for_lammps_never_hold_an_earlier_fit(monkeypatch):
    atoms = COPPER.repeat(2)
    atoms.rattle(0.1, seed=0)
    structure = ts.from_ase(atoms)

    def next_round():
        label_as_a_queue_would("run")
        return fitting.learn(COPPER, None, "run", **SMALL | {"budget": 30}).potential

    fitting.learn(COPPER, None, "run", **SMALL)
    for _ in range(2):
        forces = next_round()(*structure)["forces"]
        torch.testing.assert_close(ts.load("run/potential.pace")(*structure)["forces"], forces)

    def network(data, *_):
        return fitting.fit_auto(data, "small", method="learned", epochs=1, md_seconds=0).potential

    monkeypatch.setattr("torchsnap.fitting._active.campaign.refit", network)
    assert not isinstance(next_round().model, ts.models.Linear)
    assert [path.name for path in Path("run").glob("potential.*")] == ["potential.npz"]


@pytest.mark.usefixtures("_no_trials")
def test_a_folder_of_version_1_goes_on():
    shutil.copytree(DATA / "formats" / "learn_v1", "run")
    teacher = Counting()
    run = fitting.learn(COPPER, teacher, "run", **SMALL)
    assert len(run.data) == 3 + len(teacher.seen) and run.potential is not None


def test_an_alloy_starts_with_every_kind_of_cell():
    alloy = bulk("Cu", a=3.75, cubic=True)
    alloy.symbols[0] = "Au"
    assert fitting.learn(alloy, None, "run", temperature=900, max_atoms=40).status == "waiting"
    frames = ase.io.read("run/to_label.extxyz", ":")
    kinds = {"rattled", "scaled", "vacancy", "surface", "swapped", "free_atom"}
    assert {atoms.info["group"] for atoms in frames} == kinds and max(map(len, frames)) <= 40


@pytest.mark.slow
def test_a_molecule():
    cluster = Atoms("Cu4", 0.85 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]))
    run = fitting.learn(cluster, EMT(), "run", temperature=400, budget=20)
    assert {len(sample.atoms) for sample in run.data} == {1, 4}
    cluster.rattle(0.05, seed=3)
    sample = labelled(cluster)
    assert fitting.errors(run.potential, [sample]).rmse("forces") < 0.05 * sample.forces.std()


def test_a_calculator_that_never_works_spends_nothing():
    with pytest.raises(ValueError, match="failed on its first 4 structures.*did not converge"):
        fitting.learn(COPPER, Counting(range(99)), "run", **SMALL)
    assert not Path("run/failed.extxyz").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--temperature 900", "other temperature"),
        ("--temperature -5", "temperature must"),
        ("--budget 2", "budget must"),
        ("--calculator EMT", "MODULE:CALLABLE"),
        ("--calculator builtins:dict", "calculator"),
    ],
)
def test_mistakes(flags, cause, capsys):
    assert command(*COMMAND) == 0
    assert command(*COMMAND, *flags.split()) == 1 and cause in capsys.readouterr().err
