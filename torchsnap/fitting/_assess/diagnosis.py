"""What a fit's errors say about its data: the worst structures, outliers, and a stress's sign."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.residuals import values_of
from .._data.samples import Sample
from .metrics import DISPLAY_UNITS

Pairs = Sequence[tuple[Sample, Sample]]  # each labelled sample, with the predictions for it

_USUAL_QUANTILE = 0.8  # the usual error is the one that this share of the structures stays below
_OUTLIER_RATIO = 4.0  # times the usual error; for normal errors, five standard deviations
_SLIGHT_ERROR = {"energy": 0.01, "forces": 0.1}  # in eV/atom and eV/Angstrom; never an outlier
_FEWEST_PEERS = 6  # structures, from which a usual error can be told
_OPPOSED = -0.3  # a cosine between labels and predictions, beyond what a poor fit gives by chance


class StructureError(NamedTuple):
    """The root mean square error of one structure's label, in ASE's units."""

    source: str
    error: float
    size: float  # of the label or of the prediction, whichever is smaller

    def text(self, quantity: str) -> str:
        unit, size = DISPLAY_UNITS[quantity]
        return f"{self.error / size:.3g} {unit}"


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def structure_errors(pairs: Pairs, quantity: str) -> list[StructureError]:
    """The error of each structure that has this label, the largest first."""
    found = []
    for index, (labelled, predicted) in enumerate(pairs):
        truth, guess = values_of(labelled, quantity), values_of(predicted, quantity)
        if truth is not None and guess is not None:
            source = labelled.source or f"structure {index}"
            found.append(StructureError(source, _rms(guess - truth), min(_rms(truth), _rms(guess))))
    return sorted(found, key=lambda entry: -entry.error)


def _scores(found: Sequence[StructureError], quantity: str, usual_size: float) -> np.ndarray:
    """The errors. A hot structure's forces have larger ones and are not wrong for that."""
    errors, sizes = np.array([[entry.error, entry.size] for entry in found]).T
    return errors / (sizes + usual_size) if quantity == "forces" else errors


def outlier_warnings(pairs: Pairs, training: Pairs = ()) -> list[str]:
    """One warning for the energy and one for the forces, if some structures are far off the rest.

    Too few structures to judge each other are judged by the `training` data.
    """
    warnings = []
    for quantity, slight in _SLIGHT_ERROR.items():
        found = peers = structure_errors(pairs, quantity)
        if len(peers) < _FEWEST_PEERS:
            peers = structure_errors([*pairs, *training], quantity)
        if not found or len(peers) < _FEWEST_PEERS:
            continue
        size = float(np.median([entry.size for entry in peers])) + slight
        usual = np.quantile(_scores(peers, quantity, size), _USUAL_QUANTILE, method="lower")
        outliers = [
            entry
            for entry, score in zip(found, _scores(found, quantity, size), strict=True)
            if score > _OUTLIER_RATIO * usual and entry.error > slight
        ]
        if outliers:
            named = "; ".join(
                f"{entry.source}, off by {entry.text(quantity)}" for entry in outliers[:3]
            )
            count = "an outlier" if len(outliers) == 1 else f"{len(outliers)} outliers"
            warnings.append(
                f"{count} in the {quantity}: {named}. The median error is "
                f"{peers[len(peers) // 2].text(quantity)}. Such a structure has a wrong label, or is "
                "too unlike the rest for this model"
            )
    return warnings


def _cosine(first: np.ndarray, second: np.ndarray) -> float:
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return float((first * second).sum() / norms) if norms > 0 else 0.0


def stress_sign_warnings(pairs: Pairs) -> list[str]:
    """A warning if, in some groups, the stress runs against that which the fit predicts."""
    by_group = collections.defaultdict(list)
    for labelled, predicted in pairs:
        if labelled.stress is not None and predicted.stress is not None:
            by_group[labelled.group].append([values_of(s, "stress") for s in (labelled, predicted)])
    opposed = []
    for group, rows in by_group.items():
        stresses = np.array(rows)
        # A fit can follow a wrong mean pressure. It cannot follow how the stress varies with strain.
        if len(rows) > 2 and _cosine(*(stresses - stresses.mean(0)).swapaxes(0, 1)) < _OPPOSED:
            opposed.append(group)
    if not opposed:
        return []
    return [
        f"the stress seems to have the wrong sign in the groups {sorted(opposed)}: the labels rise "
        "where the fitted stress falls. ASE's sign has tension positive, and VASP's and a virial's "
        "the opposite; see --stress-units and --stress-key"
    ]
