"""What users' own models add: weights on edges, and messages in LAMMPS."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchsnap as ts
from torchsnap._engines.lammps_plugin import build_plugin

from .cases import RCUTFAC_W, forces_of, pair_step, tungsten
from .learning import BASIS
from .timing import Figure, Ratio, race, require_equal


def _with_gradient(descriptor: ts.Descriptor, edges: ts.Edges, weights: Tensor | None) -> None:
    inputs = [edges.vectors] if weights is None else [edges.vectors, weights]
    torch.autograd.grad(descriptor.describe(edges, weights).sum(), inputs)


def edge_weights(options: Namespace) -> Iterator[Figure]:
    positions, *rest = ts.from_ase(tungsten(), device=options.device)
    for name, descriptor in (
        ("SNAP", ts.SNAPDescriptor(["W"], RCUTFAC_W, 8)),
        ("ACE", ts.ACEDescriptor(["W"], *BASIS)),
        ("learned ACE", ts.ACEDescriptor(["W"], *BASIS, trainable=True)),
    ):
        descriptor.to(options.device).requires_grad_(False)
        edges = ts.find_edges(descriptor.cutoff, positions.requires_grad_(), *rest)
        weights = positions.new_ones(len(edges.vectors), descriptor.num_channels).requires_grad_()
        require_equal(
            descriptor.describe(edges, weights), descriptor.describe(edges).detach().cpu().numpy()
        )
        for task, call in (
            ("", descriptor.describe),
            (" and its gradient", partial(_with_gradient, descriptor)),
        ):
            weighted, plain = race(
                options.rounds, partial(call, edges, weights), partial(call, edges, None)
            )
            yield Ratio(
                f"{name}{task}, with weights on the edges", weighted, plain, 2000, "without"
            )


class _TwoLayers(ts.EnergyModel):
    def __init__(self) -> None:
        super().__init__(["W"], RCUTFAC_W)
        self.snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, 4)
        self.ace = ts.ACEDescriptor(["W"], RCUTFAC_W, *BASIS[1:])
        self.hidden = nn.Linear(self.snap.num_features, self.ace.num_channels)
        self.readout = nn.Linear(self.ace.num_features, 1)

    def atomic_energies(self, edges: ts.Edges) -> Tensor:
        weights = torch.tanh(self.hidden(self.snap.describe(edges)))
        return self.readout(self.ace.describe(edges, edges.of_neighbors(weights))).squeeze(1)


def messages(options: Namespace) -> Iterator[Figure]:
    torch.manual_seed(0)
    model, atoms = _TwoLayers().double().to(options.device), tungsten()
    in_python = forces_of(model, atoms, options.device)
    with tempfile.TemporaryDirectory() as folder:
        plugin = build_plugin(Path(folder), [], [])
        for format, name in (("torchscript", "model.pt"), ("aoti", "model.pt2")):
            ts.export(model, Path(folder, name), format)
            # With LAMMPS's default skin, most listed neighbours are beyond the cutoff.
            commands = ["neighbor 2.0 bin", f"plugin load {plugin}"]
            commands += [f"pair_style torchsnap device {options.device} threads 1"]
            step, forces = pair_step(atoms, ["W"], [*commands, f"pair_coeff * * {folder}/{name} W"])
            require_equal(in_python(), forces)
            ours, theirs = race(options.rounds, step, in_python)
            yield Ratio(
                f"two layers in LAMMPS, from `{name}`", ours, theirs, 2000, "the Python call"
            )
