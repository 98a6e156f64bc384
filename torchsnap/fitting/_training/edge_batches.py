"""Structures with their edges: found once on the host, joined there, and uploaded many at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from ase.data import atomic_numbers
from torch import Tensor

from ..._common.structures import Frame, join_frames
from ..._descriptors.neighbors import Graph, Neighborhood, search
from ..._potentials.potential import Potential
from .._assess.premises import core_starts

_UPLOAD_BATCHES = 64  # the most in one transfer, whose overhead is then a small part of a step
_UPLOAD_EDGES = 1 << 18  # a transfer is full past these, at about 10 MB


class HostEdges(NamedTuple):
    """Some structures and their edges, as arrays.

    Attributes:
        sizes: [S], the number of atoms of each structure.
        counts: [N], the number of edges of each atom.
        reaches_core: whether the core repulsion may act on any edge.
    """

    positions: np.ndarray
    cells: np.ndarray
    sizes: np.ndarray
    types: np.ndarray
    counts: np.ndarray
    neighbors: np.ndarray
    shifts: np.ndarray
    vectors: np.ndarray
    reaches_core: bool


class EdgeFinder:
    """Finds the edges that a potential sees. Its cutoff and its core must stay as they are."""

    def __init__(self, potential: Potential, dtype: torch.dtype) -> None:
        self._cutoff, self.dtype = potential.cutoff, dtype
        self._real = torch.empty(0, dtype=dtype, device="cpu").numpy().dtype
        count = len(potential.elements)
        self.type_of = np.zeros(len(atomic_numbers), np.int64)
        self.type_of[[atomic_numbers[symbol] for symbol in potential.elements]] = range(count)
        self._core_starts = np.zeros((count, count))
        if (core := potential.core) is not None:
            self._core_starts += (
                core_starts(core) if core.spec.inner_cutoff_type == "zbl" else np.inf
            )

    def find(self, frames: Sequence[Frame]) -> HostEdges:
        structures = join_frames(frames, torch.float64, "cpu")
        types = self.type_of[structures.numbers.numpy()]
        found, graph, shifts = search(structures, structures.numbers, self._cutoff)
        vectors, neighbors = found.numpy(), graph.neighbors.numpy()
        counts = np.diff(graph.offsets.numpy())
        starts = self._core_starts[types.repeat(counts), types[neighbors]]
        return HostEdges(
            structures.positions.numpy().astype(self._real),
            structures.cell.numpy().astype(self._real),
            np.array([len(frame.numbers) for frame in frames]),
            types,
            counts,
            neighbors.astype(np.int32),
            shifts.numpy(),
            vectors.astype(self._real),
            bool((np.einsum("ei,ei->e", vectors, vectors) < starts**2).any()),
        )


def join_edges(parts: Sequence[HostEdges]) -> HostEdges:
    """Several as one."""
    *fields, reaches_core = zip(*parts, strict=True)
    joined = HostEdges._make([*map(np.concatenate, fields), any(reaches_core)])
    first_atoms = np.cumsum([0, *(len(part.types) for part in parts[:-1])])
    edge_counts = [len(part.neighbors) for part in parts]
    return joined._replace(neighbors=joined.neighbors + first_atoms.repeat(edge_counts))


class EdgeBatch(NamedTuple):
    """S structures on a device, in the form that a training step wants.

    An isolated atom of each element follows their atoms, as one more structure. The core and the
    pinning of free atoms need those energies, and so get them without another call.

    Attributes:
        cells: [S + 1, 3, 3].
        numbers: whatever real numbers came with the batch, such as its labels.
    """

    edges: Neighborhood
    positions: Tensor
    cells: Tensor
    structure_of: Tensor
    numbers: list[Tensor]
    reaches_core: bool


Load = tuple[HostEdges, Sequence[np.ndarray]]  # with the real numbers that are to come along


def _arrays(load: Load, elements: int) -> list[np.ndarray]:
    edges, numbers = load
    real = edges.vectors.dtype
    sizes = np.append(edges.sizes, elements)
    return [
        np.concatenate([[0], edges.counts, np.zeros(elements, np.int64)]).cumsum(),
        edges.neighbors.astype(np.int64, copy=False),
        np.concatenate([edges.types, np.arange(elements)]),
        np.arange(len(sizes)).repeat(sizes),
        edges.shifts,
        edges.vectors,
        np.concatenate([edges.positions, np.zeros((elements, 3), real)]),
        np.concatenate([edges.cells, np.zeros((1, 3, 3), real)]),
        *(values.astype(real) for values in numbers),
    ]


def _upload(arrays: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """The arrays as tensors. A device gets them in one transfer, which the host does not wait for."""
    if device.type == "cpu":
        return [torch.from_numpy(np.ascontiguousarray(array)) for array in arrays]
    # The widest first, so that each kind starts at a multiple of its size.
    kinds = sorted({array.dtype for array in arrays}, key=lambda kind: -kind.itemsize)
    blocks = [np.concatenate([a.ravel() for a in arrays if a.dtype == kind]) for kind in kinds]
    packed = torch.from_numpy(np.concatenate([block.view(np.uint8) for block in blocks]))
    packed = packed.pin_memory() if device.type == "cuda" else packed
    on_device = packed.to(device, non_blocking=True).split([block.nbytes for block in blocks])
    pieces = {}
    for kind, block in zip(kinds, on_device, strict=True):
        sizes = [array.size for array in arrays if array.dtype == kind]
        pieces[kind] = iter(block.view(getattr(torch, kind.name)).split(sizes))
    flat = (next(pieces[array.dtype]) for array in arrays)
    return [t if a.ndim == 1 else t.view(a.shape) for t, a in zip(flat, arrays, strict=True)]


def upload_batches(
    loads: Iterable[Load], elements: int, device: torch.device
) -> Iterator[EdgeBatch]:
    """The batches in their order. It reads ahead in `loads`, so that transfers are few."""
    remaining = iter(loads)
    while True:
        waiting: list[Load] = []
        for load in itertools.islice(remaining, _UPLOAD_BATCHES):
            waiting.append(load)
            if sum(len(edges.neighbors) for edges, _ in waiting) > _UPLOAD_EDGES:
                break
        if not waiting:
            return
        arrays = [_arrays(load, elements) for load in waiting]
        tensors = iter(_upload([array for of_load in arrays for array in of_load], device))
        for (edges, _), of_load in zip(waiting, arrays, strict=True):
            offsets, neighbors, types, structure_of, shifts, vectors, positions, cells, *numbers = (
                itertools.islice(tensors, len(of_load))
            )
            graph = Graph(offsets, None, neighbors, types, types, False)
            found = Neighborhood(vectors, graph, shifts)
            yield EdgeBatch(found, positions, cells, structure_of, numbers, edges.reaches_core)
