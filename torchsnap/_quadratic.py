"""LAMMPS's quadratic features: B, then B_k B_l for k <= l, halved where k = l."""

import torch
from torch import Tensor


def expanded_count(count: int) -> int:
    """The length of the whole vector for `count` linear features."""
    return count + count * (count + 1) // 2


def _pairs(features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    count = features.size(1)
    pairs = torch.triu_indices(count, count, device=features.device)
    return pairs[0], pairs[1], 1 - 0.5 * (pairs[0] == pairs[1]).to(features.dtype)


def expand(features: Tensor) -> Tensor:
    """[N, K] to [N, K + K (K + 1) / 2]."""
    left, right, scale = _pairs(features)
    products = features.index_select(1, left) * features.index_select(1, right) * scale
    return torch.cat([features, products], 1)


def expand_slopes(features: Tensor, slopes: Tensor) -> Tensor:
    """The derivatives [M, D, Q] of the whole vector, from features [M, K] and theirs [M, D, K]."""
    count = features.size(1)
    result = slopes.new_empty([slopes.size(0), slopes.size(1), expanded_count(count)])
    result[:, :, :count] = slopes
    start = count
    for k in range(count):
        row = result[:, :, start : start + count - k]
        row.copy_(slopes[:, :, k:] * features[:, None, k : k + 1])
        row[:, :, 1:].addcmul_(slopes[:, :, k : k + 1], features[:, None, k + 1 :])
        start += count - k
    return result


def contract(features: Tensor, beta: Tensor) -> Tensor:
    """The gradient of (beta * expand(features)).sum() by the features."""
    count = features.size(1)
    left, right, scale = _pairs(features)
    weights = beta[:, count:] * scale
    result = beta[:, :count].index_add(1, left, weights * features.index_select(1, right))
    return result.index_add(1, right, weights * features.index_select(1, left))
