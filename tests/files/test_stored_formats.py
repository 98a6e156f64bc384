"""Files of each format version that was ever released. They are never written again.

`expected.npz` holds a structure, and what each file gave on it when it was written.
The exported models are without their debug records, which hold source paths.
"""

import gzip
import io
import shutil

import numpy as np
import pytest
import torch
from ase import Atoms

import torchsnap as ts
from tests.support.helpers import DATA, assert_near
from torchsnap._storage.checkpoint import build_descriptor

FOLDER = DATA / "formats" / "v1"
EXPECTED = np.load(FOLDER / "expected.npz")
ATOMS = Atoms(EXPECTED["numbers"], EXPECTED["positions"], cell=EXPECTED["cell"], pbc=True)
STRUCTURES = ts.from_ase(ATOMS)


@pytest.mark.parametrize("name", ["network.npz", "ace_fit.npz", "network.pt", "ace_fit.pt"])
def test_potentials(name):
    potential, stem = ts.load(FOLDER / name), name.partition(".")[0]
    assert_near(potential(*STRUCTURES)["forces"], EXPECTED[stem], 1e-10)
    if stem == "ace_fit":
        assert_near(potential.uncertainty(*STRUCTURES), EXPECTED["uncertainty"], 1e-8)


def test_the_generated_ace_basis_is_the_one_that_weights_were_saved_for():
    descriptor = ts.ACEDescriptor(["W", "Be"], 4.5, [2, 1, 1, 1, 1], [0, 2, 2, 2, 2], parity="both")
    scale = np.abs(EXPECTED["basis"]).max(0)
    assert_near(descriptor(*STRUCTURES) / torch.from_numpy(scale), EXPECTED["basis"] / scale, 1e-7)


def test_a_store_of_features():
    import zarr

    store = zarr.open_group(FOLDER / "features.zarr", mode="r")
    assert store.attrs["complete"] and store["frame_offsets"][:].tolist() == [0, len(ATOMS)]
    assert_near(
        build_descriptor(store.attrs["descriptor"])(*STRUCTURES), store["descriptors"][:], 1e-12
    )


def test_a_training_state_resumes(tmp_path):
    potential, sample = ts.load(FOLDER / "network.npz"), ts.fitting.Sample(ATOMS, 1.0)
    shutil.copy(FOLDER / "training.npz", tmp_path)
    history = ts.fitting.fit_network(
        potential, [sample], epochs=2, checkpoint=tmp_path / "training.npz"
    )
    assert_near([epoch["training"] for epoch in history], EXPECTED["history"], 1e-9)


def _of_version_2(name):
    path = DATA / "formats" / "v2" / name
    if name.endswith(".gz"):
        return torch.load(io.BytesIO(gzip.decompress(path.read_bytes())), weights_only=False)
    return ts.load(path)


@pytest.mark.parametrize("name", ["learned.npz", "learned.pt", "learned.pickle.gz"])
def test_version_2(name):
    """Embedded elements, a network, a core, ZBL with a range for each pair, and a grade."""
    potential, expected = _of_version_2(name), np.load(DATA / "formats" / "v2" / "expected.npz")
    assert_near(potential(*STRUCTURES)["forces"], expected["forces"], 1e-10)
    assert_near(potential.grade(*STRUCTURES), expected["grade"], 1e-7)
