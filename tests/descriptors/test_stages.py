"""U, Z and A, and the features that are made of them."""

import pytest
import torch
from ase import Atoms

import torchsnap as ts
from tests.support.helpers import (
    DATA,
    assert_near,
    crystal,
    rotation,
    small_descriptor,
    transformed,
)
from tests.support.snap_reference import coupling, wigner

ATOMS = crystal()
FORMS = {
    "snap": {"kind": "snap", "twojmax": 4},
    "chem": {"kind": "snap", "chem": True, "bnormflag": True},
    "quadratic": {"kind": "snap", "twojmax": 2, "quadraticflag": True, "trainable": True},
    "nnn": {"kind": "snap", "nnn": 8, "wmode": 1, "delta": 0.1},
    "ace": {"kind": "ace", "parity": "both"},
    "embedded": {"kind": "ace", "embed": True},
}


@pytest.mark.kernels
@pytest.mark.parametrize("form", FORMS)
def test_the_stages_give_the_features(form, device, each_code_path):
    descriptor = small_descriptor(**FORMS[form]).to(device)
    structures = ts.from_ase(ATOMS, device=device)
    for _ in each_code_path():
        staged = descriptor.invariants(descriptor.density(*structures), structures.numbers)
        assert_near(staged, descriptor(*structures), 1e-13)


@pytest.mark.parametrize("name", ["two_sbessel_zbl.yace", "three_mixed_distance.yace"])
def test_the_stages_of_a_files_basis_and_potential(name):
    for descriptor in (
        ts.ACEDescriptor.from_file(DATA / "ace" / name),
        ts.load(DATA / "ace" / name).descriptor,
    ):
        structures = ts.from_ase(crystal(descriptor.elements, constant=2.5))
        staged = descriptor.invariants(descriptor.density(*structures), structures.numbers)
        assert_near(staged, descriptor(*structures), 1e-12)


def test_u_is_the_sum_of_wigner_matrices():
    snap = ts.SNAPDescriptor(["W"], 4.0, 5, switchflag=False, weights=0.7)
    x, y, z = vector = torch.tensor([[1.1], [-0.7], [2.0]], dtype=torch.float64)
    r = vector.norm()
    theta = snap.rfac0 * torch.pi * r / 4.0
    a, b = theta.cos() - 1j * z / r * theta.sin(), (y - 1j * x) / r * theta.sin()
    density = snap.density(*ts.from_ase(Atoms("W2", [(0, 0, 0), vector[:, 0].tolist()])))
    for found, matrix in zip(density, wigner(a, b, 5), strict=True):
        assert_near(found[0], 0.7 * matrix + torch.eye(matrix.size(1)), 1e-14)


def symmetric(count, densities, twojmax, device="cpu"):
    """Random matrices with U's symmetry."""
    matrices = []
    for n in range(twojmax + 1):
        matrix = torch.randn(count, densities, n + 1, n + 1, dtype=torch.complex128)
        signs = (-1) ** (torch.arange(n + 1)[:, None] + torch.arange(n + 1))
        matrices.append((matrix + signs * matrix.conj().flip(2, 3)).to(device))
    return matrices


@pytest.mark.kernels
def test_z_and_b_of_any_matrices(device, each_code_path):
    snap = small_descriptor("snap", chem=True, bzeroflag=False).to(device)
    density = symmetric(5, 2, 3, device)
    for _ in each_code_path():
        columns = []
        for (n1, n2, n), found in snap.coupled(density).items():
            table = coupling(n1, n2, n).to(device)
            expected = torch.einsum(
                "acp,bdq,ieab,ifcd->iefpq", table, table, density[n1], density[n2]
            )
            assert_near(found, expected, 1e-13)
            columns.append(torch.einsum("iefpq,igpq->iefg", expected, density[n].conj()).real)
        numbers = torch.full([5], 74, device=device)
        assert_near(snap.invariants(density, numbers), torch.stack(columns, 4).flatten(1), 1e-13)


def flat(tensors):
    return torch.cat([(torch.view_as_real(t) if t.is_complex() else t).flatten() for t in tensors])


@pytest.mark.kernels
@pytest.mark.parametrize("form", ["chem", "ace"])
def test_two_derivatives_of_each_stage(form, device):
    descriptor = small_descriptor(**FORMS[form]).to(device)
    positions, numbers, *rest = ts.from_ase(crystal(repeat=(2, 1, 1)), device=device)
    density = [
        torch.randn_like(part).requires_grad_()
        for part in descriptor.density(positions, numbers, *rest)
    ]
    stages = [
        (lambda x: flat(descriptor.density(x, numbers, *rest)), [positions.requires_grad_()]),
        (lambda *parts: descriptor.invariants(list(parts), numbers), density),
    ]
    if form == "chem":
        stages.append((lambda *parts: flat(descriptor.coupled(list(parts)).values()), density))
    for stage, inputs in stages:
        assert torch.autograd.gradcheck(stage, inputs, fast_mode=True, nondet_tol=1e-10)
        assert torch.autograd.gradgradcheck(stage, inputs, fast_mode=True, nondet_tol=1e-10)


def test_a_turns_with_the_structure():
    ace, matrix = small_descriptor("ace"), torch.from_numpy(rotation(1))
    before, after = (
        ace.density(*ts.from_ase(a)) for a in (ATOMS, transformed(ATOMS, matrix.numpy()))
    )
    assert_near(after[1][..., [2, 0, 1]], before[1][..., [2, 0, 1]] @ matrix, 1e-12)
    assert_near(after[2] @ after[2].mT, before[2] @ before[2].mT, 1e-12)
    dimer = ace.density(*ts.from_ase(Atoms("W2", [(0, 0, 0), (2, 0, 0)])))
    assert_near(
        dimer[1][0, 0], torch.tensor([0, 0, 3**0.5], dtype=torch.float64) * dimer[0][0, 0], 1e-14
    )


class Staged(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.snap = small_descriptor("snap")
        self.ace = small_descriptor("ace", trainable=True, embed=True)

    def forward(self, positions, numbers, cell):
        u = self.snap.density(positions, numbers, cell)
        a = self.ace.density(positions, numbers, cell)
        triple = (2, 1, 3)
        z = self.snap.coupled(u)[triple]
        return torch.cat(
            [self.snap.invariants(u, numbers), self.ace.invariants(a, numbers), z.real.flatten(1)],
            1,
        )


def test_the_stages_can_be_scripted():
    module, arguments = Staged(), ts.from_ase(ATOMS)[:3]
    assert_near(torch.jit._script.script(module)(*arguments), module(*arguments), 1e-14)


@pytest.mark.parametrize("form", ["snap", "ace"])
def test_a_wrong_density_is_refused(form):
    descriptor, structures = small_descriptor(**FORMS[form]), ts.from_ase(ATOMS)
    density = descriptor.density(*structures)
    for wrong, cause in (
        (density[:-1], "must be a list of"),
        ([*density[:-1], density[0]], "of shape"),
    ):
        with pytest.raises(ValueError, match=cause):
            descriptor.invariants(wrong, structures.numbers)
    with pytest.raises(ValueError, match="numbers must have shape"):
        descriptor.invariants(density, structures.numbers[1:])
