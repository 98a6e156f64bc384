"""The computes that have rows of energy, forces and virial."""

from __future__ import annotations

import torch
from ase import Atoms
from torch import Tensor, nn

from .._common import arguments
from .._common.memory import require_memory
from .._common.structures import Structures
from .._common.units import BAR, VOIGT
from .._descriptors.atom_descriptor import AtomDescriptor
from .._descriptors.base import neighborhood_of
from .._descriptors.design_rows import jacobian_blocks, linear_rows
from .._potentials.base import require_energy_module
from .._potentials.potential import Potential, require_potential
from ._arguments import JACOBIAN_ADVICE, Group, block_width, require_jacobian, structure_and_mask
from ._parameter_gradients import parameter_gradients


def _reference_terms(
    reference: nn.Module | None, structure: Structures
) -> tuple[Tensor, Tensor, Tensor]:
    """Energy [1], forces [N, 3], and pressure [6] in bar."""
    positions = structure.positions
    if reference is None:
        return positions.new_zeros(1), torch.zeros_like(positions), positions.new_zeros(6)
    require_energy_module("reference", reference)
    with torch.no_grad():
        result = reference(*structure)
    return result["energy"], result["forces"], -BAR * result["stress"][0, VOIGT[0], VOIGT[1]]


def _global_array(
    parts: tuple[Tensor, Tensor, Tensor], reference: nn.Module | None, structure: Structures
) -> Tensor:
    """Energy rows, force rows [N, 3, ...] and virial rows, beside the reference's column."""
    sums, forces, virials = parts
    first, width = sums.shape
    array = sums.new_empty(first + 3 * len(forces) + 6, width + 1)
    array[:first, :-1] = sums
    array[first:-6, :-1].view(forces.shape).copy_(forces)
    array[-6:, :-1] = virials.reshape(6, width)
    energy, reference_forces, pressure = _reference_terms(reference, structure)
    array[:first, -1] = 0
    array[: min(first, 1), -1] = energy
    array[first:-6, -1] = reference_forces.flatten()
    array[-6:, -1] = pressure
    return array


@torch.no_grad()
def _pairwise_array(
    descriptor: AtomDescriptor,
    structure: Structures,
    mask: Tensor | None,
    reference: nn.Module | None,
) -> Tensor:
    if getattr(descriptor, "quadraticflag", False):
        raise ValueError("dgradflag does not go with quadraticflag")
    count, width = len(structure.numbers), descriptor.num_features + 3
    require_memory("the dgradflag array", 3 * count**2 * width, JACOBIAN_ADVICE)
    array = structure.positions.new_zeros(count + 3 * count**2 + 1, width)
    energy, forces, _ = _reference_terms(reference, structure)
    array[:count, :3], array[-1, 0] = forces, energy[0]
    pairs = array[count:-1].view(count, count, 3, width)  # [moved atom][centre][axis]
    indices = torch.arange(max(count, 3), device=array.device)
    pairs[..., 0], pairs[..., 1] = indices[None, :count, None], indices[:count, None, None]
    pairs[..., 2] = indices[:3]
    if mask is not None:
        pairs[:, ~mask] = 0
    derivatives = array[count:-1].view(count**2, 3, width)[..., 3:]
    for block in jacobian_blocks(descriptor, neighborhood_of(descriptor, structure), mask):
        array[block.atoms, 3:] = block.features
        diagonal = indices[block.atoms] * (count + 1)
        block.add_forces(derivatives, diagonal, block.neighbors * count + block.centres)
    return array


def snap(
    descriptor: AtomDescriptor,
    atoms: Atoms,
    *,
    bikflag: bool | int = False,
    dgradflag: bool | int = False,
    group: Group = None,
    reference: nn.Module | None = None,
) -> Tensor:
    """Gives the rows of a linear SNAP fit for one structure, as `compute snap` does.

    The array is [1 + 3N + 6, T * K + 1], unless the flags choose another layout.

    Args:
        descriptor: a `SNAPDescriptor` or `ACEDescriptor`.
        atoms: one `ase.Atoms`.
        bikflag: whether each atom has an energy row of its own.
        dgradflag: with `bikflag`, gives the derivative of every atom's features by every atom.
        group: the centres that count, as a mask or indices; by default all.
        reference: a potential for the last column: its energy in eV, its forces in eV/Angstrom
            and its pressure in bar. Without one that column is zero.
    """
    require_jacobian(descriptor)
    structure, mask = structure_and_mask(descriptor, atoms, group)
    per_atom = arguments.flag("bikflag", bikflag)
    if arguments.flag("dgradflag", dgradflag):
        if not per_atom:
            raise ValueError("dgradflag needs bikflag")
        return _pairwise_array(descriptor, structure, mask, reference)
    require_memory("the array", 7 * len(atoms) * block_width(descriptor), JACOBIAN_ADVICE)
    rows = linear_rows(descriptor, structure, mask)
    sums = rows.by_type().flatten(1)
    sums = sums if per_atom else sums.sum(0, keepdim=True)
    return _global_array((sums, rows.forces, rows.virials), reference, structure)


def pace(
    descriptor: AtomDescriptor,
    atoms: Atoms,
    *,
    bikflag: bool | int = False,
    dgradflag: bool | int = False,
    group: Group = None,
    reference: nn.Module | None = None,
) -> Tensor:
    """Gives the rows of a linear ACE fit, as `compute pace` does, in the layouts of `snap`.

    Args:
        descriptor: a `SNAPDescriptor` or `ACEDescriptor`.
        atoms: one `ase.Atoms`.
        bikflag: whether each atom has an energy row of its own.
        dgradflag: with `bikflag`, gives the derivative of every atom's features by every atom.
        group: the centres that count, as a mask or indices; by default all.
        reference: a potential for the last column: its energy in eV, its forces in eV/Angstrom
            and its pressure in bar. Without one that column is zero.
    """
    return snap(
        descriptor, atoms, bikflag=bikflag, dgradflag=dgradflag, group=group, reference=reference
    )


def mliap(
    potential: Potential,
    atoms: Atoms,
    *,
    gradgradflag: bool | int = True,
    reference: nn.Module | None = None,
) -> Tensor:
    """Gives the gradients of energy, forces and virial by a model's P parameters, as `compute mliap` does.

    The array is [1 + 3N + 6, P + 1]. The columns of torchsnap's models are in the order of their
    `.mliap.model` file, and those of other modules in the order of `parameters()`.

    Args:
        potential: a `Potential`.
        atoms: one `ase.Atoms`.
        gradgradflag: accepted for LAMMPS's sake; as there, it does not change the result.
        reference: a potential for the last column: its energy in eV, its forces in eV/Angstrom
            and its pressure in bar. Without one that column is zero.
    """
    require_potential(potential)
    arguments.flag("gradgradflag", gradgradflag)
    structure, _ = structure_and_mask(potential, atoms)
    count = sum(parameter.numel() for parameter in potential.model.parameters())
    require_memory("the array", 7 * len(atoms) * count, JACOBIAN_ADVICE)
    return _global_array(parameter_gradients(potential, structure), reference, structure)
