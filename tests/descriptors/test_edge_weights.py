"""`find_edges`, and descriptors with weights on the edges."""

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.neighborlist import neighbor_list

import torchsnap as ts
from tests.support.helpers import (
    ALLOY,
    ELEMENTS,
    INNER,
    assert_near,
    crystal,
    learned_ace,
    small_descriptor,
)

pytestmark = pytest.mark.kernels

DESCRIPTORS = {
    "snap": lambda: small_descriptor("snap", **INNER),
    "snap chem quadratic": lambda: small_descriptor("snap", twojmax=1, chem=True, quadraticflag=1),
    "snap trainable": lambda: small_descriptor("snap", twojmax=2, trainable=True),
    "snap nearest": lambda: small_descriptor("snap", twojmax=2, nnn=3, wmode=1),
    "ace": lambda: small_descriptor("ace"),
    "ace learned": learned_ace,
    "ace embedded": lambda: learned_ace(embed=True),
}
each_descriptor = pytest.mark.parametrize("kind", DESCRIPTORS)
CLUSTER = Atoms("WBeWBe", [(0, 0, 0), (2.4, 0.2, 0), (1.1, 2.3, 0.3), (0.9, 0.8, 2.2)])


def random_weights(edges, descriptor):
    return torch.randn(len(edges.vectors), descriptor.num_channels).to(edges.vectors)


def test_edges_are_those_of_ase(device):
    atoms = crystal(repeat=1)
    edges = ts.find_edges(5.0, *ts.from_ase(atoms, device=device))
    i, j, vectors = neighbor_list("ijD", atoms, 5.0)
    assert edges.numbers.tolist() == atoms.numbers.tolist() and len(edges.vectors) == len(i)
    values = torch.tensor([[1.0], [7.0]], device=device).double()
    found = edges.sum(edges.of_neighbors(values) * edges.vectors.exp())
    expected = np.zeros((2, 3))
    np.add.at(expected, i, np.array([[1.0], [7.0]])[j] * np.exp(vectors))
    assert_near(found, expected, 1e-12)


@each_descriptor
def test_weights_of_one_change_nothing_and_longer_edges_are_ignored(kind, device):
    descriptor = DESCRIPTORS[kind]().to(device)
    structures = ts.from_ase([crystal(), CLUSTER], device=device)
    edges, expected = ts.find_edges(6.0, *structures), descriptor(*structures)
    assert_near(descriptor.describe(edges), expected, 1e-12)
    ones = torch.ones_like(random_weights(edges, descriptor))
    assert_near(descriptor.describe(edges, ones), expected, 1e-12)


@pytest.mark.parametrize("kind", [kind for kind in DESCRIPTORS if kind != "snap nearest"])
def test_a_weight_of_two_doubles_an_edge_and_zero_removes_it(kind, device):
    descriptor = DESCRIPTORS[kind]().to(device)
    edges = ts.find_edges(4.6, *ts.from_ase(crystal(), device=device))
    copies = torch.randint(3, [len(edges.vectors)]).to(device)
    pairs = torch.stack([edges.centres, edges.neighbors]).repeat_interleave(copies, 1)
    expected = descriptor.from_edges(
        edges.vectors.repeat_interleave(copies, 0), pairs, edges.numbers
    )
    weights = copies.unsqueeze(1).expand(-1, descriptor.num_channels)
    assert_near(descriptor.describe(edges, weights), expected, 1e-12)


def test_snaps_weight_stands_beside_that_of_the_element():
    structures = ts.from_ase(crystal())
    edges = ts.find_edges(4.6, *structures)
    weights = torch.where(edges.of_neighbors(edges.numbers) == 74, 0.5, -3.0)
    expected = ts.SNAPDescriptor(**ALLOY | {"weights": [0.5, 2.1]}, twojmax=3)(*structures)
    assert_near(small_descriptor("snap").describe(edges, weights), expected, 1e-12)


def test_each_weight_of_ace_belongs_to_one_radial_function():
    ace = ts.ACEDescriptor(ELEMENTS, 4.4, [4, 3, 2], [0, 2, 1])
    edges = ts.find_edges(4.4, *ts.from_ase(crystal()))
    factors = torch.tensor([2.0, -3.0, 5.0, 7.0]).double()
    found = ace.describe(edges, factors.expand(len(edges.vectors), -1))
    by_feature = [factors[np.array(function.ns) - 1].prod() for function in ace.spec.functions[0]]
    assert_near(found, ace.describe(edges) * torch.stack(by_feature), 1e-12)


@each_descriptor
def test_first_and_second_derivatives(kind, device):
    descriptor = DESCRIPTORS[kind]().to(device)
    positions, *rest = ts.from_ase(CLUSTER, device=device)
    # By pair, since the order of the edges may change with the positions.
    weights = torch.randn(len(CLUSTER), len(CLUSTER), descriptor.num_channels).to(positions)
    names = [name for name, _ in descriptor.named_parameters()]
    descriptor.forward = descriptor.describe

    def features(positions, weights, *parameters):
        edges = ts.find_edges(5.0, positions, *rest)
        values = dict(zip(names, parameters, strict=True))
        return torch.func.functional_call(
            descriptor, values, (edges, weights[edges.centres, edges.neighbors])
        )

    inputs = [
        x.detach().clone().requires_grad_() for x in (positions, weights, *descriptor.parameters())
    ]
    assert torch.autograd.gradcheck(
        features, inputs, fast_mode=True, nondet_tol=1e-10, check_forward_ad=True
    )
    assert torch.autograd.gradgradcheck(features, inputs, fast_mode=True, nondet_tol=1e-10)


@pytest.mark.parametrize("kind", ["snap", "ace", "ace embedded"])
def test_float32_follows_float64(kind):
    descriptor, results = DESCRIPTORS[kind](), []
    weights = random_weights(ts.find_edges(4.6, *ts.from_ase(crystal())), descriptor)
    for dtype in (torch.float32, torch.float64):
        own = weights.to(dtype, copy=True).requires_grad_()
        features = descriptor.describe(ts.find_edges(4.6, *ts.from_ase(crystal(), dtype)), own)
        results.append((features, *torch.autograd.grad(features.sum(), own)))
    for single, double in zip(*results, strict=True):
        assert_near(single, double, 2e-5)


def test_mistakes_are_named():
    ace, structures = small_descriptor("ace"), ts.from_ase(crystal())
    edges = ts.find_edges(4.6, *structures)
    weights = random_weights(edges, ace)
    for call, cause in (
        (lambda: ace.describe(ts.find_edges(3.0, *structures)), "neighbours are missing"),
        (lambda: ace.describe(edges, weights[:, :2]), "num_channels"),
        (lambda: ace.describe(structures), "find_edges"),
        (lambda: edges.of_neighbors(weights), "a row for each atom"),
        (lambda: edges.sum(edges.numbers), "a row for each edge"),
        (lambda: ts.find_edges(-1.0, *structures), "cutoff"),
    ):
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
