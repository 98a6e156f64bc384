"""The weights that mix ACE's splines into its radial channels."""

import numpy as np
import torch
from ase.data import atomic_numbers
from torch import Tensor, nn

from ..._native.kernel_arguments import MIXING_PADDING
from ..module import Float64Module
from .channels import Channels

MAX_PAIR_ELEMENTS = 32  # with more, a weight for each pair would cost more than the atoms do
_ELEMENT_CONTRAST = 0.3  # by which elements' first weights differ from the shared ones


def _element_codes(elements: list[str], channels: int) -> np.ndarray:
    """[T, channels]: fixed numbers that tell the elements apart, and whose mean over them is zero."""
    numbers = np.array([atomic_numbers[symbol] for symbol in elements])
    # Irrational steps never repeat, and give the same on every machine.
    codes = np.sqrt(2) * np.sin(
        np.outer(numbers, np.sqrt(np.arange(channels) + 2.5)) * numbers[:, None]
    )
    return _ELEMENT_CONTRAST * (codes - codes.mean(0))


class RadialMixing(Float64Module):
    """R[channel] = sum over k of weights[channel, k] g_k, for each pair of centre and neighbour.

    With explicit elements `weight` is [T, T, channels, K], without the channels of rank 1, which are
    the g_k themselves. With embedded ones all channels learn, and the weights are the sum of
    `weight` [channels, K], `by_neighbor` [T, channels, K] and `by_pair` [T, T, channels, K].
    """

    _bare: Tensor
    weight: Tensor

    def __init__(self, channels: Channels, trainable: bool) -> None:
        super().__init__()
        bonds, bare = channels.spec.bonds, channels.bare_mixing()
        count = len(bonds)
        weights: dict[str, np.ndarray | None] = {
            "weight": None,
            "by_neighbor": None,
            "by_pair": None,
        }
        if channels.embed:
            shared = weights["weight"] = np.vstack([bare, channels.mixing_of(bonds[0][0])])
            codes = _element_codes(channels.spec.elements, len(shared))
            weights["by_neighbor"] = codes[:, :, None] * shared
            if count <= MAX_PAIR_ELEMENTS:
                weights["by_pair"] = np.zeros((count, count, *shared.shape))
            bare = bare[:0]
        else:
            weights["weight"] = np.array(
                [[channels.mixing_of(bond) for bond in row] for row in bonds]
            )
        self._set_table("_bare", torch.from_numpy(bare))
        self._padding = -len(channels.momenta) % MIXING_PADDING
        for name, values in weights.items():
            if values is not None and not trainable:
                self._set_table(name, torch.from_numpy(values))
            else:
                self.register_parameter(
                    name, None if values is None else nn.Parameter(torch.tensor(values))
                )

    def forward(self, like: Tensor) -> Tensor:
        """[T or 1, T, K, padded channels], as the kernels read it."""
        weights = self.weight
        if self.by_neighbor is not None:
            weights = (weights + self.by_neighbor).unsqueeze(0)  # type: ignore[operator]
        if self.by_pair is not None:
            weights = weights + self.by_pair  # type: ignore[operator]
        centres = weights.size(0)
        neighbors = weights.size(1)
        splines = weights.size(3)
        parts = [
            weights.transpose(2, 3),
            weights.new_zeros([centres, neighbors, splines, self._padding]),
        ]
        if self._bare.size(0) > 0:
            parts.insert(0, self._bare.to(weights).t().expand(centres, neighbors, -1, -1))
        return torch.cat(parts, 3).to(like)


class FoldedMixing(Float64Module):
    """What a `RadialMixing` gives, kept for inference."""

    _mixing: Tensor

    def __init__(self, mixing: RadialMixing) -> None:
        super().__init__()
        self._set_table("_mixing", mixing(mixing.weight).detach())

    def forward(self, like: Tensor) -> Tensor:
        return self._mixing.to(like)
