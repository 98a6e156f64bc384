"""A as real harmonics, to and from the complex ones that the kernels hold.

The kernels have [element][channel][A_0, Re A_1, Im A_1, ...]. Real harmonics go from m = -l to l:
sqrt(2) (-1)^m Im A_|m| below zero, and sqrt(2) (-1)^m Re A_m above. So l = 1 is along (y, z, x).
"""

import numpy as np
import torch
from torch import Tensor

from ..module import StoredModule
from .channels import Channels


class HarmonicLayout(StoredModule):
    """The layouts for one set of channels."""

    _places: Tensor
    _factors: Tensor

    def __init__(self, channels: Channels) -> None:
        super().__init__()
        elements = 1 if channels.embed else len(channels.spec.elements)
        momenta = np.tile(channels.momenta, elements)
        starts = np.cumsum(2 * momenta + 1) - (2 * momenta + 1)
        places, factors = [], []
        for momentum in range(momenta.max() + 1):
            m = np.arange(-momentum, momentum + 1)
            firsts = starts[momenta == momentum]
            places.append((firsts[:, None] + 2 * np.abs(m) - (m > 0)).ravel())
            factors.append(np.tile(np.where(m == 0, 1, np.sqrt(2) * (-1.0) ** m), len(firsts)))
        self._sizes = [len(of_momentum) for of_momentum in places]
        self.width = sum(self._sizes)
        self._set_table("_places", torch.from_numpy(np.concatenate(places)))
        self._set_table("_factors", torch.from_numpy(np.concatenate(factors)))

    def by_momentum(self, moments: Tensor) -> list[Tensor]:
        """A, from the kernels' density."""
        real = moments.index_select(1, self._places.to(moments.device)) * self._factors.to(moments)
        parts: list[Tensor] = []
        for momentum, part in enumerate(real.split(self._sizes, 1)):
            width = 2 * momentum + 1
            parts.append(part.unflatten(1, [self._sizes[momentum] // width, width]))
        return parts

    def moments(self, density: list[Tensor]) -> Tensor:
        """The inverse of `by_momentum`."""
        if len(density) != len(self._sizes):
            raise ValueError(f"A must be a list of {len(self._sizes)} tensors, got {len(density)}")
        for momentum, part in enumerate(density):
            shape = [
                density[0].size(0),
                self._sizes[momentum] // (2 * momentum + 1),
                2 * momentum + 1,
            ]
            if list(part.shape) != shape or not part.is_floating_point():
                raise ValueError(
                    f"A[{momentum}] must be real and of shape {shape}, got {list(part.shape)}"
                )
        real = torch.cat([part.flatten(1) for part in density], 1)
        return (real / self._factors.to(real)).index_select(
            1, self._places.to(real.device).argsort()
        )
