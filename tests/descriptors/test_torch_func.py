"""torch.func and forward mode, against reverse mode and finite differences."""

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad

import torchsnap as ts
from tests.support.helpers import (
    assert_near,
    crystal,
    learned_ace,
    random_potential,
    small_descriptor,
)

DESCRIPTORS = {
    "snap": lambda: small_descriptor("snap", twojmax=2),
    "radii": lambda: small_descriptor("snap", twojmax=2, trainable=True),
    "nnn": lambda: small_descriptor("snap", twojmax=2, nnn=4, wmode=1, delta=0.3),
    "ace": lambda: small_descriptor("ace"),
    "learned": learned_ace,
    "embedded": lambda: learned_ace(embed=True),
}
POSITIONS, NUMBERS, CELL, *_ = ts.from_ase(crystal(repeat=(2, 1, 1)))


def along(function, inputs, directions, step=1e-6):
    ahead, behind = (
        function(*(x + sign * step * t for x, t in zip(inputs, directions, strict=True)))
        for sign in (1, -1)
    )
    return (ahead - behind) / (2 * step)


def with_parameters(module, pick=lambda outputs: outputs):
    """The module as a function of positions, cell and parameters, and the values of those."""
    parameters = {name: value.detach() for name, value in module.named_parameters()}

    def function(positions, cell, *values):
        return pick(
            func.functional_call(
                module, dict(zip(parameters, values, strict=True)), (positions, NUMBERS, cell)
            )
        )

    return function, (POSITIONS, CELL, *parameters.values())


def assert_forward_mode_is_right(function, inputs, tolerance=1e-6):
    directions = tuple(map(torch.randn_like, inputs))
    expected = along(function, inputs, directions)
    assert_near(func.jvp(function, inputs, directions)[1], expected, tolerance)
    with forward_ad.dual_level(), torch.no_grad():
        result = function(*map(forward_ad.make_dual, inputs, directions))
        assert_near(forward_ad.unpack_dual(result).tangent, expected, tolerance)


@pytest.mark.parametrize("kind", DESCRIPTORS)
def test_first_derivatives(kind):
    function, inputs = with_parameters(DESCRIPTORS[kind](), lambda features: features[:2, :5])
    # The cutoff of nnn is found to 1e-8, which differences magnify.
    assert_forward_mode_is_right(function, inputs, 2e-2 if kind == "nnn" else 1e-6)
    expected = torch.autograd.functional.jacobian(function, inputs)
    every = tuple(range(len(inputs)))
    for transform in (func.jacrev, func.jacfwd):
        torch.testing.assert_close(
            transform(function, every)(*inputs), expected, rtol=1e-10, atol=1e-10
        )
    weights = torch.randn(2, 5).double()
    pulled = func.vjp(function, *inputs)[1](weights)
    torch.testing.assert_close(
        pulled, func.grad(lambda *x: (function(*x) * weights).sum(), every)(*inputs)
    )
    assert_near(pulled[0], torch.tensordot(weights, expected[0]), 1e-12)


@pytest.mark.parametrize("kind", DESCRIPTORS)
def test_second_derivatives(kind):
    function, inputs = with_parameters(
        DESCRIPTORS[kind](), lambda features: (0.1 * features).sin().sum()
    )
    expected = torch.autograd.functional.hessian(lambda x: function(x, *inputs[1:]), POSITIONS)
    for hessian in (
        func.hessian(function),
        func.jacrev(func.jacrev(function)),
        func.jacrev(func.jacfwd(function)),
    ):
        assert_near(hessian(*inputs), expected, 1e-10)
    directions = tuple(map(torch.randn_like, inputs))
    products = func.jvp(func.grad(function, tuple(range(len(inputs)))), inputs, directions)[1]
    torch.testing.assert_close(
        products, torch.autograd.functional.vhp(function, inputs, directions)[1]
    )


@pytest.mark.parametrize("model", ["Linear", "MLP", "own"])
@pytest.mark.parametrize("kind", ["snap", "embedded"])
def test_potentials(kind, model):
    descriptor = DESCRIPTORS[kind]()
    potential = random_potential(descriptor, model.replace("own", "Linear"), (2.0, 4.8))
    if model == "own":
        potential.model = nn.Sequential(
            nn.Linear(descriptor.num_features, 1), nn.Softplus()
        ).double()
    for name in ("energies", "forces", "stress"):
        assert_forward_mode_is_right(*with_parameters(potential, lambda outputs: outputs[name]))  # noqa: B023
    potential.requires_grad_(False)
    hessian = func.hessian(lambda x: potential(x, NUMBERS, CELL)["energy"].sum())(POSITIONS)
    assert_near(
        hessian, -func.jacrev(lambda x: potential(x, NUMBERS, CELL)["forces"])(POSITIONS), 1e-10
    )


def test_what_cannot_be_done_says_so():
    snap = DESCRIPTORS["snap"]()

    def total(positions):
        return snap(positions, NUMBERS, CELL).sum()

    with pytest.raises(NotImplementedError, match="torch.func.hessian"):
        func.jacfwd(func.jacfwd(total))(POSITIONS)
    with pytest.raises(NotImplementedError, match="no third"):
        func.jacrev(func.jacrev(func.grad(total)))(POSITIONS)
    with pytest.raises(NotImplementedError, match="`batch`"):
        func.vmap(total)(torch.stack([POSITIONS, POSITIONS]))
