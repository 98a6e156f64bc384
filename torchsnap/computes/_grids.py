"""The computes on grids."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from ase import Atoms
from torch import Tensor

from .._common.memory import require_memory
from .._descriptors.base import Descriptor
from .._descriptors.grid import GridDescriptor
from ._arguments import Group, require_any_descriptor, structure_and_mask


@torch.no_grad()
def sna_grid_local(
    descriptor: Descriptor, atoms: Atoms, shape: Sequence[int], *, group: Group = None
) -> Tensor:
    """Gives the bispectrum on a grid, as `compute sna/grid/local` does.

    The array is [nx * ny * nz, 6 + K], and x varies fastest down its rows.

    Args:
        descriptor: any descriptor. With a `GaussianDensity` this is LAMMPS's Gaussian grid.
        atoms: one `ase.Atoms`.
        shape: (nx, ny, nz), the number of points along each lattice vector.
        group: the atoms that count as neighbours, as a mask or indices; by default all.
    """
    require_any_descriptor(descriptor)
    (positions, numbers, cell, pbc, _), mask = structure_and_mask(descriptor, atoms, group)
    if mask is not None:
        positions, numbers = positions[mask], numbers[mask]
    grid = GridDescriptor(descriptor, shape)
    nx, ny, nz = grid.shape
    require_memory(
        "the grid", nx * ny * nz * (6 + grid.num_features), "GridDescriptor.blocks streams it."
    )
    array = positions.new_empty(nz, ny, nx, 6 + grid.num_features)
    by_index = array.permute(2, 1, 0, 3)
    for index, values in grid.blocks(positions, numbers, cell, pbc):
        by_index[(*index, slice(6, None))] = values
    axes = [torch.arange(count, device=array.device) for count in grid.shape]
    by_index[..., :3] = torch.stack(torch.meshgrid(axes, indexing="ij"), -1)
    by_index[..., 3:6] = grid.points([0, 0, 0], grid.shape, cell[0])
    return array.flatten(0, 2)


def sna_grid(
    descriptor: Descriptor, atoms: Atoms, shape: Sequence[int], *, group: Group = None
) -> Tensor:
    """Gives the bispectrum on a grid, as `compute sna/grid` does.

    The array is that of `sna_grid_local`, without the three columns of indices.

    Args:
        descriptor: any descriptor. With a `GaussianDensity` this is LAMMPS's Gaussian grid.
        atoms: one `ase.Atoms`.
        shape: (nx, ny, nz), the number of points along each lattice vector.
        group: the atoms that count as neighbours, as a mask or indices; by default all.
    """
    return sna_grid_local(descriptor, atoms, shape, group=group)[:, 3:]
