"""From per-atom energies and edge gradients to energy, forces and stress."""

import torch
from torch import Tensor

from ._descriptor import Descriptor
from ._graph import Graph, group_edges, search
from ._module import ElementModule
from ._structures import complete


def volumes(cell: Tensor) -> Tensor:
    """The volume of each of the cells [S, 3, 3]."""
    return (torch.linalg.cross(cell[:, 0], cell[:, 1]) * cell[:, 2]).sum(1).abs()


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
        """`energy` [S], `energies` [N], `forces` [N, 3] and `stress` [S, 3, 3], in ASE's units.

        The stress of a structure whose cell has no volume is zero.
        """
        structures = complete(positions, numbers, cell, pbc, batch)
        cells, owners = structures.cell, structures.batch
        vectors, graph, shifts = search(
            structures, self._types(structures.numbers), self._search_radius()
        )
        energies, gradient = self._edge_terms(vectors, graph)
        by_atom, by_centre, by_cell = torch.ops.torchsnap.edge_vectors_backward(
            gradient, positions.size(0), cells.size(0), owners,
            graph.offsets, graph.neighbors, shifts, False,
        )  # fmt: skip
        by_position = by_atom + by_centre

        # A strain moves the positions and the lattice vectors alike.
        by_strain = (cells.unsqueeze(3) * by_cell.unsqueeze(2)).sum(1)
        by_strain = by_strain.index_add(
            0, owners, positions.unsqueeze(2) * by_position.unsqueeze(1)
        )
        volume = volumes(cells)
        per_volume = (volume > 0) / torch.where(volume > 0, volume, 1.0)
        # A float32 running sum would lose digits on a large structure.
        energy = energies.new_zeros([cells.size(0)], dtype=torch.float64)
        return {
            "energy": energy.index_add(0, owners, energies.double()).to(energies.dtype),
            "energies": energies,
            "forces": -by_position,
            "stress": by_strain * per_volume[:, None, None],
        }

    @torch.jit.export
    def from_edges(
        self, vectors: Tensor, edge_index: Tensor, numbers: Tensor, centres: int | None = None
    ) -> dict[str, Tensor]:
        """`energies` [centres], and the `gradient` [E, 3] of their sum by the vectors.

        The arguments are those of a descriptor's `from_edges`. The first `centres` atoms, by
        default all, have energies; the others are an MD engine's ghosts.
        """
        types = self._types(numbers)
        count = types.size(0) if centres is None else centres
        if count > types.size(0):
            raise ValueError(f"centres is {count}, but numbers has {types.size(0)} atoms")
        graph = group_edges(vectors, edge_index, types, count, self.validate)
        energies, gradient = self._edge_terms(vectors, graph)
        return {"energies": energies, "gradient": gradient}

    def _edge_terms(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


def require_energy_module(name: str, module: object) -> None:
    """Raises unless this could be a potential: ours, an exported one, or a user's own."""
    if not callable(module) or isinstance(module, Descriptor):
        raise TypeError(
            f"{name} must be a potential, as ts.load gives; got {type(module).__name__}"
        )
