"""Holds the energies of free atoms at known values, during training and after it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ..._common.internal import internal
from ..._descriptors.module import device_of
from ..._potentials.models.base import ElementwiseModel, Model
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


class _Pinned(Model):
    """A model, plus for each pinned element the constant that gives its isolated atom its energy."""

    def __init__(self, potential: Potential, energies: Mapping[str, float]) -> None:
        super().__init__()
        assert isinstance(potential.model, Model)
        self.model, like = potential.model, _float64_on(potential)
        self._features = potential.lone_features(like).detach()
        self._types = torch.arange(len(potential.elements), device=like.device)
        self._is_pinned = like.new_tensor([symbol in energies for symbol in potential.elements])
        self._energies = like.new_tensor([energies.get(x, 0.0) for x in potential.elements])

    @internal
    def energy_and_beta(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        # The isolated atoms ride along with the batch, which spares a second call of the model.
        count = len(types)
        energies, beta = self.model.energy_and_beta(
            torch.cat([features, self._features.to(features)]), torch.cat([types, self._types])
        )
        constants = (self._is_pinned * (self._energies - energies[count:])).to(energies)
        return energies[:count] + constants[types], beta[:count]


@contextlib.contextmanager
def pinned(potential: Potential, energies: Mapping[str, float]) -> Iterator[None]:
    """Meanwhile, these isolated atoms keep these energies whatever the parameters are."""
    model = potential.model
    if energies:
        potential.model = _Pinned(potential, energies)
    try:
        yield
    finally:
        potential.model = model
