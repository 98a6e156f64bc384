"""Descriptors at points in space, as MALA uses them."""

import itertools
import math
from collections.abc import Iterator, Sequence, Sized
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._common import arguments
from .._common.internal import internal
from .._common.memory import require_room
from .._common.structures import Structures, check_vectors, complete_structures, volumes
from .base import Descriptor, require_descriptor, require_one_layer
from .module import StoredModule
from .neighbors import search

MAX_POINTS = 2**31 - 1  # so that an index fits 32 bits


def _read_shape(shape: Sequence[int]) -> list[int]:
    if not isinstance(shape, Sized) or len(shape) != 3:
        raise ValueError(f"shape must be (nx, ny, nz), got {shape!r}")
    counts = [arguments.integer("shape", count, 1) for count in shape]
    if math.prod(counts) > MAX_POINTS:
        raise ValueError(f"shape {counts} has more than the limit of {MAX_POINTS} points")
    return counts


class GridDescriptor(StoredModule):
    """Describes the atoms around each point of a regular grid in one structure's cell.

    The points are (ix / nx) a + (iy / ny) b + (iz / nz) c. With SNAP this is `compute sna/grid`. A
    point has no element of its own, so with `chem` and with ACE it counts as the descriptor's first
    element.

    Args:
        descriptor: a `SNAPDescriptor`, `ACEDescriptor`, `GaussianDensity` or other `Descriptor`.
        shape: (nx, ny, nz), the number of points along each lattice vector.

    Example:
        >>> atoms = bulk("W", cubic=True)
        >>> grid = ts.GridDescriptor(ts.SNAPDescriptor(["W"], 4.7, 6), (4, 4, 4))
        >>> grid(*ts.from_ase(atoms)).shape
        torch.Size([4, 4, 4, 30])
    """

    _read_only: ClassVar[tuple[str, ...]] = ("num_features",)
    num_features: int
    shape: list[int]

    def __init__(self, descriptor: Descriptor, shape: Sequence[int]) -> None:
        super().__init__()
        require_one_layer(descriptor, "a grid")
        self.descriptor = descriptor
        self.shape = shape  # type: ignore[assignment]
        self._points_at_once = 16384  # bounds the memory of the edges

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "descriptor":
            require_descriptor(value)
            vars(self)["num_features"] = value.num_features
        super().__setattr__(name, _read_shape(value) if name == "shape" else value)

    def forward(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """The whole grid, [nx, ny, nz, K].

        Args:
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [1, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [1, 3]; by default periodic if there is a cell.
            batch: [N], all zero, since there is one structure.
        """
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
        """A part of the grid.

        Args:
            start: the three indices of its first point.
            stop: the three indices that it ends before.
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [1, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [1, 3]; by default periodic if there is a cell.
            batch: [N], all zero, since there is one structure.
        """
        structure = self._one_structure(positions, numbers, cell, pbc, batch)
        if cell is None:
            raise ValueError("cell is needed to lay out a grid")
        return self.block_in(positions.dtype, start, stop, structure)

    @internal
    def block_in(
        self, dtype: torch.dtype, start: list[int], stop: list[int], structure: Structures
    ) -> Tensor:
        """`block` of a checked structure, with the kernels in this dtype."""
        if not torch.jit.is_scripting() and not torch.compiler.is_compiling():
            _check_block(start, stop, structure)
        points = self.points(start, stop, structure.cell[0].double())
        values = self._evaluate(points.reshape(-1, 3), structure, dtype)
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
        """The descriptor at any points, as [P, K].

        Args:
            points: [P, 3], Cartesian, in Angstrom.
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [1, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [1, 3]; by default periodic if there is a cell.
            batch: [N], all zero, since there is one structure.
        """
        check_vectors("points", points)
        structure = self._one_structure(positions, numbers, cell, pbc, batch)
        return self._evaluate(points.double(), structure, positions.dtype)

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
        """Streams the grid in memory order as (index, values), where values is `grid(…)[index]`.

        Args:
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [1, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [1, 3]; by default periodic if there is a cell.
            batch: [N], all zero, since there is one structure.
            max_points: the most points in one block.
        """
        sizes = self.block_shape(arguments.integer("max_points", max_points, 1))
        corners = (range(0, count, size) for count, size in zip(self.shape, sizes, strict=True))
        for start in itertools.product(*corners):
            stop = [min(a + b, count) for a, b, count in zip(start, sizes, self.shape, strict=True)]
            values = self.block(list(start), stop, positions, numbers, cell, pbc, batch)
            yield tuple(map(slice, start, stop)), values

    @internal
    def block_shape(self, room: int) -> list[int]:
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
        structure = complete_structures(positions, numbers, cell, pbc, batch)
        if structure.cell.size(0) != 1:
            raise ValueError(
                f"a grid is for one structure, got a batch of {structure.cell.size(0)}"
            )
        return structure

    @internal
    def points(self, start: list[int], stop: list[int], cell: Tensor) -> Tensor:
        """The Cartesian points of a block, [x, y, z, 3]."""
        if len(start) != 3 or len(stop) != 3:
            raise ValueError("start and stop must have three indices each")
        steps: list[Tensor] = []
        entries = self.num_features + 3
        for axis in range(3):
            count = self.shape[axis]
            if start[axis] < 0 or start[axis] > stop[axis] or stop[axis] > count:
                raise ValueError(f"the block from {start} to {stop} is not within {self.shape}")
            entries *= stop[axis] - start[axis]
            require_room("the grid", entries, cell, "Stream it with blocks() or featurize.")
            indices = torch.arange(start[axis], stop[axis], dtype=cell.dtype, device=cell.device)
            steps.append((indices / count).unsqueeze(1) * cell[axis])
        return steps[0][:, None, None] + steps[1][:, None] + steps[2]

    def _evaluate(self, points: Tensor, structure: Structures, dtype: torch.dtype) -> Tensor:
        """The points are float64, and so are the edges until the kernels get them."""
        positions, numbers, cell, pbc, batch = structure
        precise = Structures(positions.double(), numbers, cell.double(), pbc, batch)
        types = self.descriptor.types_of(numbers)
        radius = self.descriptor.search_radius()
        entries = points.size(0) * self.num_features
        require_room("the features", entries, points, "Pass fewer points at a time.")
        result = points.new_empty([points.size(0), self.num_features], dtype=dtype)
        differentiable: list[Tensor] = []
        for first in range(0, max(points.size(0), 1), self._points_at_once):
            last = first + self._points_at_once
            edges = search(precise, types, radius, points[first:last], self.descriptor.point_type)
            vectors = edges.vectors.to(dtype)
            if positions.dtype == torch.float32:
                vectors = _without_rounding(vectors, precise)
            values = self.descriptor.edge_features(vectors, edges.graph)
            if values.requires_grad:
                differentiable.append(values)
            else:
                result[first:last] = values
        return torch.cat(differentiable) if len(differentiable) > 0 else result


def _without_rounding(vectors: Tensor, structure: Structures) -> Tensor:
    """A point lies on an atom if they are as close as float32 positions can tell."""
    lengths = torch.cat([structure.positions.flatten(), structure.cell.abs().sum(1).flatten()])
    rounding = 2.0**-22 * lengths.detach().abs().max()  # two of float32's last digits
    return torch.where(vectors.detach().abs().amax(1, keepdim=True) > rounding, vectors, 0.0)


def _check_block(start: list[int], stop: list[int], structure: Structures) -> None:
    for index in (*start, *stop):
        if index != int(index):
            raise ValueError(f"start and stop must be whole indices, got {index}")
    if volumes(structure.cell).item() == 0:
        raise ValueError("cell is singular, so it has no room for a grid")
