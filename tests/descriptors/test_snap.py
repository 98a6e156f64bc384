"""SNAP's values and gradients, against LAMMPS."""

import itertools

import numpy as np
import pytest
import torch
from ase import Atoms

import torchsnap as ts
from tests.support.helpers import ALLOY, ELEMENTS, INNER, assert_near, crystal
from tests.support.lammps_reference import Lammps, compute_arguments

pytestmark = pytest.mark.kernels

OPTIONS = [{"twojmax": twojmax} for twojmax in (0, 1, 2, 7, 8, 11, 16)]
OPTIONS += [
    {"twojmax": 4, **options}
    for options in (
        {"rfac0": 0.9, "rmin0": 0.4},
        {"rfac0": 1.3},
        {"rmin0": 2.75},
        {"switchflag": 0},
        INNER,
        {**INNER, "switchflag": 0, "rmin0": 0.3, "chem": True, "bnormflag": 1},
        {"quadraticflag": 1},
        {"chem": [3, 2, 0]},
        {"chem": [1, 0, 0], "wselfallflag": 1},
    )
]
OPTIONS += [{"twojmax": 2, "quadraticflag": 1, "chem": True, "bzeroflag": 0, **INNER}]
OPTIONS += [
    dict(
        zip(("twojmax", "chem", "bnormflag", "wselfallflag", "bzeroflag"), (3, *flags), strict=True)
    )
    for flags in itertools.product((False, True), repeat=4)
]


@pytest.mark.lammps
@pytest.mark.parametrize(
    "options", OPTIONS, ids=lambda options: "-".join(f"{k}={v}" for k, v in options.items())
)
def test_values_and_gradients_match_lammps(options, device, each_code_path):
    # 36 atoms fill neither the last SIMD vector nor the second warp.
    atoms = crystal(repeat=(3, 3, 2) if options["twojmax"] < 9 else (2, 1, 1))
    with Lammps(atoms, ELEMENTS, 4.6) as lammps:
        values = lammps.compute("sna/atom " + compute_arguments(**ALLOY, **options))
        array = lammps.compute("snap " + compute_arguments(**ALLOY, **options), 0)[:, :-1]
    snap = ts.SNAPDescriptor(**ALLOY, **options).to(device)
    weights = torch.randn(2, snap.num_features, dtype=torch.float64)
    expected = -array @ weights.flatten().numpy()
    for _, (dtype, tolerance) in (
        (p, d) for p in each_code_path() for d in ((torch.float64, 1e-11), (torch.float32, 1e-4))
    ):
        positions, numbers, cell, pbc, batch = ts.from_ase(atoms, dtype, device)
        found = snap(positions.requires_grad_(), numbers, cell.requires_grad_(), pbc, batch)
        assert found.dtype == dtype
        assert_near(found, values, tolerance)
        (found * weights.to(found)[(numbers == 4).long()]).sum().backward()
        assert_near(positions.grad.flatten(), expected[1:-6], tolerance)
        by_strain = positions.T @ positions.grad + cell[0].T @ cell.grad[0]
        assert_near(by_strain[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]], expected[-6:], tolerance)


@pytest.mark.lammps
@pytest.mark.parametrize(
    "options",
    [
        {"nnn": 9},
        {"nnn": 12, "wmode": 1, "delta": 0.2},
        {"nnn": 8, "wmode": 1},
        {"nnn": 500},
        {"nnn": 10, "chem": True, **INNER},
    ],
    ids=str,
)
def test_fixed_neighbor_count_matches_lammps(options, device):
    atoms = crystal()
    with Lammps(atoms, ELEMENTS, 4.6, neighbor="0 nsq") as lammps:
        expected = lammps.compute("sna/atom " + compute_arguments(**ALLOY, twojmax=4, **options))
    snap = ts.SNAPDescriptor(**ALLOY, twojmax=4, **options).to(device)
    assert_near(snap(*ts.from_ase(atoms, device=device)), expected, 1e-10)


@pytest.mark.lammps
def test_a_pasted_compute_line_gives_its_numbers(device):
    atoms = crystal()
    style = """sna/atom 4.6 0.95 3 0.5 0.42 1 -0.7 rmin0 0.1 chem 2 1 0 &
        switchinnerflag 1 sinner 2.7 2.5 dinner 0.4 0.3"""
    with Lammps(atoms, ELEMENTS, 4.6) as lammps:
        expected = lammps.compute(style)
    snap = ts.SNAPDescriptor.from_lammps(f"compute b all {style} # a comment", ELEMENTS).to(device)
    assert_near(snap(*ts.from_ase(atoms, device=device)), expected, 1e-11)
    assert len(set(snap.labels)) == snap.num_features


def test_a_cluster_needs_no_cell(device):
    atoms = Atoms("W3", [(0, 0, 0), (1, 1.5, 0.5), (-1, 0.5, 2)])
    positions, numbers, *_ = ts.from_ase(atoms, device=device)
    snap = ts.SNAPDescriptor(["W"], 4, 2, bzeroflag=0).to(device)
    from_lammps = [
        7.270324634874172,
        5.695051120179349,
        2.206864288031687,
        4.439540963455746,
        0.4185701368794,
    ]
    assert_near(snap(positions, numbers)[0], np.array(from_lammps), 1e-13)
    assert snap.labels == ["B(0,0,0)", "B(1,0,1)", "B(1,1,2)", "B(2,0,2)", "B(2,2,2)"]
