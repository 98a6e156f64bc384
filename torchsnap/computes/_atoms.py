"""The computes that have a row for each atom."""

from __future__ import annotations

import torch
from ase import Atoms
from torch import Tensor

from .._common.memory import require_memory
from .._common.units import VOIGT
from .._descriptors.atom_descriptor import AtomDescriptor
from .._descriptors.base import neighborhood_of
from .._descriptors.design_rows import jacobian_blocks, linear_rows
from ._arguments import (
    JACOBIAN_ADVICE,
    Group,
    block_width,
    require_any_descriptor,
    require_jacobian,
    structure_and_mask,
)


def _voigt(derivatives: Tensor, positions: Tensor) -> Tensor:
    """derivatives[i, a, k] * positions[i, b] for the Voigt pairs (a, b), as [i, 6, K]."""
    return derivatives[:, VOIGT[0]] * positions[:, VOIGT[1], None]


@torch.no_grad()
def sna_atom(descriptor: AtomDescriptor, atoms: Atoms, *, group: Group = None) -> Tensor:
    """Gives the bispectrum of each atom, [N, K], as `compute sna/atom` does.

    Args:
        descriptor: a `SNAPDescriptor` or `ACEDescriptor`.
        atoms: one `ase.Atoms`.
        group: the centres that count, as a mask or indices; by default all.
    """
    require_any_descriptor(descriptor)
    structure, mask = structure_and_mask(descriptor, atoms, group)
    features = descriptor(*structure)
    return features if mask is None else features * mask.unsqueeze(1)


def snad_atom(descriptor: AtomDescriptor, atoms: Atoms, *, group: Group = None) -> Tensor:
    """Gives the bispectrum's derivatives by each atom's position, as `compute snad/atom` does.

    The array is [N, T * 3 * K], in 1/Angstrom.

    Args:
        descriptor: a `SNAPDescriptor` or `ACEDescriptor`.
        atoms: one `ase.Atoms`.
        group: the centres that count, as a mask or indices; by default all.
    """
    require_jacobian(descriptor)
    structure, mask = structure_and_mask(descriptor, atoms, group)
    require_memory("snad_atom", 3 * len(atoms) * block_width(descriptor), JACOBIAN_ADVICE)
    return linear_rows(descriptor, structure, mask).forces.transpose(1, 2).flatten(1)


@torch.no_grad()
def snav_atom(descriptor: AtomDescriptor, atoms: Atoms, *, group: Group = None) -> Tensor:
    """Gives each atom's share of the bispectrum's virial, as `compute snav/atom` does.

    The array is [N, T * 6 * K]. Its rows depend on the origin, but their sum does not.

    Args:
        descriptor: a `SNAPDescriptor` or `ACEDescriptor`.
        atoms: one `ase.Atoms`.
        group: the centres that count, as a mask or indices; by default all.
    """
    require_jacobian(descriptor)
    structure, mask = structure_and_mask(descriptor, atoms, group)
    require_memory("snav_atom", 6 * len(atoms) * block_width(descriptor), JACOBIAN_ADVICE)
    neighborhood = neighborhood_of(descriptor, structure)
    num_elements = len(descriptor.elements)
    types = neighborhood.graph.atom_types
    wrapped = neighborhood.vectors.new_tensor(atoms.get_positions(wrap=True, eps=0))
    centre_rows = torch.arange(len(atoms), device=types.device) * num_elements + types
    array = wrapped.new_zeros(len(atoms) * num_elements, 6, descriptor.num_features)
    for block in jacobian_blocks(descriptor, neighborhood, mask):
        by_centre = block.sums(block.centres)[0]
        array.index_add_(0, centre_rows[block.atoms], _voigt(by_centre, wrapped[block.atoms]))
        neighbor_rows = block.neighbors * num_elements + types[block.centres]
        # A neighbour's share is taken where its periodic image is, so it goes edge by edge.
        images = wrapped[block.centres] + block.vectors
        array.index_add_(0, neighbor_rows, _voigt(block.jacobian, images), alpha=-1)
    return array.view(len(atoms), 6 * block_width(descriptor))
