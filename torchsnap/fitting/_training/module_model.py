"""Any module with a potential's `forward`, as a model in training."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._common.structures import Structures, from_ase, volumes
from ..._common.units import VOIGT
from ..._descriptors.module import evaluating
from ..._potentials.any_module import ModuleCaller
from .._data.residuals import count_rows
from .._data.samples import Sample
from .._data.weights import LABELS
from .objective import Request


class ModuleBatch(NamedTuple):
    structures: Structures
    numbers: list[Tensor]


class ModuleModel:
    """Evaluates it on this device and in this precision. It searches for its neighbours itself."""

    lone_atoms = 0

    def __init__(self, module: nn.Module, device: torch.device, dtype: torch.dtype) -> None:
        self._module, self.device = module, device
        self._caller = ModuleCaller(module, dtype)

    def _structures(self, samples: Sequence[Sample]) -> Structures:
        return from_ase([sample.atoms for sample in samples], device=self.device)

    def require_trainable(self, samples: Sequence[Sample]) -> None:
        """Raises unless the module gives each label that the samples have, with its gradient."""
        structures = self._structures(samples[:2])
        with evaluating(self._module):
            self._caller.predict(structures)
        buffers = [(buffer, buffer.clone()) for buffer in self._module.buffers()]
        self._module.train()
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

    def load(self, requests: Iterable[Request]) -> Iterator[ModuleBatch]:
        for samples, numbers in requests:
            moved = [torch.from_numpy(values).to(self.device) for values in numbers]
            yield ModuleBatch(self._structures(samples), moved)

    def predictions(self, batch: ModuleBatch, with_strain: bool, step: object) -> Tensor:
        if torch.is_grad_enabled():
            outputs = self._caller.differentiably(batch.structures)
        else:
            with evaluating(self._module):
                outputs = self._caller.predict(batch.structures)
        parts = [outputs["energy"], -outputs["forces"]]
        if with_strain:
            stress = outputs["stress"][:, VOIGT[0], VOIGT[1]]
            parts.insert(1, stress * volumes(batch.structures.cell).unsqueeze(1))
        return torch.cat([part.double().flatten() for part in parts])
