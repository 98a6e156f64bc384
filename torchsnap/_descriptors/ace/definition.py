"""From an ACE specification to the definition that the ops read (docs/dev/formats.md)."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from ..._formats.pace.spec import AceSpec, Bond, Function
from ..._native.definition import ACE_FAMILY, DefinitionWriter
from . import radial

MAX_TABLE_NUMBERS = 50_000_000  # in the spline tables, which then take 400 MB


@dataclass
class Term:
    """feature += the sum over rows of coefficient * the product of the factors' A."""

    feature: int
    odd: bool
    factors: list[tuple[int, int]]  # the neighbour element, and the radial function of that bond
    ms: np.ndarray
    coefficients: np.ndarray


@dataclass
class _Element:
    """Each bond's radial functions, as (l, n from 0, weights of g_1 … g_K and the core), and the terms."""

    radials: list[dict[tuple[int, int, tuple[float, ...]], int]]
    terms: list[Term] = field(default_factory=list)

    def factor(self, neighbor: int, momentum: int, n: int, weights: np.ndarray) -> tuple[int, int]:
        known = self.radials[neighbor]
        return neighbor, known.setdefault((momentum, n, tuple(weights.tolist())), len(known))

    def add_pair_term(
        self, feature: int, neighbor: int, n: int, weights: np.ndarray, scale: float = 1
    ) -> None:
        if scale != 0 and weights.any():
            factors = [self.factor(neighbor, 0, n, weights)]
            self.terms.append(
                Term(feature, False, factors, np.zeros((1, 1), int), np.array([scale]))
            )


def _collect(spec: AceSpec, centre: int, densities: int | None) -> _Element:
    """The terms of one centre element: a feature for each function, or else for each density."""
    num_elements, width = len(spec.elements), spec.largest_sizes()[2] + 1
    element = _Element([{} for _ in range(num_elements)])
    known: dict[tuple[int, int, int], tuple[int, int] | None] = {}

    def factor(neighbor: int, n: int, momentum: int) -> tuple[int, int] | None:
        if (neighbor, n, momentum) not in known:
            # A function outside the bond's own range is zero.
            table = spec.bonds[centre][neighbor].radcoefficients
            mixing = table[n - 1 : n, momentum : momentum + 1].ravel()
            weights = np.pad(mixing, (0, width - len(mixing)))
            known[neighbor, n, momentum] = (
                element.factor(neighbor, momentum, n - 1 if densities is None else 0, weights)
                if mixing.any()
                else None
            )
        return known[neighbor, n, momentum]

    def add_product(feature: int, function: Function, density: int) -> None:
        factors = [
            factor(*indices) for indices in zip(function.mus, function.ns, function.ls, strict=True)
        ]
        if None not in factors:
            present = [one for one in factors if one is not None]
            coefficients = function.coefficients[:, density]
            element.terms.append(Term(feature, function.odd, present, function.ms, coefficients))

    unit = np.eye(width)
    pair_weights = np.zeros(((densities or 0) + 1, num_elements, width))
    for index, function in enumerate(spec.functions[centre]):
        neighbor, k = function.mus[0], function.ns[0] - 1
        if densities is None and function.rank == 1:
            element.add_pair_term(index, neighbor, k, unit[k], function.coefficients[0, 0])
        elif densities is None:
            add_product(index, function, 0)
        elif function.rank == 1:
            pair_weights[: function.coefficients.shape[1], neighbor, k] += function.coefficients[0]
        else:
            for density in range(function.coefficients.shape[1]):
                add_product(density, function, density)
    if densities is not None:
        pair_weights[densities, :, -1] = [bond.prehc != 0 for bond in spec.bonds[centre]]
        for density, neighbor in np.ndindex(densities + 1, num_elements):
            element.add_pair_term(density, neighbor, 0, pair_weights[density, neighbor])
    return element


def _bond_table(
    spec: AceSpec, centre: int, neighbor: int, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The narrowest table that serves these radial functions, and their weights in terms of it."""
    used = np.flatnonzero(weights.any(0)) if weights.any() else np.array([0])
    distinct, inverse = np.unique(weights[:, used], axis=0, return_inverse=True)
    table = radial.tabulate(spec, centre, neighbor, weights.shape[1] - 1)[:, used]
    if not 0 < len(distinct) < len(used):
        return table, weights[:, used]
    return np.einsum("rk,nkd->nrd", distinct, table), np.eye(len(distinct))[inverse.ravel()]


def count_channels(spec: AceSpec) -> int:
    """The largest n of any function, which is the number of weights that an edge may have."""
    distinct = {id(functions): functions for functions in spec.functions}.values()
    return max((max(f.ns) for functions in distinct for f in functions), default=0)


def write_terms(writer: DefinitionWriter, terms: list[Term]) -> None:
    writer.integers(len(terms))
    for term in terms:
        factors = [index for factor in term.factors for index in factor]
        writer.integers(term.feature, term.odd, len(term.factors), *factors, len(term.ms))
        coefficients = np.ascontiguousarray(term.coefficients, dtype=np.float64).view(np.int64)
        writer.words(np.column_stack([term.ms.astype(np.int64), coefficients]))


def check_table_size(spec: AceSpec, bonds: list[Bond], splines: int) -> None:
    """Raises unless tables for these bonds are within the limit."""
    numbers = sum(2 * splines * radial.bin_count(spec, bond) for bond in bonds)
    if numbers > MAX_TABLE_NUMBERS:
        raise ValueError(
            f"the spline tables would hold {numbers} numbers, past the limit of {MAX_TABLE_NUMBERS}; "
            "use a larger spline step"
        )


def write_definition(spec: AceSpec, features: int, *, as_densities: bool) -> Tensor:
    """With `as_densities` the features are the potential's densities and then the core density."""
    num_elements, width = len(spec.elements), spec.largest_sizes()[2] + 1
    check_table_size(spec, [bond for row in spec.bonds for bond in row], width)
    elements = [
        _collect(spec, centre, features - 1 if as_densities else None)
        for centre in range(num_elements)
    ]
    tables: dict[tuple[float, tuple[int, ...], bytes], int] = {}
    bonds = {}
    for centre, neighbor in np.ndindex(num_elements, num_elements):
        weights = np.reshape([row for _, _, row in elements[centre].radials[neighbor]], (-1, width))
        table, weights = _bond_table(spec, centre, neighbor, weights)
        key = spec.bonds[centre][neighbor].rcut, table.shape, table.tobytes()
        bonds[centre, neighbor] = tables.setdefault(key, len(tables)), weights

    writer = DefinitionWriter()
    writer.integers(num_elements, features, len(tables))
    for cutoff, (bins, splines, _), data in tables:
        writer.integers(bins, splines)
        writer.reals(bins / cutoff)
        writer.reals(np.frombuffer(data))
    for centre, element in enumerate(elements):
        for neighbor, radials in enumerate(element.radials):
            index, weights = bonds[centre, neighbor]
            writer.integers(index)
            writer.reals(spec.bonds[centre][neighbor].rcut)
            writer.integers(len(radials))
            for (momentum, n, _), row in zip(radials, weights, strict=True):
                writer.integers(*([momentum] if as_densities else [momentum, n]))
                writer.reals(row)
        write_terms(writer, element.terms)
    return writer.tensor(ACE_FAMILY, edge_weights=0 if as_densities else count_channels(spec))
