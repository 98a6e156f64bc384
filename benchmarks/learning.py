"""ACE with learned radial functions and embedded elements."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import torch
from ase.data import chemical_symbols
from ase.neighborlist import neighbor_list
from torch import Tensor

import torchsnap as ts
from tests.support.ace_reference import PlainAce

from .cases import tungsten
from .timing import Amount, Figure, Ratio, Work, peak_memory, race, require_equal

BASIS = 5.2, [8, 6, 3], [0, 3, 3]


def _case(count: int, learned: bool, cells: int = 10) -> tuple[ts.Potential, ts.Structures]:
    """Case W, as a random alloy of so many elements."""
    torch.manual_seed(0)
    elements, atoms = chemical_symbols[1 : 1 + count], tungsten(cells)
    atoms.symbols = np.random.default_rng(0).choice(elements, len(atoms))
    ace = ts.ACEDescriptor(elements, *BASIS, trainable=learned, embed=learned)
    return ts.Potential(ace, ts.models.MLP(ace, hidden=[16])), ts.from_ase(atoms)


def _evaluation(potential: ts.Potential, structures: ts.Structures) -> Work:
    return torch.no_grad()(lambda: potential(*structures))


def _gradients(potential: ts.Potential, energies: Tensor, forces: Tensor) -> Tensor:
    loss = energies.mean().square() + forces.square().mean()
    return torch.autograd.grad(loss, list(potential.parameters()))[0]


def _step(potential: ts.Potential, structures: ts.Structures) -> Work:
    def step() -> Tensor:
        outputs = potential(*structures)
        return _gradients(potential, outputs["energies"], outputs["forces"])

    return step


def _plain_step(potential: ts.Potential, structures: ts.Structures) -> Work:
    """The same in plain torch. Its neighbour list is made beforehand, outside its time."""
    plain = PlainAce(potential.descriptor)
    types = potential.types_of(structures.numbers)
    i, j, fixed = map(torch.from_numpy, neighbor_list("ijD", tungsten(), BASIS[0]))

    def step() -> Tensor:
        vectors = fixed.clone().requires_grad_()
        energies = potential.model(plain(vectors, torch.stack([i, j]), types), types)
        (gradient,) = torch.autograd.grad(energies.sum(), vectors, create_graph=True)
        forces = (
            torch.zeros_like(structures.positions)
            .index_add(0, i, gradient)
            .index_add(0, j, -gradient)
        )
        return _gradients(potential, energies, forces)

    return step


def _first_large_step(cells: int) -> Work:
    _step(*_case(16, True, 2))()  # loads the libraries
    return _step(*_case(16, True, cells))


def learning(options: Namespace) -> Iterator[Figure]:
    alloy = _case(16, True)
    step, plain_step = _step(*alloy), _plain_step(*alloy)
    require_equal(step(), plain_step().numpy(), 1e-6)  # the reference has no splines
    evaluations = [_evaluation(*case) for case in (_case(1, False), alloy, _case(118, True))]
    fixed, sixteen, every, stepping, plain = race(options.rounds, *evaluations, step, plain_step)
    yield Ratio("learned ACE, 16 embedded elements", sixteen, fixed, 2000, "one element, fixed")
    yield Ratio("learned ACE, 118 embedded elements", every, fixed, 2000, "one element, fixed")
    yield Ratio("training step of those 16", stepping, sixteen, 2000, "their evaluation")
    yield Ratio("training step of those 16", stepping, plain, 2000, "plain torch")
    yield Amount(
        "training step of learned ACE", peak_memory(_first_large_step, 10)[1] / 2e6, "kB per atom"
    )
