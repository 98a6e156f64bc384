"""One input for each kind of fault that `make fuzz` has found."""

import gzip

import pytest

import torchsnap as ts
from tests.fuzzing.targets import TARGETS, write_seeds
from tests.support.helpers import command


@pytest.fixture
def folder(tmp_path):
    write_seeds(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("x.snap", "zbl 2.0 3.0", "zbl 2.0 1e308", r"x.snap, line \d: inner, outer .* too large"),
        ("x.in", "zbl 4 5", "zbl 1e-200 2e-200", r"x.in, line \d+: inner, outer .* too small"),
        (
            "snap.header",
            '"rcutfac": 4.6',
            '"rcutfac": ' + "9" * 400,
            "npz: .*rcutfac: a value is too large",
        ),
        ("snap.header", '"version": 3', '"version": 1e999', "npz: this is no torchsnap"),
        ("ace.header", '"rcut": 4.0', '"rcut": ' + "9" * 400, "npz: .*inconsistent"),
        ("x.json", '["W"]', "[119]", "x.json: the types go from 119"),
        ("x.json", '["W"]', "[-1]", "x.json: '-1' is not a chemical symbol"),
    ],
    ids=lambda value: value[:20],
)
def test_a_number_out_of_range_is_refused_by_file(name, old, new, cause, folder):
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    with pytest.raises(ValueError, match=cause):
        TARGETS[name](folder / name)


def test_an_xyz_column_of_unknown_atomic_numbers(tmp_path, capsys):
    path = tmp_path / "z.xyz"
    path.write_text("1\nProperties=Z:I:1:pos:R:3\n500 0 0 0\n")
    flags = "--twojmax 2 --rcutfac 4 --chem".split()
    assert command("featurize", path, "-o", tmp_path / "z.npz", *flags) == 1
    assert "z.xyz, line 1 (frame 0): 500 is not an atomic number" in capsys.readouterr().err


@pytest.mark.parametrize("sigma", [1e-200, 1e200])
def test_a_gaussian_too_narrow_or_too_wide(sigma):
    with pytest.raises(ValueError, match="sigma"):
        ts.GaussianDensity(["W"], 4.0, sigma)


@pytest.mark.parametrize("name", ["ML_AB", "frames", "frames.gz"])
def test_a_count_of_atoms_far_past_the_end_of_a_file_that_ase_reads(name, tmp_path):
    with (gzip.open if name.endswith(".gz") else open)(tmp_path / name, "wb") as file:
        file.write(b" 999999999999999999")
    with pytest.raises(ValueError, match=f"{name}.* ends long before the data"):
        ts.fitting.read_dataset(tmp_path / name)


def test_text_with_a_stray_control_byte_keeps_its_own_reader(tmp_path):
    text = "1\nProperties=species:S:1:pos:R:3{} energy=-2.5 note=a\x01b\nCu 0.5 0 0\n"
    (path := tmp_path / "x.extxyz").write_text(text.format(""))
    (sample,) = ts.fitting.read_dataset(path)
    assert sample.energy == -2.5 and sample.atoms.positions[0, 0] == 0.5
    path.write_text(text.format(":wide:R:100000"))  # ASE's reader would name every column
    with pytest.raises(ValueError, match="x.extxyz, line .*Properties must be like"):
        ts.fitting.read_dataset(path)


def test_binary_data_under_the_name_of_a_text_format(tmp_path):
    (path := tmp_path / "x.xyz").write_bytes(bytes(range(256)))
    with pytest.raises(ValueError, match="binary file"):
        ts.fitting.read_dataset(path)
