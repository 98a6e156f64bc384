"""Symmetries and edge cases that hold for every atom descriptor."""

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.neighborlist import neighbor_list

import torchsnap as ts
from tests.support.helpers import assert_near, crystal, rotation, small_descriptor, transformed
from torchsnap._descriptors.base import neighborhood_of

pytestmark = pytest.mark.kernels

KINDS = {
    "snap": ("snap", {"twojmax": 5}),
    "chem": ("snap", {"chem": True}),
    "quadratic": ("snap", {"twojmax": 2, "quadraticflag": True}),
    "nnn": ("snap", {"nnn": 9, "wmode": 1, "delta": 0.3}),
    "trainable": ("snap", {"trainable": True}),
    "ace": ("ace", {}),
}


@pytest.fixture(params=KINDS)
def descriptor(request, device):
    kind, keywords = KINDS[request.param]
    return small_descriptor(kind, **keywords).to(device)


@pytest.fixture
def features(descriptor, device):
    return lambda atoms: descriptor(*ts.from_ase(atoms, device=device))


def test_rotation_reflection_translation_and_permutation(features):
    atoms = crystal()
    expected = features(atoms)
    for seed, sign in ((0, 1), (1, -1)):
        order = np.random.default_rng(seed).permutation(len(atoms))
        moved = transformed(atoms[order], sign * rotation(seed))
        moved.positions += [31.0, -17.0, 5.0]
        moved.positions[0] += 4 * moved.cell[1]
        assert_near(features(moved), expected[order], 1e-11)


def test_a_cell_equals_its_supercell(features):
    atoms = crystal(repeat=(2, 1, 1))
    assert_near(features(atoms.repeat((2, 3, 2))), features(atoms).repeat(12, 1), 1e-11)


def test_a_structure_is_unaffected_by_its_batch(features):
    frames = [crystal(), crystal(repeat=1, seed=1), crystal(repeat=(3, 2, 2), constant=2.9)]
    frames[1].pbc = [True, False, True]
    assert torch.equal(features(frames), torch.cat([features(atoms) for atoms in frames]))


def test_from_edges_takes_any_order_and_ignores_long_pairs(descriptor, features, device):
    atoms = crystal()
    i, j, vectors = neighbor_list("ijD", atoms, descriptor.cutoff + 1)
    order = np.random.default_rng(0).permutation(len(i))
    edges = [
        torch.tensor(array, device=device)
        for array in (vectors[order], np.stack([i, j])[:, order], atoms.numbers)
    ]
    assert_near(descriptor.from_edges(*edges), features(atoms), 1e-12)


def test_the_jacobian_is_the_derivative_by_each_edge(descriptor, device):
    structures = ts.from_ase(crystal(), device=device)
    values, edge_index, slopes = descriptor.jacobian(*structures)
    vectors = neighborhood_of(descriptor, structures).vectors.detach().requires_grad_()
    expected = descriptor.from_edges(vectors, edge_index, structures.numbers)
    weights = torch.randn_like(expected)
    assert_near(values, expected, 1e-13)
    gradient = torch.autograd.grad(expected, vectors, weights)[0]
    assert_near(torch.einsum("eak,ek->ea", slopes, weights[edge_index[0]]), gradient, 1e-11)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degenerate_neighborhoods_stay_finite(descriptor, device, dtype):
    cutoff = descriptor.cutoff
    others = [
        (0, 0, 2),
        (0, 0, -2),
        (2, 0, 0),
        (0, 0, 0),
        (1e-9, 0, 0),
        (cutoff, 0, 0),
        (0, cutoff * (1 - 1e-7), 0),
        (50, 0, 0),
    ]
    for frames in (Atoms(), Atoms("W"), [Atoms("W2", [(0, 0, 0), other]) for other in others]):
        positions, *rest = ts.from_ase(frames, dtype, device)
        values = descriptor(positions.requires_grad_(), *rest)
        (gradient,) = torch.autograd.grad(values.sum(), positions, create_graph=True)
        assert values.shape == (len(positions), descriptor.num_features)
        assert values.isfinite().all() and gradient.isfinite().all()
        assert torch.autograd.grad(gradient[:1].sum(), positions)[0].isfinite().all()
        assert descriptor.jacobian(positions, *rest)[2].isfinite().all()
    assert torch.equal(values[6], values[-1]), "a coincident atom is no neighbour"


@pytest.mark.parametrize("kind", ["snap", "ace"])
def test_any_thread_count_gives_the_same_bits(kind, request):
    # The CPU needs no switch for this; the emulated GPU does.
    torch.use_deterministic_algorithms(hasattr(request.config.backend, "emulate_device"))
    descriptor, results = small_descriptor(kind), []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        positions, numbers, cell, pbc, batch = ts.from_ase(crystal(repeat=(6, 6, 4)))
        values = descriptor(positions.requires_grad_(), numbers, cell.requires_grad_(), pbc, batch)
        with torch.random.fork_rng():
            results.append(
                [values, *torch.autograd.grad(values, [positions, cell], torch.randn_like(values))]
            )
    for result in results[1:]:
        assert all(map(torch.equal, result, results[0]))
