"""ACE whose radial functions learn, and whose elements are embedded."""

import pytest
import torch
from ase.data import chemical_symbols
from ase.neighborlist import neighbor_list

import torchsnap as ts
from tests.support.ace_reference import PlainAce
from tests.support.helpers import (
    DATA,
    ELEMENTS,
    assert_near,
    crystal,
    learned_ace,
    random_potential,
    rotation,
    small_descriptor,
    transformed,
)

ATOMS = crystal()
STRUCTURES = ts.from_ase(ATOMS)


def test_it_starts_as_the_fixed_basis():
    assert_near(
        small_descriptor("ace", trainable=True)(*STRUCTURES),
        small_descriptor("ace")(*STRUCTURES),
        1e-14,
    )
    pure, settings = ts.from_ase(crystal(["W"])), (["W"], 4.5, [4, 3, 2], 2)
    assert_near(
        ts.ACEDescriptor(*settings, embed=True)(*pure), ts.ACEDescriptor(*settings)(*pure), 1e-14
    )
    for path in ("three_mixed_distance.yace", "one_text_format.ace"):
        fixed, learned = (
            ts.ACEDescriptor.from_file(DATA / "ace" / path, trainable=t) for t in (False, True)
        )
        structures = ts.from_ase(crystal(fixed.elements))
        assert_near(learned(*structures), fixed(*structures), 1e-13)


@pytest.mark.kernels
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 2e-3)])
def test_a_force_loss_against_plain_torch(dtype, tolerance, device, each_code_path):
    descriptor = learned_ace(embed=True)
    i, j, vectors = map(torch.from_numpy, neighbor_list("ijD", ATOMS, descriptor.cutoff))
    shuffled = torch.randperm(len(i))
    edge_index, vectors = torch.stack([i, j])[:, shuffled], vectors[shuffled]
    beta = torch.randn(len(ATOMS), descriptor.num_features, dtype=torch.float64)

    def results(features_of, vectors):
        vectors = vectors.clone().requires_grad_()
        features = features_of(vectors)
        energy = (features * beta.to(features)).sum(1).square().sum()
        (gradient,) = torch.autograd.grad(energy, vectors, create_graph=True)
        return (
            features,
            gradient,
            *torch.autograd.grad(energy + gradient.square().sum(), list(descriptor.parameters())),
        )

    expected = results(
        lambda v: PlainAce(descriptor)(v, edge_index, descriptor.types_of(STRUCTURES.numbers)),
        vectors,
    )
    descriptor.to(device)
    arguments = edge_index.to(device), STRUCTURES.numbers.to(device)
    for _ in each_code_path():
        found = results(lambda v: descriptor.from_edges(v, *arguments), vectors.to(device, dtype))
        for result, reference in zip(found, expected, strict=True):
            assert_near(result, reference, tolerance)


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("embed", "model"), [(False, "Linear"), (False, "FinnisSinclair"), (True, "MLP")]
)
def test_gradients_by_the_weights_against_finite_differences(embed, model, device):
    potential = random_potential(learned_ace(embed), model).to(device)
    structures = ts.from_ase([ATOMS, crystal(repeat=(3, 3, 4))], device=device)

    def loss():
        outputs = potential(*structures)
        return sum(outputs[name].square().sum() for name in ("energy", "forces", "stress"))

    loss().backward()
    for parameter in potential.descriptor.parameters():
        step, start = 1e-6 * torch.randn_like(parameter), parameter.data.clone()
        values = []
        for sign in (1, -1):
            parameter.data = start + sign * step
            values.append(loss().detach())
        parameter.data = start
        assert_near((parameter.grad * step).sum(), (values[0] - values[1]) / 2, 1e-6)


def test_second_derivatives_by_weights_and_positions():
    descriptor = learned_ace()
    positions, *rest = ts.from_ase(crystal(repeat=(2, 1, 1)))

    def features(positions, weight):
        return torch.func.functional_call(descriptor, {"radial.weight": weight}, (positions, *rest))

    inputs = positions.requires_grad_(), descriptor.radial.weight.detach().clone().requires_grad_()
    assert torch.autograd.gradgradcheck(features, inputs, fast_mode=True)


@pytest.mark.parametrize("embed", [False, True])
def test_symmetry_with_random_weights(embed):
    descriptor, order = learned_ace(embed), torch.randperm(len(ATOMS))
    moved = transformed(ATOMS, rotation(2))[order.numpy()]
    assert_near(descriptor(*ts.from_ase(moved)), descriptor(*STRUCTURES)[order], 1e-12)


def test_an_embedded_model_is_its_expansion_in_explicit_elements():
    embedded, explicit = learned_ace(embed=True), small_descriptor("ace", trainable=True)
    weights = (
        embedded.radial.weight + embedded.radial.by_neighbor + embedded.radial.by_pair
    ).detach()
    explicit.radial.weight.data = weights[:, :, 3:]
    by_element = [part.unflatten(1, (2, -1)) for part in explicit.density(*STRUCTURES)]
    summed = [part.sum(1) for part in by_element]
    # Explicit channels of rank 1 are the splines themselves.
    of_centre = weights[embedded.types_of(STRUCTURES.numbers), :, :3]
    summed[0][:, :3, 0] = torch.einsum("izck,izk->ic", of_centre, by_element[0][:, :, :3, 0])
    assert_near(embedded.invariants(summed, STRUCTURES.numbers), embedded(*STRUCTURES), 1e-13)


def test_every_element_at_once():
    settings = 4.5, [4, 3, 2], 2
    descriptor = ts.ACEDescriptor(chemical_symbols[1:], *settings, trainable=True, embed=True)
    assert descriptor.num_features == ts.ACEDescriptor(["W"], *settings).num_features
    features = torch.stack(
        [descriptor(*ts.from_ase(crystal([symbol])))[0] for symbol in chemical_symbols[1:]]
    )
    assert torch.pdist(features).min() > 1e-4


@pytest.mark.kernels
@pytest.mark.parametrize("embed", [False, True])
def test_the_jacobian(embed, device):
    descriptor = learned_ace(embed).to(device)
    positions, *rest = ts.from_ase(ATOMS, device=device)
    features, (centres, neighbors), jacobian = descriptor.jacobian(positions, *rest)
    beta = torch.randn_like(features)
    by_edge = torch.einsum("eak,ek->ea", jacobian, beta[centres])
    (expected,) = torch.autograd.grad(
        descriptor(positions.requires_grad_(), *rest), positions, beta
    )
    found = (
        torch.zeros_like(expected).index_add(0, neighbors, by_edge).index_add(0, centres, -by_edge)
    )
    assert_near(found, expected, 1e-12)


def test_new_weights_leave_the_definitions_alone():
    descriptor = learned_ace()
    tables, before = descriptor.tables(), descriptor(*STRUCTURES)
    descriptor.radial.weight.data *= 2
    assert_near(descriptor(*STRUCTURES)[:, -1], 8 * before[:, -1], 1e-13)
    assert all(table is tables[name] for name, table in descriptor.tables().items())


def test_products_within_channels_are_among_those_across():
    across, within = (
        ts.ACEDescriptor(ELEMENTS, 4.4, [3, 2, 2], 2, within_channels=w) for w in (False, True)
    )
    columns = [across.labels.index(label) for label in within.labels]
    assert len(columns) < across.num_features
    assert_near(within(*STRUCTURES), across(*STRUCTURES)[:, columns], 1e-13)
