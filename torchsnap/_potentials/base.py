"""From per-atom energies and edge gradients to energy, forces and stress."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.internal import internal
from .._common.structures import Structures, cast, complete_structures, volumes
from .._descriptors.base import Descriptor
from .._descriptors.module import ElementModule
from .._descriptors.neighbors import Graph, Neighborhood, group_edges, search


class Outputs(NamedTuple):
    """What `EnergyModule.forward` returns as a dict."""

    energy: Tensor
    energies: Tensor
    forces: Tensor
    stress: Tensor


def by_positions_and_cell(
    gradient: Tensor, edges: Neighborhood, structure_of: Tensor, structures: int
) -> tuple[Tensor, Tensor]:
    """From a gradient by the edge vectors, those by the positions and by the cells."""
    by_atom, by_centre, by_cell = torch.ops.torchsnap.edge_vectors_backward(
        gradient, structure_of.size(0), structures, structure_of,
        edges.graph.offsets, edges.graph.neighbors, edges.shifts, False,
    )  # fmt: skip
    return by_atom + by_centre, by_cell


def by_strain(
    slopes: Tensor, by_cell: Tensor, positions: Tensor, cells: Tensor, structure_of: Tensor
) -> Tensor:
    """From those two, the derivative [S, 3, 3] by a strain, which moves atoms and cells alike."""
    of_cells = (cells.unsqueeze(3) * by_cell.unsqueeze(2)).sum(1)
    return of_cells.index_add(0, structure_of, positions.unsqueeze(2) * slopes.unsqueeze(1))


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
        outputs = self.outputs_of(complete_structures(positions, numbers, cell, pbc, batch), False)
        return {
            "energy": outputs.energy,
            "energies": outputs.energies,
            "forces": outputs.forces,
            "stress": outputs.stress,
        }

    @internal
    def outputs_of(self, structures: Structures, single: bool) -> Outputs:
        """`forward` of checked structures. `single` computes in float32 from the edge vectors on."""
        return self._through_edges(structures, single)

    def _through_edges(self, structures: Structures, single: bool) -> Outputs:
        positions, cells, structure_of = structures.positions, structures.cell, structures.batch
        edges = search(structures, self.types_of(structures.numbers), self.search_radius())
        vectors = edges.vectors.float() if single else edges.vectors
        energies, gradient = self.edge_energies(vectors, edges.graph)
        slopes, by_cell = by_positions_and_cell(
            cast(gradient, positions.dtype), edges, structure_of, cells.size(0)
        )
        volume = volumes(cells)
        volume = volume.masked_fill(volume == 0, math.inf).view(-1, 1, 1)
        stress = by_strain(slopes, by_cell, positions, cells, structure_of) / volume
        # A float32 running sum would lose digits on a large structure.
        energy = energies.new_zeros([cells.size(0)], dtype=torch.float64)
        energy = energy.index_add(0, structure_of, energies.double()).to(positions.dtype)
        return Outputs(energy, energies, -slopes, stress)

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
