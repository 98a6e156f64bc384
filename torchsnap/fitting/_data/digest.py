"""A checksum by which a later run, or a reader of a checkpoint, knows the same data."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from .samples import Sample


def digest_of(settings: list[Any], samples: Iterable[Sample]) -> str:
    """SHA-256 of plain settings and of data. Training states hold it, so it must not change."""
    digest = hashlib.sha256(json.dumps(settings, default=vars, sort_keys=True).encode())
    for sample in samples:
        atoms = sample.atoms
        relative = [] if sample.relative_weights is None else [sample.relative_weights]
        digest.update(json.dumps([sample.group, sample.weights, *relative], default=vars).encode())
        labels = sample.energy, sample.forces, sample.stress
        for values in (atoms.numbers, atoms.positions, atoms.cell, atoms.pbc, *labels):
            digest.update(b"-" if values is None else np.asarray(values, np.float64).tobytes())
    return digest.hexdigest()
