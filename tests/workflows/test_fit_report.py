"""What the report of a fit says, and that it cannot lose the potential."""

import csv
import dataclasses
import re
from pathlib import Path

import ase.io
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

import torchsnap as ts
from tests.support.helpers import command, emt_frames
from torchsnap import fitting

LINEAR = "--cutoff 4.5 --nmax 6 2 --lmax 0 2"
AUTO = "--auto --size small --cutoff 4.5 --max-degree 8 --md-seconds 0"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copper(count=24):
    frames = emt_frames(count, ["Cu"])
    for atoms in frames:
        results = {name: atoms.calc.results[name] for name in ("energy", "forces", "stress")}
        atoms.calc = SinglePointCalculator(atoms, **results)
    return frames


def report_of(frames, flags, code=0):
    ase.io.write("data.extxyz", frames)
    assert command("fit", "data.extxyz", "-o", "out", *flags.split()) == code
    return Path("out/errors.md").read_text()


def warnings_in(report):
    return re.match(r"(?s)(## Warnings\n\n.*?\n\n)?", report)[0]


@pytest.mark.parametrize("flags", [LINEAR, AUTO])
def test_clean_data_gets_no_warning(flags):
    report = report_of(copper(), flags)
    assert not re.search("outlier|sign|duplicate|another code", warnings_in(report))
    assert re.search(r"\| training \| forces \| .* \| data.extxyz, line \d+ \(frame \d+\)", report)


@pytest.mark.parametrize("flags", [LINEAR, AUTO])
@pytest.mark.parametrize("label", ["energy", "forces"])
def test_an_outlier_is_named(label, flags, capsys):
    frames = copper()
    results = frames[7].calc.results
    results[label] = results[label] + 3.0 if label == "energy" else -results[label]
    found = warnings_in(report_of(frames, flags))
    assert re.search(rf"outliers? in the {label}: data.extxyz, line \d+ \(frame 7\)", found)
    assert "outlier" in capsys.readouterr().err


def with_the_other_sign():
    frames = copper()
    for atoms in frames:
        atoms.calc.results["stress"] *= -1
    return frames


@pytest.mark.parametrize("flags", [LINEAR, AUTO])
def test_a_stress_of_the_wrong_sign_is_refused(flags, capsys):
    ase.io.write("data.extxyz", with_the_other_sign())
    assert command("fit", "data.extxyz", "-o", "out", *flags.split()) == 1
    assert re.search("wrong sign.*--stress-units.*--stress-weight", capsys.readouterr().err)
    assert not Path("out/potential.npz").exists()
    mended = report_of(with_the_other_sign(), f"{flags} --stress-units ase-reversed --overwrite")
    assert mended == report_of(copper(), f"{flags} --overwrite")


def test_a_wrong_sign_is_refused_in_a_stream_of_single_structures():
    samples = fitting.StructureDataset(with_the_other_sign())
    stream = (dataclasses.replace(sample, group=str(i)) for i, sample in enumerate(samples))
    with pytest.raises(ValueError, match="wrong sign"):
        fitting.fit_linear(ts.ACEDescriptor(["Cu"], 4.5, [6, 2], [0, 2]), stream)


def test_the_report_names_a_wrong_sign_that_was_not_fitted():
    report = report_of(with_the_other_sign(), f"{LINEAR} --stress-weight 0")
    assert "stress seems to have the wrong sign" in warnings_in(report)


@pytest.mark.parametrize("flags", [LINEAR, AUTO])
@pytest.mark.parametrize(("energy", "is_foreign"), [(3.51, False), (-1305.0, True), (40.0, True)])
def test_an_isolated_atom_of_another_code_is_noticed(energy, is_foreign, flags):
    lone = Atoms("Cu", info={"energy": energy})
    assert ("another code" in warnings_in(report_of([*copper(8), lone], flags))) == is_foreign


def test_a_fit_to_forces_alone_has_its_crystals_examined():
    frames = copper(10)
    for atoms in frames:
        del atoms.calc.results["energy"], atoms.calc.results["stress"]
    report = report_of(frames, "--twojmax 4 --zbl 1.5 2")
    assert "6 periodic cells" in report and re.search(r"Cu fcc lies \S+ eV/atom below", report)


def test_structures_too_large_to_scale_are_not_claimed():
    frames = [atoms.repeat(4) for atoms in emt_frames(2)]
    for atoms in frames:
        atoms.info["energy"] = 0.0
    assert "No larger structure was examined" in report_of(frames, "--twojmax 1 --chem")


@pytest.mark.parametrize(
    "flags", ["--auto --nmax 4 2", "--twojmax 2 --chem --model mlp --hidden 3"]
)
def test_training_leaves_a_learning_curve_and_a_validation_error(flags):
    report = report_of(emt_frames(20), f"{flags} --epochs 3")
    with open("out/learning_curve.csv") as file:
        rows = list(csv.DictReader(file))
    best = min(rows, key=lambda row: float(row["validation"]))
    assert len(rows) == 3 and f"epoch {best['epoch']} of 3" in report
    assert f"forces {float(best['validation_forces']):.3g} eV/Å" in report
    # The automatic fit's last stage trains on all the data.
    assert ("| total | 20 " if "--auto" in flags else "| total | 18 ") in report
    assert bool(re.search(r"(?s)validation data.*?\| total \| 2 ", report)) != ("--auto" in flags)
    assert Path("out/learning_curve.png").read_bytes().startswith(b"\x89PNG")


def test_the_linear_method_reports_its_cross_validation():
    report = report_of(copper(), f"{AUTO} --md-seconds 2")
    assert "These Langevin runs used the finished potential" in report
    forces = float(re.search(r"5-fold cross-validation.*?forces (\S+)", report)[1])
    unseen = ts.fitting.errors(ts.load("out"), emt_frames(24, ["Cu"], seed=1)).rmse("forces")
    assert unseen / 3 < forces < 3 * unseen


@pytest.mark.parametrize(
    "failing", ["matplotlib.figure.Figure.savefig", "torchsnap._cli.fit_report.predict"]
)
def test_a_failure_of_the_report_keeps_the_potential(failing, monkeypatch, capsys):
    def fail(*arguments, **keywords):
        raise RuntimeError("planted")

    monkeypatch.setattr(failing, fail)
    report = report_of(emt_frames(8), "--twojmax 2 --model mlp --hidden 3 --epochs 1", code=1)
    assert "could not be made: planted" in warnings_in(report) and ts.load("out").has_grade()
    assert "the potential is written" in capsys.readouterr().err
    assert command("fit", "data.extxyz", "-o", "out") == 1
    assert "already holds a fit" in capsys.readouterr().err
