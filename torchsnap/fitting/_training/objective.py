"""The weighted residuals of examined samples, which every fit minimises."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from ..._common import distributed
from ..._common.structures import from_ase
from ..._common.units import VOIGT
from ..._descriptors.module import evaluating
from ..._potentials.any_module import ModuleCaller
from .._data.batches import batches_of, collate, weight_table
from .._data.samples import Sample
from .._data.weights import LABELS

VALIDATION_ATOMS = 4096  # in a batch


def count_rows(samples: Sequence[Sample]) -> list[int]:
    """How many numbers the samples' energies, forces and stresses have."""
    return [
        sum(sample.energy is not None for sample in samples),
        sum(3 * len(sample.atoms) for sample in samples if sample.forces is not None),
        sum(6 for sample in samples if sample.stress is not None),
    ]


def validation_losses(sums: Tensor, samples: Sequence[Sample]) -> dict[str, float]:
    """From this process's sums of the squared weighted residuals, and of each label's squared errors."""
    loss, *by_label = distributed.total(sums).tolist()
    counts = count_rows(samples)
    return {"validation": loss / sum(counts)} | {
        f"validation_{label}": (total / count) ** 0.5
        for label, total, count in zip(LABELS, by_label, counts, strict=True)
        if count
    }


class Objective:
    """Evaluates any module on samples, on this device and in this precision."""

    def __init__(self, model: nn.Module, device: torch.device, dtype: torch.dtype) -> None:
        self.model, self.device, self.dtype = model, device, dtype
        self._caller = ModuleCaller(model)

    def require_trainable(self, samples: Sequence[Sample]) -> None:
        """Raises unless the model gives each label that the samples have, with its gradient."""
        structures = from_ase([sample.atoms for sample in samples[:2]], self.dtype, self.device)
        with evaluating(self.model):
            self._caller.predict(structures)
        buffers = [(buffer, buffer.clone()) for buffer in self.model.buffers()]
        self.model.train()
        with torch.random.fork_rng(devices=[]):
            outputs = self._caller.differentiably(structures)
        with torch.no_grad():
            for buffer, before in buffers:  # such as the running means of a norm
                buffer.copy_(before)
        for label, rows in zip(LABELS, count_rows(samples), strict=True):
            if rows and label not in outputs:
                raise ValueError(
                    f"the data has a {label}, but the potential gives none; to leave it out, pass "
                    f"weights=Weights({label}=0)"
                )
            if rows and not outputs[label].requires_grad:
                raise ValueError(
                    f"the potential's {label} cannot be trained, since they have no gradient by its "
                    "parameters. Call torch.autograd.grad with create_graph=True, or leave them out "
                    f"with weights=Weights({label}=0)"
                )

    def _squares(self, samples: Sequence[Sample]) -> tuple[Tensor, Tensor]:
        """For each structure and label [S, 3], the sum of squared residuals, and their weight."""
        batch = collate(samples).to(self.device)
        call = self._caller.differentiably if torch.is_grad_enabled() else self._caller.predict
        outputs = {"stress": batch.stress} | call(batch.to(dtype=self.dtype).structures)
        energy = ((outputs["energy"] - batch.energy) / batch.sizes).square()
        of_atoms = (outputs["forces"] - batch.forces).square().sum(1)
        forces = torch.zeros_like(energy).index_add(0, batch.structures.batch, of_atoms)
        stress = (outputs["stress"] - batch.stress)[:, VOIGT[0], VOIGT[1]].square().sum(1)
        return torch.stack([energy, forces, stress], 1), weight_table(samples).to(self.device)

    def load(self, batches: Iterable[Sequence[Sample]]) -> Iterator[Sequence[Sample]]:
        """Any module searches for its neighbours itself, so there is nothing to prepare."""
        return iter(batches)

    def total(self, samples: Sequence[Sample], occasion: object) -> Tensor:
        """The sum of the squared weighted residuals."""
        squares, weights = self._squares(samples)
        return (squares * weights.square()).sum()

    @torch.no_grad()
    def validate(self, samples: Sequence[Sample]) -> dict[str, float]:
        """The mean loss as "validation", and each label's RMSE as "validation_forces" and so on."""
        sums = torch.zeros(1 + len(LABELS), dtype=torch.float64, device=self.device)
        with evaluating(self.model):
            for batch in batches_of(distributed.share_of(samples), VALIDATION_ATOMS):
                squares, weights = self._squares(batch)
                sums[0] += (squares * weights.square()).sum()
                sums[1:] += (squares * (weights > 0)).sum(0)
        return validation_losses(sums, samples)
