"""The systems, and LAMMPS set up to be timed on them."""

from __future__ import annotations

import itertools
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


def rattled(symbol: str, lattice: str, constant: float, cells: int | Sequence[int]) -> Atoms:
    atoms = bulk(symbol, lattice, a=constant, cubic=True).repeat(cells)
    atoms.rattle(0.05)
    return atoms


def learned_alloy(cells: int | Sequence[int] = 8) -> tuple[ts.Potential, Atoms]:
    """What `fit_auto` makes of two elements, with random weights, and rattled fcc Cu-Au."""
    torch.manual_seed(0)
    atoms = rattled("Cu", "fcc", 3.7, cells)
    atoms.symbols = np.random.default_rng(0).choice(["Cu", "Au"], len(atoms))
    forms = {"trainable": True, "embed": True, "within_channels": True}
    ace = ts.ACEDescriptor(
        ["Cu", "Au"], 4.5, [12, 8, 8, 6], [0, 4, 4, 2], spline_step=0.005, **forms
    )
    return ts.Potential(ace, ts.models.MLP(ace, hidden=[18], activation="silu")), atoms


def shipped(name: str, device: str) -> ts.Potential:
    """A potential of the lammps package, without ZBL."""
    return ts.load(POTENTIALS / f"{name}.snapcoeff").to(device)


def pair_step(atoms: Atoms, elements: list[str], commands: list[str]) -> tuple[Work, np.ndarray]:
    """One step of a pair style with the energy, and its forces."""
    lammps = Lammps(atoms, elements, commands, "0.0 bin")
    lammps.do("run 0")
    return lambda: lammps.do("run 1 pre no post no"), lammps.per_atom("f")


def pair_snap(atoms: Atoms, name: str, elements: list[str]) -> tuple[Work, np.ndarray]:
    """`pair_step` of a potential of the lammps package, without ZBL."""
    files = f"{POTENTIALS / name}.snapcoeff {POTENTIALS / name}.snapparam"
    return pair_step(
        atoms, elements, ["pair_style snap", f"pair_coeff * * {files} {' '.join(elements)}"]
    )


def forces_of(potential: torch.nn.Module, atoms: Atoms, device: str = "cpu") -> Work:
    """A call for energy, forces and stress, with no gradient by the parameters."""
    structures = ts.from_ase(atoms, device=device)
    return torch.no_grad()(lambda: potential(*structures)["forces"])


def moving(potential: torch.nn.Module, atoms: Atoms, steps: int = 20) -> Work:
    """So many steps through ASE, in which the atoms swing about as they do in hot MD."""
    start, clock = atoms.positions.copy(), itertools.count()
    amplitudes = np.random.default_rng(0).normal(0, 0.08, start.shape)
    atoms.calc = ts.Calculator(potential)

    def work() -> Tensor:
        for _ in range(steps):
            atoms.positions = start + amplitudes * np.sin(0.1 * next(clock))
            atoms.get_potential_energy()
            forces = atoms.get_forces()
        return torch.from_numpy(forces)

    return work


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
