"""LAMMPS's quadratic features: B, then B_k B_l for k <= l, halved where k = l."""

import torch
from torch import Tensor


def expanded_count(count: int) -> int:
    """The length of the whole vector for `count` linear features."""
    return count + count * (count + 1) // 2


def pair_indices(count: int, device: torch.device | None = None) -> Tensor:
    """The k and the l [2, products] of the products, in their order."""
    return torch.triu_indices(count, count, device=device)


def symmetric_indices(count: int) -> Tensor:
    """For each entry of a symmetric matrix [count, count], the position of its product."""
    left, right = pair_indices(count)
    positions = torch.zeros(count, count, dtype=torch.int64)
    positions[left, right] = positions[right, left] = torch.arange(len(left))
    return positions


def _pairs(features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    left, right = pair_indices(features.size(1), features.device).unbind(0)
    return left, right, torch.where(left == right, 0.5, 1.0).to(features.dtype)


def expand(features: Tensor) -> Tensor:
    """[N, K] to [N, K + K (K + 1) / 2]."""
    left, right, scale = _pairs(features)
    products = features.index_select(1, left) * features.index_select(1, right) * scale
    return torch.cat([features, products], 1)


def expand_jacobian(features: Tensor, jacobian: Tensor) -> Tensor:
    """The derivatives [M, D, Q] of the whole vector, from features [M, K] and theirs [M, D, K]."""
    count = features.size(1)
    result = jacobian.new_empty([jacobian.size(0), jacobian.size(1), expanded_count(count)])
    result[:, :, :count] = jacobian
    start = count
    for k in range(count):
        row = result[:, :, start : start + count - k]
        row.copy_(jacobian[:, :, k:] * features[:, None, k : k + 1])
        row[:, :, 1:].addcmul_(jacobian[:, :, k : k + 1], features[:, None, k + 1 :])
        start += count - k
    return result


def contract(features: Tensor, beta: Tensor) -> Tensor:
    """The gradient of (beta * expand(features)).sum() by the features."""
    count = features.size(1)
    left, right, scale = _pairs(features)
    weights = beta[:, count:] * scale
    result = beta[:, :count].index_add(1, left, weights * features.index_select(1, right))
    return result.index_add(1, right, weights * features.index_select(1, left))
