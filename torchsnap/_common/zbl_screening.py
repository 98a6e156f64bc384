"""The universal ZBL screening function, which `pair_style zbl` and PACE files both refer to."""

from __future__ import annotations

import math

# The weight and the rate of each exponential.
SCREENING = ((0.18175, 3.19980), (0.50986, 0.94229), (0.28022, 0.40290), (0.02817, 0.20162))


def screening_length(first: float, second: float) -> float:
    """In Angstrom, for two nuclear charges."""
    return float(0.46850 / (first**0.23 + second**0.23))


def switching_terms(length: float, end: float, width: float) -> tuple[float, float, float]:
    """A, B, C such that phi(r) / r + A s^3 / 3 + B s^4 / 4 + C and two derivatives vanish at `end`.

    s is the distance past `end - width`.
    """
    value = slope = curvature = 0.0
    for weight, rate in SCREENING:
        term = weight * math.exp(-rate * end / length) / end
        decay = rate / length + 1 / end
        value += term
        slope -= term * decay
        curvature += term * (decay**2 + 1 / end**2)
    return (
        (width * curvature - 3 * slope) / width**2,
        (2 * slope - width * curvature) / width**3,
        -value + width * slope / 2 - width**2 * curvature / 12,
    )
