"""Files of each format version that was ever released. They are never written again.

`expected.npz` holds a structure, and what each file gave on it when it was written.
The exported models are without their debug records, which hold source paths, and the package
is without its C++ sources and its symbols.
"""

import gzip
import io
import lzma
import pickle
import platform
import shutil

import numpy as np
import pytest
import torch
from ase import Atoms

import torchsnap as ts
from tests.support.helpers import DATA, assert_near, transformed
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


def test_an_exported_model_of_version_3():
    """Two layers, with weights on the edges of a definition of version 3."""
    folder = DATA / "formats" / "v3"
    forces = ts.load(folder / "two_layers.pt")(*STRUCTURES)["forces"]
    assert_near(forces, np.load(folder / "two_layers.npy"), 1e-10)


V2 = DATA / "formats" / "v2"


def test_objects_of_version_2(tmp_path):
    objects = pickle.loads(gzip.decompress((V2 / "objects.pkl.gz").read_bytes()))
    expected, fitting = np.load(V2 / "expected_objects.npz"), ts.fitting
    squeezed = ts.from_ase(transformed(ATOMS, 0.75 * np.eye(3)))
    (again,) = ts.save(objects["pace_zbl_core"], tmp_path / "again.npz")
    for potential in (objects["pace_zbl_core"], ts.load(V2 / "pace_zbl_core.npz"), ts.load(again)):
        for mode in (torch.no_grad, torch.enable_grad):
            with mode():
                outputs = potential(squeezed.positions.clone().requires_grad_(), *squeezed[1:])
            assert_near(outputs["forces"], expected["pace_zbl_core"], 1e-10)
    assert objects["errors"].rmse("forces") == expected["rmse"]
    assert_near(
        fitting.errors(objects["auto"].potential, objects["read"]).rmse("forces"),
        expected["rmse"],
        1e-9,
    )
    assert torch.equal(objects["batch"].forces, fitting.collate(objects["read"].samples[:1]).forces)
    assert objects["weights"] == fitting.Weights() and objects["fit"].potential.zbl.outer == 2.0
    assert objects["functions"][:4] == [
        fitting.fit_auto,
        fitting.fit_linear,
        fitting.fit_network,
        fitting.read_dataset,
    ]


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_network_goes_on_from_its_stored_state(version, tmp_path):
    """The state is that after two of four epochs. The expected losses are of an unbroken run."""
    snap = ts.SNAPDescriptor(["Cu", "Au"], 4.2, 2)
    history = ts.fitting.fit_network(
        ts.Potential(snap, ts.models.MLP(snap, hidden=[3])),
        ts.fitting.read_dataset(V2 / "training_data.extxyz"),
        epochs=4,
        checkpoint=shutil.copy(DATA / "formats" / version / "network_state.npz", tmp_path),
    )
    losses = [[epoch["training"], epoch["validation"]] for epoch in history]
    assert_near(losses, np.load(V2 / "expected_objects.npz")["history"], 1e-9)


def test_an_automatic_fit_says_why_it_starts_again_and_keeps_the_old_state(tmp_path):
    state, data = (
        shutil.copy(V2 / "auto_state.npz", tmp_path),
        ts.fitting.read_dataset(V2 / "training_data.extxyz"),
    )
    with pytest.warns(UserWarning, match="starts again.*earlier release.*auto_state.earlier.npz"):
        fit = ts.fitting.fit_auto(data, nmax=[3, 1], neurons=2, epochs=3, checkpoint=state)
    assert len(fit.potential.provenance["learning_curve"]) == 3
    assert (tmp_path / "auto_state.earlier.npz").read_bytes() == (
        V2 / "auto_state.npz"
    ).read_bytes()


@pytest.mark.parametrize("name", ["layers", "pair_term"])
def test_a_checkpoint_of_version_3(name):
    folder = DATA / "formats" / "v3"
    potential, expected = ts.load(folder / f"{name}.npz"), np.load(folder / "checkpoints.npz")
    atoms = ATOMS.copy()
    atoms.numbers = np.where(ATOMS.numbers == 74, 79, 29)
    assert_near(potential(*ts.from_ase(atoms))["forces"], expected[name], 1e-10)


V3 = DATA / "formats" / "v3"


@pytest.mark.skipif(
    torch.__version__ < "2.13" or platform.machine() != "x86_64",
    reason="it is machine code, made with torch 2.13 on x86-64",
)
def test_a_package_of_version_2(tmp_path):
    """With one hop."""
    (tmp_path / "hop.pt2").write_bytes(lzma.decompress((V3 / "hop.pt2.xz").read_bytes()))
    atoms = ATOMS.copy()
    atoms.numbers = np.where(ATOMS.numbers == 74, 79, 29)
    forces = ts.load(tmp_path / "hop.pt2")(*ts.from_ase(atoms))["forces"]
    assert_near(forces, np.load(V3 / "hop.npy"), 1e-10)


@pytest.mark.parametrize("name", ["own", "learned"])
def test_a_pickled_module_of_version_3_and_its_state_dict(name):
    with gzip.open(V3 / "modules.pt.gz") as file:
        stored = torch.load(io.BytesIO(file.read()), weights_only=False)
    module, expected = stored["modules"][name], stored["forces"][name]
    assert_near(module(*STRUCTURES)["forces"], expected, 1e-10)
    state = {key: value.clone() for key, value in stored["states"][name].items()}
    for parameter in module.parameters():
        parameter.data.fill_(0.3)
    module.load_state_dict(state)
    assert_near(torch.jit._script.script(module)(*STRUCTURES)["forces"], expected, 1e-10)


def test_an_automatic_fit_goes_on_from_a_state_of_version_3(tmp_path):
    """It was stopped before its last stage. The losses are those of an unbroken run."""
    state = shutil.copy(V3 / "auto_state.npz", tmp_path)
    data = ts.fitting.read_dataset(V2 / "training_data.extxyz")
    fit = ts.fitting.fit_auto(
        data, nmax=[3, 1], neurons=2, epochs=3, md_seconds=0, checkpoint=state
    )
    losses = [epoch["validation"] for epoch in fit.potential.provenance["learning_curve"]]
    assert losses == [3.393940574244449, 3.381635967053865, 3.3621747870194283]
