"""SNAP descriptors, potentials and arrays."""

from __future__ import annotations

import collections
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import torch

import torchsnap as ts
from tests.support.lammps_reference import POTENTIALS, compute_arguments

from .cases import (
    RCUTFAC_W,
    W_POTENTIAL,
    autograd_forces,
    compute_twice,
    forces_of,
    moving,
    pair_snap,
    pair_step,
    rattled,
    shipped,
    tungsten,
)
from .timing import Amount, Figure, Ratio, Work, over_lammps, peak_memory, race, require_equal

_PAIR_SNAP = "`pair_style snap`"
_FEW_ROUNDS = 3  # where one step of the peer takes many seconds


def published(options: Namespace) -> Iterator[Figure]:
    """Potentials as their include files define them, with ZBL."""
    for name, stem, symbol, constant, sizes in (
        ("Ta06A", "Ta06A", "Ta", 3.316, (10, 3, 1)),
        ("W-Be", "WBe_Wood_PRB2019", "W", 3.1803, (10, 3)),
    ):
        include = POTENTIALS / f"{stem}.snap"
        potential = ts.load(include).to(options.device)
        commands = include.read_text().replace(f"{stem}.snap", f"{include}").splitlines()
        for cells in sizes:
            atoms = rattled(symbol, "bcc", constant, cells)
            if len(potential.elements) > 1:
                atoms.symbols[::9] = "Be"
            peer, expected = pair_step(atoms, potential.elements, commands)
            work, steps, route = forces_of(potential, atoms, options.device), 1, ""
            require_equal(work(), expected)
            if cells == 3:
                work, steps, route = moving(potential, atoms, 20), 20, " through ASE"
            ours, theirs = race(options.rounds, work, peer)
            yield over_lammps(
                f"{name} with ZBL, {len(atoms):,} atoms{route}",
                ours / steps,
                theirs,
                len(atoms),
                "`snap` and `zbl`",
            )


def potentials(options: Namespace) -> Iterator[Figure]:
    atoms, potential = tungsten(), shipped(W_POTENTIAL, options.device)
    peer, expected = pair_snap(atoms, W_POTENTIAL, ["W"])
    structures = ts.from_ase(atoms, device=options.device)
    by_autograd = partial(
        autograd_forces, potential.descriptor, potential.model.weight[0].detach(), structures
    )
    fused = forces_of(potential, atoms, options.device)
    require_equal(by_autograd(), expected)
    require_equal(fused(), expected)
    plain, ours, theirs = race(options.rounds, by_autograd, fused, peer)
    yield over_lammps("linear W", ours, theirs, len(atoms), _PAIR_SNAP)
    yield over_lammps("linear W, through autograd", plain, theirs, len(atoms), _PAIR_SNAP)

    for kind, name, crystal in (
        ("quadratic carbon", "C_SNAP_2021.10.15.quadratic", rattled("C", "diamond", 3.567, 5)),
        ("InP with `chem`", "InP_JCPA2020", rattled("InP", "zincblende", 5.83, 4)),
    ):
        potential = shipped(name, options.device)
        peer, expected = pair_snap(crystal, name, potential.elements)
        work = forces_of(potential, crystal, options.device)
        require_equal(work(), expected, 1e-8)
        ours, theirs = race(options.rounds, work, peer)
        yield over_lammps(kind, ours, theirs, len(crystal), _PAIR_SNAP)


def descriptors(options: Namespace) -> Iterator[Figure]:
    for twojmax, cells in ((6, 10), (8, 10), (14, 5)):
        atoms = tungsten(cells)
        snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, twojmax).to(options.device)
        work = partial(snap, *ts.from_ase(atoms, device=options.device))
        peer, expected = compute_twice(
            atoms, RCUTFAC_W, "sna/atom " + compute_arguments(["W"], RCUTFAC_W, twojmax), 1
        )
        require_equal(work(), expected)
        ours, theirs = race(options.rounds, work, peer)
        name = f"descriptors, J = {twojmax}" + ("" if cells == 10 else f", {len(atoms)} atoms")
        yield over_lammps(name, ours, theirs / 2, len(atoms), "`compute sna/atom`")

    atoms = tungsten()
    snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, 8).to(options.device)
    peer, expected = compute_twice(
        atoms, RCUTFAC_W, "snap " + compute_arguments(["W"], RCUTFAC_W, 8), 0
    )
    require_equal(ts.computes.snap(snap, atoms), expected)
    ours, theirs = race(_FEW_ROUNDS, partial(ts.computes.snap, snap, atoms), peer, seconds=1)
    yield over_lammps("`computes.snap`", ours, theirs / 2, len(atoms), "`compute snap`")


def _forces_of_crystal(cells: tuple[int, ...], device: str = "cpu") -> Work:
    snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, 8).to(device)
    weights = torch.ones(snap.num_features, dtype=torch.float64, device=device)
    return partial(autograd_forces, snap, weights, ts.from_ase(tungsten(cells), device=device))


def _published_call(cells: tuple[int, ...]) -> Work:
    return forces_of(
        ts.load(POTENTIALS / "Ta06A.snap"), rattled("Ta", "bcc", 3.316, 1).repeat(cells)
    )


def scaling(options: Namespace) -> Iterator[Figure]:
    snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, 8).to(options.device)
    potential = shipped(W_POTENTIAL, options.device)
    double, single = (
        ts.from_ase(tungsten(), dtype, options.device) for dtype in (torch.float64, torch.float32)
    )
    batch = ts.from_ase([tungsten(2, seed) for seed in range(125)], device=options.device)
    require_equal(snap(*single), snap(*double).cpu().numpy(), 1e-4)
    works = [partial(snap, *structures) for structures in (double, single, batch)]
    base, halved, batched = race(options.rounds, *works)
    yield Ratio("descriptors in float32", halved, base, 2000, "float64")
    yield Ratio("descriptors of 125 cells of 16 atoms", batched, base, 2000, "one cell")
    with torch.no_grad():
        base, halved = race(
            options.rounds, partial(potential, *double), partial(potential, *single)
        )
    yield Ratio("linear W in float32", halved, base, 2000, "float64")


def memory(options: Namespace) -> Iterator[Figure]:
    for name, prepare in (
        ("forces through autograd", _forces_of_crystal),
        ("Ta06A with ZBL", _published_call),
    ):
        yield Amount(
            f"{name}, 1,000,000 atoms", peak_memory(prepare, (100, 100, 50))[1] / 1e9, "kB per atom"
        )


def _streamed_grid(points: int) -> Work:
    grid = ts.GridDescriptor(ts.SNAPDescriptor(["W"], 4.67637, 10), (points,) * 3)
    return lambda: collections.deque(grid.blocks(*ts.from_ase(tungsten(4))), maxlen=0)


def grids(options: Namespace) -> Iterator[Figure]:
    atoms = tungsten(4)
    snap = ts.SNAPDescriptor(["W"], 4.67637, 10).to(options.device)
    definition = "sna/grid/local grid 20 20 20 " + compute_arguments(["W"], 4.67637, 10)
    peer, expected = compute_twice(atoms, 4.67637, definition, 2)
    require_equal(ts.computes.sna_grid_local(snap, atoms, (20, 20, 20)), expected)
    grid = partial(
        ts.GridDescriptor(snap, (20, 20, 20)), *ts.from_ase(atoms, device=options.device)
    )
    ours, theirs = race(_FEW_ROUNDS, grid, peer, seconds=1)
    yield over_lammps("grid of 20³ points", ours, theirs / 2, 8000, "`compute sna/grid/local`")


def streaming(options: Namespace) -> Iterator[Figure]:
    yield Amount("grid of 200³ points, in blocks", peak_memory(_streamed_grid, 200)[1] / 1e6, "MB")
