"""The fit of each round: the automatic fit, with its trials repeated only when the data has grown."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._potentials.potential import Potential
from .._assess.metrics import errors
from .._auto.budget import BASES, SIZES
from .._auto.fit import fit_auto
from .._data.samples import Sample, StructureDataset
from .._data.weights import Weights

# The most elements with which the fit is linear, which is exact, quick, and runs in stock LAMMPS.
_MOST_LINEAR_ELEMENTS = 2
# If that misses this share of the forces that it was fitted to, a network is tried.
POOR_ERROR = 0.1
_GROWTH = 1.8  # of the atoms in the data, after which the trials are made again
_FEW_STRUCTURES = 20  # choices from so few are mostly chance, so every round makes them again
_MOST_WEIGHT = 3.0  # of a structure; a heavier one would rule the few batches that it is in
_KEPT = {
    "linear": ("cutoff", "max_degree", "ridge"),
    "learned": ("cutoff", "ridge", "pair_cutoff", "layers", "learning_rate", "substitution"),
}


def force_errors(potential: Potential, samples: Sequence[Sample]) -> tuple[float, float] | None:
    """The RMS error in eV/Angstrom, and its share of the RMS force."""
    forces = [sample.forces for sample in samples if sample.forces is not None]
    if not forces or not (size := float(np.sqrt(np.mean(np.square(np.vstack(forces)))))):
        return None
    error = errors(potential, samples).rmse("forces") or 0.0
    return error, error / size


def _with_capped_weights(sample: Sample) -> Sample:
    capped = copy.copy(sample)
    if sample.relative_weights is not None:
        factors = vars(sample.relative_weights)
        capped.relative_weights = Weights(**{x: min(w, _MOST_WEIGHT) for x, w in factors.items()})
    return capped


def _fit(data: Sequence[Sample], method: str, seed: int, choices: Mapping[str, Any]) -> Potential:
    """A network has the basis of the size "medium", but the shorter training of "small"."""
    size, given = "medium", dict(choices)
    if method == "learned":
        size, data = "small", list(map(_with_capped_weights, data))
        given |= BASES[SIZES["medium"].basis]._asdict() | ({"validation": 0} if choices else {})
    with warnings.catch_warnings():
        # The rounds' own MD finds what holes matter, and labels them.
        warnings.filterwarnings(
            "ignore", "the search for holes stopped|a small linear fit validates"
        )
        return fit_auto(data, size, method=method, md_seconds=0, seed=seed, **given).potential


def _beats(network: Potential, linear: Potential, data: Sequence[Sample]) -> bool:
    """On the network's held-out data. It needs no margin, since the linear fit has seen that data."""
    found = (network.provenance or {})["validation"]
    if not found or found["rmse"]["forces"] is None:
        return False
    of_linear = force_errors(linear, [data[index] for index in found["held_out"]])
    return of_linear is not None and found["rmse"]["forces"] < of_linear[0]


def _choose(data: StructureDataset, method: str, seed: int) -> tuple[str, dict[str, Any]]:
    """The method and its settings, by trials without the heavy weights and the scaled cells.

    Each of those cells is one of a kind, so its error when it is held out would decide everything.
    """
    usual = [_with_capped_weights(x) for x in data if x.group != "scaled"] or data.samples
    potential = _fit(usual, method, seed, {})
    if method == "linear" and (force_errors(potential, usual) or (0, 0))[1] > POOR_ERROR:
        network = _fit(usual, "learned", seed, {})
        if _beats(network, potential, usual):
            method, potential = "learned", network
    recipe = (potential.provenance or {})["choices"]
    chosen = recipe["form"] | (recipe["training"] or {})
    return method, {name: chosen[name] for name in _KEPT[method]}


def refit(data: StructureDataset, seed: int, notes: dict[str, Any]) -> Potential:
    """`notes` keeps the method and the choices of the last trials."""
    atoms = sum(len(sample.atoms) for sample in data)
    if len(data) <= _FEW_STRUCTURES or atoms > _GROWTH * notes.get("atoms_at_trials", 0):
        usual = "linear" if len(data.elements) <= _MOST_LINEAR_ELEMENTS else "learned"
        notes["method"], notes["choices"] = _choose(data, notes.get("method", usual), seed)
        notes["atoms_at_trials"] = atoms
    return _fit(data.samples, notes["method"], seed, notes["choices"])
