"""PACE's radial functions, at the nodes of its spline tables.

The formulas run on complex distances r + i h with a tiny h. The imaginary part over h is then the
derivative, to rounding, with no second set of formulas.
"""

from __future__ import annotations

import math

import numpy as np
from ase.data import atomic_numbers

from ..._common.zbl_screening import SCREENING, screening_length, switching_terms
from ..._formats.pace.spec import AceSpec, Bond

_STEP = 1e-100  # Angstrom, of the complex step that gives exact slopes
_COULOMB = 14.399645351950543  # PACE's value, in eV Angstrom


def _falling_step(x: np.ndarray, end: float, width: float) -> np.ndarray:
    u = (x - end + width) / (width or 1)
    smooth = 1 - u**3 * (10 - 15 * u + 6 * u * u)
    return np.where(x.real <= end - width, 1, np.where(x.real >= end, 0, smooth))


def _half_cosine(x: np.ndarray) -> np.ndarray:
    return (1 + np.cos(np.pi * x)) / 2


def _chebyshev_steps(x: np.ndarray, count: int) -> np.ndarray:
    """(1 - T_k(x)) / 2 for k = 1 … count, as [nodes, count]."""
    polynomials = [np.ones_like(x), x]
    while len(polynomials) <= count:
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return (1 - np.stack(polynomials, 1)[:, 1 : count + 1]) / 2


def _spherical_bessel(r: np.ndarray, cutoff: float, count: int) -> np.ndarray:
    def sinc(order: int) -> np.ndarray:
        x = order * np.pi * r / cutoff
        return np.sin(x) / x

    functions: list[np.ndarray] = []
    norm = 1.0
    for a in range(count):
        scale = (-1) ** a * math.sqrt(2) * math.pi * cutoff**-1.5 * (a + 1) * (a + 2)
        bare = scale / math.hypot(a + 1, a + 2) * (sinc(a + 1) + sinc(a + 2))
        overlap = a**2 * (a + 2) ** 2 / (4 * (a + 1) ** 4 + 1) / norm
        norm = 1 - overlap
        functions.append(
            (bare + math.sqrt(overlap) * functions[-1]) / math.sqrt(norm) if a else bare
        )
    return np.stack(functions, 1)


def _bare_basis(bond: Bond, r: np.ndarray, count: int) -> np.ndarray:
    decay, fraction = bond.radparameter, r / bond.rcut
    if bond.radbasename == "SBessel":
        return _spherical_bessel(r, bond.rcut, count)
    if bond.radbasename == "ChebLinear":
        return _chebyshev_steps(1 - fraction, count)
    if bond.radbasename == "ChebPow":
        return _chebyshev_steps(1 - 2 * (1 - fraction) ** decay, count)
    x = 1 - 2 * (np.exp(-decay * fraction) - np.exp(-decay)) / (1 - np.exp(-decay))
    past = r - bond.rcut + bond.dcut
    envelope = _half_cosine(fraction) * np.where(
        past.real > 0, _half_cosine(past / (bond.dcut or 1)), 1
    )
    return envelope[:, None] * np.hstack([np.ones((len(r), 1)), _chebyshev_steps(x, count - 1)])


def _inner_factor(bond: Bond, r: np.ndarray, inner_cutoff_type: str) -> np.ndarray:
    if inner_cutoff_type == "distance":
        return 1 - _falling_step(r, bond.rcut_in, bond.dcut_in)
    if inner_cutoff_type == "density":
        return np.where(r.real > bond.rcut_in - bond.dcut_in, 1.0, 0.0)
    return np.where(r.real > (1 if bond.dcut_in == 0 else 0), 1.0, 0.0)


def _core(bond: Bond, r: np.ndarray, inner_cutoff_type: str, pair: tuple[str, str]) -> np.ndarray:
    if bond.prehc == 0:
        return np.zeros_like(r)
    if inner_cutoff_type != "zbl":
        exponent = abs(bond.lambdahc) * r * r
        gaussian = np.where(exponent.real < 50, abs(bond.prehc) * np.exp(-exponent), 0)
        core = gaussian / r * _half_cosine(r / bond.rcut)
        return (
            core * _falling_step(r, bond.rcut_in, bond.dcut_in)
            if inner_cutoff_type == "distance"
            else core
        )
    first, second = (atomic_numbers[symbol] for symbol in pair)
    length = screening_length(first, second)
    a, b, shift = switching_terms(length, bond.rcut, bond.dcut)
    past = r - bond.rcut + bond.dcut
    past = np.where(past.real > 0, past, 0)
    screened = sum(weight * np.exp(-rate * r / length) for weight, rate in SCREENING) / r
    switched = screened + a * past**3 / 3 + b * past**4 / 4 + shift
    strength = bond.prehc / 2 * _COULOMB * first * second
    return strength * switched * _falling_step(r, bond.rcut, bond.dcut)


def bin_count(spec: AceSpec, bond: Bond) -> int:
    """The number of spline nodes."""
    return int(bond.rcut / spec.spline_step)


def tabulate(spec: AceSpec, centre: int, neighbor: int, count: int) -> np.ndarray:
    """g_1 … g_count and then the core repulsion, as [node][function][value, slope]."""
    bond, inner_cutoff_type = spec.bonds[centre][neighbor], spec.inner_cutoff_type
    bins = bin_count(spec, bond)
    # PACE's order of operations decides on which side of the cutoff the last node falls.
    r = 1 / (bins / bond.rcut) * np.arange(1, bins + 1) + 1j * _STEP
    pair = spec.elements[centre], spec.elements[neighbor]
    with np.errstate(all="ignore"):
        basis = _bare_basis(bond, r, count) * _inner_factor(bond, r, inner_cutoff_type)[:, None]
        values = np.hstack([basis, _core(bond, r, inner_cutoff_type, pair)[:, None]])
        values[r.real >= bond.rcut] = 0
        table = np.stack([values.real, values.imag / _STEP], -1)
    if not np.isfinite(table).all():
        raise ValueError(f"the radial functions of the bond {pair[0]}-{pair[1]} are not finite")
    return table
