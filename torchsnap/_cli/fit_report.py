"""The files that a fit leaves."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._common.atomic_write import write_texts
from .._formats.endings import ending_of
from .._potentials.potential import Potential
from .._storage.load_save import FIT_CHECKPOINT, save
from .._storage.to_lammps import stock_family
from ..fitting._data import Sample
from ..fitting._metrics import DISPLAY_UNITS, Errors, errors
from .fit_curves import write_curves
from .fit_folder import REPORT, FitFolder

_PLOTTED_POINTS = 20_000


class Outcome(NamedTuple):
    """A fit. `name` is that of LAMMPS's files, and `write_more` takes their folder and the report."""

    potential: Potential
    sets: Mapping[str, Sequence[Sample]]
    name: str = "potential"
    note: str = ""
    write_more: Callable[[Path, str], None] | None = None


def plot_parity(results: Mapping[str, Errors], path: Path) -> None:
    """Predictions against labels, with a colour for each set of data."""
    from matplotlib.figure import Figure

    quantities = [
        q for q in DISPLAY_UNITS if any(result.rmse(q) is not None for result in results.values())
    ]
    figure = Figure(figsize=(4 * len(quantities), 4), layout="constrained")
    for quantity, axes in zip(
        quantities, figure.subplots(1, len(quantities), squeeze=False)[0], strict=True
    ):
        unit, size = DISPLAY_UNITS[quantity]
        for name, result in results.items():
            if (rmse := result.rmse(quantity)) is not None:
                both = result.labels_and_predictions(quantity, None) / size
                shown = both[:, :: both.shape[1] // _PLOTTED_POINTS + 1]
                axes.scatter(
                    *shown, s=6, alpha=0.6, linewidths=0, label=f"{name}: RMSE {rmse / size:.3g}"
                )
        middle = float(np.mean(axes.get_xlim()))
        axes.axline((middle, middle), slope=1, color="0.4", linewidth=0.7)
        axes.set(title=quantity, xlabel=f"label ({unit})", ylabel=f"prediction ({unit})")
        axes.locator_params(nbins=5)
        axes.legend(loc="upper left", markerscale=2)
    figure.savefig(path, dpi=130)


def write_results(outcome: Outcome, folder: FitFolder) -> str:
    """Writes the checkpoint, LAMMPS's files, the errors and the plots. Returns a report."""
    potential, sets, name, note, write_more = outcome
    results = {
        label: result for label, samples in sets.items() if (result := errors(potential, samples))
    }
    for label, result in results.items():
        if not all(math.isfinite(result.rmse(quantity) or 0) for quantity in DISPLAY_UNITS):
            raise ArithmeticError(
                f"the fit gives NaN or infinity on the {label} data, so nothing was written"
            )
    stem = re.sub(r"[^\w.+-]", "_", name, flags=re.ASCII)
    with folder.replacing() as staging:
        save(potential, staging / FIT_CHECKPOINT)
        try:
            save(potential, staging / (stem + ending_of(stock_family(potential), "include")))
        except ValueError as error:
            note = f"{note}\n\nThere are no files for stock LAMMPS: {error}."
        tables = [f"## Errors on the {label} data\n\n{result}" for label, result in results.items()]
        curves = write_curves(potential, sets["training"] or sets["test"], staging)
        report = "\n\n".join(filter(None, [*tables, note.strip(), curves])) + "\n"
        plot_parity(results, staging / "parity.png")
        if write_more is not None:
            write_more(staging, report)
        write_texts({staging / REPORT: report})
        names = ", ".join(sorted(path.name for path in staging.iterdir()))
    return f"{report}\nwrote {names} to {folder.path}"
