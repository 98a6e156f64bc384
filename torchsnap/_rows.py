"""Derivatives of the features by atoms and strain: the rows of LAMMPS's arrays and of linear fits."""

from __future__ import annotations

import os
import resource
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from . import _quadratic
from ._descriptor import AtomDescriptor
from ._graph import Graph, Neighborhood, edge_centres
from ._structures import Structures

# The derivative's direction and the coordinate of each Voigt component: xx, yy, zz, yz, xz, xy.
VOIGT = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])
BAR = 1.6021765e6  # LAMMPS's number of bar in one eV per cubic Angstrom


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


def require_memory(what: str, entries: int, advice: str) -> None:
    """Refuses a float64 array that would take more than half the memory this process may use."""
    available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        limit = resource.getrlimit(kind)[0]
        available = available if limit == resource.RLIM_INFINITY else min(available, limit)
    if 8 * entries > available / 2:
        raise MemoryError(
            f"{what} would take {8 * entries / 1e9:.3g} GB, more than half of the "
            f"{available / 1e9:.3g} GB of memory. {advice}"
        )


def _width(descriptor: AtomDescriptor, quadratic: bool) -> int:
    count = descriptor.num_features
    return _quadratic.expanded_count(count) if quadratic else count


def jacobian_blocks(
    descriptor: AtomDescriptor,
    found: Neighborhood,
    group: Tensor | None = None,
    quadratic: bool = False,
) -> Iterator[JacobianBlock]:
    """The Jacobian in blocks that stay in the cache. Centres outside `group` have zeros.

    `quadratic` appends the products of the features.
    """
    vectors, graph = found.vectors.detach(), found.graph
    offsets = graph.offsets.tolist()
    count = len(offsets) - 1
    per_centre = 24 * _width(descriptor, quadratic) * max(1, offsets[-1] // max(count, 1))
    budget = 256 << 20 if vectors.is_cuda else (6 << 20) * torch.get_num_threads()
    step = max(1, budget // per_centre // 16) * 16
    for first in range(0, count, step):
        atoms = slice(first, min(first + step, count))
        edges = slice(offsets[atoms.start], offsets[atoms.stop])
        part = Graph(
            graph.offsets[atoms.start : atoms.stop + 1] - edges.start,
            None,
            graph.neighbors[edges],
            graph.centre_types[atoms],
            graph.atom_types,
            False,
        )
        features, slopes = descriptor._jacobian(vectors[edges], part)
        centres = edge_centres(part) + first
        if quadratic:
            slopes = _quadratic.expand_slopes(features[centres - first], slopes)
            features = _quadratic.expand(features)
        if group is not None:
            features *= group[atoms, None]
            slopes *= group[centres, None, None]
        yield JacobianBlock(
            atoms, features, part.offsets, centres, part.neighbors, vectors[edges], slopes
        )


@dataclass
class Rows:
    """Columns are [type of the centre][feature]. Times coefficients, they give forces and virials."""

    features: Tensor  # [N, K]
    types: Tensor  # [N]
    forces: Tensor  # [N, 3, T, K]
    virials: Tensor  # [S, 6, T, K]

    def by_type(self) -> Tensor:
        """The features in their centre's block, [N, T, K]."""
        blocks = torch.nn.functional.one_hot(self.types, self.forces.size(2))
        return blocks.unsqueeze(2) * self.features.unsqueeze(1)


def edge_virials(block: JacobianBlock, coordinates: Tensor) -> Tensor:
    """slopes[e, a, k] * coordinates[e, b] for the Voigt pairs (a, b), as [E, 6, K]."""
    return block.slopes[:, VOIGT[0]] * coordinates[:, VOIGT[1], None]


@torch.no_grad()
def linear_rows(
    descriptor: AtomDescriptor,
    structures: Structures,
    group: Tensor | None = None,
    quadratic: bool = False,
) -> Rows:
    """The features, force rows and virial rows of a batch."""
    found = descriptor._search(*structures)
    types, vectors = found.graph.atom_types, found.vectors
    atoms, kinds, width = len(types), len(descriptor.elements), _width(descriptor, quadratic)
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
    by_kind = (rows.view(-1, kinds, *rows.shape[1:]).transpose(1, 2) for rows in (forces, virials))
    return Rows(features, types, *by_kind)
