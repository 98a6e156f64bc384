"""ACE with learned radial functions in plain torch, from the formulas: no splines and no kernels."""

import itertools
import math

import numpy as np
import torch


def bessel_basis(r, cutoff, count):
    """[E, count]: PACE's SBessel."""
    functions, norm = [], 1.0
    for a in range(count):
        scale = (
            (-1) ** a
            * 2**0.5
            * math.pi
            * cutoff**-1.5
            * (a + 1)
            * (a + 2)
            / math.hypot(a + 1, a + 2)
        )
        bare = scale * (torch.sinc((a + 1) * r / cutoff) + torch.sinc((a + 2) * r / cutoff))
        overlap = a**2 * (a + 2) ** 2 / (4 * (a + 1) ** 4 + 1) / norm
        norm = 1 - overlap
        functions.append((bare + overlap**0.5 * functions[-1]) / norm**0.5 if a else bare)
    return torch.stack(functions, 1) * (r < cutoff)[:, None]


def harmonics(unit, momentum):
    """[E, l + 1]: the complex Y_lm for m >= 0, with Y_00 = 1."""
    columns = []
    for m in range(momentum + 1):
        series = (
            np.polynomial.Legendre.basis(momentum).deriv(m).convert(kind=np.polynomial.Polynomial)
        )
        legendre = torch.zeros_like(unit[:, 2])
        for coefficient in series.coef[::-1]:
            legendre = legendre * unit[:, 2] + coefficient
        norm = (2 * momentum + 1) * math.factorial(momentum - m) / math.factorial(momentum + m)
        value = torch.complex((-1) ** m * norm**0.5 * legendre, torch.zeros_like(legendre))
        for _ in range(m):
            value = value * torch.complex(unit[:, 0], unit[:, 1])
        columns.append(value)
    return torch.stack(columns, 1)


class PlainAce:
    """The features of an embedded `ACEDescriptor`, sharing its weights and its list of functions."""

    def __init__(self, descriptor):
        self.radial, self.count = descriptor.radial, descriptor.num_features
        self.cutoffs = torch.tensor(
            [[bond.rcut for bond in row] for row in descriptor.spec.bonds], dtype=torch.float64
        )
        functions = descriptor.spec.functions[0]
        pairs = sum(f.rank == 1 for f in functions)
        used = sorted({pair for f in functions[pairs:] for pair in zip(f.ls, f.ns, strict=True)})
        channels = [(0, -n) for n in range(1, pairs + 1)] + used
        self.sizes = [
            len(list(run)) for _, run in itertools.groupby(channels, lambda pair: pair[0])
        ]
        places = {
            key: i
            for i, key in enumerate((*c, m) for c in channels for m in range(-c[0], c[0] + 1))
        }
        by_rank = {}
        for feature, f in enumerate(functions):
            ns = f.ns if f.rank > 1 else [-f.ns[0]]
            for ms, coefficient in zip(f.ms.tolist(), f.coefficients[:, 0].tolist(), strict=True):
                factors = [places[key] for key in zip(f.ls, ns, ms, strict=True)]
                by_rank.setdefault(f.rank, []).append((factors, coefficient, feature))
        self.terms = [
            [torch.from_numpy(np.array(c)) for c in zip(*rows, strict=True)]
            for rows in by_rank.values()
        ]

    def __call__(self, vectors, edge_index, types):
        centres, pair = edge_index[0], (types[edge_index[0]], types[edge_index[1]])
        r = vectors.norm(dim=1)
        weights = self.radial.weight + self.radial.by_neighbor + self.radial.by_pair
        basis = bessel_basis(r, self.cutoffs[pair], weights.size(3))
        radial = torch.einsum("eck,ek->ec", weights[pair], basis)
        parts = []
        for momentum, of_momentum in enumerate(radial.split(self.sizes, 1)):
            by_edge = of_momentum[:, :, None] * harmonics(vectors / r[:, None], momentum)[:, None]
            half = by_edge.new_zeros(len(types), *by_edge.shape[1:]).index_add(0, centres, by_edge)
            negative = (half.conj() * (-1) ** torch.arange(momentum + 1)).flip(2)[:, :, :-1]
            parts.append(torch.cat([negative, half], 2).flatten(1))
        density = torch.cat(parts, 1).t().contiguous()
        features = r.new_zeros(self.count, len(types))
        for factors, coefficients, owners in self.terms:
            product = math.prod(density.index_select(0, column) for column in factors.t())
            features = features.index_add(0, owners, product.real * coefficients[:, None])
        return features.t()
