"""LAMMPS's compute arrays, in its layouts and signs, as float64 tensors.

Each function takes one `ase.Atoms`. Rows are in the order of its atoms, types are the descriptor's
elements, and vectors stay in the frame of the atoms. docs/lammps.md has the layouts.

`group` is a mask or a list of atom indices. `reference` is a potential for the last column.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from . import _arguments
from ._descriptor import AtomDescriptor, Descriptor
from ._energy import require_energy_module
from ._grid import GridDescriptor
from ._memory import require_memory
from ._parameter_gradients import parameter_gradients
from ._potential import Potential, require_potential
from ._rows import edge_virials, jacobian_blocks, linear_rows
from ._stress import BAR, VOIGT
from ._structures import Structures, from_ase

__all__ = [
    "mliap",
    "pace",
    "sna_atom",
    "sna_grid",
    "sna_grid_local",
    "snad_atom",
    "snap",
    "snav_atom",
]

_Group = Sequence[int] | Sequence[bool] | np.ndarray | Tensor | None
_ADVICE = "descriptor.jacobian(...) gives the same derivatives edge by edge, in far less memory."


def _require_method(descriptor: object, method: str) -> None:
    """By method and not by class, since a scripted or compiled descriptor serves too."""
    if not hasattr(descriptor, method):
        raise TypeError(
            f"descriptor must be a SNAP or ACE descriptor, got {type(descriptor).__name__}"
        )


def _prepare(
    module: Descriptor | Potential, atoms: Atoms, group: _Group = None
) -> tuple[Structures, Tensor | None]:
    _arguments.require_type("atoms", atoms, Atoms, "one ase.Atoms")
    structure = from_ase(atoms, device=module._known.device)
    if group is None:
        return structure, None
    chosen = np.asarray(_arguments.plain(group))
    mask = np.zeros(len(atoms), dtype=bool)
    try:
        mask[chosen if chosen.size else []] = True
    except IndexError as error:
        raise ValueError(
            f"group must be a mask or indices of the {len(atoms)} atoms: {error}"
        ) from None
    return structure, torch.from_numpy(mask).to(structure.positions.device)


def _block_width(descriptor: Descriptor) -> int:
    return len(descriptor.elements) * descriptor.num_features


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
    energy, pull, pressure = _reference_terms(reference, structure)
    array[:first, -1] = 0
    array[: min(first, 1), -1] = energy
    array[first:-6, -1] = pull.flatten()
    array[-6:, -1] = pressure
    return array


@torch.no_grad()
def sna_atom(descriptor: AtomDescriptor, atoms: Atoms, *, group: _Group = None) -> Tensor:
    """`compute sna/atom`: [N, Q]."""
    _require_method(descriptor, "_features")
    structure, mask = _prepare(descriptor, atoms, group)
    features = descriptor(*structure)
    return features if mask is None else features * mask.unsqueeze(1)


def snad_atom(descriptor: AtomDescriptor, atoms: Atoms, *, group: _Group = None) -> Tensor:
    """`compute snad/atom`: [N, T * 3 * Q]."""
    _require_method(descriptor, "_jacobian")
    structure, mask = _prepare(descriptor, atoms, group)
    require_memory("snad_atom", 3 * len(atoms) * _block_width(descriptor), _ADVICE)
    return linear_rows(descriptor, structure, mask).forces.transpose(1, 2).flatten(1)


@torch.no_grad()
def snav_atom(descriptor: AtomDescriptor, atoms: Atoms, *, group: _Group = None) -> Tensor:
    """`compute snav/atom`: [N, T * 6 * Q]. Rows depend on the origin; their sum does not."""
    _require_method(descriptor, "_jacobian")
    structure, mask = _prepare(descriptor, atoms, group)
    require_memory("snav_atom", 6 * len(atoms) * _block_width(descriptor), _ADVICE)
    found = descriptor._search(*structure)
    kinds, types = len(descriptor.elements), found.graph.atom_types
    wrapped = found.vectors.new_tensor(atoms.get_positions(wrap=True, eps=0))
    array = wrapped.new_zeros(len(atoms) * kinds, 6, descriptor.num_features)
    for block in jacobian_blocks(descriptor, found, mask):
        own, origins = types[block.centres], wrapped[block.centres]
        array.index_add_(0, block.centres * kinds + own, edge_virials(block, origins))
        images = edge_virials(block, origins + block.vectors)
        array.index_add_(0, block.neighbors * kinds + own, images, alpha=-1)
    return array.view(len(atoms), 6 * _block_width(descriptor))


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
    require_memory("the dgradflag array", 3 * count**2 * width, _ADVICE)
    array = structure.positions.new_zeros(count + 3 * count**2 + 1, width)
    energy, forces, _ = _reference_terms(reference, structure)
    array[:count, :3], array[-1, 0] = forces, energy[0]
    pairs = array[count:-1].view(count, count, 3, width)  # [moved atom][centre][axis]
    indices = torch.arange(max(count, 3), device=array.device)
    pairs[..., 0], pairs[..., 1] = indices[None, :count, None], indices[:count, None, None]
    pairs[..., 2] = indices[:3]
    if mask is not None:
        pairs[:, ~mask] = 0
    slopes = array[count:-1].view(count**2, 3, width)[..., 3:]
    for block in jacobian_blocks(descriptor, descriptor._search(*structure), mask):
        array[block.atoms, 3:] = block.features
        slopes.index_add_(0, block.centres * (count + 1), block.slopes)
        slopes.index_add_(0, block.neighbors * count + block.centres, block.slopes, alpha=-1)
    return array


def snap(
    descriptor: AtomDescriptor,
    atoms: Atoms,
    *,
    bikflag: bool | int = False,
    dgradflag: bool | int = False,
    group: _Group = None,
    reference: nn.Module | None = None,
) -> Tensor:
    """`compute snap`: [1 + 3N + 6, T * Q + 1], or the layouts that the flags choose."""
    _require_method(descriptor, "_jacobian")
    structure, mask = _prepare(descriptor, atoms, group)
    per_atom = _arguments.flag("bikflag", bikflag)
    if _arguments.flag("dgradflag", dgradflag):
        if not per_atom:
            raise ValueError("dgradflag needs bikflag")
        return _pairwise_array(descriptor, structure, mask, reference)
    require_memory("the array", 7 * len(atoms) * _block_width(descriptor), _ADVICE)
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
    group: _Group = None,
    reference: nn.Module | None = None,
) -> Tensor:
    """`compute pace`, which has the layouts of `snap`."""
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
    """`compute mliap`: the gradients of energy, forces and virial by the model's P parameters.

    The array is [1 + 3N + 6, P + 1]. The columns of torchsnap's models are in the order of their
    `.mliap.model` file, and those of other modules in the order of `parameters()`. As in LAMMPS,
    `gradgradflag` does not change the result.
    """
    require_potential(potential)
    _arguments.flag("gradgradflag", gradgradflag)
    structure, _ = _prepare(potential, atoms)
    count = sum(parameter.numel() for parameter in potential.model.parameters())
    require_memory("the array", 7 * len(atoms) * count, _ADVICE)
    return _global_array(parameter_gradients(potential, structure), reference, structure)


@torch.no_grad()
def sna_grid_local(
    descriptor: Descriptor, atoms: Atoms, shape: Sequence[int], *, group: _Group = None
) -> Tensor:
    """`compute sna/grid/local`: [nx * ny * nz, 6 + Q], with x fastest. The group picks neighbours.

    With a `GaussianDensity` this is `compute gaussian/grid/local`.
    """
    _require_method(descriptor, "_features")
    (positions, numbers, cell, pbc, _), mask = _prepare(descriptor, atoms, group)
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
    by_index[..., 3:6] = grid._points([0, 0, 0], grid.shape, cell[0])
    return array.flatten(0, 2)


def sna_grid(
    descriptor: Descriptor, atoms: Atoms, shape: Sequence[int], *, group: _Group = None
) -> Tensor:
    """`compute sna/grid`: `sna_grid_local` without the three columns of indices."""
    return sna_grid_local(descriptor, atoms, shape, group=group)[:, 3:]
