"""The systems, and LAMMPS set up to be timed on them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ase import Atoms
from ase.build import bulk
from torch import Tensor

import torchsnap as ts
from tests.support.lammps_reference import POTENTIALS, Lammps

from .timing import Work

RCUTFAC_W = 4.73442
W_POTENTIAL = "W_2940_2017_2"


def tungsten(cells: int | Sequence[int] = 10, seed: int = 0) -> Atoms:
    """Case W: bcc, each coordinate moved by up to 0.05 Angstrom."""
    atoms = bulk("W", "bcc", a=3.1803, cubic=True).repeat(cells)
    atoms.positions += np.random.default_rng(seed).uniform(-0.05, 0.05, (len(atoms), 3))
    return atoms


def rattled(symbol: str, lattice: str, constant: float, cells: int) -> Atoms:
    atoms = bulk(symbol, lattice, a=constant, cubic=True).repeat(cells)
    atoms.rattle(0.05)
    return atoms


def shipped(name: str, device: str) -> ts.Potential:
    """A potential of the lammps package, without ZBL."""
    return ts.load(POTENTIALS / f"{name}.snapcoeff").to(device)


def pair_snap(atoms: Atoms, name: str, elements: list[str]) -> tuple[Work, np.ndarray]:
    """One step of `pair_style snap` with the energy, and its forces."""
    files = f"{POTENTIALS / name}.snapcoeff {POTENTIALS / name}.snapparam"
    lammps = Lammps(
        atoms,
        elements,
        ["pair_style snap", f"pair_coeff * * {files} {' '.join(elements)}"],
        "0.0 bin",
    )
    lammps.do("run 0")
    return lambda: lammps.do("run 1 pre no post no"), lammps.per_atom("f")


def compute_twice(
    atoms: Atoms, cutoff: float, definition: str, kind: int
) -> tuple[Work, np.ndarray]:
    """A step that evaluates a compute at both of its ends, and the compute's array."""
    lammps = Lammps(atoms, list(atoms.symbols.species()), cutoff, "0.0 bin")
    reduce = [
        "",
        "compute sum all reduce sum c_it[1]",
        "compute sum all reduce sum c_it[7] inputs local",
    ][kind]
    shown = "c_sum" if kind else "c_it[1][1]"
    lammps.do(
        f"compute it all {definition}", reduce, f"thermo_style custom step pe {shown}", "run 0"
    )
    return lambda: lammps.do("run 1 pre no post no"), lammps.read("it", kind)


def autograd_forces(
    descriptor: torch.nn.Module, weights: Tensor, structures: ts.Structures
) -> Tensor:
    """The forces of a linear model, as a user gets them."""
    positions = structures.positions.detach().requires_grad_()
    energy = (descriptor(positions, *structures[1:]) @ weights).sum()
    return -torch.autograd.grad(energy, positions)[0]
