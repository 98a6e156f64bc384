"""Readies a fitted potential for new data: its elements, its core, and its zero of energy."""

from __future__ import annotations

import copy
import hashlib
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from ..._potentials.potential import Potential
from .._assess.premises import require_data_outside_core
from .._assess.survey import Survey
from .._data.samples import Sample
from .._priors.core import moved_inside
from .._training.standardization import energy_gaps
from .more_elements import with_more_elements
from .pinning import constants_of, hold_free_atoms, lone_energies

# In eV per atom. If constants explain more of the potential's error, the labels may have another
# zero of energy.
_OTHER_ZERO = 0.1
_OTHER_ZERO_RATIO = 3.0  # times the rest of the error, which the constants must exceed too


def digest_of_parameters(potential: Potential) -> str:
    """Tells apart the potentials that runs start from."""
    values = (parameter.detach().cpu().numpy().tobytes() for parameter in potential.parameters())
    return hashlib.sha256(b"".join(values)).hexdigest()


def _held_elements(potential: Potential) -> list[str]:
    """Those whose free atoms an earlier fit held at known energies.

    Without a record, a core is the sign of a potential whose isolated atoms were meant to be right.
    """
    if potential.provenance is not None:
        return list(potential.provenance.get("free_atoms", ()))
    return list(potential.elements) if potential.core is not None else []


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0


def _refit_constants(
    potential: Potential,
    samples: Sequence[Sample],
    held: Sequence[str],
    free_atoms: Mapping[str, float],
) -> dict[str, float]:
    """Moves each element's constant to suit the labels. Returns the free atoms to hold from now on.

    Those that were `held` keep their energies, unless the labels have another zero. Then they
    move with it, which keeps the binding energies.
    """
    gaps = energy_gaps(potential, samples)
    shifts = gaps.constants()
    explained = gaps.shares @ shifts
    is_other_zero = _rms(explained) > max(
        _OTHER_ZERO, _OTHER_ZERO_RATIO * _rms(gaps.gaps - explained)
    )
    if (constants := constants_of(potential)) is None:
        if is_other_zero or free_atoms:
            warnings.warn(
                "start_from has a model without a constant for each element, so its zero of energy "
                "and its free atoms cannot be set; only training can bring them nearer",
                stacklevel=2,
            )
        return {}
    before = lone_energies(potential)
    constants += constants.new_tensor(shifts)
    kept = lone_energies(potential) if is_other_zero else before
    pins = {symbol: kept[symbol] for symbol in held} | dict(free_atoms)
    hold_free_atoms(potential, pins)
    return pins


def prepare(
    start: Potential,
    survey: Survey,
    samples: Sequence[Sample],
    free_atoms: Mapping[str, float],
    device: torch.device,
) -> tuple[Potential, dict[str, float]]:
    """A copy of `start` for the survey's elements, and the energies to hold its free atoms at."""
    held = _held_elements(start)
    if survey.elements == start.elements:
        potential = copy.deepcopy(start)
    else:
        potential = with_more_elements(start, survey.elements)
    potential.to(device).forget_fit()
    if potential.core is not None:
        potential.core = moved_inside(potential.core, survey)
    require_data_outside_core(potential.core, survey)
    return potential, _refit_constants(potential, samples, held, free_atoms)
