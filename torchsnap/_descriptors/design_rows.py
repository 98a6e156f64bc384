"""Derivatives of the features by atoms and strain: the rows of LAMMPS's arrays and of linear fits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.structures import Structures
from .._native import ops
from .atom_descriptor import AtomDescriptor
from .base import neighborhood_of
from .neighbors import Neighborhood, edge_centres


@dataclass
class JacobianBlock:
    """Some consecutive centres, with the derivatives of their features by their edges."""

    atoms: slice
    features: Tensor  # [centres, K]
    offsets: Tensor  # [centres + 1], into the arrays below
    centres: Tensor  # [E], counted in the whole batch
    neighbors: Tensor  # [E]
    vectors: Tensor  # [E, 3]
    jacobian: Tensor  # [E, 3, K]

    def of_centre(self, atom: int) -> JacobianBlock:
        """The part that belongs to one centre, which is counted in the whole batch."""
        index = atom - self.atoms.start
        offsets = self.offsets[index : index + 2]
        edges = slice(*offsets.tolist())
        by_edge = (
            array[edges] for array in (self.centres, self.neighbors, self.vectors, self.jacobian)
        )
        return JacobianBlock(
            slice(atom, atom + 1), self.features[index : index + 1], offsets - offsets[0], *by_edge
        )

    def sums(self, keys: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The one route from a Jacobian to rows. `keys` [E] sort the edges into classes.

        Returns:
            The Jacobian's sum over each centre's edges [centres, 3, K]; each centre's virial
            [centres, 6, K]; the distinct keys; and the sum over the edges of each [keys, 3, K].
        """
        distinct, targets = keys.unique(return_inverse=True)
        by_centre, by_key = torch.ops.torchsnap.jacobian_sums(
            self.jacobian, self.vectors, self.offsets, targets, len(distinct), False
        )
        return by_centre[:, :3], by_centre[:, 3:], distinct, by_key

    def add_forces(self, forces: Tensor, centre_rows: Tensor, neighbor_rows: Tensor) -> Tensor:
        """Adds to `forces` [rows, 3, K] at the row of each centre and of each edge's neighbour.

        Returns each centre's virial [centres, 6, K].
        """
        by_centre, virials, rows, by_neighbor = self.sums(neighbor_rows)
        forces.index_add_(0, centre_rows, by_centre)
        forces.index_add_(0, rows, by_neighbor, alpha=-1)
        return virials


def _block(
    descriptor: AtomDescriptor,
    neighborhood: Neighborhood,
    atoms: slice,
    edges: slice,
    group: Tensor | None,
) -> JacobianBlock:
    vectors = neighborhood.vectors.detach()[edges]
    graph = neighborhood.graph
    part = graph._replace(
        offsets=graph.offsets[atoms.start : atoms.stop + 1] - edges.start,
        neighbors=graph.neighbors[edges],
        centre_types=graph.centre_types[atoms],
    )
    features, jacobian = descriptor.edge_jacobian(vectors, part)
    centres = edge_centres(part) + atoms.start
    if group is not None:
        features[~group[atoms]] = 0
        jacobian[~group[centres]] = 0
    return JacobianBlock(atoms, features, part.offsets, centres, part.neighbors, vectors, jacobian)


def jacobian_blocks(
    descriptor: AtomDescriptor, neighborhood: Neighborhood, group: Tensor | None = None
) -> Iterator[JacobianBlock]:
    """The Jacobian in blocks that stay in the cache. Centres outside the mask `group` have zeros."""
    offsets = neighborhood.graph.offsets.tolist()
    count = len(offsets) - 1
    per_centre = 24 * descriptor.num_features * max(1, offsets[-1] // max(count, 1))
    budget = 256 << 20 if neighborhood.vectors.is_cuda else (6 << 20) * torch.get_num_threads()
    step = max(1, budget // per_centre // 16) * 16
    for first in range(0, count, step):
        atoms = slice(first, min(first + step, count))
        edges = slice(offsets[atoms.start], offsets[atoms.stop])
        # No reference is kept here, so a caller that drops a block lets the next reuse its memory.
        yield _block(descriptor, neighborhood, atoms, edges, group)


@dataclass
class Rows:
    """Columns are [type of the centre][feature]. Times coefficients, they give forces and virials."""

    features: Tensor  # [N, K]
    types: Tensor  # [N]
    forces: Tensor  # [N, 3, T, K]
    virials: Tensor  # [S, 6, T, K]

    def by_type(self) -> Tensor:
        """The features in their centre's block, [N, T, K]."""
        if self.forces.size(2) == 1:
            return self.features.unsqueeze(1)
        blocks = torch.nn.functional.one_hot(self.types, self.forces.size(2))
        return blocks.unsqueeze(2) * self.features.unsqueeze(1)


def _sum_blocks(
    descriptor: AtomDescriptor,
    structures: Structures,
    neighborhood: Neighborhood,
    group: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The loop of `descriptor_rows`, for Jacobians that torch operations have a part in."""
    types, vectors = neighborhood.graph.atom_types, neighborhood.vectors
    atoms = len(types)
    num_elements = len(descriptor.elements)
    width = descriptor.num_features
    features = vectors.new_empty(atoms, width)
    forces = vectors.new_zeros(atoms * num_elements, 3, width)
    virials = vectors.new_zeros(len(structures.cell) * num_elements, 6, width)
    centre_rows = torch.arange(atoms, device=types.device) * num_elements + types
    virial_rows = structures.batch * num_elements + types
    for block in jacobian_blocks(descriptor, neighborhood, group):
        features[block.atoms] = block.features
        neighbor_rows = block.neighbors * num_elements + types[block.centres]
        by_centre = block.add_forces(forces, centre_rows[block.atoms], neighbor_rows)
        virials.index_add_(0, virial_rows[block.atoms], by_centre)
        del block, by_centre
    return (
        features,
        forces.view(-1, num_elements, 3, width),
        virials.view(-1, num_elements, 6, width),
    )


@torch.no_grad()
def linear_rows(
    descriptor: AtomDescriptor, structures: Structures, group: Tensor | None = None
) -> Rows:
    """The features, force rows and virial rows of a batch."""
    neighborhood = neighborhood_of(descriptor, structures)
    vectors, graph, _ = neighborhood
    # A scripted descriptor is no AtomDescriptor, and takes the general route.
    if isinstance(descriptor, AtomDescriptor) and descriptor.is_bare_kernel() and group is None:
        layout = structures.batch, len(structures.cell), len(descriptor.elements)
        features, forces, virials = ops.rows(vectors, *layout, descriptor.kernel_arguments(graph))
    else:
        features, forces, virials = _sum_blocks(descriptor, structures, neighborhood, group)
    return Rows(features, graph.atom_types, forces.transpose(1, 2), virials.transpose(1, 2))
