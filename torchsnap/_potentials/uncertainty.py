"""How far a fitted potential can be trusted on an atom."""

import torch
from torch import Tensor

from .._descriptors import quadratic
from .._descriptors.module import Float64Module


class Uncertainty(Float64Module):
    """|factor[type] @ (1, columns)|: the standard error of an atom's energy in a linear fit.

    The columns are the features, followed by their products for a quadratic model.
    """

    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__()
        self.register_buffer("factor", factor)

    def forward(self, features: Tensor, types: Tensor, is_quadratic: bool) -> Tensor:
        # The factor's terms cancel strongly, which float32 cannot resolve.
        columns = quadratic.expand(features.double()) if is_quadratic else features.double()
        rows = torch.cat([columns.new_ones([columns.size(0), 1]), columns], 1)
        result = columns.new_zeros([columns.size(0)])
        for element in range(self.factor.size(0)):
            atoms = (types == element).nonzero().squeeze(1)
            spread = rows.index_select(0, atoms) @ self.factor[element].to(rows).t()
            result = result.index_add(0, atoms, torch.linalg.vector_norm(spread, dim=1))
        return result.to(features.dtype)
