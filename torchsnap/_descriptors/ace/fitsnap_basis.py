"""A generated basis in FitSNAP's order and normalisation, on which its ridge penalty depends.

A function is a product of Wigner 3j symbols over a fixed tree of its factors. Up to rank 3 these are
FitSNAP's own functions. From rank 4 on a product has several couplings, among which FitSNAP chooses
by a table; here the independent ones of highest intermediate momenta are taken.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._formats.pace.spec import Function
from .coupling import clebsch_gordan, zero_sum_rows

_TREES: dict[int, Any] = {
    4: ((0, 1), (2, 3)),
    5: (((0, 1), (2, 3)), 4),
    6: ((4, 5), ((0, 1), (2, 3))),
}

_Coupling = tuple[int, np.ndarray, np.ndarray]  # L, and for each row its M and its coefficient


def _couplings(
    tree: Any, momenta: tuple[int, ...], rows: np.ndarray, wigner: bool
) -> Iterator[_Coupling]:
    if isinstance(tree, int):
        yield momenta[tree], rows[:, tree], np.ones(len(rows))
        return
    for a, left_m, left in _couplings(tree[0], momenta, rows, wigner):
        for b, right_m, right in _couplings(tree[1], momenta, rows, wigner):
            # Rows whose m is past its L already have the coefficient zero.
            places = np.clip(left_m, -a, a) + a, np.clip(right_m, -b, b) + b
            is_root = _size(tree) == len(momenta)
            for total in range(0 if is_root else a + b, abs(a - b) - 1, -1):
                scale = (-1) ** (a + b + total) / np.sqrt(2 * total + 1) if wigner else 1
                yield (
                    total,
                    left_m + right_m,
                    scale * left * right * clebsch_gordan(a, b, total)[places],
                )


def _tree(rank: int) -> Any:
    return _TREES.get(rank) or (0 if rank == 1 else (_tree(rank - 1), rank - 1))


def _size(tree: Any) -> int:
    return 1 if isinstance(tree, int) else _size(tree[0]) + _size(tree[1])


@functools.lru_cache(maxsize=4096)
def _invariants(
    momenta: tuple[int, ...], factor_ids: tuple[int, ...], wigner: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rows of m, and the coefficients of each function. Identical factors have one id."""
    rows = zero_sum_rows(list(momenta))
    tree = _tree(len(momenta))
    # Rows that differ only by the order of identical factors are one monomial.
    unordered = np.sort(rows + 1000 * np.array(factor_ids), 1)
    monomials = np.unique(unordered, axis=0, return_inverse=True)[1].ravel()
    basis, kept = np.zeros((0, monomials.max() + 1)), []
    for _, _, coefficients in _couplings(tree, momenta, rows, wigner):
        summed = np.bincount(monomials, coefficients)
        vector = summed - basis.T @ (basis @ summed)
        if np.linalg.norm(vector) > 1e-6 * np.linalg.norm(coefficients):
            basis = np.vstack([basis, vector / np.linalg.norm(vector)])
            kept.append(coefficients[:, None])
    return rows, kept


def in_fitsnaps_form(functions: list[Function], wigner: bool) -> list[Function]:
    """Functions with the same span as these generated ones."""
    result = [function for function in functions if function.rank == 1]
    for product in {
        tuple(sorted(zip(f.mus, f.ls, f.ns, strict=True))) for f in functions if f.rank > 1
    }:
        mus, ls, ns = zip(*product, strict=True)
        rows, kept = _invariants(ls, tuple(map(product.index, product)), wigner)
        result += [Function(mus, ns, ls, rows, coefficients) for coefficients in kept]
    return sorted(result, key=lambda f: (f.rank, f.ls, f.ns, f.mus))
