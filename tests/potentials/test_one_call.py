"""The native call of a whole potential, against the route that autograd takes."""

import resource

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.constraints import FixAtoms
from ase.neighborlist import neighbor_list
from torch.utils._python_dispatch import TorchDispatchMode

import torchsnap as ts
from tests.support.helpers import DATA, assert_near, assert_same_outputs, crystal, small_descriptor
from tests.support.lammps_reference import POTENTIALS, Lammps

ACTIVATIONS = ["tanh", "relu", "silu", "softplus", "sigmoid", "linear"]
MODELS = {
    "linear": ts.models.Linear,
    "quadratic": ts.models.Quadratic,
    "network": lambda d: ts.models.MLP(d, hidden=[11, 9, 8, 3, 2], activation=ACTIVATIONS),
    "shifted": ts.models.FinnisSinclair,
    "plain": lambda d: ts.models.FinnisSinclair(d, exponents=[1, 0.5, 2], shifted=False),
}
DESCRIPTORS = {
    "snap": lambda: small_descriptor("snap"),
    "ace": lambda: small_descriptor("ace"),
    "embedded": lambda: small_descriptor("ace", embed=True, trainable=True),
}
FRAMES = [crystal(), Atoms("WBe", [(0, 0, 0), (0.3, 0, 2.4)]), Atoms("W"), crystal(seed=1)]

CORE_FILES = [POTENTIALS / "Cu-PBE-core-rep.ace", *sorted(DATA.glob("ace/*zbl*.yace"))]


class Ops(TorchDispatchMode):
    """Notes which of torchsnap's ops run."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "torchsnap":
            self.names.append(op.name().partition("::")[2])
        return op(*args, **kwargs or {})


def build(descriptor="snap", model="network", zbl=(2.0, 5.2)):
    torch.manual_seed(0)
    descriptor = DESCRIPTORS[descriptor]()
    model = MODELS[model](descriptor)
    for parameter in model.parameters():
        parameter.data.normal_(std=0.3 if isinstance(model, ts.models.MLP) else 0.01)
    for buffer in model.buffers():
        buffer.uniform_(2, 5)
    return ts.Potential(descriptor, model, zbl)


def by_autograd(potential, structures):
    positions = structures.positions.clone().requires_grad_()
    with Ops() as ops:
        outputs = potential(positions, *structures[1:])
    assert not any(name.startswith("potential") for name in ops.names)
    return {name: value.detach() for name, value in outputs.items()}


@pytest.mark.kernels
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("descriptor", DESCRIPTORS)
def test_it_is_one_op_with_the_same_numbers(descriptor, model):
    potential, structures = build(descriptor, model), ts.from_ase(FRAMES)
    expected = by_autograd(potential, structures)
    with torch.no_grad(), Ops() as ops:
        assert_same_outputs(potential(*structures), expected, 1e-12)
        assert_same_outputs(potential(*ts.from_ase(FRAMES, torch.float32)), expected, 1e-4)
    assert ops.names == ["potential", "potential"]


def test_an_exported_model_takes_it_for_an_engines_list(tmp_path):
    potential, atoms = build("embedded"), crystal()
    ts.export(potential, tmp_path / "model.pt")
    i, j, vectors = map(torch.from_numpy, neighbor_list("ijD", atoms, 5.5))
    order = torch.randperm(len(i))
    edges = vectors[order], torch.stack([i, j])[:, order], torch.tensor(atoms.numbers)
    exported = ts.load(tmp_path / "model.pt")
    with Ops() as ops:
        outputs = exported.from_edges(*edges)
    assert ops.names == ["element_types", "group_edges", "potential_edges"]
    for name, expected in potential.from_edges(*edges).items():
        assert_near(outputs[name], expected, 1e-12)


@pytest.mark.kernels
@pytest.mark.parametrize("distance", [0.9, 1.3, 1.7, 2.4])
@pytest.mark.parametrize("validate", [True, False])
def test_core_repulsion(distance, validate):
    with_core = build(zbl=None)
    with_core.core = ts.models.CoreRepulsion(with_core.descriptor, [[1.8, 1.4], [1.4, 1.0]])
    potentials = [with_core, build("embedded")]
    potentials[1].core = ts.models.CoreRepulsion(
        potentials[1].descriptor, 1.8, [[0.6, 0.2], [0.3, 1.0]]
    )
    potentials += [
        ts.load(path, trainable=trains) for path in CORE_FILES for trains in (False, True)
    ]
    for potential in potentials:
        potential.validate = validate
        symbols = [potential.elements[0]] * 2 + [potential.elements[-1]] * 2
        positions = [(0, 0, 0), (0, 0, distance), (2.5, 0, 0), (0, 1.35, -0.1)]
        structures = ts.from_ase(Atoms(symbols, positions, cell=[9, 9, 9]))
        expected = by_autograd(potential, structures)
        with torch.no_grad(), Ops() as ops:
            assert_same_outputs(potential(*structures), expected, 1e-11)
        assert ops.names == ["potential"]


@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize("descriptor", DESCRIPTORS)
def test_few_atoms_share_the_lanes(descriptor, count, each_code_path):
    potential = build(descriptor)
    atoms = crystal(repeat=(count, 1, 1))[::2]
    expected = by_autograd(potential, ts.from_ase(atoms))
    for _ in each_code_path():
        for dtype, tolerance in ((torch.float64, 1e-12), (torch.float32, 1e-4)):
            with torch.no_grad():
                outputs = potential(*ts.from_ase(atoms, dtype))
            for name in ("energies", "stress", "forces")[: 2 if count == 1 else 3]:
                assert_near(outputs[name], expected[name], tolerance)


@pytest.mark.parametrize("model", [*MODELS, "own"])
def test_autocast_leaves_the_precision_alone(model):
    potential = build("embedded", model.replace("own", "linear"))
    structures = ts.from_ase(FRAMES, torch.float32)
    if model == "own":
        potential.model = torch.nn.Linear(potential.descriptor.num_features, 1)
    expected = potential(*structures)
    with torch.autocast("cpu"):
        assert_same_outputs(potential(*structures), expected, 0)


def test_zbl_with_a_range_for_each_pair(tmp_path):
    inner, outer = [[3.0, 2.2], [2.2, 1.0]], [[4.5, 3.4], [3.4, 2.9]]
    zbl, atoms = ts.models.ZBL(["W", "Be"], inner, outer), crystal()
    commands = [
        "pair_style hybrid zbl 3.0 4.5 zbl 2.2 3.4 zbl 1.0 2.9",
        "pair_coeff 1 1 zbl 1 74 74",
    ]
    commands += ["pair_coeff 1 2 zbl 2 74 4", "pair_coeff 2 2 zbl 3 4 4"]
    with Lammps(atoms, ["W", "Be"], commands) as lammps:
        lammps.do("run 0")
        assert_near(zbl(*ts.from_ase(atoms))["forces"], lammps.per_atom("f"), 1e-10)
    potential = build(model="linear", zbl=zbl)
    ts.save(potential, tmp_path / "it.npz")
    assert ts.load(tmp_path / "it.npz").zbl.outer == outer
    with pytest.raises(ValueError, match="one range"):
        ts.save(potential, tmp_path / "it.snap")
    with pytest.raises(ValueError, match="both atoms"):
        ts.models.ZBL(["W", "Be"], 1.0, [[3, 4], [3, 3]])


@pytest.mark.kernels
def test_zbl_is_twice_differentiable():
    zbl, (positions, *rest) = ts.models.ZBL(["W", "Be"], 2.0, 4.0), ts.from_ase(crystal()[:4])
    assert torch.autograd.gradgradcheck(
        lambda x: zbl(x, *rest)["energy"], positions.requires_grad_(), nondet_tol=1e-12
    )


def test_the_calculator_keeps_its_list_and_misses_no_pair():
    potential, atoms, generator = build(), crystal(), np.random.default_rng(0)
    atoms.calc = ts.Calculator(potential)
    velocities = generator.normal(0, 0.01, (len(atoms), 3))
    searches = 0
    for step in range(60):
        atoms.positions += velocities
        if step == 20:
            atoms.set_cell(0.97 * atoms.cell.array, scale_atoms=True)
        if step == 30:
            atoms.positions[0] += atoms.cell[1]
        if step == 40:
            atoms.numbers[:] = atoms.numbers[::-1]
        if step == 50:
            potential.descriptor.radii *= 1.3
        with Ops() as ops:
            forces = atoms.get_forces()
        searches += ops.names.count("neighbors")
        assert_near(forces, by_autograd(potential, ts.from_ase(atoms))["forces"], 1e-12)
    assert 4 < searches < 15
    atoms.positions[1, 1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        atoms.get_forces()


def test_the_calculator_keeps_a_true_copy_and_calls_hooks():
    potential, atoms, calls = build(), crystal(), []
    atoms.info["name"], atoms.calc = "first", ts.Calculator(potential)
    atoms.set_constraint(FixAtoms([0]))
    potential.register_forward_hook(lambda *_: calls.append(1))
    before = atoms.copy()
    atoms.get_forces()
    atoms.positions += 1
    atoms.info["name"] = "second"
    kept = atoms.calc.atoms
    assert (
        kept == before and kept.info["name"] == "first" and len(kept.constraints) == len(calls) == 1
    )


def test_a_steady_step_touches_no_new_page():
    atoms = crystal().repeat(4)
    atoms.calc = ts.Calculator(build())

    def faults():
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        atoms.positions[0, 0] += 1e-3
        atoms.get_forces()
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    assert np.median([faults() for _ in range(15)][5:]) <= 2
