"""Features of `Atoms` from any source, and the choice of unlike frames."""

import itertools

import ase.io
import pytest
import torch
from ase.build import bulk

import torchsnap as ts
from tests.support.helpers import assert_near, command, crystal, small_descriptor
from torchsnap._featurize import diverse

SNAP = small_descriptor("snap")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_endless_source_that_moves_one_object():
    def simulation():
        atoms = crystal()
        for seed in itertools.count():
            atoms.positions = crystal(seed=seed % 5).positions
            yield atoms

    found = list(itertools.islice(ts.featurize(simulation(), SNAP, frames=slice(1, None, 2)), 3))
    assert_near(torch.cat(found), SNAP(*ts.from_ase([crystal(seed=x) for x in (1, 3, 0)])), 1e-13)


def test_atoms_alone_and_in_a_list():
    (alone,) = ts.featurize(crystal(), SNAP)
    (last,) = ts.featurize([crystal(seed=1), crystal()], SNAP, frames=slice(-1, None))
    assert torch.equal(alone, last) and alone.shape == (8, SNAP.num_features)
    with pytest.raises(TypeError, match="from_ase"):
        SNAP(crystal())


def test_an_ending_that_is_not_written_is_refused(capsys, tmp_path):
    ase.io.write("a.xyz", crystal())
    assert command("featurize", "a.xyz", "--twojmax", 2, "--rcutfac", 4, "-o", "a.h5") == 1
    assert ".zarr" in capsys.readouterr().err and not (tmp_path / "a.h5").exists()


def copper(seed, lattice="fcc", a=3.6):
    atoms = bulk("Cu", lattice, a=a, cubic=True).repeat(2)
    atoms.rattle(0.02, seed=seed)
    return atoms


def chosen(*flags):
    assert command("select", "--diverse", "md.traj", *flags) == 0
    return [atoms.info["frame"] for atoms in ase.io.read("chosen.extxyz", ":")]


@pytest.mark.parametrize("numbers", [1 << 21, 1], ids=["at once", "streamed"])
def test_the_odd_frames_are_found(numbers, monkeypatch):
    monkeypatch.setattr(diverse, "_CHUNK_NUMBERS", numbers)
    frames = [copper(seed) for seed in range(30)]
    frames[7], frames[8], frames[20] = copper(7)[1:], copper(8)[1:], copper(20, "bcc", 2.86)
    ase.io.write("md.traj", frames)
    ase.io.write("known.xyz", [copper(40), copper(41, "bcc", 2.86)])
    found = set(chosen("-n", 3))
    assert 20 in found and len(found & {7, 8}) == 1
    assert chosen("-n", 1, "--known", "known.xyz")[0] in (7, 8)


def test_copies_are_picked_once():
    ase.io.write("md.traj", [copper(0), copper(1), copper(0), copper(1)[::-1]])
    assert sorted(index % 2 for index in chosen("-n", 4)) == [0, 1]
