"""Potential files as users save them, and damaged ones."""

import re
import shutil

import numpy as np
import pytest
import torch

import torchsnap as ts
from tests.support.helpers import (
    DATA,
    as_users_save,
    assert_near,
    assert_same_outputs,
    crystal,
    random_potential,
    small_descriptor,
)
from tests.support.lammps_reference import POTENTIALS

# The file to change, and the one to load.
FILES = {
    "WBe_Wood_PRB2019.snapcoeff": "WBe_Wood_PRB2019.snap",
    "WBe_Wood_PRB2019.snapparam": "WBe_Wood_PRB2019.snap",
    "WBe_Wood_PRB2019.snap": "WBe_Wood_PRB2019.snap",
    "Ta06A.nn.mliap.model": "Ta06A.nn.mliap",
    "Ta06A.mliap.descriptor": "Ta06A.nn.mliap",
    "two_cg_half.yace": "two_cg_half.yace",
    "two_block_yaml.yace": "two_block_yaml.yace",
    "one_text_format.ace": "one_text_format.ace",
}


@pytest.fixture
def folder(tmp_path):
    for name in {*FILES, *FILES.values()}:
        shutil.copyfile(
            DATA / "ace" / name if name.endswith("ace") else POTENTIALS / name, tmp_path / name
        )
    return tmp_path


def outputs_of(path):
    potential = ts.load(path)
    return potential(*ts.from_ase(crystal(potential.elements)))


@pytest.mark.parametrize("name", FILES)
def test_a_file_as_users_save_it_reads_the_same(name, folder):
    expected, text = outputs_of(folder / FILES[name]), (folder / name).read_text()
    variants = dict(as_users_save(text))
    if name.endswith(".snap"):
        del variants["blank lines"]  # they would end a continued line
    if not name.endswith(".yace"):
        variants["upper case"] = re.sub(
            r"(?m)^[a-z_]+\b", lambda match: match[0].upper(), text
        ).encode()
    for variant, content in variants.items():
        (folder / name).write_bytes(content)
        assert torch.equal(outputs_of(folder / FILES[name])["forces"], expected["forces"]), variant


@pytest.mark.parametrize(
    ("name", "pattern", "replacement", "cause"),
    [
        ("WBe_Wood_PRB2019.snapcoeff", r"(?s)(.{3000}\n).*", r"\1", "lines short"),
        ("WBe_Wood_PRB2019.snapcoeff", r"\Z", "\n0.5\n", "more than the 56 coefficients"),
        ("WBe_Wood_PRB2019.snapcoeff", r"(?m)^2 56", "2 55", "name, radius and weight"),
        ("WBe_Wood_PRB2019.snapcoeff", r"(?m)^\s*-0\.\d+", "nan", "finite number"),
        ("WBe_Wood_PRB2019.snapcoeff", r"(?m)^Be ", "Q1 ", "elements="),
        ("WBe_Wood_PRB2019.snapparam", r"twojmax 8", "twojmax 99", "twojmax must be from 0"),
        ("WBe_Wood_PRB2019.snapparam", r"twojmax 8", "", "required keyword twojmax"),
        ("WBe_Wood_PRB2019.snapparam", r"rcutfac (\d)\.", r"rcutfac \1,", "finite number"),
        ("WBe_Wood_PRB2019.snapparam", r"\Z", "\ndiagonalstyle 2", "diagonalstyle 3"),
        ("WBe_Wood_PRB2019.snapparam", r"\Z", "\nbzero 1", "unknown keyword 'bzero'"),
        ("WBe_Wood_PRB2019.snap", r"\Z", "\nshell touch x", "'shell touch x' is not supported"),
        ("WBe_Wood_PRB2019.snap", r"pair_coeff 2 2", "pair_coeff 2 3", "out of range"),
        ("WBe_Wood_PRB2019.snap", r"variable zblz2", "variable other", "'zblz2' is not set"),
        ("Ta06A.nn.mliap.model", r"linear", "softplus", "activation 'softplus'"),
        ("Ta06A.nn.mliap.model", r"\S+\s*\Z", "", "the file ends here"),
        ("Ta06A.mliap.descriptor", r"radelems.*", "radelems 0.5 0.5", "each of 1 elements"),
        ("two_cg_half.yace", r"ns: \[1, ", "ns: [99, ", "ns .* is out of range"),
        ("two_cg_half.yace", r"mus: \[1\]", "mus: [2]", "mus .* is out of range"),
        (
            "two_cg_half.yace",
            r"ms_combs: \[0, 0\]",
            "ms_combs: [9, 0]",
            "m of ms_combs is out of range",
        ),
        ("two_cg_half.yace", r"ctildes: \[[^,]*", "ctildes: [.nan", "finite number"),
        ("two_cg_half.yace", r"ctildes: \[[^,]*", "ctildes: [1e999", "not finite"),
        ("two_cg_half.yace", r"ChebPow", "Gauss", "unknown radial basis 'Gauss'"),
        ("two_cg_half.yace", r"npoti: \w+", "npoti: Other", "unknown embedding"),
        ("two_cg_half.yace", r"(?s)(.{9000}).*", r"\1", "truncated"),
        (
            "two_cg_half.yace",
            r"\A",
            "a0: &a0 [1, 1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)),
            "aliases",
        ),
        ("one_text_format.ace", r"(?s)(.{5000}).*", r"\1", "ends here|expected"),
        ("one_text_format.ace", r"nelements=1", "nelements=2", "nelements"),
    ],
    ids=lambda value: value[:28],
)
def test_a_damaged_file_gets_an_error_with_file_and_line(name, pattern, replacement, cause, folder):
    text, count = re.subn(pattern, replacement, (folder / name).read_text(), count=1)
    assert count == 1
    (folder / name).write_text(text)
    with pytest.raises(ValueError, match=rf"{name}, line \d+: .*({cause})"):
        ts.load(folder / FILES[name])


def test_names_that_are_no_symbols_can_be_given_some(folder):
    path = folder / "WBe_Wood_PRB2019.snapcoeff"
    expected = outputs_of(path)
    path.write_text(re.sub(r"(?m)^Be ", "light ", path.read_text()))
    assert_same_outputs(ts.load(path, elements=["W", "Be"])(*ts.from_ase(crystal())), expected, 0)
    assert ts.SNAPDescriptor.from_file(
        path.with_suffix(".snapparam"), elements=["W", "Li"]
    ).elements == ["W", "Li"]


@pytest.mark.parametrize("kind", ["snap", "ace"])
@pytest.mark.parametrize("model", ["Linear", "Quadratic", "MLP"])
def test_a_checkpoint_holds_the_whole_potential(kind, model, tmp_path):
    options = {"snap": {"chem": [1, 0], "trainable": "radii"}, "ace": {"parity": "both"}}[kind]
    potential = random_potential(small_descriptor(kind, **options), model, (2.0, 4.8))
    ts.save(potential, tmp_path / "p.npz")
    assert_same_outputs(outputs_of(tmp_path / "p.npz"), potential(*ts.from_ase(crystal())), 0)


def test_a_checkpoint_with_pickled_code_or_cut_short_is_refused(tmp_path):
    path = tmp_path / "p.npz"
    ts.save(random_potential(small_descriptor("snap")), path)
    whole = path.read_bytes()
    np.savez(path, **dict(np.load(path)), extra=np.array([print], dtype=object))
    for content in (path.read_bytes(), whole[:-40]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="p.npz: this is no torchsnap checkpoint"):
            ts.load(path)


def test_a_refused_write_leaves_nothing(tmp_path):
    snap = small_descriptor("snap")
    broken = random_potential(snap)
    broken.model.weight.data[0, 0] = torch.nan
    for potential, name, cause in (
        (random_potential(snap, "MLP"), "x.snap", "no .snapcoeff form"),
        (random_potential(small_descriptor("snap", nnn=5)), "x.snap", "no form for nnn"),
        (random_potential(snap), "a b$(c).snap", "would not read"),
        (ts.Potential(snap, torch.nn.Linear(8, 1)), "x.npz", "holds no code"),
        (broken, "x.npz", "NaN"),
    ):
        with pytest.raises(ValueError, match=cause):
            ts.save(potential, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_unequal_cutoffs_of_a_pair_get_a_longer_neighbour_list(tmp_path):
    potential = random_potential(small_descriptor("ace"))
    include = ts.save(potential, tmp_path / "a.pace")[-1]
    assert include.read_text().splitlines()[-3:] == [
        "pair_style hybrid/overlay zero 4.4 pace",
        "pair_coeff * * zero",
        "pair_coeff * * pace a.yace W Be",
    ]
    structures = ts.from_ase(crystal())
    assert_near(ts.load(include)(*structures)["forces"], potential(*structures)["forces"], 1e-12)
    with pytest.raises(ValueError, match=r"lose neighbours. Save it as b\.pace"):
        ts.save(potential, tmp_path / "b.yace")
    assert not (tmp_path / "b.yace").exists()
