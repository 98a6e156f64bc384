"""The weighted rows of a linear fit."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._descriptor import AtomDescriptor
from .._energy import volumes
from .._rows import linear_rows, row_width
from .._stress import VOIGT
from ._data import Batch, Sample, collate

MAX_COLUMNS = 20_000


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
        self.descriptor, self.quadratic, self.reference = descriptor, quadratic, reference
        self.kinds = len(descriptor.elements)
        self.width = row_width(descriptor, quadratic)
        self.free = self.kinds if constants else 0
        self.columns = self.free + self.kinds * self.width + 1
        self.device = descriptor._known.device
        if self.columns - 1 > MAX_COLUMNS:
            raise ValueError(
                f"the fit would have {self.columns - 1} coefficients, past the limit of {MAX_COLUMNS}"
            )

    def rows(self, samples: Sequence[Sample], weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weighted rows; the sample of each, or -1 without weight; and each atom's energy row."""
        batch = collate(samples).to(self.device)
        owners = batch.structures.batch
        volume = volumes(batch.structures.cell).clamp(min=1e-100)
        rows, of_atoms = self._unweighted(batch)
        rows[:, -1] = self._targets(batch, volume)

        on_energy, on_forces, on_stress = weights.to(self.device).unbind(1)
        on_energy = on_energy / batch.sizes
        each = torch.arange(len(samples), device=self.device)
        of_virials, of_forces = each.repeat_interleave(6), owners.repeat_interleave(3)
        scale = torch.cat([on_energy, (on_stress / volume)[of_virials], on_forces[of_forces]])
        rows *= scale.unsqueeze(1)
        of_atoms *= torch.maximum(on_energy, on_forces)[owners].unsqueeze(1)
        return rows, torch.where(scale > 0, torch.cat([each, of_virials, of_forces]), -1), of_atoms

    def by_element(self, values: Tensor) -> Tensor:
        """[columns - 1, ...] as [element, constant and features, ...]."""
        weights = values[self.free :].unflatten(0, (self.kinds, -1))
        constants = values[: self.free] if self.free else torch.zeros_like(weights[:, 0])
        return torch.cat([constants.unsqueeze(1), weights], 1)

    def _unweighted(self, batch: Batch) -> tuple[Tensor, Tensor]:
        found = linear_rows(self.descriptor, batch.structures, quadratic=self.quadratic)
        count, atoms, features = len(batch.sizes), len(found.types), slice(self.free, -1)
        of_atoms = batch.energy.new_zeros(atoms, self.columns)
        of_atoms[:, : self.free] = nn.functional.one_hot(found.types, self.kinds)[:, : self.free]
        of_atoms[:, features] = found.by_type().flatten(1)

        rows = batch.energy.new_zeros(7 * count + 3 * atoms, self.columns)
        energies, virials, forces = rows.split([count, 6 * count, 3 * atoms])
        energies.index_add_(0, batch.structures.batch, of_atoms)
        virials[:, features].view(found.virials.shape).copy_(found.virials)
        forces[:, features].view(found.forces.shape).copy_(found.forces)
        return rows, of_atoms

    def _targets(self, batch: Batch, volume: Tensor) -> Tensor:
        labels = {"energy": batch.energy, "forces": batch.forces, "stress": batch.stress}
        if self.reference is not None:
            known = self.reference(*batch.structures)
            labels = {name: label - known[name] for name, label in labels.items()}
        virial = -labels["stress"][:, VOIGT[0], VOIGT[1]] * volume.unsqueeze(1)
        return torch.cat([labels["energy"], virial.flatten(), labels["forces"].flatten()])
