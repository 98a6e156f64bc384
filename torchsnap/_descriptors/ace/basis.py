"""A complete and linearly independent basis of ACE invariants.

Functions go by rank, then by their l, then by the (n, element) of their factors, and last by
coupling. Saved weights depend on this order.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._formats.pace.spec import MAX_FUNCTIONS, Function
from . import coupling

MAX_ROWS_PER_PRODUCT = 2_000_000  # combinations of m, which bounds the memory
MAX_ROWS = 100_000_000  # by `row_bound`; about a tenth of them end up in the basis
_MAX_VISITS = 200_000  # of candidate products, so that a huge basis is refused quickly

_Factor = tuple[int, int, int]  # l, n, element


def _momenta(rank: int, least: int, most: int, budget: float) -> Iterator[tuple[int, ...]]:
    """Ascending tuples of l whose sum is within the budget."""
    if rank == 0:
        yield ()
        return
    for first in range(least, int(min(most, budget / rank)) + 1):
        for rest in _momenta(rank - 1, first, most, budget - first):
            yield first, *rest


def _products(
    momenta: tuple[int, ...],
    nmax: int,
    num_elements: int,
    budget: float,
    previous: _Factor = (-1, 0, 0),
) -> Iterator[tuple[_Factor, ...]]:
    """Ascending tuples of factors with these l, whose sum of n is within the budget."""
    if not momenta:
        yield ()
        return
    for n in range(1, int(min(nmax, budget - len(momenta) + 1)) + 1):
        for element in range(num_elements):
            if (factor := (momenta[0], n, element)) >= previous:
                for rest in _products(momenta[1:], nmax, num_elements, budget - n, factor):
                    yield factor, *rest


def _refuse(what: str) -> ValueError:
    return ValueError(f"nmax and lmax give {what}; lower them, or set max_degree")


@dataclass(frozen=True)
class Truncation:
    """Which functions a basis has. The lists have an entry for each rank."""

    num_elements: int
    nmax: list[int]
    lmin: list[int]
    lmax: list[int]
    degree: float
    parities: tuple[int, ...]  # 0 for even functions, 1 for odd
    within_channels: bool = False  # whether, from rank 3 on, all factors have the same n

    def momenta(self) -> Iterator[tuple[int, ...]]:
        """The l of the products of rank 2 and up."""
        for rank in range(2, len(self.nmax) + 1):
            if self.nmax[rank - 1] > 0:
                least, most = self.lmin[rank - 1], self.lmax[rank - 1]
                yield from _momenta(rank, least, most, self.degree - rank)

    def products(self, momenta: tuple[int, ...]) -> Iterator[tuple[_Factor, ...]]:
        """The products with these l; none if they cannot couple to an invariant."""
        total = sum(momenta)
        if total % 2 in self.parities and 2 * momenta[-1] <= total:
            nmax = self.nmax[len(momenta) - 1]
            if self.within_channels and len(momenta) > 2:
                for n in range(1, int(min(nmax, (self.degree - total) / len(momenta))) + 1):
                    for element in range(self.num_elements):
                        yield tuple((momentum, n, element) for momentum in momenta)
            else:
                yield from _products(momenta, nmax, self.num_elements, self.degree - total)


def _plan(truncation: Truncation) -> list[tuple[tuple[_Factor, ...], coupling.Pattern]]:
    """The products of rank 2 and up that have invariants. Counting them is cheap, so limits act here."""
    plan = []
    functions = truncation.num_elements * truncation.nmax[0] if 0 in truncation.parities else 0
    rows = visits = 0
    for momenta in truncation.momenta():
        visits += 1
        for product in truncation.products(momenta):
            pattern = tuple((key[0], len(list(run))) for key, run in itertools.groupby(product))
            if coupling.row_bound(pattern) > MAX_ROWS_PER_PRODUCT:
                limit = f"the limit of {MAX_ROWS_PER_PRODUCT} rows of m"
                raise _refuse(f"l = {list(momenta)}, past {limit}")
            count = coupling.invariant_count(pattern)
            if count > 0:
                plan.append((product, pattern))
            visits += 1
            functions += count
            rows += count * coupling.row_bound(pattern) * truncation.num_elements
            if functions > MAX_FUNCTIONS:
                raise _refuse(f"more than the limit of {MAX_FUNCTIONS} functions")
            if rows > MAX_ROWS or visits > _MAX_VISITS:
                raise _refuse(f"a basis past the limit of {MAX_ROWS} rows of m")
    return plan


def generate(truncation: Truncation) -> list[Function]:
    """The functions of one centre element."""
    plan = _plan(truncation)
    one_row, one = np.zeros((1, 1), dtype=int), np.ones((1, 1))
    functions = [
        Function((element,), (n,), (0,), one_row, one)
        for n in range(1, int(min(truncation.nmax[0], truncation.degree)) + 1)
        for element in range(truncation.num_elements if 0 in truncation.parities else 0)
    ]
    for product, pattern in plan:
        ls, ns, mus = zip(*product, strict=True)
        for ms, coefficients in coupling.invariants(pattern):
            functions.append(Function(mus, ns, ls, ms, coefficients, odd=sum(ls) % 2 == 1))
    return functions
