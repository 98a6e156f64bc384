"""torchsnap featurize: what it stores, and that nothing is lost."""

import errno
import json

import ase.io
import numpy as np
import pytest
import torch
import xarray
import zarr
from ase import Atoms

import torchsnap as ts
from tests.support.helpers import (
    assert_near,
    command,
    crystal,
    rotation,
    small_descriptor,
    transformed,
)
from tests.support.processes import kill_when, torchrun
from torchsnap._featurize import jobs, store

FRAMES = [
    crystal(repeat=repeat, seed=seed)
    for seed, repeat in enumerate([1, 2, 1, (4, 3, 3), 1, (2, 1, 1), 2])
]
SNAP = "--twojmax 3 --rcutfac 4.6".split()


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_trajectory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("in.traj", FRAMES)


@pytest.fixture
def _small_units(monkeypatch):
    """So that units both join small frames and split large ones."""
    monkeypatch.setattr(jobs, "_UNIT_NUMBERS", 200)
    monkeypatch.setattr(store, "_CHUNK_NUMBERS", 3000)


def arrays_of(path):
    return {name: array[...] for name, array in zarr.open_group(path, mode="r").arrays()}


def assert_same_stores(first, second):
    first, second = arrays_of(first), arrays_of(second)
    assert first.keys() == second.keys() and all(
        np.array_equal(first[name], second[name]) for name in first
    )


@pytest.mark.usefixtures("_small_units")
@pytest.mark.parametrize("kind", ["snap", "ace"])
@pytest.mark.parametrize("jacobians", [False, True])
def test_the_store_equals_direct_calls(kind, jacobians, tmp_path):
    descriptor = small_descriptor(kind)
    frames = [Atoms(), *FRAMES[: 3 if jacobians else None], Atoms()]
    ase.io.write("in.traj", frames)
    flags = ["--descriptor", *ts.save(descriptor, "d.npz"), "--means", *["--jacobians"] * jacobians]
    assert command("featurize", "in.traj", "-o", "out.zarr", *flags) == 0
    arrays, attributes = arrays_of("out.zarr"), zarr.open_group("out.zarr").attrs
    assert (attributes["complete"], attributes["format_version"], attributes["labels"]) == (
        True,
        1,
        descriptor.labels,
    )
    assert attributes["descriptor"]["kind"] == kind and not (tmp_path / "out.zarr.partial").exists()
    assert np.diff(arrays["frame_offsets"]).tolist() == [len(atoms) for atoms in frames]
    iterated = list(ts.featurize("in.traj", descriptor))
    assert [len(values) for values in iterated] == [len(atoms) for atoms in frames]
    for index, atoms in list(enumerate(frames))[1:-1]:
        rows = slice(*arrays["frame_offsets"][index : index + 2])
        values, edge_index, slopes = descriptor.jacobian(*ts.from_ase(atoms))
        assert_near(arrays["descriptors"][rows], values, 1e-13)
        assert_near(iterated[index], values, 1e-13)
        assert_near(arrays["means"][index], values.mean(0), 1e-13)
        assert (arrays["numbers"][rows] == atoms.numbers).all() and (
            arrays["cells"][index] == atoms.cell
        ).all()
        if jacobians:
            edges = slice(*arrays["edge_offsets"][index : index + 2])
            assert (arrays["edge_index"][edges] - rows.start == edge_index.T.numpy()).all()
            assert_near(arrays["jacobians"][edges], slopes, 1e-13)


@pytest.mark.usefixtures("_small_units")
def test_grids_as_a_store_a_stream_and_malas_files():
    frames = [transformed(atoms, rotation(0)) for atoms in FRAMES[:2]]
    ase.io.write("in.traj", frames)
    for output in ("out.zarr", "out.npy"):
        assert command("featurize", "in.traj", "-o", output, "--grid", 3, 7, 5, *SNAP) == 0
    grid = ts.GridDescriptor(ts.SNAPDescriptor(["W", "Be"], 4.6, 3), (3, 7, 5))
    for index, values in enumerate(ts.featurize("in.traj", grid)):
        assert_near(values, grid(*ts.from_ase(frames[index])), 1e-13)
        assert_near(arrays_of("out.zarr")["descriptors"][index], values, 1e-13)
        as_lammps = ts.computes.sna_grid(grid.descriptor, FRAMES[index], grid.shape)
        assert_near(
            np.load(f"out{index}.npy"), as_lammps.reshape(5, 7, 3, -1).transpose(0, 2), 1e-11
        )


def test_an_npz_has_the_same_arrays(tmp_path):
    for output in ("out.zarr", "out.npz"):
        assert (
            command("featurize", "in.traj", "-o", output, "--float32", "--frames", "1::2", *SNAP)
            == 0
        )
    packed = np.load("out.npz")
    assert all(np.array_equal(packed[name], array) for name, array in arrays_of("out.zarr").items())
    assert (
        packed["descriptors"].dtype == np.float32
        and json.loads(packed["descriptor"].item())["twojmax"] == 3
    )
    assert_near(
        packed["descriptors"],
        ts.SNAPDescriptor(["W", "Be"], 4.6, 3)(*ts.from_ase(FRAMES[1::2])),
        1e-5,
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.traj", "out.npz", "out.zarr"]


@pytest.mark.slow
def test_a_killed_run_resumes_on_two_processes_and_equals_an_unbroken_one(tmp_path, capsys):
    ase.io.write("long.extxyz", [crystal(repeat=12, seed=seed) for seed in range(2)] * 20)
    arguments = ["featurize", "long.extxyz", "--twojmax", 6, "--rcutfac", 4.6, "--means", "-o"]
    kill_when(
        (tmp_path / "broken.zarr.partial/unit0.npz").exists,
        "-m",
        "torchsnap",
        *arguments,
        "broken.zarr",
    )
    unfinished = zarr.open_group("broken.zarr")
    assert (
        not unfinished.attrs["complete"]
        and "frame_offsets" not in unfinished
        and np.isnan(unfinished["descriptors"][-1]).all()
    )
    assert "resuming" in torchrun(2, "-m", "torchsnap", *arguments, "broken.zarr").stderr
    assert command(*arguments, "whole.zarr") == 0
    assert_same_stores("broken.zarr", "whole.zarr")


@pytest.mark.slow
def test_two_processes_write_the_jacobians_that_one_does():
    ase.io.write("in.extxyz.gz", [crystal(repeat=8, seed=seed) for seed in range(7)])
    arguments = ["featurize", "in.extxyz.gz", "--twojmax", 5, "--rcutfac", 3.0, "--jacobians", "-o"]
    torchrun(2, "-m", "torchsnap", *arguments, "two.zarr")
    assert command(*arguments, "one.zarr") == 0
    assert_same_stores("one.zarr", "two.zarr")


@pytest.mark.usefixtures("_small_units")
@pytest.mark.parametrize("failing_write", [1, 3, 6, 7])
def test_a_full_disk_loses_nothing_and_nothing_is_mixed_in(failing_write, monkeypatch, capsys):
    writes, write = iter(range(1, 99)), zarr.Array.__setitem__

    def write_until_full(*arguments):
        if next(writes) == failing_write:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    arguments = ["featurize", "in.traj", *SNAP, "-o"]
    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", write_until_full)
        assert command(*arguments, "out.zarr") == 1 and "No space left" in capsys.readouterr().err
    assert (
        command(*arguments, "out.zarr", "--bzeroflag", 0) == 1
        and "differ: descriptor" in capsys.readouterr().err
    )
    ase.io.write("other.traj", [*FRAMES[:-1], crystal(repeat=2, seed=99)])
    assert (
        command("featurize", "other.traj", *SNAP, "-o", "out.zarr") == 1
        and "differ: input" in capsys.readouterr().err
    )
    assert command(*arguments, "out.zarr") == command(*arguments, "whole.zarr") == 0
    assert_same_stores("out.zarr", "whole.zarr")


def test_finished_output_and_foreign_folders_are_kept(tmp_path, capsys):
    for output in ("out.zarr", "out.npz"):
        assert command("featurize", "in.traj", "-o", output, *SNAP) == 0
        assert (
            command("featurize", "in.traj", "-o", output, *SNAP) == 1
            and "--overwrite" in capsys.readouterr().err
        )
        assert (
            command("featurize", "in.traj", "-o", output, *SNAP, "--frames", "0", "--overwrite")
            == 0
        )
    assert len(arrays_of("out.zarr")["descriptors"]) == len(np.load("out.npz")["descriptors"]) == 2
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes").touch()
    for output in ("mine", "in.traj"):
        assert command("featurize", "in.traj", "-o", output, *SNAP, "--overwrite") == 1
    assert command("featurize", "in.traj", "-o", "new.zarr", "--twojmax", 3) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "in.traj",
        "mine",
        "out.npz",
        "out.zarr",
    ]
    assert (tmp_path / "mine/notes").exists() and torch.isfinite(
        next(ts.featurize("in.traj", small_descriptor("snap")))
    ).all()


@pytest.mark.parametrize("extra", [["--jacobians"], ["--grid", 2, 3, 4]])
def test_a_store_opens_in_xarray(extra, tmp_path):
    frames = [crystal(seed=seed) for seed in range(2)]
    ase.io.write(tmp_path / "a.traj", frames)
    flags = "--twojmax", 2, "--rcutfac", 4, "--means", *extra
    assert command("featurize", tmp_path / "a.traj", "-o", tmp_path / "a.zarr", *flags) == 0
    store = xarray.open_zarr(tmp_path / "a.zarr", consolidated=False, chunks=None)
    assert store.descriptors.dims[-1] == "feature" and store.sizes["frame"] == 2
    assert_near(store.cells.isel(frame=1).values, frames[1].cell.array, 0)


def test_malas_points_in_a_left_handed_cell(tmp_path):
    ase.io.write(
        tmp_path / "a.traj", ase.Atoms("W", cell=[[0, 3, 0], [4, 1, 0], [0, 0, 5]], pbc=True)
    )
    flags = "--twojmax 2 --rcutfac 4 --grid 2 2 2".split()
    assert command("featurize", tmp_path / "a.traj", "-o", tmp_path / "a.npy", *flags) == 0
    assert_near(np.load(tmp_path / "a.npy")[1, 1, 1, :3], [(3 + 1) / 2, 4 / 2, 5 / 2], 1e-15)


@pytest.mark.parametrize("edges_at_once", [1, 2000, 10**9])
def test_a_large_frame_is_searched_in_stretches(edges_at_once, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_UNIT_NUMBERS", 100)
    monkeypatch.setattr(jobs, "_SEARCHED_EDGES", edges_at_once)
    frames = [crystal(repeat=4), crystal(), crystal(repeat=3)]
    for chosen in (frames[:1], frames):
        ase.io.write(tmp_path / "a.traj", chosen)
        for descriptor in (small_descriptor("snap"), ts.GaussianDensity(["W", "Be"], 4.0, 1.0)):
            for found, atoms in zip(
                ts.featurize(tmp_path / "a.traj", descriptor), chosen, strict=True
            ):
                assert_near(found, descriptor(*ts.from_ase(atoms)), 1e-13)
