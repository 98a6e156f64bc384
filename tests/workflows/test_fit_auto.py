"""The automatic fit, and the report on holes."""

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk

import torchsnap as ts
from tests.support.helpers import (
    assert_near,
    assert_same_outputs,
    command,
    emt_frames,
    labelled,
    random_potential,
)
from tests.support.processes import kill_when, torchrun
from torchsnap import fitting
from torchsnap.fitting._assess.curves import dimer_curves, volume_curves
from torchsnap.fitting._assess.survey import Survey
from torchsnap.fitting._auto import budget, linear
from torchsnap.fitting._priors import holes

FRAMES, TEST = emt_frames(30), emt_frames(6, seed=1)
STRUCTURES = ts.from_ase(TEST)
QUICK = "fit data.xyz --auto --size small --md-seconds 0 --epochs".split()


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("data.xyz", FRAMES)


def energy_per_atom(potential, atoms):
    return potential(*ts.from_ase(atoms))["energy"].item() / len(atoms)


@pytest.mark.parametrize("settings", [{}, {"method": "learned", "epochs": 100}], ids=str)
def test_it_learns_and_leaves_no_hole(settings):
    potential = ts.fitting.fit_auto(emt_frames(30, ["Cu"]), "small", **settings).potential
    test = emt_frames(6, ["Cu"], seed=1)
    assert (
        ts.fitting.errors(potential, test).rmse("forces")
        < 0.05 * np.concatenate([a.get_forces() for a in test]).std()
    )
    crystals = [
        energy_per_atom(potential, bulk("Cu", a=3.6 * scale)) for scale in np.geomspace(0.5, 2, 41)
    ]
    assert abs(np.argmin(crystals) - 20) <= 1
    dimers = [
        energy_per_atom(potential, Atoms("Cu2", [(0, 0, 0), (0, 0, r)]))
        for r in np.linspace(0.5, 1.9, 50)
    ]
    assert (np.diff(dimers) < 0).all()


def test_free_atoms_are_given_or_found():
    lone = ts.fitting.Sample(Atoms("Cu"), 3.51)
    potential = ts.fitting.fit_auto(
        [*FRAMES, lone], "small", free_atoms={"Au": 3.8}, epochs=2
    ).potential
    assert_near(
        [energy_per_atom(potential, Atoms(symbol)) for symbol in ("Cu", "Au")], [3.51, 3.8], 1e-12
    )


def test_its_flags_repeat_it_and_others_override(capsys, tmp_path):
    assert command(*QUICK, 2, "-o", "first", "--test", 0.2, "--energy-weight", 50) == 0
    flags = next(
        line for line in capsys.readouterr().out.splitlines() if line.startswith("choices:")
    ).split()[1:]
    assert "--energy-weight 50 " in " ".join(flags)
    assert command("fit", "data.xyz", *flags, "-o", "second", "--test", 0.2) == 0
    assert_same_outputs(ts.load("second")(*STRUCTURES), ts.load("first")(*STRUCTURES), 0)
    report = (tmp_path / "first/errors.md").read_text()
    assert (
        "| total | 24 " in report
        and "| total | 6 " in report
        and (tmp_path / "first/curves.png").exists()
    )


def test_one_element_gets_a_linear_model_that_runs_in_pace(capsys):
    ase.io.write("data.xyz", emt_frames(10, ["Cu"]))
    assert command(*QUICK[:-1], "--free-atoms", "Cu=3.51", "-o", "out") == 0
    assert_near(energy_per_atom(ts.load("out"), Atoms("Cu")), 3.51, 1e-12)
    flags = capsys.readouterr().out.partition("choices:")[2].splitlines()[0].split()
    assert command("fit", "data.xyz", *flags, "--free-atoms", "Cu=3.51", "-o", "again") == 0
    assert ts.load("again").model.weight.equal(ts.load("out").model.weight)
    structures = ts.from_ase([bulk("Cu", a=a).repeat(2) for a in (2.4, 3.6)])
    assert_near(
        ts.load("out/potential.pace")(*structures)["energy"],
        ts.load("out")(*structures)["energy"],
        1e-9,
    )


def test_the_command_and_the_function_make_the_same_choices(capsys):
    ase.io.write("data.xyz", emt_frames(6, ["Cu"]))
    assert command(*QUICK[:-1], "--nmax", 5, 2, "-o", "out") == 0
    auto = fitting.fit_auto(fitting.read_dataset("data.xyz"), "small", nmax=[5, 2], md_seconds=0)
    assert f"choices: --auto {auto.flags}\n" in capsys.readouterr().out


@pytest.mark.slow
def test_the_cutoff_follows_the_range_of_the_labels():
    """A teacher that sees further than the first guess. Few labels get a lower degree, unless it is given."""
    teacher = ts.Calculator(random_potential(ts.ACEDescriptor(["Cu"], 5.7, [3], 0)))
    data = [labelled(atoms, teacher) for atoms in emt_frames(15, ["Cu"])]
    chosen, given = (
        fitting.fit_auto(data, "small", nmax=[6], max_degree=degree, md_seconds=0).potential
        for degree in (None, 9)
    )
    assert chosen.cutoff == given.cutoff > 5
    assert [p.provenance["choices"]["form"]["max_degree"] for p in (chosen, given)] == [7, 9]


def test_the_method_is_chosen_by_name(capsys):
    ase.io.write("data.xyz", emt_frames(6, ["Cu"]))
    flags = "fit data.xyz --auto --nmax 4 2 --cutoff 4.5 --epochs 1 -o".split()
    for method in ([], ["--method", "linear"]):
        assert command(*flags, "linear", *method) == 1
        assert "epochs has no effect with the method 'linear'" in capsys.readouterr().err
    assert command(*flags, "learned", "--method", "learned", "--optimizer", "soap") == 0
    assert type(ts.load("learned").model) is ts.models.MLP


@pytest.mark.parametrize(
    "flag", ["--embed", "--trainable", "--within-channels", "--float32", "--optimizer adam"]
)
def test_a_flag_without_effect_is_refused(flag, capsys):
    assert command(*QUICK, 1, "--nmax", 3, *flag.split(), "-o", "out") == 1
    assert f"{flag.split()[0]} has no effect with --auto" in capsys.readouterr().err


@pytest.mark.slow
def test_it_resumes_after_a_kill(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # as here, so that the rounding is the same
    kill_when(
        (tmp_path / "broken/training.npz").exists, "-m", "torchsnap", *QUICK, 12, "-o", "broken"
    )
    assert not (tmp_path / "broken/potential.npz").exists()
    assert command(*QUICK, 12, "-o", "broken") == command(*QUICK, 12, "-o", "whole") == 0
    assert_same_outputs(ts.load("broken")(*STRUCTURES), ts.load("whole")(*STRUCTURES), 1e-9)


@pytest.mark.slow
def test_two_processes_learn_as_well_as_one():
    """Training is chaotic in float32, so they agree in their errors and not in their weights."""
    assert command(*QUICK, 25, "-o", "one") == 0
    torchrun(2, "-m", "torchsnap", *QUICK, 25, "-o", "two")
    one, two = (ts.fitting.errors(ts.load(name), TEST).rmse("forces") for name in ("one", "two"))
    assert two < 1.5 * one < 0.3 * np.concatenate([atoms.get_forces() for atoms in TEST]).std()


@pytest.mark.parametrize(
    "flags", ["--auto --size small --epochs 10 --md-seconds 0", "--twojmax 4 --chem --ridge 1e-6"]
)
def test_start_from_goes_on_with_new_data(flags):
    ase.io.write("old.xyz", FRAMES[:4])
    assert command("fit", "old.xyz", *flags.split(), "-o", "old") == 0
    again = "fit data.xyz --start-from old --md-seconds 0 -o new".split()
    assert command(*again, *(["--epochs", 20] if "--epochs" in flags else [])) == 0
    old, new = (ts.fitting.errors(ts.load(name), TEST).rmse("forces") for name in ("old", "new"))
    assert new < 0.7 * old


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--auto --twojmax 4", "no effect with --auto"),
        ("--size large", "without --auto"),
        ("--auto --free-atoms Ag=1", "names ['Ag']"),
        ("--test 1.5", "fraction"),
        ("--auto --method linear --layers 2", "is for one layer"),
        ("--auto --cutoff 5 --pair-cutoff 4", "beyond the cutoff"),
    ],
)
def test_mistakes(flags, cause, capsys):
    assert (
        command("fit", "data.xyz", *flags.split(), "-o", "out") == 1
        and cause in capsys.readouterr().err
    )


def test_no_fit_takes_a_snap_that_cannot_tell_its_elements_apart(capsys):
    assert command("fit", "data.xyz", "--twojmax", 2, "-o", "out") == 0
    assert "--elements Au Cu --weights 1.0 0.5" in capsys.readouterr().out
    dimers = ts.from_ase([Atoms(f"Cu{x}", [(0, 0, 0), (0, 0, 2.5)]) for x in ("Cu", "Au")])
    beside_copper, _, beside_gold, _ = ts.load("out").descriptor(*dimers)
    assert not torch.allclose(beside_copper, beside_gold)
    assert command("fit", "data.xyz", "--twojmax", 2, "--weights", 1, "-o", "blind") == 1
    assert "cannot tell whether a neighbour is Au or Cu" in capsys.readouterr().err
    blind = ts.SNAPDescriptor(["Cu", "Au"], 4.7, 2)
    with pytest.raises(ValueError, match=r"cannot tell.*weights="):
        fitting.fit_linear(blind, FRAMES)
    with pytest.raises(ValueError, match="cannot tell"):
        fitting.fit_network(random_potential(blind, "MLP"), FRAMES, epochs=1)


def test_the_report_finds_a_planted_hole():
    """One pair function, which attracts ever more strongly. The core then covers its dimer's hole."""
    ace = ts.ACEDescriptor(["Cu"], 4.0, [1], 0)
    potential = random_potential(ace)
    with torch.no_grad():
        potential.model.weight.fill_(-3)
    frames = emt_frames(4, ["Cu"])
    for atoms in frames:
        atoms.calc = ts.Calculator(potential)
        atoms.get_forces()
    survey = Survey(ts.fitting.StructureDataset(frames).samples, ["Cu"])
    assert "falls by" in dimer_curves(potential, survey)[0].hole
    assert all("below the data" in curve.hole for curve in volume_curves(potential, survey)[0])
    potential.core = ts.models.CoreRepulsion(ace, 2.2)
    assert dimer_curves(potential, survey)[0].hole is None


def test_cross_validation_prefers_the_strongest_ridge_that_is_as_good():
    snap, frames = ts.SNAPDescriptor(["Cu"], 4.5, 6), emt_frames(20, ["Cu"])
    losses = {
        ridge: ts.fitting.fit_linear(snap, frames, ridge=[ridge]).validation_loss
        for ridge in (1e-20, 1e-17, 1e-14, 1e-2)
    }
    assert losses[1e-14] < 1.01 * min(losses.values()) and losses[1e-2] > 2 * losses[1e-14]
    assert ts.fitting.fit_linear(snap, frames, ridge=list(losses)).ridge == 1e-14


def test_an_exact_fit_that_was_stopped_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    frames, reduce, calls = emt_frames(10, ["Cu"]), linear._Correction.reduce, []

    def fit(**keywords):
        return fitting.fit_auto(frames, nmax=[5, 2], md_seconds=0, **keywords)

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return reduce(*arguments)

    expected = fit()
    monkeypatch.setattr(linear._Correction, "reduce", counted)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path / "state.npz")
    resumed = fit(checkpoint=tmp_path / "state.npz")
    assert resumed.flags == expected.flags
    assert torch.equal(resumed.potential.model.weight, expected.potential.model.weight)
    with pytest.raises(ValueError, match="other data or settings"):
        fit(checkpoint=tmp_path / "state.npz", ridge=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("reach", "shortest", "longest"), [(3.3, 3.3, 3.9), (6.3, 5.5, 8)])
def test_trials_find_how_far_the_labels_reach(reach, shortest, longest, tmp_path):
    teacher = ts.Calculator(random_potential(ts.ACEDescriptor(["Cu", "Au"], reach, [8], 0)))
    frames = [atoms.copy() for atoms in FRAMES]
    for atoms in frames:
        found = labelled(atoms, teacher)
        atoms.info["energy"], atoms.arrays["forces"] = found.energy, found.forces
    ase.io.write("data.xyz", frames)
    given = "--nmax 10 --substitution 0 --learning-rate 0.002 --ridge 10 --pair-cutoff 0"
    assert command(*QUICK, 70, *given.split(), "-o", "out") == 0
    potential, report = ts.load("out"), (tmp_path / "out/errors.md").read_text()
    assert shortest < potential.cutoff <= longest
    for trial in potential.provenance["trials"]:
        assert f"| {trial['change']} | {trial['loss']:.3g} |" in report
    assert "No MD was run" in report


def test_a_small_linear_fit_wins_where_it_is_better(monkeypatch):
    """Its basis holds the teacher, and the network has too little time."""
    monkeypatch.setitem(budget.SIZES, "small", budget.SIZES["small"]._replace(epochs=5))
    teacher = ts.Calculator(random_potential(ts.ACEDescriptor(["Au", "Cu"], 4.5, [3], 0)))
    data = [labelled(atoms, teacher) for atoms in FRAMES]
    fit = fitting.fit_auto(data, "small", cutoff=4.5, md_seconds=0)
    assert fit.flags.startswith("--method linear")
    assert fit.potential.provenance["trials"][-1]["is_kept"]


def test_trial_md_finds_a_planted_hole_and_says_so(monkeypatch):
    """Without a core and probes, nothing stops a pair potential that has seen no short distance."""
    monkeypatch.setattr(holes.HoleCloser, "close", lambda *_: 0.0)
    ace = ts.ACEDescriptor(["Cu"], 4.5, [1], 0)
    teacher = random_potential(ace)
    teacher.model.weight.data.fill_(-3)
    data = [labelled(atoms, ts.Calculator(teacher)) for atoms in emt_frames(8, ["Cu"])]
    with pytest.warns(UserWarning, match="still collapses in"):
        fit = fitting.fit_auto(data, nmax=[1], cutoff=4.5, core=0, md_seconds=1)
    assert all(run["failure"] for run in fit.potential.provenance["md"][-1])
