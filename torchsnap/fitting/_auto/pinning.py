"""Holds the energies of free atoms at known values."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from ..._descriptors.module import device_of
from ..._potentials.models.base import ElementwiseModel
from ..._potentials.potential import Potential


def constants_of(potential: Potential) -> Tensor | None:
    """A view of each element's constant energy, if the potential's model has one."""
    model = potential.model
    return model.constants() if isinstance(model, ElementwiseModel) else None


def _float64_on(potential: Potential) -> Tensor:
    return torch.zeros(0, dtype=torch.float64, device=device_of(potential))


@torch.no_grad()
def lone_energies(potential: Potential) -> dict[str, float]:
    """The energy of an isolated atom of each element, by symbol."""
    energies = potential.lone_energies(_float64_on(potential)).tolist()
    return dict(zip(potential.elements, energies, strict=True))


def hold_free_atoms(potential: Potential, energies: Mapping[str, float]) -> None:
    """Moves these elements' constants, so that their isolated atoms have these energies."""
    if energies and (constants := constants_of(potential)) is not None:
        gaps = [energies.get(symbol, now) - now for symbol, now in lone_energies(potential).items()]
        constants += constants.new_tensor(gaps)
