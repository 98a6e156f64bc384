"""Trajectory formats, against ASE and the real LAMMPS."""

import gzip
import zlib

import ase.io
import numpy as np
import pytest
import torch

import torchsnap as ts
from tests.support.helpers import (
    ALLOY,
    ELEMENTS,
    as_users_save,
    assert_near,
    crystal,
    small_descriptor,
)
from tests.support.lammps_reference import Lammps, compute_arguments
from torchsnap._formats.trajectories.compression import open_bytes

SNAP = small_descriptor("snap")
FRAMES = [
    crystal(repeat=(2, 1 + seed % 3, 1), constant=3 + seed / 20, seed=seed) for seed in range(5)
]


def assert_features_of(found, frames, tolerance=1e-7):
    for values, atoms in zip(found, frames, strict=True):
        assert_near(values, SNAP(*ts.from_ase(atoms)), tolerance)


@pytest.mark.parametrize(
    "name", ["a.extxyz", "a.xyz.gz", "a.xyz.bz2", "a.xyz.xz", "a.traj", "a.db", "a.cif", "a@1.json"]
)
def test_what_ase_writes(name, tmp_path):
    frames = [atoms.copy() for atoms in FRAMES]
    if "cif" not in name:
        frames[1].pbc, frames[2].pbc, frames[2].cell = [True, False, True], False, None
    ase.io.write(tmp_path / name, frames)
    assert_features_of(ts.featurize(tmp_path / name, SNAP), frames)
    assert_features_of(
        ts.featurize([tmp_path / name] * 2, SNAP, frames=slice(8, 1, -3)), (frames * 2)[8:1:-3]
    )


@pytest.mark.parametrize("name", ["a.cif", "POSCAR"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_ases_text_formats_as_windows_saves_them(name, encoding, tmp_path):
    path = tmp_path / name
    ase.io.write(path, FRAMES[0])
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert_features_of(ts.featurize(path, SNAP), FRAMES[:1])
    assert len(ts.fitting.read_dataset(path)) == 1


def test_xdatcar_with_one_cell_or_many(tmp_path):
    frames = [
        atoms[np.argsort(atoms.numbers)]
        for atoms in (crystal(seed=0), crystal(seed=1), crystal(constant=3))
    ]
    ase.io.write(tmp_path / "XDATCAR", frames[:2])
    assert_features_of(ts.featurize(tmp_path / "XDATCAR", SNAP), frames[:2])
    for atoms in frames:
        ase.io.write(tmp_path / "XDATCAR_npt", [atoms], "vasp-xdatcar", append=True)
    assert_features_of(ts.featurize(tmp_path / "XDATCAR_npt", SNAP), frames)


@pytest.fixture(scope="module", params=[False, True], ids=["orthogonal", "triclinic"])
def dumps(request, tmp_path_factory):
    """Dumps of one run whose box is off the origin and whose rows are shuffled, and its descriptors."""
    folder, atoms = tmp_path_factory.mktemp("dumps"), crystal(repeat=2, triclinic=request.param)
    columns = {
        "x": "id type x y z",
        "xs": "type xs ys zs id",
        "xu": "id vx type xu yu zu",
        "xsu": "id element xsu ysu zsu",
    }
    with Lammps(atoms, ELEMENTS, 4.6, "0.5 bin") as lammps:
        lammps.do(
            "change_box all x delta -3 -3 z delta 7 7 remap",
            "atom_modify sort 1 1.0",
            "velocity all create 3000 1",
            "fix md all nve",
        )
        lammps.do(
            "compute b all sna/atom " + compute_arguments(**ALLOY, twojmax=3),
            f"dump b all custom 50 {folder}/b id c_b[*]",
        )
        lammps.do("dump_modify b sort id format float %.17g")
        for name, words in columns.items():
            lammps.do(
                f"dump {name} all custom 50 {folder}/{name} {words}",
                f"dump_modify {name} format float %.17g element W Be time yes units yes",
            )
        lammps.do("run 100")
    rows = [
        line.split()[1:]
        for line in (folder / "b").read_text().splitlines()
        if len(line.split()) == 9 and "ITEM" not in line
    ]
    return folder, np.array(rows, float).reshape(3, len(atoms), 8)


@pytest.mark.parametrize("name", ["x", "xs", "xu", "xsu"])
def test_a_dump_gives_its_runs_descriptors(name, dumps):
    folder, expected = dumps
    found = ts.featurize(folder / name, SNAP, elements=None if name == "xsu" else ELEMENTS)
    assert_near(torch.stack(list(found)), expected, 1e-10)


def test_numeric_types_are_never_taken_for_hydrogen_and_helium(dumps, tmp_path):
    (tmp_path / "types.xyz").write_text("2\nAtoms. Timestep: 0\n1 0 0 0\n2 0 0 2\n")
    ase.io.write(tmp_path / "start.lammps-data", FRAMES[0], "lammps-data", specorder=ELEMENTS)
    for path in (dumps[0] / "x", tmp_path / "types.xyz", tmp_path / "start.lammps-data"):
        with pytest.raises(ValueError, match="numeric types"):
            list(ts.featurize(path, ts.SNAPDescriptor(["H", "He"], 4.0, 2)))
    assert_features_of(
        ts.featurize(tmp_path / "start.lammps-data", SNAP, elements=ELEMENTS), FRAMES[:1]
    )


@pytest.fixture(params=["a.extxyz", "XDATCAR", "a.dump"])
def text_file(request, dumps, tmp_path):
    path = tmp_path / request.param
    if "dump" in path.name:
        path.write_bytes((dumps[0] / "x").read_bytes())
    else:
        ase.io.write(path, [crystal(seed=seed) for seed in range(3)])
    return path


def features_of(path):
    return torch.stack(list(ts.featurize(path, SNAP, elements=ELEMENTS)))


def test_a_trajectory_as_users_save_it_reads_the_same(text_file):
    expected, text = features_of(text_file), text_file.read_text()
    for name, content in (
        *as_users_save(text, comments=False),
        ("upper", text.upper().encode()),
        ("lower", text.lower().encode()),
    ):
        text_file.write_bytes(content)
        assert torch.equal(features_of(text_file), expected), name


@pytest.mark.parametrize("cut", [7, 60, 0.28])
def test_a_truncated_last_frame_is_reported_and_the_others_kept(cut, text_file):
    expected, content = features_of(text_file), text_file.read_bytes()
    text_file.write_bytes(content[: -cut if cut > 1 else -int(cut * len(content))])
    with pytest.warns(UserWarning, match=r"line \d+ \(frame 2\).*cut off"):
        assert torch.equal(features_of(text_file), expected[:2])


@pytest.mark.parametrize("kept", [0.3, 0.9])
def test_a_cut_gzip_file_gives_every_byte_that_zlib_can_unpack(kept, tmp_path):
    packed = gzip.compress(str(np.random.default_rng(0).random(50_000).tolist()).encode())
    (tmp_path / "cut").write_bytes(packed[: int(kept * len(packed))])
    expected = zlib.decompressobj(wbits=31).decompress((tmp_path / "cut").read_bytes())
    with open_bytes(tmp_path / "cut") as file:
        found = file.read()
        file.seek(100_000)
        assert file.read() == found[100_000:]
    assert found == expected


def test_a_truncated_compressed_file(text_file):
    expected = features_of(text_file)
    text_file.write_bytes(gzip.compress(text_file.read_bytes())[:-60])
    with pytest.warns(UserWarning, match="cut off"):
        assert torch.equal(features_of(text_file), expected[:2])


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("1\n\nW 0 nan 0\n", "NaN"),
        ("1\n\nW 0 zero 0\n", "zero"),
        ("1\n\nQq 0 0 0\n", "'Qq' is not a chemical symbol"),
        ("1\n\nCu 0 0 0\n", "unknown element Cu"),
        ('1\nLattice="1 2"\nW 0 0 0\n', "nine finite numbers"),
        ('1\nLattice="1 0 0 1 0 0 0 0 1"\nW 0 0 0\n', "singular"),
        ("W 1 1 1\n", "expected the number of atoms"),
    ],
)
def test_a_bad_frame_is_named_by_its_line(second, cause, tmp_path):
    (tmp_path / "a.xyz").write_text("1\n\nW 0 0 0\n" + second)
    with pytest.raises(ValueError, match=f"a.xyz, line 4.*{cause}"):
        list(ts.featurize(tmp_path / "a.xyz", SNAP))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("pp pp pp", "pp pp f?", "three boundaries"),
        ("metal", "nano", "not in Angstrom"),
        (" x y z", " a b c", "needs x y z"),
    ],
)
def test_a_dump_that_leaves_doubt_is_refused(old, new, cause, dumps, tmp_path):
    (tmp_path / "a.dump").write_text((dumps[0] / "x").read_text().replace(old, new))
    with pytest.raises(ValueError, match=rf"a.dump, line \d+.*{cause}"):
        features_of(tmp_path / "a.dump")
