"""The automatic fit's step against plain autograd, and the dense algebra against its definitions."""

import numpy as np
import pytest
import torch
from ase import Atoms

import torchsnap as ts
from tests.support.helpers import ELEMENTS, assert_near, crystal, random_potential
from torchsnap.fitting._assess import grade
from torchsnap.fitting._assess.maxvol import TOLERANCE, maximise_volume
from torchsnap.fitting._linear.factors import StreamedFactor
from torchsnap.fitting._linear.least_squares import RidgePath
from torchsnap.fitting._training.edge_model import EdgeModel
from torchsnap.fitting._training.module_model import ModuleModel
from torchsnap.fitting._training.objective import Objective

MANY = ["W", "Be", "Cu", "Au", "Ag", "Ni", "Fe"]
# Between them they mix the radial functions before and after the sum over edges, in each layout.
BASES = {
    "embedded": {"elements": ELEMENTS, "cutoff": 4.4, "embed": True},
    "explicit": {"elements": ELEMENTS, "cutoff": 4.4},
    "one element": {"elements": ["W"], "cutoff": 4.4},
    "many elements": {"elements": MANY, "cutoff": 4.4, "embed": True},
    "a cutoff for each pair": {
        "elements": ELEMENTS,
        "cutoff": [[4.4, 4.0], [4.2, 3.8]],
        "embed": True,
    },
}


def learned_network(kind):
    ace = ts.ACEDescriptor(**BASES[kind], nmax=[7, 5, 1], lmax=[0, 1, 1], trainable=True)
    for parameter in ace.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    potential = random_potential(
        ace, "MLP", hidden=[7, 3, 2], activation=["silu", "tanh", "softplus", "sigmoid"]
    )
    potential.model.scale.uniform_(0.5, 2)
    potential.model.offset.normal_()
    potential.core = ts.models.CoreRepulsion(ace, 2.65)
    return potential


def random_samples(elements):
    generator = np.random.default_rng(0)
    frames = [
        crystal(elements, (3, 2, 2)),
        crystal(elements, 1),
        Atoms("W2", [(0, 0, 0), (0, 0, 2.5)]),
    ]
    samples = []
    for index, atoms in enumerate(frames):
        labels = [generator.normal(size=shape) for shape in ((), (len(atoms), 3), 6)]
        labels[index] = None
        samples.append(
            ts.fitting.Sample(atoms, *labels, weights=ts.fitting.Weights(3 + index, 2, 50))
        )
    return samples


def loss_in_plain_torch(potential, samples, device):
    """As the manual defines it."""
    loss = 0
    for sample in samples:
        found = potential(*ts.from_ase(sample.atoms, device=device))
        for label in ("energy", "forces", "stress"):
            if (value := getattr(sample, label)) is not None:
                error = found[label].squeeze(0) - found[label].new_tensor(value)
                error = error / len(sample.atoms) if label == "energy" else error
                error = error.triu() if label == "stress" else error
                loss = loss + (getattr(sample.weights, label) * error).square().sum()
    return loss


@pytest.mark.kernels
@pytest.mark.parametrize("kind", BASES)
def test_the_loss_and_its_gradient_are_those_of_autograd(kind, device, each_code_path):
    potential = learned_network(kind).to(device)
    samples, parameters = random_samples(potential.elements), list(potential.parameters())
    expected = loss_in_plain_torch(potential, samples, device)
    gradients = torch.autograd.grad(expected, parameters)
    plain = Objective(ModuleModel(potential, device, torch.float64), samples)
    assert_near(plain.total(next(plain.load([samples])), None), expected, 1e-12)
    for _ in each_code_path():
        objective = Objective(EdgeModel(potential, torch.float64, {}), samples)
        found = objective.total(next(objective.load([samples])), object())
        assert_near(found, expected, 1e-12)
        for ours, theirs in zip(torch.autograd.grad(found, parameters), gradients, strict=True):
            assert_near(ours, theirs, 1e-10)
    assert objective.validate(samples) == pytest.approx(plain.validate(samples), rel=1e-10)


@pytest.mark.kernels
@pytest.mark.parametrize("kind", ["embedded", "explicit", "one element"])
def test_mixing_the_sums_is_mixing_each_edge(kind, device, each_code_path):
    """Weighted edges are mixed one by one. Some atoms have more neighbours than a word has bits."""
    ace = learned_network(kind).descriptor.to(device)
    frames = [crystal(ace.elements, (3, 2, 2)), crystal(ace.elements, 2, constant=1.9)]
    positions, *rest = ts.from_ase(frames, device=device)
    edges = ts.find_edges(4.4, positions.requires_grad_(), *rest)
    ones = positions.new_ones(len(edges.vectors), ace.num_channels)

    def derivatives(weights):
        features = ace.describe(edges, weights)
        (gradient,) = torch.autograd.grad(features.square().sum(), edges.vectors, create_graph=True)
        return features, gradient, *torch.autograd.grad(gradient.square().sum(), edges.vectors)

    for _ in each_code_path():
        for found, expected in zip(derivatives(None), derivatives(ones), strict=True):
            assert_near(found, expected, 1e-11)


@pytest.mark.parametrize("keeps_first", [False, True])
def test_no_row_has_a_coordinate_above_one(keeps_first):
    rows = torch.randn(3000, 70).double() * torch.randn(3000, 1).exp()
    found = maximise_volume(rows, keeps_first)
    expected = torch.linalg.solve(rows[found.active], rows, left=False)
    assert expected.abs().max() <= TOLERANCE
    assert_near(found.grades, expected.abs().amax(1), 1e-9)
    assert_near(found.coordinates_from(1000), expected[1000:], 1e-9)


@pytest.mark.parametrize("screened_width", [1, 1000])
def test_large_data_stays_within_its_grade(screened_width, monkeypatch):
    monkeypatch.setattr(grade, "_POOL_NUMBERS", 1)
    monkeypatch.setattr(grade, "_SCREENED_WIDTH", screened_width)
    potential = random_potential(ts.SNAPDescriptor(["W"], 4.4, 4))
    frames = [crystal(["W"], 3, constant=3 + 0.01 * seed, seed=seed) for seed in range(160)]
    grade.attach_grade(potential, [ts.fitting.Sample(atoms) for atoms in frames])
    grades = potential.grade(*ts.from_ase(frames))
    assert 0.999 < grades.max() < 1.011 and grades.median() > 0.2


@pytest.mark.parametrize("ridge", [0, 1e-6])
@pytest.mark.parametrize("has_copies", [False, True])
def test_ridge_solutions_are_numpys(ridge, has_copies):
    generator = np.random.default_rng(0)
    rows = generator.normal(size=(5000, 41)) * np.logspace(-3, 3, 41)
    if has_copies:
        rows[:, 1], rows[:, 7] = rows[:, 0], rows[:, 8]
    streamed = StreamedFactor(41, torch.device("cpu"))
    for block in np.split(rows, 10):
        streamed.add(torch.from_numpy(block))
    norms = np.linalg.norm(rows[:, :-1], axis=0)
    stacked = np.vstack([rows[:, :-1] / norms, ridge**0.5 * np.eye(40)[2:]])
    expected = np.linalg.lstsq(stacked, np.append(rows[:, -1], np.zeros(38)), rcond=1e-11)[0]
    path = RidgePath(streamed.factor(), 2)
    for found in (path.solve(ridge), *path.solve_each([ridge])):
        assert_near(found.numpy() * norms, expected, 1e-7)
    root = path.covariance_root(ridge).numpy() * norms[:, None]
    assert_near(root @ root.T, np.linalg.pinv(stacked.T @ stacked, rcond=1e-11), 1e-7)
