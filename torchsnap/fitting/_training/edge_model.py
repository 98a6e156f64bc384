"""A potential's predictions on edge batches, differentiable by its parameters in few torch ops."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from ase import Atoms
from torch import Tensor

from ..._common.structures import Frame
from ..._descriptors.module import device_of
from ..._descriptors.neighbors import edge_centres, on_edges
from ..._native import ops
from ..._native.kernel_arguments import PotentialArguments
from ..._potentials.models.base import Model, readout_form
from ..._potentials.potential import Potential
from .edge_batches import EdgeBatch, EdgeFinder, HostEdges, Load, upload_batches

_CACHED_EDGES = 60_000_000  # about 2 GB; those of further structures are found anew each time


class _Network(torch.autograd.Function):
    """Learned ACE with a network: the energies and their gradient in one op, and the way back in another."""

    @staticmethod
    def forward(
        ctx: Any, batch: EdgeBatch, terms: PotentialArguments, *_: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.batch, ctx.terms = batch, terms
        return ops.potential_edges(batch.vectors, *batch.graph[:-1], terms)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, seeds: Tensor, tangents: Tensor) -> tuple[Tensor | None, ...]:
        batch, terms = ctx.batch, ctx.terms
        weights = terms.parameters[3::2]
        kernel = on_edges(terms.definition, weights[0].size(2), batch.graph)
        by_mixing, *by_layer = ops.network_gradient(batch.vectors, seeds, tangents, terms, kernel)
        gradients = [by_mixing]
        for weight, gradient in zip(weights, by_layer, strict=True):
            inputs = weight.size(2)
            gradients += [gradient.select(2, inputs), gradient.narrow(2, 0, inputs)]
        return None, None, *gradients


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
        self.finder, self.elements = EdgeFinder(potential, dtype), len(potential.elements)
        self._cache: dict[int, tuple[Atoms, HostEdges]] = {}
        self._cached_edges = 0
        self._like = torch.empty(0, dtype=dtype, device=self.device)
        self._pins: list[Tensor] = []
        if pinned:
            self._pins = [
                self._like.new_tensor([symbol in pinned for symbol in potential.elements]),
                self._like.new_tensor([pinned.get(symbol, 0.0) for symbol in potential.elements]),
            ]
        self._occasion: object = None
        self._terms: PotentialArguments | None = None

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
        return upload_batches(loads, self.elements, self.device)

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

    def _energies(self, batch: EdgeBatch, occasion: object) -> Sequence[Tensor]:
        if occasion is not self._occasion:
            self._occasion, self._terms = occasion, self._network_terms()
        vectors, graph, terms = batch.vectors, batch.graph, self._terms
        if terms is None:
            return self._potential.edge_energies(vectors, graph)
        energies, gradient = _Network.apply(batch, terms, terms.mixing, *terms.parameters[2:])
        if batch.reaches_core and (core := self._potential.core) is not None:
            lone = energies[-self.elements :].index_select(0, graph.centre_types)
            bound, shares, of_core = core.blend(vectors, graph, energies - lone)
            of_edges = shares.index_select(0, edge_centres(graph)).unsqueeze(1)
            return lone + bound, of_core.addcmul(of_edges, gradient)
        return energies, gradient

    def predict(self, batch: EdgeBatch, with_strain: bool, occasion: object) -> Predictions:
        """Calls with the same `occasion` must see the same parameters, and share the work on those."""
        energies, gradient = self._energies(batch, occasion)
        graph, structure_of, count = batch.graph, batch.structure_of, batch.cells.size(0)
        if self._pins:
            is_pinned, pins = self._pins
            gaps = pins.addcmul(is_pinned, energies[-self.elements :], value=-1)
            energies = energies + gaps.index_select(0, graph.centre_types)
        energy = energies.new_zeros(count).index_add_(0, structure_of, energies)
        by_atom, by_centre, by_cell = torch.ops.torchsnap.edge_vectors_backward(
            gradient,
            energies.size(0),
            count,
            structure_of,
            graph.offsets,
            graph.neighbors,
            batch.shifts,
            False,
        )
        slopes = by_atom + by_centre
        if not with_strain:
            return Predictions(energy, slopes, None)
        # A strain moves the positions and the lattice vectors alike.
        of_atoms = batch.positions * slopes.unsqueeze(1)
        return Predictions(
            energy, slopes, batch.cells.bmm(by_cell).index_add_(0, structure_of, of_atoms)
        )
