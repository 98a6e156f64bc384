"""How far an atom's environment lies outside the training data (the MaxVol grade)."""

import torch
from torch import Tensor

from .._descriptors.module import Float64Module


class Grade(Float64Module):
    """max |(1, B) @ inverse[type]|, with the inverse of each element's active set of such rows."""

    inverse: Tensor

    def __init__(self, inverse: Tensor) -> None:
        super().__init__()
        self.register_buffer("inverse", inverse)

    def forward(self, features: Tensor, types: Tensor) -> Tensor:
        rows = torch.cat([features.new_ones([features.size(0), 1]), features], 1)
        grades = features.new_zeros([features.size(0)])
        for element in range(self.inverse.size(0)):
            atoms = (types == element).nonzero().squeeze(1)
            coordinates = rows.index_select(0, atoms) @ self.inverse[element].to(rows)
            grades = grades.index_add(0, atoms, coordinates.abs().amax(1))
        return grades
