"""The data's loss, which every fit minimises: the sum of the squares of

    residual = weight * (scale * prediction - label).

The predictions for a batch of S structures with N atoms are one vector: S energies, then 6 S
derivatives of the energy by strain, in Voigt's order, and then 3 N by the positions.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._common.units import VOIGT
from .samples import Sample
from .weights import LABELS

_ORDER = ("energy", "stress", "forces")


class ResidualRows(NamedTuple):
    """An entry for each prediction. A missing label has no weight.

    Attributes:
        kinds: the position of each row's label in `LABELS`.
    """

    weights: np.ndarray
    scales: np.ndarray
    labels: np.ndarray
    kinds: np.ndarray


def values_of(sample: Sample, quantity: str) -> np.ndarray | None:
    """A label as a flat array: the energy per atom, force components, or Voigt stress."""
    if quantity == "energy":
        return None if sample.energy is None else np.array([sample.energy / len(sample.atoms)])
    if quantity == "forces":
        return None if sample.forces is None else sample.forces.ravel()
    return None if sample.stress is None else sample.stress[VOIGT]


def rows_by_label(sample: Sample, weights: Sequence[float]) -> list[np.ndarray]:
    """The fields of `ResidualRows` [4, count] for each label. `weights` are in the order of `LABELS`."""
    atoms = len(sample.atoms)
    per_volume = 0.0 if sample.stress is None else 1 / sample.atoms.cell.volume
    parts = []
    for label, count, scale in zip(
        _ORDER, (1, 6, 3 * atoms), (1 / atoms, per_volume, -1), strict=True
    ):
        kind, values, part = LABELS.index(label), values_of(sample, label), np.zeros((4, count))
        part[3] = kind
        if values is not None:
            part[0], part[1], part[2] = weights[kind], scale, values
        parts.append(part)
    return parts


def join_rows(structures: Sequence[Sequence[np.ndarray]]) -> ResidualRows:
    """Those of a batch, from each structure's `rows_by_label`."""
    parts = [part for of_label in zip(*structures, strict=True) for part in of_label]
    return ResidualRows(*np.concatenate(parts, 1))


def count_rows(samples: Sequence[Sample]) -> list[int]:
    """How many numbers the samples' energies, forces and stresses have."""
    return [
        sum(sample.energy is not None for sample in samples),
        sum(sample.forces.size for sample in samples if sample.forces is not None),
        sum(6 for sample in samples if sample.stress is not None),
    ]
