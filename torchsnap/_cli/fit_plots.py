"""The figures of a fit's errors: predictions against labels, and the learning curve."""

from __future__ import annotations

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..fitting._assess.metrics import DISPLAY_UNITS, Errors

_PLOTTED_POINTS = 20_000  # in a parity plot; more would only cover each other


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


def write_learning_curve(history: Sequence[Mapping[str, float]], best: int, stem: Path) -> None:
    """Writes each epoch's losses as a `.csv` in ASE's units, and draws them as a `.png`."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    with open(stem.with_suffix(".csv"), "w", encoding="utf-8", newline="") as file:
        table = csv.DictWriter(file, ["epoch", *history[-1]])
        table.writeheader()
        table.writerows({"epoch": epoch, **losses} for epoch, losses in enumerate(history, 1))

    panels = {"mean squared weighted residual": {"training": 1.0, "validation": 1.0}}
    for label, (unit, size) in DISPLAY_UNITS.items():
        if f"validation_{label}" in history[-1]:
            panels[f"{label} RMSE ({unit})"] = {f"validation_{label}": size}
    figure = Figure(figsize=(4 * len(panels), 3.4), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, sizes) in zip(row, panels.items(), strict=True):
        for key in filter(history[-1].__contains__, sizes):
            values = [losses.get(key, np.nan) / sizes[key] for losses in history]
            name, colour = ("training", "C0") if key == "training" else ("validation", "C1")
            axes.plot(
                range(1, len(history) + 1), values, ".-", color=colour, label=name, markersize=3
            )
        axes.axvline(best, color="0.4", linewidth=0.7, label="kept")
        axes.set(xlabel="epoch", ylabel=title, yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend()
    figure.savefig(stem.with_suffix(".png"), dpi=130)
