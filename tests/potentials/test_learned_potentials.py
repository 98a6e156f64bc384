"""Learned ACE, Finnis-Sinclair models and core repulsion, through every route to and from a file."""

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms

import torchsnap as ts
from tests.support.helpers import (
    DATA,
    assert_near,
    assert_same_outputs,
    command,
    crystal,
    emt_frames,
    learned_ace,
    random_potential,
    small_descriptor,
)
from tests.support.processes import torchrun

ATOMS = crystal(constant=2.9)
STRUCTURES = ts.from_ase(ATOMS)
INNER = [[2.6, 2.5], [2.4, 2.45]]


def with_core(potential):
    potential.core = ts.models.CoreRepulsion(potential.descriptor, INNER, 0.4)
    return potential


FORMS = {
    "linear": lambda: random_potential(learned_ace()),
    "finnis-sinclair": lambda: with_core(
        random_potential(learned_ace(), "FinnisSinclair", exponents=[1, 0.5, 2])
    ),
    "embedded": lambda: with_core(
        random_potential(learned_ace(embed=True), "MLP", (2.0, 3.0), hidden=[4])
    ),
    "fixed embedded": lambda: random_potential(small_descriptor("ace", embed=True)),
    "snap with a core": lambda: with_core(
        random_potential(small_descriptor("snap", bzeroflag=False))
    ),
}


def test_finnis_sinclair_is_its_formula():
    model = ts.models.FinnisSinclair(3, 2, exponents=[1, 0.5, 2], shifted=False)
    features, types = torch.randn(7, 3, dtype=torch.float64), torch.tensor([1, 0, 1, 1, 0, 0, 1])
    model.weight.data.normal_(), model.bias.data.normal_()
    rho = torch.einsum("ipk,ik->ip", model.weight[types], features)
    expected = model.bias[types] + (rho.sign() * rho.abs() ** torch.tensor([1, 0.5, 2])).sum(1)
    assert_near(model(features, types), expected, 1e-14)


@pytest.mark.parametrize("form", FORMS)
def test_forces_are_the_slope_of_the_energy(form):
    potential, (positions, *rest) = FORMS[form](), STRUCTURES
    step = 1e-6 * torch.randn_like(positions)
    above, below = (potential(positions + sign * step, *rest)["energy"][0] for sign in (1, -1))
    assert_near((potential(*STRUCTURES)["forces"] * step).sum(), (below - above) / 2, 1e-6)


def test_the_core_is_zbl_inside_and_nothing_outside():
    potential = FORMS["snap with a core"]()
    bare = ts.Potential(potential.descriptor, potential.model)
    near, far, lone = (ts.from_ase(Atoms("W2", [(0, 0, 0), (0, 0, r)])) for r in (1.2, 2.7, 9))
    assert_near(potential(*far)["energy"], bare(*far)["energy"], 0)
    zbl = ts.models.ZBL(["W"], 4.59, 4.6)(*near)["energy"]
    assert_near(potential(*near)["energy"], bare(*lone)["energy"] + zbl, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_checkpoints_exports_and_float32(form, tmp_path):
    potential = FORMS[form]()
    expected = potential(*STRUCTURES)
    loaded = ts.load(*ts.save(potential, tmp_path / "a.npz"))
    assert dict(loaded.named_parameters()).keys() == dict(potential.named_parameters()).keys()
    ts.export(potential, tmp_path / "a.pt")
    for module in (loaded, ts.load(tmp_path / "a.pt"), torch.jit._script.script(potential)):
        assert_same_outputs(module(*STRUCTURES), expected, 1e-11)
    assert_same_outputs(potential(*ts.from_ase(ATOMS, torch.float32)), expected, 1e-3)
    descriptor = ts.load(*ts.save(potential.descriptor, tmp_path / "b.npz"))
    assert_near(descriptor(*STRUCTURES), potential.descriptor(*STRUCTURES), 1e-14)


@pytest.mark.slow
@pytest.mark.usefixtures("whole_graphs")
def test_a_compiled_embedded_potential_trains_alike():
    potential = FORMS["embedded"]()
    compiled = torch.compile(potential, fullgraph=True, backend="aot_eager")
    gradients = [
        torch.autograd.grad(
            module(*STRUCTURES)["forces"].square().sum(), potential.descriptor.radial.by_pair
        )[0]
        for module in (compiled, potential)
    ]
    assert_near(*gradients, 1e-11)


@pytest.mark.parametrize("form", ["linear", "finnis-sinclair"])
def test_explicit_elements_have_a_yace(form, tmp_path):
    potential = FORMS[form]()
    loaded = ts.load(ts.save(potential, tmp_path / "a.pace")[0])
    assert_same_outputs(loaded(*STRUCTURES), potential(*STRUCTURES), 1e-11)


def test_what_a_file_cannot_hold_is_refused_with_the_alternative(tmp_path):
    own_inner = with_core(random_potential(small_descriptor("ace", inner_cutoff=1.0)))
    for potential, name in (
        (FORMS["fixed embedded"](), "a.yace"),
        (own_inner, "a.yace"),
        (FORMS["snap with a core"](), "a.snap"),
    ):
        with pytest.raises(ValueError, match="export the potential"):
            ts.save(potential, tmp_path / name)


@pytest.mark.filterwarnings("ignore:.*cutoffs of")
@pytest.mark.parametrize(
    "path",
    [p for p in sorted(DATA.glob("ace/*ace")) if "acejl" not in p.name],
    ids=lambda p: p.name,
)
def test_a_file_trains_further_and_is_saved_again(path, tmp_path):
    fixed, potential = ts.load(path), ts.load(path, trainable=True)
    structures = ts.from_ase([crystal(fixed.elements, constant=a) for a in (1.9, 2.4, 3.2)])
    outputs = potential(*structures)
    assert_same_outputs(outputs, fixed(*structures), 1e-9)
    outputs["forces"].square().sum().backward()
    assert potential.descriptor.radial.weight.grad.any()
    torch.optim.Adam(potential.parameters(), 1e-3).step()
    again = ts.load(ts.save(potential, tmp_path / "a.pace")[0])(*structures)
    assert not torch.allclose(again["forces"], outputs["forces"])
    assert_same_outputs(again, potential(*structures), 1e-9)


def test_a_linear_fit_holds_the_radial_functions():
    truth = random_potential(learned_ace(embed=True))
    frames = [crystal(seed=seed) for seed in range(20)]
    for atoms in frames:
        atoms.calc = ts.Calculator(truth)
        atoms.get_forces()
    fitted = ts.fitting.fit_linear(truth.descriptor, frames).potential
    assert_near(fitted(*STRUCTURES)["forces"], truth(*STRUCTURES)["forces"], 1e-5)


def test_grids_and_stores(tmp_path):
    descriptor = learned_ace(embed=True)
    probe = ATOMS + Atoms("W", [ATOMS.cell.sum(0) / 3])
    probe.pbc = False
    value = ts.GridDescriptor(descriptor, (3, 3, 3))(
        *STRUCTURES[:3], torch.zeros(3, dtype=torch.bool)
    )[1, 1, 1]
    assert_near(value, descriptor(*ts.from_ase(probe))[-1], 1e-12)
    ase.io.write(tmp_path / "a.traj", ATOMS)
    flags = "--descriptor", *ts.save(descriptor, tmp_path / "basis.npz"), "--jacobians"
    assert command("featurize", tmp_path / "a.traj", "-o", tmp_path / "a.npz", *flags) == 0
    assert_near(np.load(tmp_path / "a.npz")["descriptors"], descriptor(*STRUCTURES), 1e-13)


@pytest.mark.slow
def test_the_command_learns_and_two_processes_agree_with_one(tmp_path):
    ase.io.write(tmp_path / "a.xyz", emt_frames(12))
    flags = (
        "fit",
        tmp_path / "a.xyz",
        *"--cutoff 4.5 --nmax 4 2 --lmax 2 --trainable --model finnis-sinclair".split(),
    )
    flags += ("--epochs", 40, "--learning-rate", 0.03)
    assert command(*flags, "-o", tmp_path / "one") == 0
    torchrun(2, "-m", "torchsnap", *flags, "-o", tmp_path / "two")
    test = emt_frames(4, seed=1)
    one, two = ts.load(tmp_path / "one/potential.pace"), ts.load(tmp_path / "two")
    assert_same_outputs(two(*ts.from_ase(test)), one(*ts.from_ase(test)), 1e-6)
    assert (
        ts.fitting.errors(one, test).rmse("forces")
        < 0.3 * np.concatenate([a.get_forces() for a in test]).std()
    )
