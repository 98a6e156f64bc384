"""The weighted rows of a linear fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._common.structures import volumes
from ..._common.units import VOIGT
from ..._descriptors.atom_descriptor import AtomDescriptor
from ..._descriptors.design_rows import Rows, linear_rows
from ..._descriptors.module import device_of
from .._data.batches import Batch, collate
from .._data.residuals import join_rows, rows_by_label
from .._data.samples import Sample

MAX_COLUMNS = 20_000  # whose triangular factor takes 3 GB


class DesignRows(NamedTuple):
    """The rows of some samples.

    Attributes:
        rows: weighted.
        sample_of_row: the index of each row's sample, or -1 if its weight is zero.
        of_atoms: a weighted row for each atom's energy, which anchors the uncertainty.
        parts: the features and derivatives that the rows are made of.
    """

    rows: Tensor
    sample_of_row: Tensor
    of_atoms: Tensor
    parts: Rows


class DesignMatrix:
    """Columns are [`free` constants | `width` features of each element | target].

    A batch has a row for each energy, then six for each virial, then three for each force.
    """

    def __init__(
        self,
        descriptor: AtomDescriptor,
        quadratic: bool,
        constants: bool,
        reference: nn.Module | None,
    ) -> None:
        self.descriptor = descriptor.with_products() if quadratic else descriptor
        self.reference = reference
        self.num_elements = len(descriptor.elements)
        self.width = self.descriptor.num_features
        self.free = self.num_elements if constants else 0
        self.columns = self.free + self.num_elements * self.width + 1
        self.device = device_of(descriptor)
        if self.columns - 1 > MAX_COLUMNS:
            raise ValueError(
                f"the fit would have {self.columns - 1} coefficients, past the limit of {MAX_COLUMNS}"
            )
        # The features at which each element's energy is held at zero, for those whose energy is.
        self._is_pinned = torch.zeros(self.num_elements, dtype=torch.bool, device="cpu")
        self._origin: Tensor | None = None

    def pin(self, is_pinned: Sequence[bool], lone_features: Tensor) -> None:
        """Holds these elements' isolated atoms at zero energy. Their features are [elements, width]."""
        self._is_pinned = self._is_pinned.new_tensor(is_pinned)
        self._origin = lone_features.detach().cpu() * self._is_pinned.unsqueeze(1)

    def rows(self, samples: Sequence[Sample], weights: Tensor) -> DesignRows:
        """The rows of some samples, with their `weights` [S, 3]."""
        batch = collate(samples).to(self.device)
        structure_of = batch.structures.batch
        parts = linear_rows(self.descriptor, batch.structures)
        rows, of_atoms = self._unweighted(batch, parts)
        joined = join_rows(list(map(rows_by_label, samples, weights.tolist())))
        of_rows, scales, labels = (torch.from_numpy(x).to(self.device) for x in joined[:3])
        # The descriptors' rows are for virials and forces, which are minus the predictions.
        count = len(samples)
        scales[count:] *= -1
        if self.reference is not None:
            labels = labels - scales * self._of_reference(batch)
        rows *= (of_rows * scales).unsqueeze(1)
        rows[:, -1] = of_rows * labels

        on_energy, on_forces, _ = weights.to(self.device).unbind(1)
        on_energy = on_energy / batch.sizes
        each = torch.arange(count, device=self.device)
        sample_of_row = torch.cat(
            [each, each.repeat_interleave(6), structure_of.repeat_interleave(3)]
        )
        of_atoms *= torch.maximum(on_energy, on_forces)[structure_of].unsqueeze(1)
        return DesignRows(rows, torch.where(of_rows > 0, sample_of_row, -1), of_atoms, parts)

    def by_element(self, values: Tensor) -> Tensor:
        """[columns - 1, ...] as [element, constant and features, ...]."""
        weights = values[self.free :].unflatten(0, (self.num_elements, -1))
        constants = values[: self.free] if self.free else torch.zeros_like(weights[:, 0])
        if self._origin is not None:
            constants = constants - torch.einsum("ek,ek...->e...", self._origin.to(values), weights)
        return torch.cat([constants.unsqueeze(1), weights], 1)

    def _unweighted(self, batch: Batch, parts: Rows) -> tuple[Tensor, Tensor]:
        count = len(batch.sizes)
        atoms = len(parts.types)
        features = slice(self.free, -1)
        of_atoms = batch.energy.new_zeros(atoms, self.columns)
        if self.free:
            of_atoms[:, : self.free] = nn.functional.one_hot(parts.types, self.num_elements)
        of_atoms[:, features] = parts.by_type().flatten(1)
        if self._origin is not None:
            is_of = of_atoms[:, : self.free]
            of_atoms[:, features] -= (is_of.unsqueeze(2) * self._origin.to(self.device)).flatten(1)
            is_of *= ~self._is_pinned.to(self.device)

        rows = batch.energy.new_zeros(7 * count + 3 * atoms, self.columns)
        energies, virials, forces = rows.split([count, 6 * count, 3 * atoms])
        energies.index_add_(0, batch.structures.batch, of_atoms)
        virials[:, features].view(parts.virials.shape).copy_(parts.virials)
        forces[:, features].view(parts.forces.shape).copy_(parts.forces)
        return rows, of_atoms

    def _of_reference(self, batch: Batch) -> Tensor:
        """Its energies, virials and forces."""
        assert self.reference is not None
        found = self.reference(*batch.structures)
        volume = volumes(batch.structures.cell).unsqueeze(1)
        virials = -found["stress"][:, VOIGT[0], VOIGT[1]] * volume
        return torch.cat([found["energy"], virials.flatten(), found["forces"].flatten()])
