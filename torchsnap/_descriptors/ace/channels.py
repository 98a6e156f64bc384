"""The radial channels of A, and the definitions that take their mixing as an argument."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ..._formats.pace.spec import AceSpec, Bond, Function
from ..._native.definition import LEARNED_ACE_FAMILY, DefinitionWriter, Part
from . import radial
from .definition import Term, check_table_size, count_channels, write_terms


class Channels:
    """The radial functions of one bond: those of rank 1, then the R_nl by l and n.

    Where the features are a potential's `densities` and its core, the core repulsion is the last
    spline and the first channel.

    Attributes:
        bare: the number of channels that come before the R_nl.
        momenta: the l of each channel.
        mixed: the (n, l) of each R_nl, with n from 0.
    """

    def __init__(self, spec: AceSpec, embed: bool, densities: int | None = None) -> None:
        self.spec, self.embed, self.densities = spec, embed, densities
        self._is_shared = densities is None and all(f is spec.functions[0] for f in spec.functions)
        by_centre = spec.functions[:1] if self._is_shared else spec.functions
        functions = [f for of_centre in by_centre for f in of_centre]
        self._cores = 0 if densities is None else 1
        self.splines = spec.largest_sizes()[2] + self._cores
        self.bare = self._cores + max((f.ns[0] for f in functions if f.rank == 1), default=0)
        counts: dict[int, int] = {}
        for function in (f for f in functions if f.rank > 1):
            for n, momentum in zip(function.ns, function.ls, strict=True):
                counts[momentum] = max(counts.get(momentum, 0), n)
        self.mixed = [(n, momentum) for momentum in sorted(counts) for n in range(counts[momentum])]
        self.momenta = [0] * self.bare + [momentum for _, momentum in self.mixed]
        self._places = {pair: self.bare + index for index, pair in enumerate(self.mixed)}

    def bare_mixing(self) -> np.ndarray:
        """[bare, splines]: each is one spline."""
        return np.eye(self.splines)[np.arange(self.bare) - self._cores]

    def mixing_of(self, bond: Bond) -> np.ndarray:
        """[mixed, splines]. A function outside the bond's own range is zero."""
        mixing = np.zeros((len(self.mixed), self.splines))
        for row, (n, momentum) in zip(mixing, self.mixed, strict=True):
            weights = bond.radcoefficients[n : n + 1, momentum : momentum + 1].ravel()
            row[: len(weights)] = weights
        return mixing

    def spec_with(self, mixing: np.ndarray) -> AceSpec:
        """The specification whose bonds have these `mixing_of`, given as [T, T, mixed, splines]."""
        coefficients = np.zeros((*mixing.shape[:2], *self.spec.largest_sizes()))
        for index, (n, momentum) in enumerate(self.mixed):
            coefficients[:, :, n, momentum] = mixing[:, :, index]
        bonds = [
            [
                dataclasses.replace(bond, radcoefficients=coefficients[i, j])
                for j, bond in enumerate(row)
            ]
            for i, row in enumerate(self.spec.bonds)
        ]
        return dataclasses.replace(self.spec, bonds=bonds)

    def definitions(self, features: int, parts: list[Part]) -> list[Tensor]:
        """Those of some parts; docs/dev/formats.md has the format."""
        splines, functions = self._write_splines(), DefinitionWriter()
        functions.integers(features, self._is_shared)
        for centre in range(1 if self._is_shared else len(self.spec.elements)):
            write_terms(functions, list(self._terms(centre)))
        edge_weights = count_channels(self.spec) if self.densities is None else 0
        definitions = []
        for part in parts:
            writer = DefinitionWriter()
            writer.integers(
                len(self.spec.elements), self.embed, self.splines, len(self.momenta), *self.momenta
            )
            if edge_weights:
                writer.integers(*range(self.bare), *(n for n, _ in self.mixed))
            if part != Part.INVARIANTS:
                writer.extend(splines)
            if part != Part.DENSITY:
                writer.extend(functions)
            definitions.append(writer.tensor(LEARNED_ACE_FAMILY, part, edge_weights))
        return definitions

    def _write_splines(self) -> DefinitionWriter:
        spec = self.spec
        pairs: dict[tuple[object, ...], tuple[int, int]] = {}  # the first with each distinct table
        keys = []
        for pair in np.ndindex(len(spec.elements), len(spec.elements)):
            bond = spec.bonds[pair[0]][pair[1]]
            shape = (
                bond.radbasename,
                bond.radparameter,
                bond.rcut,
                bond.dcut,
                bond.rcut_in,
                bond.dcut_in,
            )
            keys.append((*shape, pair if self._cores and bond.prehc else None))
            pairs.setdefault(keys[-1], (pair[0], pair[1]))
        check_table_size(spec, [spec.bonds[i][j] for i, j in pairs.values()], self.splines)
        writer = DefinitionWriter()
        writer.integers(len(pairs))
        for centre, neighbor in pairs.values():
            table = radial.tabulate(spec, centre, neighbor, self.splines - self._cores)
            cutoff = spec.bonds[centre][neighbor].rcut
            writer.integers(len(table), self.splines)
            writer.reals(len(table) / cutoff)
            writer.reals(table[:, : self.splines])
            writer.reals(cutoff)
        places = {key: index for index, key in enumerate(pairs)}
        writer.integers(*(places[key] for key in keys))
        return writer

    def _term(self, feature: int, function: Function, density: int) -> Term:
        if function.rank == 1:
            factors = [(function.mus[0], self._cores + function.ns[0] - 1)]
            return Term(
                feature, False, factors, np.zeros((1, 1), int), function.coefficients[:1, density]
            )
        indices = zip(function.mus, function.ns, function.ls, strict=True)
        factors = [(element, self._places[n - 1, momentum]) for element, n, momentum in indices]
        return Term(feature, function.odd, factors, function.ms, function.coefficients[:, density])

    def _terms(self, centre: int) -> Iterator[Term]:
        for index, function in enumerate(self.spec.functions[centre]):
            if self.densities is None:
                yield self._term(index, function, 0)
            else:
                yield from (
                    self._term(p, function, p) for p in range(function.coefficients.shape[1])
                )
        if self.densities is not None:
            for neighbor in range(len(self.spec.elements)):
                yield Term(
                    self.densities, False, [(neighbor, 0)], np.zeros((1, 1), int), np.ones(1)
                )
