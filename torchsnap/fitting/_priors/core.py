"""The core repulsion that a fit gives its potential, just inside the data's shortest distances."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._descriptors.base import Descriptor
from ..._potentials.core import CoreRepulsion
from .._assess.premises import core_starts
from .._assess.survey import Survey, bond_lengths
from .physics import CORE

_ROUNDING = 0.01  # Angstrom; the same data must not move a core whose start was rounded


def core_share(survey: Survey) -> float:
    """Where the core should start for this data, as a share of each pair's `bond_lengths`."""
    closest = float((survey.shortest / bond_lengths(survey.elements)).min())
    return round(CORE.start * min(closest, 1.0), 3)


def core_starting_at(descriptor: Descriptor, inner: np.ndarray) -> CoreRepulsion:
    """A core that starts at these distances [T, T], in Angstrom.

    Each centre element has one width. With one for each pair, the energy would jump where two
    neighbours of different elements take turns as the closest.
    """
    inner = np.minimum(inner, CORE.latest_start * descriptor.cutoff)
    widths = np.broadcast_to(CORE.width * inner.min(1, keepdims=True), inner.shape)
    return CoreRepulsion(descriptor, inner.tolist(), widths.tolist())


def moved_inside(core: CoreRepulsion, survey: Survey) -> CoreRepulsion:
    """The same core, moved inwards for the pairs that this data has closer, and made continuous.

    Only a core that switches by distance can be moved. PACE's other kinds are part of the basis.
    """
    if core.spec.inner_cutoff_type != "zbl":
        return core
    old, wanted = core_starts(core), CORE.start * survey.shortest
    inner = np.where(wanted < old - _ROUNDING, wanted, old)
    old_widths = np.array([[bond.dcut_in for bond in row] for row in core.spec.bonds])
    shrinking = np.divide(inner, old, out=np.ones_like(old), where=old > 0)
    widths = (old_widths * shrinking).min(1)
    bonds = [
        [
            dataclasses.replace(bond, rcut_in=float(inner[i, j]), dcut_in=float(widths[i]))
            for j, bond in enumerate(row)
        ]
        for i, row in enumerate(core.spec.bonds)
    ]
    return CoreRepulsion.from_spec(dataclasses.replace(core.spec, bonds=bonds))
