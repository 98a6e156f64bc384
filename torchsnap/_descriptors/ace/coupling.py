"""The rotation invariants of one product of atomic bases.

Candidates couple the factors one after another through Clebsch-Gordan coefficients, in a fixed
order. Each is made symmetric in identical factors and then orthogonal to those kept before it. No
LAPACK routine and no pivot takes part, so every machine gets the same basis, to rounding. Saved
weights depend on that: neither the order nor the normalisation may ever change.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

# Runs of identical factors, each as (l, how many).
Pattern = tuple[tuple[int, int], ...]


def momenta_of(pattern: Pattern) -> list[int]:
    """The l of every factor."""
    return [momentum for momentum, repeats in pattern for _ in range(repeats)]


def row_bound(pattern: Pattern) -> int:
    """An upper bound on the rows of m that sum to zero."""
    return math.prod(2 * momentum + 1 for momentum in momenta_of(pattern)[:-1])


@functools.cache
def invariant_count(pattern: Pattern) -> int:
    """N_0 - N_1, where N_M counts the choices of m that sum to M, identical factors unordered."""
    ways = np.ones(1, dtype=object)
    for momentum, repeats in pattern:
        # [how many chosen][the sum of their m + l]
        chosen = np.zeros((repeats + 1, 2 * momentum * repeats + 1), dtype=object)
        chosen[0, 0] = 1
        for shift in range(2 * momentum + 1):
            for count in range(repeats):
                chosen[count + 1, shift:] += chosen[count, : chosen.shape[1] - shift]
        ways = np.convolve(ways, chosen[repeats])
    middle = len(ways) // 2
    return int(ways[middle] - (ways[middle + 1] if middle else 0))


@functools.cache
def clebsch_gordan(a: int, b: int, c: int) -> np.ndarray:
    """<a ma b mb | c ma + mb> at [a + ma, b + mb], from exact integers."""

    def factorials(*values: int) -> int:
        return math.prod(map(math.factorial, values))

    table = np.zeros((2 * a + 1, 2 * b + 1))
    h = a + b - c
    triangle = Fraction(
        (2 * c + 1) * factorials(h, 2 * a - h, 2 * b - h), factorials(a + b + c + 1)
    )
    for p, q in np.ndindex(*table.shape):
        r = p + q - h
        if not 0 <= r <= 2 * c:
            continue
        total = Fraction(0)
        for k in range(max(0, h - p, h + q - 2 * b), min(h, 2 * a - p, q) + 1):
            divisor = factorials(k, h - k, 2 * a - p - k, q - k, p - h + k, 2 * b - h - q + k)
            total += Fraction((-1) ** k, divisor)
        projections = factorials(p, 2 * a - p, q, 2 * b - q, r, 2 * c - r)
        table[p, q] = math.copysign(math.sqrt(triangle * projections * total**2), total)
    return table


def zero_sum_rows(momenta: list[int]) -> np.ndarray:
    """Every choice of m whose sum is zero, in lexicographic order."""
    ranges = [np.arange(-momentum, momentum + 1) for momentum in momenta[:-1]]
    rows = np.stack(np.meshgrid(*ranges, indexing="ij"), -1).reshape(-1, len(ranges))
    rows = np.column_stack([rows, -rows.sum(1)])
    return rows[np.abs(rows[:, -1]) <= momenta[-1]]


def _candidates(momenta: list[int], rows: np.ndarray) -> Iterator[np.ndarray]:
    """Each sequential coupling to zero, as a coefficient for every row."""
    partial_sums = rows.cumsum(1)

    def couple(step: int, total: int, values: np.ndarray) -> Iterator[np.ndarray]:
        if step == len(momenta):
            yield values
            return
        momentum, rest = momenta[step], sum(momenta[step + 1 :])
        # Rows whose running m is past `total` already have the value zero.
        left = np.clip(partial_sums[:, step - 1], -total, total) + total
        for result in range(abs(total - momentum), min(total + momentum, rest) + 1):
            factors = clebsch_gordan(total, momentum, result)[left, rows[:, step] + momentum]
            yield from couple(step + 1, result, values * factors)

    return couple(1, momenta[0], np.ones(len(rows)))


@functools.lru_cache(maxsize=4096)
def invariants(pattern: Pattern) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows of m [rows, rank] and the coefficients [rows, 1] of each independent invariant."""
    momenta = momenta_of(pattern)
    rows = zero_sum_rows(momenta)
    # Rows that differ by the order of identical factors are one monomial.
    ends = np.cumsum([repeats for _, repeats in pattern])
    ordered = np.hstack([np.sort(run, 1) for run in np.split(rows, ends[:-1], 1)])
    keys = np.ravel_multi_index(tuple((ordered + momenta).T), [2 * m + 1 for m in momenta])
    _, firsts, owners, sizes = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    monomials, scale = ordered[firsts], np.sqrt(sizes)

    basis = np.zeros((0, len(monomials)))
    for candidate in _candidates(momenta, rows):
        if len(basis) == invariant_count(pattern):
            break
        vector = np.bincount(owners, candidate) / scale
        for _ in range(2):  # the second pass removes the rounding of the first
            vector = vector - ((basis * vector).sum(1)[:, None] * basis).sum(0)
        # A dependent candidate leaves about 1e-15 of its unit norm.
        if (norm := math.sqrt((vector * vector).sum())) > 1e-4:
            basis = np.vstack([basis, vector / norm])
    if len(basis) != invariant_count(pattern):
        raise ArithmeticError(f"could not separate the invariants of l = {momenta}")

    # A row and its negative give the same real or imaginary part, so one of the two stands for both.
    negated = np.hstack([np.sort(-run, 1) for run in np.split(monomials, ends[:-1], 1)])
    partners = np.ravel_multi_index(tuple((negated + momenta).T), [2 * m + 1 for m in momenta])
    weights = basis * scale * (1 + np.sign(keys[firsts] - partners))
    kept = np.abs(weights) > 1e-12
    return [(monomials[keep], row[keep, None]) for row, keep in zip(weights, kept, strict=True)]
