"""A potential's predictions on edge batches, differentiable by its parameters in few torch ops."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from ..._common.internal import internal
from ..._common.structures import Frame
from ..._common.units import VOIGT
from ..._descriptors.module import device_of
from ..._descriptors.neighbors import Graph, edge_centres, on_edges
from ..._native import ops
from ..._native.kernel_arguments import PotentialArguments
from ..._potentials.base import by_positions_and_cell, by_strain
from ..._potentials.core import CoreRepulsion
from ..._potentials.energy_model import EnergyModel
from ..._potentials.models.base import Model, readout_form
from ..._potentials.potential import Potential
from .edge_batches import EdgeBatch, EdgeFinder, HostEdges, Load, join_edges, upload_batches
from .objective import Request

_CACHED_EDGES = 60_000_000  # about 2 GB; those of further structures are found anew each time


class _Network(torch.autograd.Function):
    """Learned ACE with a network: the energies and their gradient in one op, and the way back in another."""

    @staticmethod
    def forward(
        ctx: Any, vectors: Tensor, graph: Graph, terms: PotentialArguments, *_: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(vectors)
        ctx.graph, ctx.terms = graph, terms
        return ops.potential_edges(vectors, *graph[:-1], terms)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, seeds: Tensor, tangents: Tensor) -> tuple[Tensor | None, ...]:
        (vectors,), terms = ctx.saved_tensors, ctx.terms
        weights = terms.parameters[3::2]
        kernel = on_edges(terms.definition, weights[0].size(2), ctx.graph)
        by_mixing, *by_layer = ops.network_gradient(vectors, seeds, tangents, terms, kernel)
        gradients = [by_mixing]
        for weight, gradient in zip(weights, by_layer, strict=True):
            inputs = weight.size(2)
            gradients += [gradient.select(2, inputs), gradient.narrow(2, 0, inputs)]
        return None, None, None, *gradients


class _NetworkModel(EnergyModel):
    """`_Network` as the model of an `EdgeBatch`, whose last centres are the lone atoms."""

    def __init__(self, potential: Potential, core: CoreRepulsion | None) -> None:
        super().__init__(potential.elements, potential.cutoff)
        self.follow_device(potential)
        self.core, self._is_checked = core, True
        self.terms: list[PotentialArguments] = []  # a list, since setting an attribute is slow

    @internal
    def bare_gradient(
        self, vectors: Tensor, graph: Graph, shares: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        (terms,) = self.terms
        energies, gradient = _Network.apply(
            vectors, graph, terms, terms.mixing, *terms.parameters[2:]
        )
        if shares is not None:
            gradient = shares.index_select(0, edge_centres(graph)).unsqueeze(1) * gradient
        return energies, gradient

    def _is_known_to_reach_core(self) -> bool:
        return True

    def _has_far_edges(self, graph: Graph) -> bool:
        return False

    def _lone_beside(self, energies: Tensor) -> Tensor:
        return energies[-len(self.elements) :]


class Predictions(NamedTuple):
    """Of an `EdgeBatch`, with its isolated atoms.

    Attributes:
        energy: [S + 1].
        slopes: [N, 3], the energy's gradient by the positions, which is minus the forces.
        by_strain: [S + 1, 3, 3], its derivative by strain, if that was asked for.
    """

    energy: Tensor
    slopes: Tensor
    by_strain: Tensor | None


class EdgeModel:
    """Evaluates a potential in training. The atoms in `pinned` keep those energies when isolated."""

    def __init__(
        self, potential: Potential, dtype: torch.dtype, pinned: Mapping[str, float]
    ) -> None:
        self._potential, self.device = potential, device_of(potential)
        self.finder, self.lone_atoms = EdgeFinder(potential, dtype), len(potential.elements)
        self._cache: dict[int, tuple[Atoms, HostEdges]] = {}
        self._cached_edges = 0
        self._like = torch.empty(0, dtype=dtype, device=self.device)
        self._pins: list[Tensor] = []
        if pinned:
            self._pins = [
                self._like.new_tensor([symbol in pinned for symbol in potential.elements]),
                self._like.new_tensor([pinned.get(symbol, 0.0) for symbol in potential.elements]),
            ]
        self._step: object = None
        self._terms: PotentialArguments | None = None
        # Without the core and with it. The host knows which a batch needs, and so never waits.
        self._networks = [_NetworkModel(potential, core) for core in (None, potential.core)]
        self._voigt = torch.tensor(np.ravel_multi_index(VOIGT, (3, 3)), device=self.device)

    def edges_of(self, atoms: Atoms) -> HostEdges:
        """Those of a structure that does not change, and is likely to be asked for again."""
        if (known := self._cache.get(id(atoms))) is not None:
            return known[1]
        edges = self.finder.find([Frame.from_ase(atoms)])
        if self._cached_edges < _CACHED_EDGES:
            self._cache[id(atoms)] = atoms, edges  # with the atoms, whose id must stay theirs
            self._cached_edges += len(edges.neighbors)
        return edges

    def upload(self, loads: Iterable[Load]) -> Iterator[EdgeBatch]:
        return upload_batches(loads, self.lone_atoms, self.device)

    def load(self, requests: Iterable[Request]) -> Iterator[EdgeBatch]:
        return self.upload(
            (join_edges([self.edges_of(sample.atoms) for sample in samples]), numbers)
            for samples, numbers in requests
        )

    def _network_terms(self) -> PotentialArguments | None:
        """Those of the model alone, if the kernels can train it."""
        potential = self._potential
        if not isinstance(potential.model, Model) or potential.has_users_code() or potential.zbl:
            return None
        readout = potential.model.readout()
        if readout is None or readout.form[:1] != readout_form("network"):
            return None
        kernel = potential.descriptor.whole_kernel(self._like)
        if kernel is None or kernel.mixing is None:
            return None
        return PotentialArguments(*kernel, None, None, None, *readout, False)

    def _energies(self, batch: EdgeBatch, step: object) -> tuple[Tensor, Tensor]:
        if step is not self._step:
            self._step, self._terms = step, self._network_terms()
        vectors, graph, _ = batch.edges
        if self._terms is None:
            return self._potential.edge_energies(vectors, graph)
        network = self._networks[batch.reaches_core]
        network.terms[:] = [self._terms]
        return network.edge_energies(vectors, graph)

    def predict(self, batch: EdgeBatch, with_strain: bool, step: object) -> Predictions:
        """Calls with the same `step` must see the same parameters, and share the work on those."""
        energies, gradient = self._energies(batch, step)
        structure_of, count = batch.structure_of, batch.cells.size(0)
        if self._pins:
            is_pinned, pins = self._pins
            gaps = pins.addcmul(is_pinned, energies[-self.lone_atoms :], value=-1)
            energies = energies + gaps.index_select(0, batch.edges.graph.centre_types)
        energy = energies.new_zeros(count).index_add_(0, structure_of, energies)
        slopes, by_cell = by_positions_and_cell(gradient, batch.edges, structure_of, count)
        if not with_strain:
            return Predictions(energy, slopes, None)
        return Predictions(
            energy, slopes, by_strain(slopes, by_cell, batch.positions, batch.cells, structure_of)
        )

    def predictions(self, batch: EdgeBatch, with_strain: bool, step: object) -> Tensor:
        energy, slopes, of_strain = self.predict(batch, with_strain, step)
        parts = [energy, slopes.flatten()]
        if of_strain is not None:
            parts.insert(1, of_strain.flatten(1).index_select(1, self._voigt).flatten())
        return torch.cat(parts)
