"""First and second derivatives, against finite differences and a plain torch reference."""

import pytest
import torch
from torch.autograd import functional, gradcheck, gradgradcheck

import torchsnap as ts
from tests.support import snap_reference
from tests.support.helpers import INNER, assert_near, crystal, small_descriptor

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        ("snap", {"twojmax": 5, "rmin0": 0.2}),
        ("snap", {"twojmax": 2, "chem": True, **INNER}),
        ("snap", {"twojmax": 2, "quadraticflag": True}),
        ("ace", {"parity": "both", "spline_step": 0.1}),
    ],
    ids=str,
)
def test_positions_and_cell(kind, keywords, device):
    descriptor = small_descriptor(kind, **keywords).to(device)
    # The constant keeps an atom's own images off the spline nodes, where the second derivative jumps.
    frames = [crystal(repeat=(2, 1, 1), constant=3.237), crystal(repeat=1, constant=3.237, seed=1)]
    positions, numbers, cell, pbc, batch = ts.from_ase(frames, device=device)
    inputs = positions.requires_grad_(), cell.requires_grad_()
    settings = {"fast_mode": True, "rtol": 1e-6, "atol": 1e-7, "nondet_tol": 1e-9}
    assert gradcheck(lambda x, box: descriptor(x, numbers, box, pbc, batch), inputs, **settings)
    assert gradgradcheck(lambda x, box: descriptor(x, numbers, box, pbc, batch), inputs, **settings)


def test_the_moving_cutoff_of_wmode_1(device):
    snap = small_descriptor("snap", nnn=9, wmode=1, delta=0.3).to(device)
    positions, *rest = ts.from_ase(crystal(repeat=(2, 1, 1)), device=device)
    # The bisection stops at 1e-8, so the steps are far larger than that.
    settings = {"fast_mode": True, "eps": 1e-3, "nondet_tol": 1e-9}
    assert gradcheck(lambda x: snap(x, *rest), positions.requires_grad_(), **settings)
    assert gradgradcheck(lambda x: snap(x, *rest), positions, **settings)


def test_trainable_radii_and_weights(device):
    snap, fixed = (
        small_descriptor("snap", trainable=trainable).to(device) for trainable in (True, False)
    )
    positions, *rest = ts.from_ase(crystal(repeat=(2, 1, 1)), device=device)
    assert_near(snap(positions, *rest), fixed(positions, *rest), 1e-14)

    def features(x, radii, weights):
        return torch.func.functional_call(snap, {"radii": radii, "weights": weights}, (x, *rest))

    inputs = positions.requires_grad_(), snap.radii, snap.weights
    assert gradcheck(features, inputs, fast_mode=True, rtol=1e-6, nondet_tol=1e-9)
    assert gradgradcheck(features, inputs, fast_mode=True, rtol=1e-6, nondet_tol=1e-9)


def test_every_op_matches_the_textbook_route(device):
    snap = ts.SNAPDescriptor(["W"], 4.0, 4, bzeroflag=0).to(device)
    edges = torch.cat([torch.randn(7, 3), torch.rand(7, 1) + 4, torch.randn(7, 1)], 1).double()
    beta, tangents = torch.randn(snap.num_features).double(), torch.randn_like(edges)
    zeros = torch.zeros(7, dtype=torch.int64, device=device)
    setting = (
        snap._definition,
        zeros.new_tensor([0, 7]),
        None,
        zeros,
        zeros[:1],
        zeros[:1],
        snap.num_features,
        True,
    )
    x, b, t, ops = edges.to(device), beta.to(device)[None], tangents.to(device), torch.ops.torchsnap

    values = snap_reference.bispectrum(edges.requires_grad_(), 4)
    jacobian = torch.stack(
        [torch.autograd.grad(value, edges, create_graph=True)[0] for value in values], -1
    )
    x = x.detach()
    assert_near(ops.descriptor(x, *setting)[0], values, 1e-13)
    assert_near(ops.descriptor_backward(x, b, *setting), jacobian @ beta, 1e-13)
    assert_near(ops.descriptor_linear(x, b, *setting)[0][0], values @ beta, 1e-13)
    assert_near(
        ops.descriptor_tangent(x, t, *setting)[0],
        torch.einsum("eak,ea->k", jacobian, tangents),
        1e-13,
    )
    assert_near(ops.descriptor_jacobian(x, *setting)[1], jacobian[:, :3], 1e-13)
    assert_near(
        ops.descriptor_hessian(x, b, t, *setting),
        torch.autograd.grad(jacobian @ beta, edges, tangents)[0],
        1e-12,
    )


def test_functional_jacobian_hessian_and_hvp(device):
    snap = small_descriptor("snap", twojmax=2).to(device)
    positions, *rest = ts.from_ase(crystal(repeat=1), device=device)
    direction, step = torch.randn_like(positions), 1e-5

    def energy(x):
        return snap(x, *rest).sin().sum()

    slopes = [functional.jacobian(energy, positions + sign * step * direction) for sign in (1, -1)]
    expected = (slopes[0] - slopes[1]) / (2 * step)
    for vectorize in (False, True):
        hessian = functional.hessian(energy, positions, vectorize=vectorize)
        assert_near(torch.einsum("iajb,jb->ia", hessian, direction), expected, 1e-6)
    assert_near(functional.hvp(energy, positions, direction)[1], expected, 1e-6)


def test_a_third_derivative_is_an_error_and_not_zero(device):
    positions, *rest = ts.from_ase(crystal(repeat=1), device=device)
    value = small_descriptor("snap").to(device)(positions.requires_grad_(), *rest).sum()
    with pytest.raises(NotImplementedError, match="no third"):
        for _ in range(3):
            value = torch.autograd.grad(value, positions, create_graph=True)[0].square().sum()
