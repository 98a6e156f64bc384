"""Bad input gets an error that names the cause."""

import tracemalloc

import pytest
import torch

import torchsnap as ts
from tests.support.helpers import ROOT, crystal, small_descriptor
from tests.support.processes import python

GOOD = ts.from_ase(crystal())._asdict()
NAN = float("nan")


def with_entry(name, value):
    tensor = GOOD[name].clone()
    tensor.view(-1)[3] = value
    return {name: tensor}


@pytest.mark.kernels
@pytest.mark.parametrize("kind", ["snap", "ace"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (with_entry("numbers", 29), r"atom 3 has the unknown element Cu \(29\).*W \(74\), Be"),
        (with_entry("positions", NAN), "positions: atom 1 is NaN"),
        (with_entry("positions", 1e300), "positions: atom 1"),
        (with_entry("cell", NAN), "cell: structure 0 has a NaN"),
        (with_entry("batch", 1), "batch: the index at position 3 is out of range"),
        (with_entry("batch", -1), "batch: the index at position 3 is out of range"),
        ({"cell": torch.ones(3, 3)}, "singular"),
        ({"cell": None}, "singular"),
        ({"cell": torch.eye(3) * 0.05}, "periodic images"),
        ({"cell": torch.ones(3)}, "cell must have shape"),
        ({"cell": GOOD["cell"].repeat(2, 1, 1), "pbc": None, "batch": None}, "batch is needed"),
        ({"pbc": torch.ones(2, 3)}, "pbc must have shape"),
        ({"positions": GOOD["positions"][:, :2]}, "positions must have shape"),
        ({"positions": GOOD["positions"].half()}, "positions must have dtype"),
        ({"positions": GOOD["positions"].numpy()}, "positions must be a torch tensor"),
        ({"numbers": GOOD["numbers"][1:]}, "numbers must have shape"),
        ({"numbers": GOOD["numbers"].double()}, "numbers must have an integer dtype"),
    ],
)
def test_bad_structures(kind, change, cause, device):
    arguments = {
        k: v.to(device) if isinstance(v, torch.Tensor) else v for k, v in (GOOD | change).items()
    }
    with pytest.raises((ValueError, TypeError), match=cause):
        small_descriptor(kind).to(device)(**arguments)


@pytest.mark.parametrize(
    ("vectors", "edge_index", "cause"),
    [
        ([[1.0, 0, 0]], [[2], [0]], "centre index of edge 0 is out of range"),
        ([[1.0, 0, 0]], [[0], [-1]], "neighbor index of edge 0 is out of range"),
        ([[NAN, 0, 0]], [[0], [1]], "edge 0 is NaN"),
        ([[1.0, 0, 0]], [[0, 1]], "edge_index must have shape"),
    ],
)
@pytest.mark.parametrize("keywords", [{}, {"nnn": 4}, {"trainable": True}], ids=str)
def test_bad_edges(vectors, edge_index, cause, keywords):
    with pytest.raises(ValueError, match=cause):
        small_descriptor("snap", **keywords).from_edges(
            torch.tensor(vectors), torch.tensor(edge_index), torch.tensor([74, 4])
        )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"elements": ["W", "Xx"]}, "'Xx' is not a chemical symbol"),
        ({"elements": ["W", "W"]}, "listed twice"),
        ({"rcutfac": NAN}, "rcutfac"),
        ({"twojmax": -1}, "twojmax"),
        ({"twojmax": 2.5}, "twojmax"),
        ({"radii": [0.5]}, "radii needs one value for each"),
        ({"radii": 0}, "radii must be positive"),
        ({"rmin0": 5}, "rmin0"),
        ({"bzeroflag": 2}, "bzeroflag"),
        ({"chem": [1, 0, 1]}, "chem"),
        ({"switchinnerflag": 1}, "needs both sinner and dinner"),
        ({"sinner": 1.0}, "need switchinnerflag"),
        ({"nnn": 0}, "nnn"),
        ({"delta": 1e-4}, "delta"),
        ({"trainable": "rcutfac"}, "trainable"),
    ],
)
def test_bad_snap_settings(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ts.SNAPDescriptor(**{"elements": ["W", "Be"], "rcutfac": 4.7, "twojmax": 2} | change)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compute b all sna/atom 4.7 0.99 6 0.5", "a weight"),
        ("compute b all sna/atom ${cut} 0.99 6 0.5 1", "variables"),
        ("compute b all sna/atom 4.7 0.99 6 0.5 1 diagonal 3", "unknown keyword 'diagonal'"),
        ("compute b all pe/atom", "style"),
    ],
)
def test_bad_compute_lines(line, cause):
    with pytest.raises(ValueError, match=cause):
        ts.SNAPDescriptor.from_lammps(line, ["W"])


SNAP, ATOMS = small_descriptor("snap"), crystal()
LINEAR, LABELLED = ts.models.Linear(SNAP), [ts.fitting.Sample(ATOMS, 1.0)]


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("elements", lambda: ts.SNAPDescriptor(74, 4.7, 2)),
        ("line", lambda: ts.SNAPDescriptor.from_lammps(None, "W")),
        ("parity", lambda: ts.ACEDescriptor("W", 4, [1], 0, parity=["odd"])),
        ("start", lambda: ts.GridDescriptor(SNAP, (2, 2, 2)).block((0, 0, 0.5), (1, 1, 1), **GOOD)),
        ("zbl", lambda: ts.Potential(SNAP, LINEAR, zbl=2.0)),
        ("hidden", lambda: ts.models.MLP(SNAP, hidden=16)),
        ("activation", lambda: ts.models.MLP(SNAP, activation=torch.nn.Tanh())),
        ("charges", lambda: ts.models.ZBL("W", 1, 2, {"W": 74})),
        ("descriptor", lambda: ts.computes.snap(ts.Potential(SNAP, LINEAR), ATOMS)),
        ("reference", lambda: ts.computes.snap(SNAP, ATOMS, reference=(1, 2))),
        ("potential", lambda: ts.Calculator(SNAP)),
        ("potential", lambda: ts.fitting.errors(SNAP, LABELLED)),
        ("weights", lambda: ts.fitting.fit_linear(SNAP, LABELLED, weights=(1, 1, 1))),
        ("group_weights", lambda: ts.fitting.fit_linear(SNAP, LABELLED, group_weights={"all": 2})),
        ("atoms", lambda: ts.fitting.Sample("W")),
        ("samples", lambda: ts.fitting.collate([])),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(argument, call):
    with pytest.raises((ValueError, TypeError), match=f"^{argument}"):
        call()


def test_just_past_each_limit_the_refusal_needs_little_memory():
    assert (
        python("-m", "tests.support.past_limits", cwd=ROOT, timeout=300)
        .stdout.strip()
        .endswith("all refused")
    )


@pytest.mark.parametrize(("nmax", "trainable"), [(50, False), (51, True)])
def test_spline_tables_are_refused_before_any_is_made(nmax, trainable):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="spline tables"):
            ts.ACEDescriptor(["W"], 5, [nmax], 0, spline_step=1e-5, trainable=trainable)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
