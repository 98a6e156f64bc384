"""Runs the examples, and the code blocks of the manual.

Python blocks run in order, a page at a time. Of shell blocks, the `torchsnap` commands run.
"""

import re
import runpy
import shlex
import shutil

import ase.io
import pytest

from tests.support.helpers import ROOT, command, crystal, emt_frames
from tests.support.lammps_reference import POTENTIALS, Lammps

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_the_readers_files(folder):
    for source in POTENTIALS.glob("WBe_Wood_PRB2019.snap*"):
        shutil.copy(source, folder)
    for name, seed in (("train.extxyz", 0), ("test.extxyz", 1)):
        ase.io.write(name, emt_frames(10, seed=seed))
    ase.io.write("md.extxyz", [crystal(seed=seed) for seed in range(3)])
    with Lammps(crystal(), ["W", "Be"], 4.0) as lammps:
        lammps.do("dump all all atom 1 md.dump", "run 2")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    text, names = page.read_text(), {}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    write_the_readers_files(tmp_path)
    for language, code in re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", text):
        if language == "python":
            exec(code, names)
        # The plugin and FitSNAP's example have tests of their own.
        for line in re.findall(
            r"(?m)^torchsnap (?!build-plugin|fit Ta-example)(.*)", code.replace("\\\n", "")
        ):
            assert command(*shlex.split(line, comments=True)) == 0, line


def run_example(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return runpy.run_path(ROOT / "examples" / f"{name}.py"), capsys.readouterr().out


def test_demo(monkeypatch, capsys):
    assert run_example("demo", monkeypatch, capsys)[1].count("atoms/s") == 2


def test_linear_fit(monkeypatch, capsys, tmp_path):
    usual, compressed = map(
        float, re.findall(r": (\S+) eV", run_example("linear_fit", monkeypatch, capsys)[1])
    )
    assert compressed > 5 * usual and (tmp_path / "CuAu.yace").exists()


@pytest.mark.parametrize("name", ["network", "tune_radii", "dipole"])
def test_training_examples_learn(name, monkeypatch, capsys):
    losses = [
        float(loss)
        for loss in re.findall(r"loss ([\d.]+)", run_example(name, monkeypatch, capsys)[1])
    ]
    assert losses[-1] < 0.5 * losses[0]


def test_defects_are_told_apart(monkeypatch, capsys, tmp_path):
    names = run_example("defects", monkeypatch, capsys)[0]
    bulk, beside = names["solid"][~names["beside_vacancy"]], names["solid"][names["beside_vacancy"]]

    def distances(points):
        return ((points - bulk.mean(0)) ** 2).sum(1) ** 0.5

    assert distances(bulk).max() < min(distances(beside).min(), distances(names["liquid"]).min())
    assert (tmp_path / "defects.png").exists()


def test_selected_frames_teach_more_than_random_ones(monkeypatch, capsys):
    lines = run_example("active_learning", monkeypatch, capsys)[1].splitlines()
    selected, random = ([float(word) for word in line.split()[-4:]] for line in lines)
    assert selected[0] == random[0] and selected[1] < 0.7 * random[1] and selected[-1] < random[-1]
