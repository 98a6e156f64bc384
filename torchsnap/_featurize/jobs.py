"""Cuts the work into units. A unit is one chunk of the store, so no two processes share a file."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.errors import blamed_on
from .._common.structures import Structures, require_real_dtype, select_structures
from .._descriptors.atom_descriptor import AtomDescriptor
from .._descriptors.base import Descriptor, require_descriptor, require_one_layer
from .._descriptors.grid import GridDescriptor
from .._descriptors.neighbors import Graph, Neighborhood, edge_centres, search
from .prefetch import Transfers, one_ahead
from .source import Frames

_UNIT_NUMBERS = 2 << 20  # of the result
_TYPICAL_NEIGHBORS = 30  # of an atom, for a guess at the size of its Jacobian
_SEARCHED_EDGES = 1 << 25  # at once, of 20 bytes each
_MOST_NEIGHBORS = 100_000  # a solid has as many within 60 Angstrom
_TYPICAL_DENSITY = 0.1  # atoms per cubic Angstrom


class Unit(NamedTuple):
    """The frames that a unit needs, and its place in the array of descriptors."""

    frames: range
    region: tuple[slice, ...]


class _Stretch(NamedTuple):
    """The neighbour list of consecutive atoms of some frames, which several units share."""

    structures: Structures
    types: Tensor
    rows: range
    offsets: Tensor
    neighbors: Tensor
    shifts: Tensor


def _require_modest_cutoff(source: Frames, cutoff: float) -> None:
    frame = source.frame(0)
    source.close()
    if frame.pbc.all() and (volume := abs(np.linalg.det(frame.cell))) > 0:
        neighbors = len(frame.numbers) / volume * 4 / 3 * math.pi * min(cutoff, 1e100) ** 3
        if neighbors > _MOST_NEIGHBORS:
            raise ValueError(
                f"{source.place(0)}: the cutoff of {cutoff:g} would give each atom {neighbors:.2g} neighbours, "
                f"past the limit of {_MOST_NEIGHBORS:,}. Are the cutoff (rcutfac) and the structures in Angstrom?"
            )


class Job:
    """Attributes: `shape` and `chunks` of the array of descriptors, and the number of `units`."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    def __init__(self, source: Frames, descriptor: Descriptor, dtype: torch.dtype) -> None:
        require_real_dtype(dtype)
        require_one_layer(descriptor, "featurize")
        _require_modest_cutoff(source, descriptor.cutoff)
        self.source, self.descriptor, self.dtype = source, descriptor, dtype

    @property
    def chunk_counts(self) -> list[int]:
        return [
            max(1, math.ceil(size / chunk))
            for size, chunk in zip(self.shape, self.chunks, strict=True)
        ]

    @property
    def units(self) -> int:
        return math.prod(self.chunk_counts)

    def region(self, index: int) -> tuple[slice, ...]:
        corner = np.unravel_index(index, self.chunk_counts)
        return tuple(
            slice(int(i) * chunk, min((int(i) + 1) * chunk, size))
            for i, chunk, size in zip(corner, self.chunks, self.shape, strict=True)
        )

    def unit(self, index: int) -> Unit:
        raise NotImplementedError

    def compute(self, unit: Unit, structures: Structures, last: Unit) -> dict[str, Tensor]:
        """`descriptors` for the unit's region, `sums` of them by frame, and its `numbers`.

        The units from this one to `last` need the same frames.
        """
        raise NotImplementedError

    def run(
        self, indices: Sequence[int], transfers: Transfers
    ) -> Iterator[tuple[int, Unit, dict[str, Tensor]]]:
        """The results of these units, on the device."""

        def read(indices: list[int]) -> tuple[list[int], Structures]:
            frames = [self.source.frame(frame) for frame in self.unit(indices[0]).frames]
            return indices, transfers.upload(frames)

        by_frames = itertools.groupby(indices, lambda index: self.unit(index).frames)
        try:
            for sharing, structures in one_ahead(read, (list(group) for _, group in by_frames)):
                transfers.claim(structures)
                for index in sharing:
                    unit = self.unit(index)
                    try:
                        with torch.no_grad():
                            results = self.compute(unit, structures, self.unit(sharing[-1]))
                    except ValueError:
                        self._blame_a_frame(unit, structures)
                        raise
                    self._require_finite(unit, results)
                    yield index, unit, results | {"cells": structures.cell, "pbc": structures.pbc}
        finally:
            self.source.close()

    def _require_finite(self, unit: Unit, results: dict[str, Tensor]) -> None:
        # A sum is finite only if all its terms are.
        is_finite = results["sums"].isfinite().all(1)
        if "jacobians" in results:
            is_finite &= results["jacobians"].sum(dtype=torch.float64).isfinite()
        if not is_finite.all():
            place = self.source.place(unit.frames[int(is_finite.int().argmin())])
            raise ValueError(
                f"{place}: a descriptor is NaN or infinite; its settings are too large for this precision"
            )

    def _blame_a_frame(self, unit: Unit, structures: Structures) -> None:
        for index, frame in enumerate(unit.frames):
            single = select_structures(structures, index, index + 1)
            with blamed_on(self.source.place(frame)):
                types = self.descriptor.types_of(single.numbers)
                search(single, types, self.descriptor.cutoff, single.positions[:0])


def _without_self_edges(edges: Neighborhood, first_centre: int) -> Neighborhood:
    vectors, graph, shifts = edges
    kept = (edge_centres(graph) + first_centre != graph.neighbors) | shifts.any(1)
    offsets = graph.offsets - torch.arange(len(graph.offsets), device=kept.device)
    graph = graph._replace(offsets=offsets, neighbors=graph.neighbors[kept])
    return Neighborhood(vectors[kept], graph, shifts[kept])


class AtomJob(Job):
    """A unit is a run of atoms: many small frames, or a part of a large one."""

    def __init__(
        self, source: Frames, descriptor: Descriptor, dtype: torch.dtype, jacobians: bool
    ) -> None:
        super().__init__(source, descriptor, dtype)
        if jacobians and not isinstance(descriptor, AtomDescriptor):
            raise ValueError("only SNAP and ACE descriptors have Jacobians")
        self.jacobians = jacobians
        self._stretch: _Stretch | None = None
        per_atom = descriptor.num_features * (3 * _TYPICAL_NEIGHBORS // 4 if jacobians else 1)
        self.shape = int(source.offsets[-1]), descriptor.num_features
        self.chunks = max(1, min(_UNIT_NUMBERS // per_atom, 16384, self.shape[0])), self.shape[1]

    def unit(self, index: int) -> Unit:
        region, offsets = self.region(index), self.source.offsets
        # A frame without atoms belongs to the unit in which it starts, or else to the last one.
        first = min(
            np.searchsorted(offsets, region[0].start),
            np.searchsorted(offsets, region[0].start, "right") - 1,
        )
        end = (
            len(self.source)
            if index == self.units - 1
            else np.searchsorted(offsets, region[0].stop)
        )
        return Unit(range(int(first), int(end)), region)

    def compute(self, unit: Unit, structures: Structures, last: Unit) -> dict[str, Tensor]:
        base = int(self.source.offsets[unit.frames.start])
        rows = slice(unit.region[0].start - base, unit.region[0].stop - base)
        edges = self._neighborhood(structures, rows, last.region[0].stop - base)
        if self.jacobians:
            results = self._with_jacobians(edges, rows.start, base)
        else:
            results = {"descriptors": self.descriptor.edge_features(edges.vectors, edges.graph)}
        features = results["descriptors"]
        if len(unit.frames) == 1:
            sums = features.sum(0, keepdim=True, dtype=torch.float64)
        else:
            sums = features.new_zeros(len(unit.frames), self.shape[1], dtype=torch.float64)
            sums.index_add_(0, structures.batch[rows], features.double())
        return results | {"sums": sums, "numbers": structures.numbers[rows]}

    def _search(self, structures: Structures, first: int, least: int, end: int) -> _Stretch:
        """The neighbours of the atoms from `first` on: up to `least`, and up to `end` if they fit."""
        positions, numbers, cell, pbc, batch = structures
        cutoff = self.descriptor.cutoff
        edges_per_atom = 1 + _TYPICAL_DENSITY * 4 / 3 * math.pi * min(cutoff, 1e3) ** 3
        room = int(_SEARCHED_EDGES / edges_per_atom)
        rows = slice(first, max(least, min(end, first + room)))
        is_whole = rows.stop - first == len(numbers)
        points = (None, None) if is_whole else (positions[rows], batch[rows])
        types = self.descriptor.types_of(numbers)
        edges = torch.ops.torchsnap.neighbors(positions, cell, pbc, batch, *points, cutoff)
        return _Stretch(structures, types, range(first, rows.stop), *edges)

    def _neighborhood(self, structures: Structures, rows: slice, end: int) -> Neighborhood:
        """The edges of some of the atoms. Those up to `end` will be asked for next."""
        stretch = self._stretch
        if stretch is None or stretch.structures is not structures or rows.stop > stretch.rows.stop:
            stretch = self._stretch = None  # frees the old list first
            stretch = self._stretch = self._search(structures, rows.start, rows.stop, end)
        first = stretch.rows.start
        offsets = stretch.offsets[rows.start - first : rows.stop - first + 1]
        edge_range = slice(int(offsets[0]), int(offsets[-1]))
        offsets = offsets - edge_range.start
        neighbors = stretch.neighbors[edge_range]
        shifts = stretch.shifts[edge_range]
        positions, _, cell, _, batch = structures
        vectors = torch.ops.torchsnap.edge_vectors(
            positions, positions[rows], cell, batch[rows], offsets, neighbors, shifts, False
        ).to(self.dtype)
        graph = Graph(offsets, None, neighbors, stretch.types[rows], stretch.types, False)
        # Searched around as a point, an atom finds itself. Only the kernels ignore that edge.
        is_whole = len(stretch.rows) == len(positions)
        if not is_whole and (self.jacobians or not isinstance(self.descriptor, AtomDescriptor)):
            return _without_self_edges(Neighborhood(vectors, graph, shifts), rows.start)
        return Neighborhood(vectors, graph, shifts)

    def _with_jacobians(self, edges: Neighborhood, first: int, base: int) -> dict[str, Tensor]:
        """`first` is the first centre among the unit's frames; `base` is their first atom's row in the store."""
        assert isinstance(self.descriptor, AtomDescriptor)
        features, jacobian = self.descriptor.edge_jacobian(edges.vectors, edges.graph)
        centres = edge_centres(edges.graph) + first
        neighbors = edges.graph.neighbors
        return {
            "descriptors": features,
            "edge_index": torch.stack([centres, neighbors], 1) + base,
            "edge_vectors": edges.vectors,
            "jacobians": jacobian,
        }


class GridJob(Job):
    """A unit is a block of one frame's grid."""

    def __init__(self, source: Frames, grid: GridDescriptor, dtype: torch.dtype) -> None:
        super().__init__(source, grid.descriptor, dtype)
        self.grid = grid
        self.shape = (len(source), *grid.shape, grid.num_features)
        points = max(1, min(_UNIT_NUMBERS // grid.num_features, 65536))
        self.chunks = (1, *grid.block_shape(points), grid.num_features)

    def unit(self, index: int) -> Unit:
        region = self.region(index)
        return Unit(range(region[0].start, region[0].stop), region)

    def compute(self, unit: Unit, structures: Structures, last: Unit) -> dict[str, Tensor]:
        start = [part.start for part in unit.region[1:4]]
        stop = [part.stop for part in unit.region[1:4]]
        with blamed_on(self.source.place(unit.frames.start)):
            values = self.grid.block_in(self.dtype, start, stop, structures)
        sums = values.flatten(0, 2).sum(0, keepdim=True, dtype=torch.float64)
        numbers = structures.numbers[: 0 if any(start) else None]
        return {"descriptors": values.unsqueeze(0), "sums": sums, "numbers": numbers}


def make_job(
    source: Frames,
    descriptor: Descriptor | GridDescriptor,
    dtype: torch.dtype,
    jacobians: bool = False,
) -> Job:
    """The job for a descriptor of atoms or of a grid."""
    if isinstance(descriptor, GridDescriptor):
        if jacobians:
            raise ValueError("Jacobians are not available on a grid")
        return GridJob(source, descriptor, dtype)
    require_descriptor(descriptor)
    return AtomJob(source, descriptor, dtype, jacobians)
