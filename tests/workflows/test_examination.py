"""The examination of a fit's data, its splits, and the weights that files carry."""

import dataclasses
import warnings

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator

import torchsnap as ts
from tests.support.helpers import (
    assert_near,
    command,
    emt_frames,
    energy_of,
    labelled,
    random_potential,
    rotation,
    transformed,
)
from torchsnap import fitting
from torchsnap.fitting import Sample, Weights
from torchsnap.fitting._data.examination import examine
from torchsnap.fitting._data.geometry import is_isolated
from torchsnap.fitting._data.splitting import ALWAYS_TRAINED, assign_folds, hold_out

FRAMES = emt_frames(12)
SNAP = ts.SNAPDescriptor(["Cu", "Au"], 4.4, 2, weights=[1.0, 1.5])
QUICK = {"nmax": [4, 2], "cutoff": 4.5}


def network(data, **keywords):
    potential = random_potential(SNAP, "MLP", hidden=[3])
    fitting.fit_network(potential, data, epochs=2, **keywords)
    return potential


FITS = {
    "linear": lambda data: fitting.fit_linear(SNAP, data, ridge=1e-8).potential,
    "streamed": lambda data: fitting.fit_linear(SNAP, iter(data), ridge=1e-8).potential,
    "network": network,
    "auto": lambda data: fitting.fit_auto(data, epochs=2, **QUICK).potential,
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def skewed(atoms):
    other = atoms.copy()
    other.set_cell(np.array([[1, 1, 1], [1, 2, 1], [1, 1, 2]]) @ atoms.cell.array)
    return other


@pytest.mark.parametrize(
    ("atoms", "expected"),
    [
        (Atoms("Cu"), True),
        (Atoms("Cu", cell=[2, 2, 2]), True),
        (Atoms("Cu", cell=[15, 15, 15], pbc=True), True),
        (skewed(Atoms("Cu", cell=[8, 8, 8], pbc=True)), True),
        (Atoms("Cu", cell=[15, 15, 2.5], pbc=[False, False, True]), False),
        (Atoms("Cu", cell=[15, 15, 2.5], pbc=[True, True, False]), True),
        (skewed(bulk("Cu")), False),
        (Atoms("Cu2", [(0, 0, 0), (0, 0, 2.2)]), False),
    ],
)
def test_what_an_isolated_atom_is(atoms, expected):
    assert is_isolated(atoms) == expected


def test_copies_are_found_however_they_were_stored():
    atoms = FRAMES[1]
    rounded, moved = atoms.copy(), transformed(atoms, rotation(1))[::-1]
    rounded.positions, rounded.cell = atoms.positions.round(5), atoms.cell.array.round(5)
    moved.translate([1.0, 2.0, 3.0])
    moved.wrap()
    nudged, strained = atoms.copy(), transformed(atoms, np.diag([1.002, 0.998, 1]))
    nudged.positions[0, 0] += 0.01
    far_dimers = [Atoms("Cu2", [(0, 0, 0), (0, 0, r)], cell=[20] * 3, pbc=True) for r in (5, 6)]
    data = [Sample(a, 0.0) for a in (atoms, rounded, moved, nudged, strained, *far_dimers)]
    with pytest.warns(
        UserWarning, match="2 structures with a duplicate.*structure 1 .*structure 0"
    ):
        assert [entry.family for entry in examine(data).entries] == [0, 0, 0, 1, 2, 3, 4]


@pytest.mark.filterwarnings("ignore:training data")
@pytest.mark.parametrize("seed", range(8))
def test_a_split_keeps_copies_together_and_trains_on_all_that_is_rare(seed):
    doped = FRAMES[0].copy()
    doped.symbols[0] = "Ni"
    lone = [labelled(Atoms("Cu", cell=[15] * 3, pbc=True)), labelled(Atoms("Au"))]
    data = examine([*lone, labelled(doped), *FRAMES, *FRAMES])
    training, held = hold_out(data, 0.5, seed)
    assert len(held) == 12 and {0, 1, 2} <= {entry.position for entry in training.entries}
    assert not {entry.family for entry in training.entries} & {
        entry.family for entry in held.entries
    }
    folds = [fold for _, fold in assign_folds(data.entries, 2 + seed)]
    assert folds[:3] == [ALWAYS_TRAINED] * 3 and folds[3:15] == folds[15:]
    assert set(folds[3:]) == set(range(2 + seed))


def test_copies_do_not_change_the_ridge_that_is_chosen():
    generator, ace = np.random.default_rng(0), ts.ACEDescriptor(["Cu", "Au"], 4.5, [6, 3], [0, 2])
    noisy = [
        Sample(a, None, a.get_forces() + generator.normal(0, 0.3, (len(a), 3))) for a in FRAMES
    ]
    once = fitting.fit_linear(ace, noisy, ridge="cv")
    for twice in (noisy + noisy, iter(noisy + noisy)):
        with pytest.warns(UserWarning, match="12 structures with a duplicate"):
            fit = fitting.fit_linear(ace, twice, ridge="cv")
        assert fit.ridge == once.ridge
        assert fit.validation_loss == pytest.approx(once.validation_loss)


@pytest.mark.parametrize("fit", FITS)
def test_structures_that_teach_nothing_change_nothing(fit):
    strange = transformed(FRAMES[1], 0.85 * np.eye(3))
    weightless = Sample(strange, 1e6, weights=Weights(0, 1, 1))
    torch.manual_seed(0)
    expected = FITS[fit](FRAMES)
    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="2 structures left out.*structure 0 "):
        found = FITS[fit]([strange, *FRAMES, weightless])
    structures = ts.from_ase(strange)
    assert_near(found(*structures)["forces"], expected(*structures)["forces"], 1e-9)
    assert_near(found.grade(*structures), expected.grade(*structures), 1e-6)


@pytest.mark.parametrize("fit", FITS)
def test_coincident_atoms_are_refused_by_file_and_frame(fit):
    frames = [atoms.copy() for atoms in FRAMES[:5]]
    frames[3].positions[2] = frames[3].positions[0] + frames[3].cell[1]
    for atoms in frames:
        atoms.info["energy"] = 1.0
    ase.io.write("data.extxyz", frames)
    with pytest.raises(ValueError, match=r"data.extxyz, line \d+ \(frame 3\): atoms 0, 2 "):
        FITS[fit](fitting.read_dataset("data.extxyz"))


def write_with_labels(path, samples):
    frames = [sample.atoms.copy() for sample in samples]
    for atoms, sample in zip(frames, samples, strict=True):
        atoms.calc = SinglePointCalculator(atoms, energy=sample.energy, forces=sample.forces)
    ase.io.write(path, frames)


def test_isolated_atoms_always_train_and_spare_ones_are_left_out(capsys):
    lone = [labelled(Atoms(symbol, cell=[15] * 3, pbc=True)) for symbol in ("Cu", "Au", "Ag")]
    write_with_labels("data.xyz", [*lone, *map(labelled, FRAMES)])
    assert command(*"fit data.xyz -o out --auto --nmax 4 2 --epochs 1 --test 0.8".split()) == 0
    assert "(frame 2) (Ag)" in capsys.readouterr().err
    potential = ts.load("out")
    assert potential.elements == ["Au", "Cu"]
    for sample in lone[:2]:
        assert energy_of(potential, sample.atoms) == pytest.approx(sample.energy, abs=1e-7)
        assert potential.grade(*ts.from_ase(sample.atoms)) < 1.011


@pytest.mark.parametrize("flags", ["--auto --epochs 1", "--twojmax 2", "--twojmax 2 --model mlp"])
def test_test_data_that_could_not_be_evaluated_is_refused_before_training(flags, tmp_path, capsys):
    ase.io.write("data.xyz", FRAMES)
    ase.io.write("test.xyz", emt_frames(2, ["Cu", "Ni"]))
    assert command("fit", "data.xyz", "--test", "test.xyz", "-o", "out", *flags.split()) == 1
    output = capsys.readouterr().err
    assert "test.xyz, line 1 (frame 0): the data has ['Ni']" in output
    assert "rows" not in output and "epochs" not in output and not (tmp_path / "out").exists()


def test_a_state_that_could_not_be_written_is_refused_before_training():
    with pytest.raises(FileNotFoundError, match="folder is missing"):
        network(FRAMES, checkpoint="nowhere/state.npz")


def with_info(**info):
    frames = emt_frames(12)
    frames[0].info |= info
    ase.io.write("data.extxyz", frames)
    return fitting.read_dataset("data.extxyz")


def coefficients(data, **keywords):
    with warnings.catch_warnings(action="ignore"):
        return fitting.fit_linear(SNAP, data, **keywords).potential.model.weight


@pytest.mark.parametrize(
    ("info", "copies"),
    [
        ({"config_weight": 3.0}, 3),
        ({"weight": 2}, 4),
        ({"Weight": 0}, 0),
        ({"config_weight": 0}, 0),
    ],
)
def test_a_files_weight_counts_like_copies(info, copies):
    plain = with_info().samples
    expected = coefficients([plain[0]] * copies + plain[1:])
    assert_near(coefficients(data := with_info(**info)), expected, 1e-9)
    assert f"weights: '{next(iter(info))}' in 1 structures" in str(data)


def test_weights_of_single_labels_multiply_those_of_the_fit():
    plain, weights = with_info().samples, Weights(10, 2, 7)
    plain[0] = dataclasses.replace(plain[0], weights=Weights(10 * 6, 2 * 1, 0))
    data = with_info(
        config_weight=4,
        config_energy_weight=9,
        config_forces_weight=0.25,
        config_stress_weight=0,
        config_virials_weight=1,
    )
    assert data[0].stress is None
    assert_near(coefficients(data, weights=weights), coefficients(plain, weights=weights), 1e-9)


@pytest.mark.parametrize("weight", [-1, "heavy", float("nan")])
def test_a_bad_weight_names_its_place(weight):
    with pytest.raises(ValueError, match=r"data.extxyz, line 1 .*'config_weight'"):
        with_info(config_weight=weight)
