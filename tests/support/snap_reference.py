"""SNAP by the textbook route, in plain torch: the Wigner recursion, then Z for each triple."""

import itertools
import math

import torch
from sympy import Rational
from sympy.physics.wigner import clebsch_gordan


def wigner(a, b, twojmax):
    matrices = [torch.ones(len(a), 1, 1, dtype=a.dtype)]
    for n in range(1, twojmax + 1):
        below = torch.nn.functional.pad(matrices[-1], (0, 0, 1, 1))
        p, q = torch.arange(n + 1.0).double()[:, None], torch.arange(n * 1.0).double()
        left = ((n - p) / (n - q)).sqrt() * a.conj()[:, None, None] * below[:, 1:]
        left = left - (p / (n - q)).sqrt() * b.conj()[:, None, None] * below[:, :-1]
        last = ((-1) ** p * left[:, :, :1].conj()).flip(1)
        matrices.append(torch.cat([left, last], 2))
    return matrices


def coupling(n1, n2, n):
    table = torch.zeros(n1 + 1, n2 + 1, n + 1, dtype=torch.complex128)
    for index in itertools.product(*map(range, table.shape)):
        ms = [Rational(2 * p - own, 2) for p, own in zip(index, (n1, n2, n), strict=True)]
        table[index] = float(clebsch_gordan(Rational(n1, 2), Rational(n2, 2), Rational(n, 2), *ms))
    return table


def bispectrum(edges, twojmax, rfac0=0.99363):
    """One centre's B from rows of (x, y, z, cutoff, weight), with bzeroflag 0."""
    x, y, z, cutoff, weight = edges.unbind(1)
    r = edges[:, :3].norm(dim=1)
    theta = rfac0 * math.pi * r / cutoff
    a = torch.complex(theta.cos(), -z / r * theta.sin())
    b = torch.complex(y, -x) / r * theta.sin()
    scale = weight * (1 + (math.pi * r / cutoff).cos()) / 2
    u = [(scale[:, None, None] * U).sum(0) + torch.eye(U.size(1)) for U in wigner(a, b, twojmax)]
    values = []
    for n1 in range(twojmax + 1):
        for n2 in range(n1 + 1):
            for n in range(n1 + n2 % 2, min(twojmax, n1 + n2) + 1, 2):
                table = coupling(n1, n2, n)
                values.append(
                    torch.einsum("acp,bdq,ab,cd,pq->", table, table, u[n1], u[n2], u[n].conj()).real
                )
    return torch.stack(values)
