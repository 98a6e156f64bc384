"""ts.computes and GridDescriptor, against LAMMPS."""

import numpy as np
import pytest
import torch
from ase import Atoms

import torchsnap as ts
from tests.support.helpers import (
    ALLOY,
    ELEMENTS,
    INNER,
    assert_near,
    crystal,
    random_potential,
    rotation,
    small_descriptor,
    transformed,
)
from tests.support.lammps_reference import Lammps, compute_arguments
from torchsnap import computes

pytestmark = pytest.mark.kernels

ONE = {"elements": ["W"], "rcutfac": 4.6, "twojmax": 4}
CASES = {
    "one-orthogonal": (ONE, False),
    "quadratic-triclinic": (ONE | {"twojmax": 2, "quadraticflag": 1}, True),
    "two-orthogonal": (ALLOY | {"twojmax": 3, "bzeroflag": 0}, False),
    "chem-triclinic": (ALLOY | {"twojmax": 2, "chem": True}, True),
}
ZBL = ["pair_style zbl 4.0 4.8", "pair_coeff 1 1 74 74"]
SHAPE = (3, 4, 2)


@pytest.fixture(params=CASES)
def case(request, device):
    settings, triclinic = CASES[request.param]
    elements = settings["elements"]
    atoms = crystal(elements, triclinic=triclinic)
    with Lammps(atoms, elements, ZBL + ["pair_coeff 2 2 4 4"] * (len(elements) > 1)) as lammps:
        lammps.do("group some id 1 3 4 8")
        yield ts.SNAPDescriptor(**settings).to(device), atoms, lammps, compute_arguments(**settings)


GROUPS = {"all": None, "some": [0, 2, 3, 7]}


@pytest.mark.lammps
@pytest.mark.parametrize("group", GROUPS)
def test_arrays(case, group, device):
    snap, atoms, lammps, arguments = case
    chosen = {"group": GROUPS[group]}
    for style in ("sna/atom", "snad/atom", "snav/atom"):
        found = getattr(computes, style.replace("/", "_"))(snap, atoms, **chosen)
        assert_near(found, lammps.compute(f"{style} {arguments}", 1, group), 1e-10)

    zbl = ts.models.ZBL(snap.elements, 4.0, 4.8).to(device)
    for bikflag, dgradflag in [(0, 0), (1, 0)] + [(1, 1)] * (not snap.quadraticflag):
        expected = lammps.compute(
            f"snap {arguments} bikflag {bikflag} dgradflag {dgradflag}", 0, group
        )
        found = computes.snap(
            snap, atoms, bikflag=bikflag, dgradflag=dgradflag, reference=zbl, **chosen
        )
        reference = slice(0, 3) if dgradflag else slice(-1, None)
        assert_near(found[:, reference], expected[:, reference], 1e-10)
        assert_near(np.delete(found.cpu(), reference, 1), np.delete(expected, reference, 1), 1e-10)
    assert not computes.snap(snap, atoms)[:, -1].any()

    for style, kind in (("sna/grid", 0), ("sna/grid/local", 2)):
        found = getattr(computes, style.replace("/", "_"))(snap, atoms, SHAPE, **chosen)
        assert_near(found, lammps.compute(f"{style} grid 3 4 2 {arguments}", kind, group), 1e-10)


@pytest.mark.parametrize("kind", ["snap", "ace"])
def test_an_array_summed_in_several_blocks_gives_the_derivatives(kind, device):
    # A block is 600 kB of Jacobian on the CPU, which these 128 atoms exceed.
    descriptor = small_descriptor(kind, **({"twojmax": 4} if kind == "snap" else {})).to(device)
    atoms, potential = crystal(repeat=4), random_potential(descriptor).to(device)
    outputs = potential(*ts.from_ase(atoms, device=device))
    virial = -outputs["stress"][0, [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] * atoms.get_volume()
    array = computes.snap(descriptor, atoms)
    found = array[:, :-1] @ potential.model.weight.flatten()
    assert_near(found[1:-6], outputs["forces"].flatten(), 1e-12)
    assert_near(found[-6:], virial, 1e-12)
    assert_near(computes.snap(descriptor, atoms, group=range(len(atoms))), array, 1e-13)


@pytest.mark.parametrize("atoms", [Atoms(), Atoms("W")], ids=len)
def test_an_array_without_edges_is_zero(atoms, device):
    array = computes.snap(small_descriptor("snap").to(device), atoms)
    assert array.shape == (7 + 3 * len(atoms), 17) and array.abs().max() < 1e-14


def test_a_scripted_descriptor_gives_the_same_array(device):
    snap = small_descriptor("snap").to(device)
    assert_near(
        computes.snap(torch.jit._script.script(snap), crystal()),
        computes.snap(snap, crystal()),
        1e-13,
    )


@pytest.mark.lammps
def test_mliap(case, tmp_path, device):
    snap, atoms, lammps, _ = case
    kind = "Quadratic" if snap.quadraticflag else "Linear"
    plain = ts.SNAPDescriptor(**snap.settings() | {"quadraticflag": False})
    (path,) = ts.save(plain, tmp_path / "x.mliap.descriptor")
    for flag in (0, 1):
        expected = lammps.compute(
            f"mliap model {kind.lower()} descriptor sna {path} gradgradflag {flag}", 0
        )
        zbl = ts.models.ZBL(snap.elements, 4.0, 4.8).to(device)
        found = computes.mliap(
            random_potential(plain, kind).to(device), atoms, gradgradflag=flag, reference=zbl
        )
        assert_near(found[:, :-1], expected[:, :-1], 1e-10)
        assert_near(found[:, -1], expected[:, -1], 1e-10)


@pytest.mark.parametrize("own_module", [False, True])
def test_mliap_of_networks_matches_finite_differences(own_module, device):
    snap, atoms = small_descriptor("snap", twojmax=2), crystal()
    potential = random_potential(snap, "MLP", hidden=[3])
    if own_module:
        potential = ts.Potential(
            snap,
            torch.nn.Sequential(
                torch.nn.Linear(5, 3), torch.nn.SiLU(), torch.nn.Linear(3, 1)
            ).double(),
        )
    parameters = list(potential.to(device).parameters())
    steps = [torch.randn_like(parameter) * 1e-6 for parameter in parameters]
    direction = (
        torch.cat([s.flatten() for s in steps])
        if own_module
        else potential.model.in_file_order(steps).flatten()
    )
    found = computes.mliap(potential, atoms)[:, :-1] @ direction

    def outputs(sign):
        moved = {
            name: p + sign * s
            for (name, p), s in zip(potential.named_parameters(), steps, strict=True)
        }
        result = torch.func.functional_call(
            potential, moved, tuple(ts.from_ase(atoms, device=device))
        )
        virial = -result["stress"][0, [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] * atoms.get_volume()
        return torch.cat([result["energy"], result["forces"].flatten(), virial])

    assert_near(found, (outputs(1) - outputs(-1)) / 2, 1e-7)


@pytest.mark.lammps
def test_a_grid_uses_the_neighbors_own_inner_switching(device):
    # LAMMPS looks these up one place too low, which this element map makes up for.
    settings, atoms = ALLOY | INNER | {"twojmax": 2, "chem": [3, 1, 2]}, crystal()
    with Lammps(atoms, ELEMENTS, 4.6) as lammps:
        expected = lammps.compute("sna/grid grid 3 4 2 " + compute_arguments(**settings), 0)
    assert_near(
        computes.sna_grid(ts.SNAPDescriptor(**settings).to(device), atoms, SHAPE), expected, 1e-10
    )


@pytest.mark.lammps
@pytest.mark.parametrize("triclinic", [False, True])
def test_gaussian_density(triclinic, device):
    atoms = crystal(triclinic=triclinic)
    atoms.positions[0] = 0
    with Lammps(atoms, ELEMENTS, 4.6) as lammps:
        expected = lammps.compute("gaussian/grid/local grid 3 4 2 4.6 0.5 0.42 1.1 0.7", 2)
    density = ts.GaussianDensity(ELEMENTS, 4.6, [1.1, 0.7], radii=[0.5, 0.42]).to(device)
    assert_near(computes.sna_grid_local(density, atoms, SHAPE)[:, 6:], expected[:, 6:], 1e-10)


@pytest.fixture(params=["snap", "trainable", "ace", "gaussian"])
def grid(request, device):
    makers = {
        "snap": lambda: small_descriptor("snap"),
        "trainable": lambda: small_descriptor("snap", trainable=True),
        "ace": lambda: small_descriptor("ace"),
        "gaussian": lambda: ts.GaussianDensity(ELEMENTS, 4.6, 0.6),
    }
    return ts.GridDescriptor(makers[request.param](), SHAPE).to(device)


def test_blocks_points_and_script_agree_with_the_whole_grid(grid, device):
    atoms = crystal()
    structures = ts.from_ase(atoms, device=device)
    whole = grid(*structures)
    assert whole.shape == (*SHAPE, grid.num_features)
    assert_near(grid(*ts.from_ase(transformed(atoms, rotation(0)), device=device)), whole, 1e-11)
    assert_near(torch.jit._script.script(grid)(*structures), whole, 1e-13)
    assert_near(grid.block((1, 0, 1), (3, 2, 2), *structures), whole[1:3, :2, 1:], 1e-13)
    point = structures.cell[0].T @ structures.cell.new_tensor([4 / 3, -1 / 4, 1 / 2])
    assert_near(grid.at_points(point[None], *structures)[0], whole[1, 3, 1], 1e-11)
    streamed = torch.full_like(whole, torch.nan)
    for index, values in grid.blocks(*structures, max_points=7):
        assert values[..., 0].numel() <= 7
        streamed[index] = values
    assert_near(streamed, whole, 1e-13)


def test_a_grid_is_differentiable(grid, device):
    positions, numbers, cell, *_ = ts.from_ase(crystal(repeat=(2, 1, 1)), device=device)
    grid._points_at_once = 13
    inputs = positions.requires_grad_(), cell.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, box: grid(x, numbers, box), inputs, fast_mode=True, nondet_tol=1e-9
    )


def test_an_ace_point_is_an_atom_of_the_first_element(device):
    ace, atoms = small_descriptor("ace").to(device), crystal()
    atoms.pbc = False
    expected = ace(*ts.from_ase(Atoms("W") + atoms, device=device))[0]
    assert_near(
        ts.GridDescriptor(ace, SHAPE)(*ts.from_ase(atoms, device=device))[0, 0, 0], expected, 1e-13
    )


def test_refusals():
    snap, atoms = small_descriptor("snap"), crystal()
    with pytest.raises(ValueError, match="dgradflag needs bikflag"):
        computes.snap(snap, atoms, dgradflag=1)
    with pytest.raises(ValueError, match="group"):
        computes.sna_atom(snap, atoms, group=[99])
    with pytest.raises(ValueError, match="one structure"):
        ts.GridDescriptor(snap, SHAPE)(*ts.from_ase([atoms, atoms]))
    with pytest.raises(ValueError, match="singular"):
        ts.GridDescriptor(snap, SHAPE)(*ts.from_ase(Atoms("W")))
