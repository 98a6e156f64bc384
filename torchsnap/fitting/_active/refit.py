"""The fit of each round: the automatic fit, with its trials repeated only when the data has grown."""

from __future__ import annotations

import warnings
from typing import Any

from ..._potentials.potential import Potential
from .._auto.fit import fit_auto
from .._data.samples import StructureDataset

# Up to so many elements the fit is linear: it is exact, quick, and runs in stock LAMMPS.
_MOST_LINEAR_ELEMENTS = 2
_GROWTH = 1.8  # of the atoms in the data, after which the trials are made again
_KEPT = {
    "linear": ("cutoff", "max_degree"),
    "learned": ("cutoff", "nmax", "lmax", "neurons", "ridge", "pair_cutoff", "layers"),
}


def refit(data: StructureDataset, seed: int, notes: dict[str, Any]) -> Potential:
    """`notes` keeps the choices of the last trials."""
    method = "linear" if len(data.elements) <= _MOST_LINEAR_ELEMENTS else "learned"
    atoms = sum(len(sample.atoms) for sample in data)
    is_due = atoms > _GROWTH * notes.get("atoms_at_trials", 0)
    size = "medium" if method == "linear" else "small"
    with warnings.catch_warnings():
        # The rounds' own MD finds what holes matter, and labels them.
        warnings.filterwarnings("ignore", "the search for holes stopped")
        choices = {} if is_due else notes["choices"]
        potential = fit_auto(
            data, size, method=method, md_seconds=0, seed=seed, **choices
        ).potential
    if is_due:
        chosen = (potential.provenance or {})["choices"]
        notes["choices"] = {name: chosen["form"][name] for name in _KEPT[method]}
        notes["choices"] |= {
            x: chosen["training"][x]
            for x in ("learning_rate", "substitution")
            if chosen["training"]
        }
        notes["atoms_at_trials"] = atoms
    return potential
