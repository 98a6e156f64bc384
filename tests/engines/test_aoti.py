"""AOTInductor packages against the potentials that they were made from."""

import zipfile

import pytest
import torch
from ase import Atoms
from torch import nn

import torchsnap as ts
from tests.support.helpers import (
    assert_near,
    assert_same_outputs,
    command,
    crystal,
    emt_frames,
    small_descriptor,
)

# One worker compiles the packages.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("aoti")]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Learned radial functions, a network, a core and a grade."""
    folder = tmp_path_factory.mktemp("aoti")
    potential = ts.fitting.fit_auto(emt_frames(8), nmax=[4, 2], epochs=2).potential
    assert (
        command(
            "export",
            *ts.save(potential, folder / "it.npz"),
            "--format",
            "aoti",
            "-o",
            folder / "it.pt2",
        )
        == 0
    )
    return potential, folder / "it.pt2"


def frames_of(elements):
    close = Atoms(elements, [(0, 0, 0), (0, 0, 1.3)], cell=[9, 9, 9])
    return [crystal(elements)], [close], [crystal(elements, 3, seed=1), Atoms(elements[0]), close]


def test_any_number_of_atoms_and_structures(fitted):
    potential, model = fitted[0], ts.load(fitted[1])
    assert (model.elements, model.cutoff) == (potential.elements, potential.cutoff)
    for frames in frames_of(potential.elements):
        structures = ts.from_ase(frames)
        assert_same_outputs(model(*structures), potential(*structures), 1e-10)
        assert_near(model.grade(*structures), potential.grade(*structures), 1e-7)
    lone = ts.from_ase(Atoms("Cu"), torch.float32)[:2]
    assert_near(model(*lone)["energy"], potential(*lone)["energy"], 1e-6)
    assert model(*ts.from_ase(Atoms()))["forces"].shape == (0, 3)
    atoms = crystal(potential.elements)
    for name in ("forces", "stresses"):
        assert_near(
            ts.Calculator(model).get_property(name, atoms),
            ts.Calculator(potential).get_property(name, atoms),
            1e-10,
        )


def test_a_model_of_ones_own(tmp_path):
    potential = ts.Potential(
        small_descriptor("snap"), nn.Sequential(nn.Linear(8, 1), nn.Softplus()).double(), (2.0, 4.8)
    )
    ts.export(potential, tmp_path / "own.pt2", format="aoti")
    model = ts.load(tmp_path / "own.pt2")
    for frames in frames_of(potential.elements):
        assert_same_outputs(model(*ts.from_ase(frames)), potential(*ts.from_ase(frames)), 1e-10)
    stresses = [ts.Calculator(it).get_property("stresses", crystal()) for it in (model, potential)]
    assert_near(*stresses, 1e-10)


def test_bad_input_and_damaged_files(fitted, tmp_path):
    model, (positions, *rest) = ts.load(fitted[1]), ts.from_ase(crystal(["Cu"]))
    with pytest.raises(ValueError, match="unknown element W"):
        model(*ts.from_ase(crystal()))
    with pytest.raises(ValueError, match="NaN"):
        model(positions * torch.nan, *rest)
    with pytest.raises(ValueError, match="no autograd"):
        model(positions.requires_grad_(), *rest)
    with pytest.raises(ValueError, match=r"must end in \.pt2"):
        ts.export(fitted[0], tmp_path / "it.pt", format="aoti")
    (tmp_path / "cut.pt2").write_bytes(fitted[1].read_bytes()[:-100])
    with zipfile.ZipFile(fitted[1]) as old, zipfile.ZipFile(tmp_path / "newer.pt2", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b'"torchsnap_format": "2"', b'"torchsnap_format": "9"')
            )
    for name, cause in (("cut.pt2", "damaged"), ("newer.pt2", "newer torchsnap")):
        with pytest.raises(ts.FormatError, match=cause):
            ts.load(tmp_path / name)
