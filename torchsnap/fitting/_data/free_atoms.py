"""The energies of free atoms, and the constant energy of each element."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..._common import arguments
from .examination import ExaminedData
from .geometry import image_distance
from .samples import Sample

# In eV per atom. Tungsten, the most strongly bound, lies 13 eV below its atom without spin.
_MOST_BOUND = -15.0
_LEAST_BOUND = 0.5  # eV per atom; some structure of any data should be at least nearly bound


def free_atom_energies(
    data: ExaminedData, given: Mapping[str, float] | None = None
) -> dict[str, float]:
    """Those of the data's isolated atoms, by symbol, and over them those that are given."""
    arguments.require_type("free_atoms", given, Mapping | None, "a dict by symbol")
    if unknown := set(given or ()) - {*data.elements, *data.examiner.lone_elements}:
        raise ValueError(
            f"free_atoms names {sorted(unknown)}, but the data has the elements {data.elements}"
        )
    # Of an equation of state's far end, the widest box is the nearest to free.
    found = sorted(
        (image_distance(sample.atoms), sample.energy, sample.atoms.symbols[0])
        for sample in (entry.sample for entry in data.entries if entry.is_isolated)
        if sample.energy is not None
    )
    energies = {symbol: energy for _, energy, symbol in found}
    energies |= {key: arguments.real("free_atoms", value) for key, value in (given or {}).items()}
    return {symbol: energies[symbol] for symbol in data.elements if symbol in energies}


def element_shares(samples: Sequence[Sample], elements: Sequence[str]) -> np.ndarray:
    """[S, T]: the fraction of each structure's atoms that each element has."""
    shares = [[np.mean(s.atoms.symbols == symbol) for symbol in elements] for s in samples]
    return np.reshape(shares, (len(samples), len(elements)))


def element_constants(
    shares: np.ndarray, energies: np.ndarray, nearest_to: np.ndarray | float = 0.0
) -> np.ndarray:
    """The energy [T] of each element that best explains energies per atom [S] by composition alone.

    Where the compositions leave a choice, it is the one `nearest_to` a guess.
    """
    guess = np.zeros(shares.shape[1]) + nearest_to
    return guess + np.linalg.pinv(shares, 1e-8) @ (energies - shares @ guess)


def doubt_about_free_atoms(samples: Sequence[Sample], energies: Mapping[str, float]) -> str | None:
    """A warning, if these free atoms cannot have the zero of energy that the structures have."""
    binding = [
        (
            (s.energy - sum(energies[symbol] for symbol in s.atoms.symbols)) / len(s.atoms),
            str(s.source),
        )
        for s in samples
        if s.energy is not None and s.atoms.symbols.species() <= set(energies)
    ]
    if not binding:
        return None
    lowest, name = min(binding)
    if _MOST_BOUND <= lowest <= _LEAST_BOUND:
        return None
    return (
        f"the isolated atoms seem to come from another code or other settings: by their energies, "
        f"the most strongly bound structure ({name}) lies {abs(lowest):.4g} eV/atom "
        f"{'above' if lowest > 0 else 'below'} its free atoms. Compute them as the rest was, or leave them out"
    )
