"""SNAP descriptors, potentials and arrays."""

from __future__ import annotations

import collections
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import torch

import torchsnap as ts
from tests.support.lammps_reference import compute_arguments

from .cases import (
    RCUTFAC_W,
    W_POTENTIAL,
    autograd_forces,
    compute_twice,
    pair_snap,
    rattled,
    shipped,
    tungsten,
)
from .peak import counts
from .timing import Figure, Work, peak_memory, race, require_equal, versus


def descriptors(options: Namespace) -> Iterator[Figure]:
    atoms = tungsten()
    structures = ts.from_ase(atoms, device=options.device)
    for twojmax, target in ((6, 10), (8, 16), (14, 12)):
        snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, twojmax).to(options.device)
        peer, expected = compute_twice(
            atoms, RCUTFAC_W, "sna/atom " + compute_arguments(["W"], RCUTFAC_W, twojmax), 1
        )
        require_equal(snap(*structures), expected)
        ours, theirs = race(options.rounds if twojmax < 14 else 2, partial(snap, *structures), peer)
        work = counts().forward * (twojmax == 8)
        yield versus(
            f"descriptors, J = {twojmax}",
            ours,
            theirs / 2,
            len(atoms),
            "`compute sna/atom`",
            target,
            work,
        )

    snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, 8).to(options.device)
    peer, expected = compute_twice(
        atoms, RCUTFAC_W, "snap " + compute_arguments(["W"], RCUTFAC_W, 8), 0
    )
    require_equal(ts.computes.snap(snap, atoms), expected)
    ours, theirs = race(options.rounds, partial(ts.computes.snap, snap, atoms), peer, seconds=1)
    yield versus("`computes.snap`", ours, theirs / 2, len(atoms), "`compute snap`", 8)


def potentials(options: Namespace) -> Iterator[Figure]:
    atoms, peer_name = tungsten(), "`pair_style snap`"
    potential, structures = (
        shipped(W_POTENTIAL, options.device),
        ts.from_ase(atoms, device=options.device),
    )
    peer, expected = pair_snap(atoms, W_POTENTIAL, ["W"])
    by_autograd = partial(
        autograd_forces, potential.descriptor, potential.model.weight[0].detach(), structures
    )
    require_equal(by_autograd(), expected)
    require_equal(potential(*structures)["forces"], expected)
    plain, fused, theirs = race(options.rounds, by_autograd, partial(potential, *structures), peer)
    work = counts()
    yield versus(
        "energy and forces through autograd",
        plain,
        theirs,
        len(atoms),
        peer_name,
        15,
        work.forward + work.backward,
    )
    yield versus("linear potential", fused, theirs, len(atoms), peer_name, 24, work.backward)

    small = tungsten(3)
    peer, expected = pair_snap(small, W_POTENTIAL, ["W"])
    small.calc = ts.Calculator(potential)
    require_equal(small.get_forces(), expected)

    def through_ase() -> None:
        small.positions[0, 0] += 1e-9
        small.get_potential_energy(), small.get_forces()

    yield versus(
        "linear potential, 54 atoms through ASE",
        *race(options.rounds, through_ase, peer),
        54,
        peer_name,
        8,
    )

    for kind, name, crystal in (
        (
            "quadratic potential, diamond",
            "C_SNAP_2021.10.15.quadratic",
            rattled("C", "diamond", 3.567, 5),
        ),
        ("chem potential, InP", "InP_JCPA2020", rattled("InP", "zincblende", 5.83, 4)),
    ):
        potential, structures = (
            shipped(name, options.device),
            ts.from_ase(crystal, device=options.device),
        )
        peer, expected = pair_snap(crystal, name, potential.elements)
        require_equal(potential(*structures)["forces"], expected, 1e-8)
        yield versus(
            kind,
            *race(options.rounds, partial(potential, *structures), peer),
            len(crystal),
            peer_name,
            8,
        )


def _forces_of_crystal(cells: tuple[int, ...], device: str = "cpu") -> Work:
    snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, 8).to(device)
    weights = torch.ones(snap.num_features, dtype=torch.float64, device=device)
    return partial(autograd_forces, snap, weights, ts.from_ase(tungsten(cells), device=device))


def scaling(options: Namespace) -> Iterator[Figure]:
    snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, 8).to(options.device)
    double, single = (
        ts.from_ase(tungsten(), dtype, options.device) for dtype in (torch.float64, torch.float32)
    )
    batch = ts.from_ase([tungsten(2, seed) for seed in range(125)], device=options.device)
    require_equal(snap(*single), snap(*double).cpu().numpy(), 1e-4)

    works = [partial(snap, *structures) for structures in (double, single, batch)]
    base, halved, batched = race(20 * options.rounds, *works, seconds=0.15)
    yield versus("descriptors in float32", halved, base, 2000, "float64", 1.7)
    yield Figure(
        "125 structures of 16 atoms: time over that of one of 2,000",
        batched / base,
        "≤ 1.3",
        f"{batched * 500:.3g} µs",
    )

    small, large = (
        _forces_of_crystal((20, 20, 20), options.device),
        _forces_of_crystal((100, 100, 50), options.device),
    )
    # A long run cannot dodge a busy moment, so the short one is repeated to a similar length.
    few, many = race(2, lambda: [small() for _ in range(25)], large)
    detail = f"{many:.3g} µs against {few / 0.4:.3g}"
    yield Figure(
        "1,000,000 atoms, forward and backward: time per atom over that at 16,000",
        many / (few / 0.4),
        "≤ 1.3",
        detail,
    )
    total, growth = peak_memory(_forces_of_crystal, (100, 100, 50))
    yield Figure(
        "1,000,000 atoms: peak kB per atom",
        total / 1e9,
        "≤ 4",
        f"of the whole process; the call adds {growth / 1e9:.3g}",
    )


def _streamed_grid(points: int) -> Work:
    grid = ts.GridDescriptor(ts.SNAPDescriptor(["W"], 4.67637, 10), (points,) * 3)
    return lambda: collections.deque(grid.blocks(*ts.from_ase(tungsten(4))), maxlen=0)


def grids(options: Namespace) -> Iterator[Figure]:
    atoms, snap = tungsten(4), ts.SNAPDescriptor(["W"], 4.67637, 10).to(options.device)
    definition = "sna/grid/local grid 20 20 20 " + compute_arguments(["W"], 4.67637, 10)
    peer, expected = compute_twice(atoms, 4.67637, definition, 2)
    require_equal(ts.computes.sna_grid_local(snap, atoms, (20, 20, 20)), expected)
    grid = partial(
        ts.GridDescriptor(snap, (20, 20, 20)), *ts.from_ase(atoms, device=options.device)
    )
    ours, theirs = race(2, grid, peer, seconds=2)
    yield versus("grid of 20³ points", ours, theirs / 2, 8000, "`compute sna/grid/local`", 15)
    yield Figure(
        "grid of 200³ points, streamed: working MB",
        peak_memory(_streamed_grid, 200)[1] / 1e6,
        "≤ 500",
        "growth of the process",
    )
