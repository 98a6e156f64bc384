"""The page of a fit's report that shows whether it can be trusted outside its data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._potentials.potential import Potential
from ..fitting._curves import Curve, dimer_curves, volume_curves
from ..fitting._data import Sample
from ..fitting._survey import Survey

PICTURE = "curves.png"


def _draw(axes: Any, curves: Sequence[Curve]) -> None:
    for curve in curves:
        label = f"{curve.name}: HOLE" if curve.hole else curve.name
        axes.plot(curve.x, curve.energies, label=label, linewidth=2.5 if curve.hole else 1.2)
    axes.set_yscale("symlog", linthresh=1)
    axes.axhline(0, color="0.4", linewidth=0.7)
    axes.legend(fontsize=7, loc="upper right", ncols=1 + len(curves) // 8)


def write_curves(potential: Potential, samples: Sequence[Sample], folder: Path) -> str:
    """Draws the picture, and returns the report's section."""
    from matplotlib.figure import Figure

    survey = Survey(samples, potential.elements)
    dimers = dimer_curves(potential, survey)
    panels = volume_curves(potential, survey)
    holes = [f"- The {curve.name} dimer {curve.hole}." for curve in dimers if curve.hole]
    holes += [
        f"- {curve.name} {curve.hole}." for curves in panels for curve in curves if curve.hole
    ]

    columns = min(1 + len(panels), 3)
    rows = math.ceil((1 + len(panels)) / columns)
    figure = Figure(figsize=(4.5 * columns, 3.8 * rows), layout="constrained")
    figure.suptitle(
        f"Warning: {len(holes)} of these curves have a hole" if holes else "No hole found",
        color="red" if holes else "black",
    )
    axes = figure.add_subplot(
        rows,
        columns,
        1,
        xlabel="distance (Å); dots: the data's shortest",
        ylabel="dimer energy (eV)",
    )
    _draw(axes, dimers)
    for curve, line in zip(dimers, axes.lines, strict=False):
        index = abs(curve.x - curve.covered[0]).argmin()
        axes.scatter(curve.x[index], curve.energies[index], color=line.get_color(), s=18)
    for place, curves in enumerate(panels, 2):
        quantity = "scale" if curves[0].x[-1] == 2 else "volume (Å³/atom)"
        axes = figure.add_subplot(
            rows,
            columns,
            place,
            xscale="log",
            xlabel=f"{quantity}; shaded: the data",
            ylabel="above the data's lowest (eV/atom)",
        )
        _draw(axes, curves)
        axes.axvspan(
            curves[0].covered[0], min(curves[0].covered[1], curves[0].x[-1]), color="0.88", zorder=0
        )
    figure.savefig(folder / PICTURE, dpi=110)

    verdict = "No hole was found in dimers, or in crystals scaled from 0.5 to 2."
    if holes:
        verdict = "\n".join([
            "**Warning: this potential has holes, and a simulation that reaches one will collapse.**",
            "Add data there, or fit with `--auto`.\n", *holes,
        ])  # fmt: skip
    return f"## Outside the data\n\n{verdict}\n\n![Dimers and scaled crystals]({PICTURE})"
