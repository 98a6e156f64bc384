"""A stop at any point leaves the old files or the new ones."""

import contextlib
import errno
import fcntl
import itertools
import os
from unittest import mock

import ase.io
import pytest
import torch

import torchsnap as ts
from tests.support.helpers import command, crystal, emt_frames, random_potential, small_descriptor
from torchsnap._common.atomic_write import recover, replacing_together, sole_writer

STRUCTURES = ts.from_ase(crystal())
NETWORK = "--twojmax 2 --model mlp --hidden 3 --epochs 2".split()


def energy(potential):
    return round(potential(*STRUCTURES)["energy"].item(), 8)


@contextlib.contextmanager
def stopping_at(step, stop):
    """Calls `stop` before the change of the disk with this number."""
    steps = itertools.count()

    def counted(function):
        return lambda *a, **k: stop() if next(steps) == step else function(*a, **k)

    with contextlib.ExitStack() as stack:
        for name in ("fsync", "replace", "unlink"):
            stack.enter_context(mock.patch.object(os, name, counted(getattr(os, name))))
        yield


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


def is_stopped(work, step, killed):
    """Runs `work` in a child, which is killed or finds the disk full at that step."""
    if (child := os.fork()) == 0:
        code = 1
        try:
            with stopping_at(step, (lambda: os._exit(1)) if killed else full_disk):
                code = work() or 0
        finally:
            os._exit(code)
    return os.waitpid(child, 0)[1] != 0


@pytest.mark.parametrize("killed", [False, True])
def test_a_save_never_leaves_a_mixture(killed, tmp_path):
    old = random_potential(small_descriptor("snap"), zbl=(2.0, 3.0))
    new = random_potential(small_descriptor("snap", rfac0=0.8), zbl=(2.5, 3.5))
    path, found = tmp_path / "w.snap", []
    for step in itertools.count():
        ts.save(old, path)
        stopped = is_stopped(lambda: ts.save(new, path) and 0, step, killed)
        found.append(energy(ts.load(path)))
        assert sorted(os.listdir(tmp_path)) == ["w.snap", "w.snapcoeff", "w.snapparam"]
        if not stopped:
            break
    assert set(found) == {energy(old), energy(new)}


def test_a_reader_in_the_moment_before_the_lock_does_not_clear_a_live_writer(tmp_path):
    """Here a reader is found holding the writer's new lock file, and then removes it."""
    flock, interruptions = fcntl.flock, iter([True])

    def interrupted(file, operation):
        if next(interruptions, False):
            os.unlink(file.name)
            raise BlockingIOError
        flock(file, operation)

    with mock.patch("fcntl.flock", interrupted), replacing_together(tmp_path, tmp_path) as staging:
        assert staging.with_suffix(".lock").exists()
        (staging / "new.txt").write_text("kept")
        recover(tmp_path)
    assert os.listdir(tmp_path) == ["new.txt"]


def test_a_full_disk_names_the_file(tmp_path):
    with stopping_at(0, full_disk), pytest.raises(OSError, match=r"No space.*w\.npz"):
        ts.save(small_descriptor("snap"), tmp_path / "w.npz")


def test_an_old_include_file_is_rewritten(tmp_path):
    ts.save(random_potential(small_descriptor("snap"), zbl=(2.0, 3.0)), tmp_path / "w.snapcoeff")
    ts.save(new := random_potential(small_descriptor("snap")), tmp_path / "w.snapcoeff")
    assert energy(ts.load(tmp_path / "w.snap")) == energy(new)


def test_a_name_that_lammps_would_mangle(tmp_path):
    with pytest.raises(ValueError, match="ASCII"):
        ts.save(random_potential(small_descriptor("snap")), tmp_path / "\u03b1.snap")


@pytest.fixture
def fit(tmp_path):
    ase.io.write(tmp_path / "data.xyz", emt_frames(4))
    return lambda *flags: command("fit", tmp_path / "data.xyz", "-o", tmp_path / "out", *flags)


@pytest.mark.parametrize(
    "failing", ["matplotlib.figure.Figure.savefig", "torchsnap._common.atomic_write._carry_out"]
)
def test_the_same_command_finishes_a_fit_without_training_again(failing, fit, tmp_path):
    with mock.patch(failing, lambda *a, **k: full_disk()):
        assert fit(*NETWORK) == 1
    assert not (tmp_path / "out/potential.npz").exists()
    with mock.patch.object(torch.optim.Adam, "step", side_effect=AssertionError):
        assert fit(*NETWORK) == 0
        assert fit(*NETWORK) == 1
        assert fit(*NETWORK, "--overwrite") == 0
    assert not [name for name in os.listdir(tmp_path / "out") if name.startswith(".")]


def test_overwrite_replaces_the_whole_fit_and_only_that(fit, tmp_path):
    out = tmp_path / "out"
    assert fit("--twojmax", 2) == 0
    (out / "notes.txt").touch()
    assert fit(*NETWORK, "--overwrite") == 0
    assert not list(out.glob("*.snap*")) and (out / "notes.txt").exists()
    before = {path: path.read_bytes() for path in out.iterdir()}
    with mock.patch("matplotlib.figure.Figure.savefig", lambda *a, **k: full_disk()):
        assert fit(*NETWORK, "--seed", 1, "--overwrite") == 1
    assert all(path.read_bytes() == content for path, content in before.items())
    assert fit("--twojmax", 2, "--overwrite") == 0
    assert not [*out.glob("*.mliap*"), *out.glob("training*")]


def test_a_fit_takes_one_writer(fit, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    with sole_writer(tmp_path / "out", tmp_path / "out/.lock"):
        assert fit("--twojmax", 2) == 1
    assert "another run is writing" in capsys.readouterr().err


def test_nan_is_never_written(fit, tmp_path, capsys):
    flags = "--twojmax 2 --rcutfac 4 --weights 1e200 --chem".split()
    assert fit(*flags) == 1 and "NaN" in capsys.readouterr().err
    assert command("featurize", tmp_path / "data.xyz", "-o", tmp_path / "a.zarr", *flags) == 1
    assert "data.xyz, line 1 (frame 0): a descriptor is NaN" in capsys.readouterr().err
    potential = random_potential(small_descriptor("snap"))
    potential.model.weight.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"a\.pt: model\.weight has a NaN"):
        ts.export(potential, tmp_path / "a.pt")
    assert not (tmp_path / "out").exists() and not (tmp_path / "a.pt").exists()
