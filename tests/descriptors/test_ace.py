"""ACE files against PACE's stored values, and generated bases against their defining properties."""

import collections
import itertools

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.data import atomic_numbers

import torchsnap as ts
from tests.support.helpers import (
    DATA,
    assert_near,
    assert_same_outputs,
    crystal,
    random_potential,
    rotation,
    small_descriptor,
    transformed,
)
from tests.support.lammps_reference import POTENTIALS

OWN = sorted(path.name for path in (DATA / "ace").glob("*.*ace") if "acejl" not in path.name)
PUBLIC = [
    "Ta_coupling_coefficients",
    "Ta_pot",
    "Ta_ridge_pot",
    "InP_coupling_coefficients",
    "InP_pot",
]


def compare_with_pace(path, values, device):
    data = np.load(values)
    descriptor = ts.ACEDescriptor.from_file(path).to(device)
    potential = ts.load(path).to(device)
    assert len(descriptor.labels) == descriptor.num_features == data["counts"].max()
    for name in data["structures"]:
        expected = {key.partition("/")[2]: data[key] for key in data if key.startswith(f"{name}/")}
        atoms = Atoms(**{key: expected[key] for key in ("numbers", "positions", "cell", "pbc")})
        structures = ts.from_ase(atoms, device=device)
        assert_near(descriptor(*structures), expected["descriptors"], 1e-9)
        if "global_array" in expected:
            assert_near(ts.computes.pace(descriptor, atoms), expected["global_array"], 1e-9)
        if "dgrad_array" in expected:
            assert_near(
                ts.computes.pace(descriptor, atoms, bikflag=1, dgradflag=1),
                expected["dgrad_array"],
                1e-9,
            )
        if "energy" in expected:
            found = potential(*structures)
            for key in ("energy", "energies", "forces"):
                assert_near(found[key].squeeze(), expected[key], 1e-9)
            if atoms.pbc.all():
                assert_near(
                    -found["stress"][0] * atoms.get_volume(), expected["virial_tensor"], 1e-9
                )


@pytest.mark.kernels
@pytest.mark.parametrize("name", OWN)
def test_reference_models(name, device, each_code_path):
    for _ in each_code_path():
        compare_with_pace(DATA / "ace" / name, (DATA / "ace" / name).with_suffix(".npz"), device)


@pytest.mark.lammps
@pytest.mark.parametrize("name", [*PUBLIC, "Cu-PBE-core-rep"])
def test_published_models(name, public, device):
    path = public / "ace" / f"{name}.yace" if name in PUBLIC else POTENTIALS / f"{name}.ace"
    compare_with_pace(path, public / "ace" / f"{name}.npz", device)


def test_copper_has_the_energy_of_the_lammps_example():
    atoms = bulk("Cu", a=3.597, cubic=True).repeat(4)
    assert ts.load(POTENTIALS / "Cu-PBE-core-rep.ace")(*ts.from_ase(atoms))[
        "energy"
    ].item() == pytest.approx(-945.9873, abs=1e-4)


def test_the_ace_jl_basis_is_refused_by_name():
    with pytest.raises(ValueError, match=r"two_acejl.yace, line \d+: .*ACE.jl"):
        ts.load(DATA / "ace" / "two_acejl.yace")


@pytest.mark.parametrize(
    "name", ["three_mixed_distance.yace", "two_sbessel_zbl.yace", "one_text_format.ace"]
)
def test_a_loaded_potential_survives_each_way_of_saving_it(name, tmp_path):
    potential = ts.load(DATA / "ace" / name)
    structures = ts.from_ase(crystal(potential.elements, constant=2.4))
    ts.export(potential, tmp_path / "p.pt")
    for path in (
        *ts.save(potential, tmp_path / "p.npz"),
        *ts.save(potential, tmp_path / "p.pace"),
        tmp_path / "p.pt",
    ):
        assert_same_outputs(ts.load(path)(*structures), potential(*structures), 1e-12)
    assert_same_outputs(
        potential(*ts.from_ase(crystal(potential.elements, constant=2.4), torch.float32)),
        potential(*structures),
        1e-3,
    )
    assert torch.autograd.gradcheck(
        lambda x: potential(x, *structures[1:])["forces"],
        structures[0].requires_grad_(),
        fast_mode=True,
        eps=1e-8,
    )


@pytest.mark.parametrize("source", [None, "two_sbessel_zbl.yace", "two_block_yaml.yace"])
def test_a_written_linear_potential_is_the_one_that_was_fitted(source, tmp_path):
    descriptor = (
        ts.ACEDescriptor.from_file(DATA / "ace" / source) if source else small_descriptor("ace")
    )
    potential = random_potential(descriptor, zbl=(2.0, 3.0))
    structures = ts.from_ase(crystal(descriptor.elements, constant=1.5))
    assert [path.suffix for path in ts.save(potential, tmp_path / "p.yace")] == [".yace", ".pace"]
    assert_same_outputs(ts.load(tmp_path / "p.pace")(*structures), potential(*structures), 1e-11)


def independent_invariants(factors):
    """N_0 - N_1, by listing the choices of m."""
    runs = [
        itertools.combinations_with_replacement(range(-factor[0], factor[0] + 1), count)
        for factor, count in collections.Counter(factors).items()
    ]
    sums = collections.Counter(sum(map(sum, choice)) for choice in itertools.product(*runs))
    return sums[0] - sums[1]


def random_environments(descriptor, count):
    """Features of centres with 12 neighbours each, over the whole range of distances."""
    vectors = torch.nn.functional.normalize(torch.randn(12 * count, 3).double()) * (
        torch.rand(12 * count, 1) * 3.5 + 0.1
    )
    numbers = torch.tensor([atomic_numbers[e] for e in descriptor.elements])[
        torch.arange(count) % len(descriptor.elements)
    ]
    edge_index = torch.stack([torch.arange(count).repeat(12), torch.randint(count, (12 * count,))])
    return descriptor.from_edges(vectors, edge_index, numbers)


@pytest.mark.parametrize(
    ("elements", "nmax", "lmax", "degree", "parity"),
    [
        (["W"], [4, 3, 2, 2, 1, 1], [0, 3, 3, 2, 2, 2], None, "both"),
        (["W", "Be"], [2, 2, 1, 1, 1], [0, 2, 2, 2, 1], None, "even"),
        (["W"], [5, 4, 3, 3], [0, 4, 4, 3], 11, "even"),
    ],
)
def test_a_generated_basis_is_complete_independent_and_invariant(
    elements, nmax, lmax, degree, parity
):
    descriptor = ts.ACEDescriptor(elements, 4.5, nmax, lmax, max_degree=degree, parity=parity)
    expected = 0
    for rank, (radials, momentum) in enumerate(zip(nmax, lmax, strict=True), 1):
        choices = itertools.product(range(momentum + 1), range(1, radials + 1), elements)
        for factors in itertools.combinations_with_replacement(choices, rank):
            ls, ns, _ = zip(*factors, strict=True)
            if (parity == "both" or sum(ls) % 2 == 0) and sum(ls) + sum(ns) <= (degree or np.inf):
                expected += independent_invariants(factors)
    assert descriptor.num_features == len(set(descriptor.labels)) == expected

    rows = random_environments(descriptor, 4 * expected)
    singular = torch.linalg.svdvals(rows / rows.norm(dim=0))
    assert singular[-1] > 1e-9 * singular[0]

    atoms = crystal(elements, constant=2.2)
    values, turned = (
        descriptor(*ts.from_ase(frame)) for frame in (atoms, transformed(atoms, rotation(0)))
    )
    assert ((turned - values).abs().amax(0) < 1e-7 * values.abs().amax(0)).all()


def test_a_generated_basis_is_unchanged_by_a_write_and_a_read(tmp_path):
    descriptor = small_descriptor("ace", inner_cutoff=2.6, inner_width=0.5)
    structures = ts.from_ase(crystal())
    read = ts.ACEDescriptor.from_file(*ts.save(descriptor, tmp_path / "basis.yace"))
    assert (
        torch.equal(read(*structures), descriptor(*structures)) and read.labels == descriptor.labels
    )


def test_odd_invariants_tell_mirror_images_apart(tmp_path):
    odd = ts.ACEDescriptor(["W"], 4.5, [1, 1, 3, 2], [0, 1, 2, 2], parity="odd")
    chiral = Atoms("W7", np.random.default_rng(0).normal(0, 1, (7, 3)))
    values = odd(*ts.from_ase(chiral))
    assert values.abs().amax(0).min() > 1e-6
    assert_near(odd(*ts.from_ase(transformed(chiral, np.diag([1, 1, -1])))), -values, 1e-12)
    symmetric = Atoms("W") + chiral + transformed(chiral, np.diag([1, 1, -1]))
    assert (
        odd(*ts.from_ase(transformed(symmetric, rotation(0))))[0].abs().max()
        < 1e-11 * values.abs().max()
    )
    with pytest.raises(ValueError, match="no .yace form"):
        ts.save(odd, tmp_path / "odd.yace")


@pytest.mark.slow
def test_a_file_of_ten_megabytes_loads(tmp_path):
    descriptor = ts.ACEDescriptor(["W"], 4.5, [8, 6, 5, 4, 2], [0, 4, 4, 4, 3])
    (path,) = ts.save(descriptor, tmp_path / "large.yace")
    assert path.stat().st_size > 1e7
    structures = ts.from_ase(crystal(["W"]))
    assert torch.equal(ts.ACEDescriptor.from_file(path)(*structures), descriptor(*structures))
