"""Sums of powers of densities, which are PACE's embeddings."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..._common import arguments
from ..._common.internal import internal
from ..._descriptors.base import Descriptor
from ..._formats.pace.spec import Embedding
from ..._native.kernel_arguments import Readout
from .base import ElementwiseModel, multiply_by_element, readout_form


def _finnis_sinclair(size: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
    """|rho|^m, blended into a line near zero; and its slope."""
    line = 10 ** (6 * (1 - exponent))
    safe = size.clamp(min=1e-10)
    cube = (1e6 * safe.clamp(max=1e-5)) ** 3
    blend = torch.where(size <= 1e-10, 1.0, torch.where(cube <= 30, torch.exp(-cube), 0.0))
    blend_slope = torch.where(size > 1e-10, -3 * cube / safe * blend, 0.0)
    power = safe**exponent
    value = (1 - blend) * power + line * blend * size
    slope = (1 - blend) * exponent * power / safe + line * blend
    return value, slope + blend_slope * (line * size - power)


def _shifted_scaled(size: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
    linear = (exponent - 1).abs() < 1e-10
    exponent = torch.where(linear, 0.5, exponent)
    shift = exponent ** (1 / (1 - exponent)) * torch.exp(-size)
    offset = shift / exponent
    power = (size + shift) ** exponent
    slope = exponent * power / (size + shift) * (1 - shift) + offset
    return torch.where(linear, size, power - offset), torch.where(linear, 1.0, slope)


def embedding_terms(embeddings: Sequence[Embedding]) -> Tensor:
    """[element][weight, exponent, whether it is shifted][density]"""
    count = max(len(embedding.weights) for embedding in embeddings)
    terms = np.tile(np.array([0.0, 1.0, 0.0])[:, None], (len(embeddings), 1, count))
    for of_element, embedding in zip(terms, embeddings, strict=True):
        of_element[:2, : len(embedding.weights)] = embedding.weights, embedding.exponents
        of_element[2] = embedding.npoti == "FinnisSinclairShiftedScaled"
    return torch.from_numpy(terms)


def embed(densities: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """The energies [N] of densities [N, P] with their atoms' `embedding_terms`, and the slopes."""
    weights, exponents, shifted = terms.unbind(1)
    # Not abs(): its derivative at zero would be zero.
    signs = torch.where(densities < 0, -1.0, 1.0)
    power, power_slope = _finnis_sinclair(signs * densities, exponents)
    scaled, scaled_slope = _shifted_scaled(signs * densities, exponents)
    energies = (weights * signs * torch.where(shifted > 0, scaled, power)).sum(1)
    return energies, weights * torch.where(shifted > 0, scaled_slope, power_slope)


class FinnisSinclair(ElementwiseModel):
    """Makes each atom's energy a sum of powers of linear densities, as PACE's potentials do.

    The energy is bias + sum of sign(rho) abs(rho)^exponent, in eV, with rho = weight @ (B /
    scale).

    `weight` is [elements, densities, K] and starts at zero; `scale` is a buffer [elements, K].

    Args:
        features: the descriptor, or else its number of features.
        num_elements: needed only where `features` is a number; 1 by default.
        exponents: one for each density, above 0 and at most 20.
        shifted: whether to use PACE's FinnisSinclairShiftedScaled, which is smooth around a zero
            density. Its plain FinnisSinclair has a steep slope there, which hinders training.
    """

    __jit_ignored_attributes__ = ["embeddings"]  # noqa: RUF012
    _read_only: ClassVar[tuple[str, ...]] = ("embeddings",)
    _arguments_only = ("exponents", "shifted")
    _terms: Tensor
    scale: Tensor

    def __init__(
        self,
        features: Descriptor | int,
        num_elements: int | None = None,
        *,
        exponents: Sequence[float] = (1.0, 0.5),
        shifted: bool = True,
    ) -> None:
        super().__init__(features, num_elements)
        arguments.require_type("exponents", exponents, Iterable, "a list of numbers")
        powers = tuple(arguments.real("exponents", value) for value in exponents)
        name = (
            "FinnisSinclairShiftedScaled"
            if arguments.flag("shifted", shifted)
            else "FinnisSinclair"
        )
        self.bias = self._zeros()
        self.set_embeddings([Embedding(name, (1.0,) * len(powers), powers)] * self.num_elements)
        self.register_buffer("scale", torch.ones_like(self.weight.data[:, 0]))

    @internal
    def set_embeddings(self, embeddings: Sequence[Embedding]) -> None:
        """Gives each element an embedding of its own, as a file may. The weights start again."""
        if len(embeddings) != self.num_elements:
            raise ValueError(f"expected {self.num_elements} embeddings, got {len(embeddings)}")
        vars(self).pop("embeddings", None)
        self.embeddings = tuple(embeddings)
        self._set_table("_terms", embedding_terms(embeddings))
        self.weight = self._zeros(self._terms.size(2), self.num_features)

    @internal
    def settings(self) -> dict[str, Any]:
        return {"embeddings": [dataclasses.asdict(embedding) for embedding in self.embeddings]}

    @internal
    def in_file_order(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([tensors[0].unsqueeze(-1), tensors[1].flatten(-2)], -1)

    @internal
    def readout(self) -> Readout | None:
        weight = self.weight / self.scale.unsqueeze(1)
        return Readout(readout_form("finnis_sinclair"), [self.bias, self._terms, weight])

    def _of_sorted(
        self, features: Tensor, types: Tensor, counts: list[int]
    ) -> tuple[Tensor, Tensor]:
        weight = (self.weight / self.scale.unsqueeze(1)).to(features)
        densities = multiply_by_element(features, weight.transpose(1, 2), counts).double()
        energies, slopes = embed(densities, self._terms.to(densities)[types])
        energies = energies + self.bias.to(energies).index_select(0, types)
        beta = multiply_by_element(slopes.to(features.dtype), weight, counts)
        return energies.to(features.dtype), beta
