"""SNAP's U and Z as complex matrices, to and from the halves of them that the kernels hold.

A matrix has M[n - p, n - q] = (-1)^(p + q) conj(M[p, q]). The kernels keep its first half, row by
row, as (re, im) pairs.
"""

import numpy as np
import torch
from torch import Tensor

from ..module import StoredModule


def momenta(twojmax: int) -> list[tuple[int, int, int]]:
    """The (n1, n2, n) of the components, in LAMMPS's order."""
    return [
        (n1, n2, n)
        for n1 in range(twojmax + 1)
        for n2 in range(n1 + 1)
        for n in range(n1 + n2 % 2, min(twojmax, n1 + n2) + 1, 2)
    ]


def _half_size(n: int) -> int:
    return ((n + 1) ** 2 + 1) // 2 * 2


def _completion(n: int) -> tuple[np.ndarray, np.ndarray]:
    """For each real number of a whole matrix: its place in the half, its sign, and that times its share."""
    entry = np.arange((n + 1) ** 2)
    opposite = entry[::-1]
    parity = np.where(entry > opposite, (-1.0) ** (entry // (n + 1) + entry % (n + 1)), 1.0)
    signs = np.column_stack([parity, parity * np.sign(opposite - entry)]).ravel()
    shares = np.repeat(np.where(entry == opposite, 1.0, 0.5), 2)
    places = (2 * np.minimum(entry, opposite)[:, None] + [0, 1]).ravel()
    return places, np.stack([signs, signs * shares])


class Triples:
    """What `coupled` gives in TorchScript, whose dicts cannot have tuples for keys."""

    def __init__(self, triples: list[tuple[int, int, int]], matrices: list[Tensor]) -> None:
        self.triples = triples
        self.matrices = matrices

    def __getitem__(self, key: tuple[int, int, int]) -> Tensor:
        for index, (n1, n2, n) in enumerate(self.triples):
            if n1 == key[0] and n2 == key[1] and n == key[2]:
                return self.matrices[index]
        raise KeyError(f"{key} is not one of B's triples")

    def __len__(self) -> int:
        return len(self.triples)

    def keys(self) -> list[tuple[int, int, int]]:
        return self.triples

    def values(self) -> list[Tensor]:
        return self.matrices

    def items(self) -> list[tuple[tuple[int, int, int], Tensor]]:
        return [(self.triples[index], matrix) for index, matrix in enumerate(self.matrices)]


class MatrixLayout(StoredModule):
    """The layouts for one `twojmax` and number of densities."""

    _places: Tensor
    _factors: Tensor

    def __init__(self, twojmax: int, densities: int) -> None:
        super().__init__()
        self.densities, self.triples = densities, momenta(twojmax)
        self._half_sizes = [_half_size(n) for n in range(twojmax + 1)]
        self._full_sizes = [2 * (n + 1) ** 2 for n in range(twojmax + 1)]
        self._coupled_sizes = [densities**2 * _half_size(n) for _, _, n in self.triples]
        self.density_width = densities * sum(self._half_sizes)
        self.coupled_width = sum(self._coupled_sizes)
        places, factors = zip(*map(_completion, range(twojmax + 1)), strict=True)
        self._set_table("_places", torch.from_numpy(np.concatenate(places)))
        self._set_table("_factors", torch.from_numpy(np.concatenate(factors, 1)))

    def _tables(self, like: Tensor, halved: bool) -> tuple[list[Tensor], list[Tensor]]:
        factors = self._factors[1 if halved else 0].to(like)
        return self._places.to(like.device).split(self._full_sizes), factors.split(self._full_sizes)

    def matrices(self, halves: Tensor) -> list[Tensor]:
        """U, from the kernels' density."""
        places, signs = self._tables(halves, False)
        parts = halves.unflatten(1, [self.densities, -1]).split(self._half_sizes, 2)
        return [_as_matrices(part, places[n], signs[n], n) for n, part in enumerate(parts)]

    def coupled(self, halves: Tensor) -> list[Tensor]:
        """Z for each triple, from the kernels' form, in which an entry stands for its mirror too."""
        places, factors = self._tables(halves, True)
        matrices: list[Tensor] = []
        for index, part in enumerate(halves.split(self._coupled_sizes, 1)):
            n = self.triples[index][2]
            by_pair = part.unflatten(1, [self.densities, self.densities, -1])
            matrices.append(_as_matrices(by_pair, places[n], factors[n], n))
        return matrices

    def halves(self, matrices: list[Tensor]) -> Tensor:
        """The kernels' density, from the part of U that has the symmetry."""
        if len(matrices) != len(self._half_sizes):
            raise ValueError(
                f"U must be a list of {len(self._half_sizes)} tensors, got {len(matrices)}"
            )
        for n, matrix in enumerate(matrices):
            shape = [matrices[0].size(0), self.densities, n + 1, n + 1]
            if list(matrix.shape) != shape or not matrix.is_complex():
                raise ValueError(
                    f"U[{n}] must be complex and of shape {shape}, got {list(matrix.shape)}"
                )
        reals = [torch.view_as_real(matrix.resolve_conj()).flatten(2) for matrix in matrices]
        places, factors = self._tables(reals[0], True)
        parts: list[Tensor] = []
        for n, full in enumerate(reals):
            zeros = full.new_zeros([full.size(0), self.densities, self._half_sizes[n]])
            parts.append(zeros.index_add(2, places[n], full * factors[n]))
        return torch.cat(parts, 2).flatten(1)


def _as_matrices(half: Tensor, places: Tensor, factors: Tensor, n: int) -> Tensor:
    full = half.index_select(-1, places) * factors
    return torch.view_as_complex(full.unflatten(-1, [n + 1, n + 1, 2]))
