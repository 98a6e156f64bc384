"""From per-atom energies and edge gradients to energy, forces and stress."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.internal import internal
from .._common.structures import Structures, complete_structures, volumes
from .._descriptors.base import Descriptor
from .._descriptors.module import ElementModule
from .._descriptors.neighbors import Graph, group_edges, search


class Outputs(NamedTuple):
    """What `EnergyModule.forward` returns as a dict."""

    energy: Tensor
    energies: Tensor
    forces: Tensor
    stress: Tensor


class EnergyModule(ElementModule):
    """A sum of atomic energies. Subclasses give those, and their gradient by the edge vectors."""

    def forward(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> dict[str, Tensor]:
        """Energy, forces and stress.

        Args:
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [S, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [S, 3]; by default periodic if there is a cell.
            batch: [N], each atom's structure among S.

        Returns:
            `energy` [S] and `energies` [N] in eV, `forces` [N, 3] in eV/Angstrom, and `stress`
            [S, 3, 3] in eV/Angstrom^3, tension positive. It is zero where a cell has no volume.
        """
        structures = complete_structures(positions, numbers, cell, pbc, batch)
        outputs = self._in_one_call(structures)
        if outputs is None:
            outputs = self._step_by_step(structures)
        return {
            "energy": outputs.energy,
            "energies": outputs.energies,
            "forces": outputs.forces,
            "stress": outputs.stress,
        }

    def _in_one_call(self, structures: Structures) -> Outputs | None:
        """The same as `_step_by_step` but outside autograd, or None if that cannot be done."""
        return None

    def _step_by_step(self, structures: Structures) -> Outputs:
        positions, cells, structure_of = structures.positions, structures.cell, structures.batch
        vectors, graph, shifts = search(
            structures, self.types_of(structures.numbers), self.search_radius()
        )
        energies, gradient = self.edge_energies(vectors, graph)
        by_atom, by_centre, by_cell = torch.ops.torchsnap.edge_vectors_backward(
            gradient, positions.size(0), cells.size(0), structure_of,
            graph.offsets, graph.neighbors, shifts, False,
        )  # fmt: skip
        by_position = by_atom + by_centre

        # A strain moves the positions and the lattice vectors alike.
        by_strain = (cells.unsqueeze(3) * by_cell.unsqueeze(2)).sum(1)
        by_strain = by_strain.index_add(
            0, structure_of, positions.unsqueeze(2) * by_position.unsqueeze(1)
        )
        volume = volumes(cells)
        # A float32 running sum would lose digits on a large structure.
        energy = energies.new_zeros([cells.size(0)], dtype=torch.float64)
        energy = energy.index_add(0, structure_of, energies.double()).to(energies.dtype)
        stress = by_strain / volume.masked_fill(volume == 0, math.inf).view(-1, 1, 1)
        return Outputs(energy, energies, -by_position, stress)

    @torch.jit.export
    def from_edges(
        self, vectors: Tensor, edge_index: Tensor, numbers: Tensor, centres: int | None = None
    ) -> dict[str, Tensor]:
        """Energies and their gradient, from a full neighbour list in any order.

        Args:
            vectors: [E, 3], from each centre to its neighbour, in Angstrom.
            edge_index: [2, E], the centre and then the neighbour of each edge.
            numbers: [N], atomic numbers.
            centres: how many atoms, counted from the first, have energies; by default all. The
                others are an MD engine's ghosts.

        Returns:
            `energies` [centres] in eV, and the `gradient` [E, 3] of their sum in eV/Angstrom.
        """
        types = self.types_of(numbers)
        count = types.size(0) if centres is None else centres
        if count > types.size(0):
            raise ValueError(f"centres is {count}, but numbers has {types.size(0)} atoms")
        graph = group_edges(vectors, edge_index, types, count, self.validate)
        energies, gradient = self.edge_energies(vectors, graph)
        return {"energies": energies, "gradient": gradient}

    @internal
    def edge_energies(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        """The energy of each centre, and the gradient [E, 3] of their sum by the vectors."""
        raise NotImplementedError


def require_energy_module(name: str, module: object) -> None:
    """Raises unless this could be a potential: ours, an exported one, or a user's own."""
    if not callable(module) or isinstance(module, Descriptor):
        raise TypeError(
            f"{name} must be a potential, as ts.load gives; got {type(module).__name__}"
        )
