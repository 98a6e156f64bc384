"""Descriptors at points in space, as MALA uses them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any

import torch
from torch import Tensor, nn

from . import _arguments
from ._arguments import PerElement
from ._descriptor import Descriptor, require_descriptor
from ._energy import volumes
from ._graph import Graph, edge_centres, search
from ._structures import Structures, check_vectors, complete

MAX_POINTS = 2**31 - 1


class GaussianDensity(Descriptor):
    """For each element, a sum of normalised Gaussians on its atoms (`gaussian/grid/local`).

    Args:
        elements: chemical symbols; each has a column.
        rcutfac: an atom counts within 2 * rcutfac * its radius.
        sigma, radii: one number for all elements, a list, or a dict by symbol.
    """

    _table: Tensor

    def __init__(
        self,
        elements: str | Iterable[str | int],
        rcutfac: float,
        sigma: PerElement,
        *,
        radii: PerElement = 0.5,
    ) -> None:
        super().__init__(elements)
        self.rcutfac = _arguments.real("rcutfac", rcutfac, positive=True)
        self._sigma = _arguments.per_element("sigma", sigma, self.elements, positive=True)
        self._radii = _arguments.per_element("radii", radii, self.elements, positive=True)
        self.num_features = len(self.elements)
        self._cutoff = 2 * self.rcutfac * max(self._radii)
        with _arguments.no_overflow("rcutfac, radii and sigma"):
            table = [
                [
                    (2 * self.rcutfac * radius) ** 2,
                    -0.5 / width**2,
                    (2 * math.pi * width**2) ** -1.5,
                ]
                for width, radius in zip(self._sigma, self._radii, strict=True)
            ]
        self.register_buffer("_table", torch.tensor(table, dtype=torch.float64), persistent=False)

    @property
    def labels(self) -> list[str]:
        """`density[element]`."""
        return [f"density[{element}]" for element in self.elements]

    def _settings(self) -> dict[str, Any]:
        return {
            "elements": self.elements,
            "rcutfac": self.rcutfac,
            "sigma": self._sigma,
            "radii": self._radii,
        }

    def _features(self, vectors: Tensor, graph: Graph) -> Tensor:
        types = graph.atom_types[graph.neighbors]
        reach, rate, height = self._table.to(vectors).index_select(0, types).unbind(1)
        squares = (vectors * vectors).sum(1)
        values = height * torch.exp(rate * squares) * (squares < reach)
        sums = vectors.new_zeros([graph.centre_types.size(0) * self.num_features])
        sums = sums.index_add(0, edge_centres(graph) * self.num_features + types, values)
        return sums.view(-1, self.num_features)


class GridDescriptor(nn.Module):
    """A descriptor at the points (ix / nx) a + (iy / ny) b + (iz / nz) c of one structure's cell.

    With SNAP this is `compute sna/grid`. A point has no element of its own: with chem and with ACE
    it counts as the descriptor's first.

    Args:
        descriptor: a `SNAPDescriptor`, `ACEDescriptor` or `GaussianDensity`.
        shape: (nx, ny, nz).
    """

    shape: list[int]

    def __init__(self, descriptor: Descriptor, shape: Sequence[int]) -> None:
        super().__init__()
        require_descriptor(descriptor)
        if not isinstance(shape, Sized) or len(shape) != 3:
            raise ValueError(f"shape must be (nx, ny, nz), got {shape!r}")
        self.descriptor = descriptor
        self.shape = [_arguments.integer("shape", count, 1) for count in shape]
        if math.prod(self.shape) > MAX_POINTS:
            raise ValueError(f"shape {self.shape} has more than the limit of {MAX_POINTS} points")
        self.num_features = descriptor.num_features
        self._points_at_once = 16384  # bounds the memory of the edges

    def forward(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """The whole grid, [nx, ny, nz, K]."""
        return self.block([0, 0, 0], self.shape, positions, numbers, cell, pbc, batch)

    @torch.jit.export
    def block(
        self,
        start: list[int],
        stop: list[int],
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """The part of the grid from the indices `start` up to, but not including, `stop`."""
        structure = self._one_structure(positions, numbers, cell, pbc, batch)
        if cell is None:
            raise ValueError("cell is needed to lay out a grid")
        if not torch.jit.is_scripting() and not torch.compiler.is_compiling():
            _check_block(start, stop, structure)
        points = self._points(start, stop, structure.cell[0])
        values = self._evaluate(points.reshape(-1, 3), structure)
        return values.view(points.size(0), points.size(1), points.size(2), self.num_features)

    @torch.jit.export
    def at_points(
        self,
        points: Tensor,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """The descriptor at any Cartesian points [P, 3], as [P, K]."""
        check_vectors("points", points)
        structure = self._one_structure(positions, numbers, cell, pbc, batch)
        return self._evaluate(points.to(positions.dtype), structure)

    def blocks(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
        *,
        max_points: int = 16384,
    ) -> Iterator[tuple[tuple[slice, ...], Tensor]]:
        """Streams the grid in memory order as (index, values), where values is `grid(…)[index]`."""
        sizes = self._block_shape(_arguments.integer("max_points", max_points, 1))
        corners = (range(0, count, size) for count, size in zip(self.shape, sizes, strict=True))
        for start in itertools.product(*corners):
            stop = [min(a + b, count) for a, b, count in zip(start, sizes, self.shape, strict=True)]
            values = self.block(list(start), stop, positions, numbers, cell, pbc, batch)
            yield tuple(map(slice, start, stop)), values

    def _block_shape(self, room: int) -> list[int]:
        """The largest block of at most so many points that is contiguous in memory."""
        sizes: list[int] = []
        for count in reversed(self.shape):
            sizes.insert(0, max(1, min(count, room)))
            room //= count
        return sizes

    def _one_structure(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None,
        pbc: Tensor | None,
        batch: Tensor | None,
    ) -> Structures:
        structure = complete(positions, numbers, cell, pbc, batch)
        if structure.cell.size(0) != 1:
            raise ValueError(
                f"a grid is for one structure, got a batch of {structure.cell.size(0)}"
            )
        return structure

    def _points(self, start: list[int], stop: list[int], cell: Tensor) -> Tensor:
        if len(start) != 3 or len(stop) != 3:
            raise ValueError("start and stop must have three indices each")
        steps: list[Tensor] = []
        for axis in range(3):
            count = self.shape[axis]
            if start[axis] < 0 or start[axis] > stop[axis] or stop[axis] > count:
                raise ValueError(f"the block from {start} to {stop} is not within {self.shape}")
            indices = torch.arange(start[axis], stop[axis], dtype=cell.dtype, device=cell.device)
            steps.append((indices / count).unsqueeze(1) * cell[axis])
        return steps[0][:, None, None] + steps[1][:, None] + steps[2]

    def _evaluate(self, points: Tensor, structure: Structures) -> Tensor:
        types = self.descriptor._types(structure.numbers)
        radius = self.descriptor._search_radius()
        result = points.new_empty([points.size(0), self.num_features])
        differentiable: list[Tensor] = []
        for first in range(0, max(points.size(0), 1), self._points_at_once):
            last = first + self._points_at_once
            found = search(
                structure, types, radius, points[first:last], self.descriptor._point_type
            )
            values = self.descriptor._features(found.vectors, found.graph)
            if values.requires_grad:
                differentiable.append(values)
            else:
                result[first:last] = values
        return torch.cat(differentiable) if len(differentiable) > 0 else result


def _check_block(start: list[int], stop: list[int], structure: Structures) -> None:
    for index in (*start, *stop):
        if index != int(index):
            raise ValueError(f"start and stop must be whole indices, got {index}")
    if volumes(structure.cell).item() == 0:
        raise ValueError("cell is singular, so it has no room for a grid")
