"""The folder that a fit leaves."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from .._ace.descriptor import ACEDescriptor
from .._potential import Potential
from .._storage.files import FIT_CHECKPOINT, save
from .._writing import write_texts
from ..models import MLP
from ._data import Sample
from ._errors import errors, plot_parity


def write_results(
    potential: Potential, sets: Mapping[str, Sequence[Sample]], folder: Path, name: str, note: str
) -> str:
    """Writes the checkpoint, LAMMPS's files, the errors and the plots. Returns a report."""
    folder.mkdir(parents=True, exist_ok=True)
    written = save(potential, folder / FIT_CHECKPOINT)
    is_ace = isinstance(potential.descriptor, ACEDescriptor)
    ending = ".pace" if is_ace else ".mliap" if isinstance(potential.model, MLP) else ".snap"
    try:
        written += save(potential, folder / (re.sub(r"[^\w.+-]", "_", name) + ending))
    except ValueError as error:
        note = f"{note}\n\nThere are no files for stock LAMMPS: {error}."

    results = {
        label: found for label, samples in sets.items() if (found := errors(potential, samples))
    }
    tables = [f"## Errors on the {label} data\n\n{found}" for label, found in results.items()]
    report = "\n\n".join([*tables, note.strip()]).strip() + "\n"
    written += write_texts({folder / "errors.md": report})
    plot_parity(results, folder / "parity.png")
    return f"{report}\nwrote {', '.join(path.name for path in written)} and parity.png to {folder}"
