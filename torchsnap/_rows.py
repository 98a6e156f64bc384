"""Derivatives of the features by atoms and strain: the rows of LAMMPS's arrays and of linear fits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from . import _quadratic
from ._descriptor import AtomDescriptor
from ._graph import Neighborhood, edge_centres
from ._ops import interruptibly
from ._stress import VOIGT
from ._structures import Structures


@dataclass
class JacobianBlock:
    """Some consecutive centres, with the derivatives of their features by their edges."""

    atoms: slice
    features: Tensor  # [centres, K]
    offsets: Tensor  # [centres + 1], into the arrays below
    centres: Tensor  # [E], counted in the whole batch
    neighbors: Tensor  # [E]
    vectors: Tensor  # [E, 3]
    slopes: Tensor  # [E, 3, K]


def row_width(descriptor: AtomDescriptor, quadratic: bool) -> int:
    """The number of features, with their products if `quadratic`."""
    count = descriptor.num_features
    return _quadratic.expanded_count(count) if quadratic else count


def _block(
    descriptor: AtomDescriptor,
    found: Neighborhood,
    atoms: slice,
    edges: slice,
    group: Tensor | None,
    quadratic: bool,
) -> JacobianBlock:
    vectors, graph = found.vectors.detach()[edges], found.graph
    part = graph._replace(
        offsets=graph.offsets[atoms.start : atoms.stop + 1] - edges.start,
        neighbors=graph.neighbors[edges],
        centre_types=graph.centre_types[atoms],
    )
    features, slopes = descriptor._jacobian(vectors, part)
    owners = edge_centres(part)
    if quadratic:
        slopes = _quadratic.expand_slopes(features[owners], slopes)
        features = _quadratic.expand(features)
    centres = owners + atoms.start
    if group is not None:
        features *= group[atoms, None]
        slopes *= group[centres, None, None]
    return JacobianBlock(atoms, features, part.offsets, centres, part.neighbors, vectors, slopes)


def jacobian_blocks(
    descriptor: AtomDescriptor,
    found: Neighborhood,
    group: Tensor | None = None,
    quadratic: bool = False,
) -> Iterator[JacobianBlock]:
    """The Jacobian in blocks that stay in the cache. Centres outside `group` have zeros.

    `quadratic` appends the products of the features.
    """
    offsets = found.graph.offsets.tolist()
    count = len(offsets) - 1
    per_centre = 24 * row_width(descriptor, quadratic) * max(1, offsets[-1] // max(count, 1))
    budget = 256 << 20 if found.vectors.is_cuda else (6 << 20) * torch.get_num_threads()
    step = max(1, budget // per_centre // 16) * 16
    for first in range(0, count, step):
        atoms = slice(first, min(first + step, count))
        edges = slice(offsets[atoms.start], offsets[atoms.stop])
        # No reference is kept here, so a caller that drops a block lets the next reuse its memory.
        yield _block(descriptor, found, atoms, edges, group, quadratic)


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


def edge_virials(block: JacobianBlock, coordinates: Tensor) -> Tensor:
    """slopes[e, a, k] * coordinates[e, b] for the Voigt pairs (a, b), as [E, 6, K]."""
    return block.slopes[:, VOIGT[0]] * coordinates[:, VOIGT[1], None]


def _sum_blocks(
    descriptor: AtomDescriptor,
    structures: Structures,
    found: Neighborhood,
    group: Tensor | None,
    quadratic: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """What `descriptor_rows` gives, for Jacobians that torch operations have a part in."""
    types, vectors = found.graph.atom_types, found.vectors
    atoms, kinds, width = len(types), len(descriptor.elements), row_width(descriptor, quadratic)
    features = vectors.new_empty(atoms, width)
    forces = vectors.new_zeros(atoms * kinds, 3, width)
    virials = vectors.new_zeros(len(structures.cell) * kinds, 6, width)
    own_rows = torch.arange(atoms, device=types.device) * kinds + types
    virial_rows = structures.batch * kinds + types
    for block in jacobian_blocks(descriptor, found, group, quadratic):
        features[block.atoms] = block.features
        rows, targets = (block.neighbors * kinds + types[block.centres]).unique(return_inverse=True)
        by_centre, by_neighbor = torch.ops.torchsnap.jacobian_sums(
            block.slopes, block.vectors, block.offsets, targets, len(rows), False
        )
        forces.index_add_(0, own_rows[block.atoms], by_centre[:, :3])
        forces.index_add_(0, rows, by_neighbor, alpha=-1)
        virials.index_add_(0, virial_rows[block.atoms], by_centre[:, 3:])
        del block, by_centre, by_neighbor
    return features, forces.view(-1, kinds, 3, width), virials.view(-1, kinds, 6, width)


@torch.no_grad()
def linear_rows(
    descriptor: AtomDescriptor,
    structures: Structures,
    group: Tensor | None = None,
    quadratic: bool = False,
) -> Rows:
    """The features, force rows and virial rows of a batch."""
    found = descriptor._search(*structures)
    # A scripted descriptor is no AtomDescriptor, and takes the general route.
    is_bare = isinstance(descriptor, AtomDescriptor) and descriptor._is_bare_kernel()
    if is_bare and group is None and not quadratic:
        layout = structures.batch, len(structures.cell), len(descriptor.elements)
        setting = descriptor._setting(found.graph)
        op = torch.ops.torchsnap.descriptor_rows
        features, forces, virials = interruptibly(op, found.vectors, *layout, *setting)
    else:
        features, forces, virials = _sum_blocks(descriptor, structures, found, group, quadratic)
    return Rows(features, found.graph.atom_types, forces.transpose(1, 2), virials.transpose(1, 2))
