"""Structures and include files as people have them: under any name, joined, and in folders."""

import gzip
import pickle

import ase.io
import numpy as np
import pytest

import torchsnap as ts
from tests.support import sample_files as files
from tests.support.helpers import (
    as_users_save,
    assert_near,
    command,
    crystal,
    random_potential,
    small_descriptor,
)
from torchsnap.fitting import read_dataset

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POSITIONS = [[0, 0, 0], [1.5, 1.5, 1.4]]
BOX = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 4\n0 4\n0 4\n"


@pytest.fixture
def read(tmp_path):
    def read(text, name="any.name", **keywords):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_dataset(tmp_path / name, **keywords).samples

    return read


def assert_is_the_sample(sample):
    assert list(sample.atoms.symbols) == ["Be", "W"] and sample.atoms.pbc.all()
    assert_near(sample.atoms.positions, POSITIONS, 1e-15)
    assert sample.energy == -1.5
    assert_near(sample.forces, files.FORCES, 1e-15)
    assert_near(sample.stress, files.STRESS, 1e-7)


def test_mtp(read):
    for _, content in as_users_save(2 * files.MTP, comments=False):
        assert_is_the_sample(read(content, elements=["W", "Be"])[1])
    with pytest.raises(ts.FormatError, match=r"line 1 .*--elements"):
        read(files.MTP)
    with pytest.raises(ts.FormatError, match="line 17: the frame is cut off"):
        read(files.MTP + files.MTP[:100], elements=["W", "Be"])


@pytest.mark.parametrize("raw", [False, True])
def test_deepmd(raw, tmp_path):
    files.write_deepmd(tmp_path / "bulk" / "system", raw)
    (sample,) = read_dataset(tmp_path, elements=["Cu", "Au"])
    assert_is_the_sample(sample)
    assert sample.group == "bulk"
    assert len(list(ts.featurize(tmp_path / "bulk" / "system", small_descriptor("snap")))) == 1


def test_deepmd_with_a_short_or_pickled_array(tmp_path):
    files.write_deepmd(tmp_path)
    for values in (np.zeros(5), np.array([{}], dtype=object)):
        np.save(tmp_path / "set.000/force.npy", values)
        with pytest.raises(ts.FormatError, match=r"force\.npy"):
            read_dataset(tmp_path)


@pytest.mark.parametrize("name", ["W.data", "data.W", "W.lmp", "structure", "in.md"])
def test_a_data_file_under_any_name(name, read):
    for content in (files.DATA_FILE, gzip.compress(files.DATA_FILE.replace("\n", "\r\n").encode())):
        (sample,) = read(content, name)
        assert list(sample.atoms.symbols) == ["Be", "W"]
        assert_near(sample.atoms.positions, POSITIONS, 1e-15)


def test_the_elements_of_a_data_file(read):
    def symbols(text, **keywords):
        return list(read(text, **keywords)[0].atoms.symbols)

    named = files.DATA_FILE.replace("183.84", "1 # Mo").replace("9.012", "1 # Nb")
    assert symbols(files.DATA_FILE, elements=["Cu", "Au"]) == ["Au", "Cu"]
    assert symbols(named, elements=["Cu", "Au"]) == ["Au", "Cu"]
    assert symbols(named) == ["Nb", "Mo"]
    with pytest.raises(ts.FormatError, match="--elements"):
        symbols(files.DATA_FILE.replace("183.84", "1.0"))


@pytest.mark.parametrize(
    "text",
    [
        files.outcar() + files.outcar("Cu", "Au"),
        files.poscar() + files.poscar("Cu Au"),
        files.DATA_FILE + files.DATA_FILE.replace("183.84", "196.97").replace("9.012", "63.55"),
    ],
    ids=["outcar", "poscar", "data"],
)
def test_files_joined_with_cat(text, read):
    content = text.replace("a title", "\xc5").replace("20Jan22", "\xc5").encode("latin-1")
    assert [str(sample.atoms.symbols) for sample in read(content)] == ["BeW", "CuAu"]


@pytest.mark.parametrize("title", ["copper", "", "300"])
def test_joined_xdatcars_with_touching_numbers(title, read):
    def run(edge, name):
        frame = (
            "Direct configuration= 1\n 0.000000 0.000000 0.000000\n-0.400000-0.45000010.500000\n"
        )
        return (
            f"{title}\n1\n{edge:.6f}-0.000000 0.000000\n0 {edge} 0\n0 0 {edge}\n{name}\n2\n"
            + 2 * frame
        )

    samples = read(run(3.0, "Cu") + run(4.0, "Au"))
    assert [str(s.atoms.symbols) for s in samples] == ["Cu2", "Cu2", "Au2", "Au2"]
    assert_near(
        [s.atoms.positions[1] for s in samples], np.outer([3, 3, 4, 4], [-0.4, -0.45, 10.5]), 1e-15
    )


def test_a_last_line_without_its_end(read):
    assert read("3\n\nCu 0 0 0.25\nCu 0 2.25 1.75\nCu 2.25 0 3.5")[0].atoms.positions[2, 2] == 3.5
    with pytest.raises(ts.FormatError, match="no line end"):
        read("2\n\nCu 0.000000 0.000000 0.250000\nCu 2.250000 0.000000 3.5")
    with pytest.warns(UserWarning, match="may have lost digits"):
        read("3\n\nCu 0 0 10.2513\nCu 0 2 1.75341\nCu 2 0 3.5")


def test_a_tree_of_runs(tmp_path):
    for index, run in enumerate(("bulk/a", "bulk/b/c", "liquid")):
        (tmp_path / run).mkdir(parents=True)
        (tmp_path / run / "OUTCAR").write_text(files.outcar(energy=-1.5 - index))
        (tmp_path / run / "POSCAR").write_text(files.poscar())
    (tmp_path / "liquid/INCAR").write_text("ENCUT = 400\n")
    (tmp_path / "liquid/loop").symlink_to(tmp_path)
    ase.io.write(tmp_path / "more.db", crystal())
    with pytest.warns(
        UserWarning, match=r"skipped 4 files: bulk/a/POSCAR \(beside OUTCAR.*liquid/INCAR"
    ):
        data = read_dataset(tmp_path)
    assert [(s.group, s.energy) for s in data] == [
        ("bulk", -1.5),
        ("bulk", -2.5),
        ("liquid", -3.5),
        ("more", None),
    ]
    assert_is_the_sample(data[0])


@pytest.mark.parametrize(("names", "expected"), [("W Be", "WBe"), ("C C", "BeW"), ("OW HW", "BeW")])
def test_a_dumps_own_names_outrank_the_flag(names, expected, read):
    rows = "ITEM: ATOMS id type element x y z\n1 1 {} 0 0 0\n2 2 {} 2 2 2\n".format(*names.split())
    assert str(read(BOX + rows, elements=["Be", "W"])[0].atoms.symbols) == expected


def test_the_flag_reaches_the_reader_and_leaves_the_potential_alone(tmp_path):
    potential = random_potential(small_descriptor("snap"))
    (tmp_path / "a.dump").write_text(
        BOX + "ITEM: ATOMS type x y z fx fy fz\n1 0 0 0 1 0 0\n2 2 2 1 -1 0 0\n"
    )
    flags = tmp_path / "a.dump", "--elements", "Be", "W", "-o"
    for name in ("p.snap", "p.npz"):
        ts.save(potential, tmp_path / name)
        assert command("evaluate", tmp_path / name, *flags, tmp_path / "out.xyz") == 0
        atoms = ase.io.read(tmp_path / "out.xyz")
        assert str(atoms.symbols) == "BeW"
        assert_near(atoms.get_forces(), potential(*ts.from_ase(atoms))["forces"], 1e-6)
    assert command("fit", *flags, tmp_path / "fit", "--twojmax", 2) == 0


def test_dump_xyz_has_no_cell(read, tmp_path):
    text = "2\nAtoms. Timestep: 0\n1 0 0 0\n1 1.5 1.5 1.4\n"
    of_cp2k = text.replace("Atoms. Timestep: 0", " i =        0, time =        0.000")
    for content in (of_cp2k, text):
        with pytest.raises(ts.FormatError, match=r"no cell.*--cell.*--pbc"):
            read(content, elements=["W"])
        assert not read(content, elements=["W"], pbc=False)[0].atoms.pbc.any()
    flags = "--twojmax 2 --rcutfac 4 --elements W --cell 3 3 4".split()
    assert command("featurize", tmp_path / "any.name", "-o", tmp_path / "a.npz", *flags) == 0
    atoms = ase.Atoms("W2", POSITIONS, cell=[3, 3, 4], pbc=True)
    expected = ts.SNAPDescriptor(["W"], 4, 2)(*ts.from_ase(atoms))
    assert_near(np.load(tmp_path / "a.npz")["descriptors"], expected, 1e-13)


def test_pacemakers_files_get_advice(read, tmp_path):
    with pytest.raises(ts.FormatError, match=r"never loaded.*ase\.io\.write"):
        read(gzip.compress(pickle.dumps([1])), "data.pckl.gzip")
    (tmp_path / "output.yaml").write_text(
        "global:\n  DeltaSplineBins: 0.001\nspecies:\n  - speciesblock: W\n"
    )
    with pytest.raises(ts.FormatError, match="pace_yaml2yace"):
        ts.load(tmp_path / "output.yaml")


def test_include_files_within_include_files(tmp_path):
    potential = random_potential(small_descriptor("snap"), zbl=(2.0, 3.0))
    structures = ts.from_ase(crystal())
    (tmp_path / "files").mkdir()
    ts.save(potential, tmp_path / "files/p.snap")
    outer = tmp_path / "potential.mod"
    outer.write_text(
        "variable f string files/p.snap\ninclude ${f}\nneighbor 1.0 nsq\nneigh_modify once no\n"
    )
    assert_near(ts.load(outer)(*structures)["forces"], potential(*structures)["forces"], 1e-13)
    for text, cause in (
        ("include potential.mod", "loop"),
        ("neigh_modify exclude type 1 2", "not supported"),
    ):
        outer.write_text(text)
        with pytest.raises(ts.FormatError, match=f"line 1: .*{cause}"):
            ts.load(outer)
