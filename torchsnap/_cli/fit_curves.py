"""The page of a fit's report that shows whether it can be trusted outside its data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._potentials.potential import Potential
from ..fitting._assess.curves import Curve, dimer_curves, survey_for_curves, volume_curves
from ..fitting._assess.survey import Survey
from ..fitting._data.samples import Sample

PICTURE = "curves.png"


def _draw(axes: Any, curves: Sequence[Curve]) -> None:
    for curve in curves:
        label = f"{curve.name}: HOLE" if curve.hole else curve.name
        axes.plot(curve.x, curve.energies, label=label, linewidth=2.5 if curve.hole else 1.2)
    axes.set_yscale("symlog", linthresh=1)
    axes.axhline(0, color="0.4", linewidth=0.7)
    axes.legend(fontsize=7, loc="upper right", ncols=1 + len(curves) // 8)


def _examined(survey: Survey, dimers: Sequence[Curve], panels: Sequence[Sequence[Curve]]) -> str:
    pairs = math.comb(len(survey.elements) + 1, 2)
    text = f"Examined: {len(dimers)} of {pairs} dimers"
    if not panels:
        return f"{text}. No larger structure was examined, since the data's are too large to scale."
    bulk = sum(curve.is_bulk for curves in panels for curve in curves)
    counts = {"periodic cells": bulk, "molecules or slabs": sum(map(len, panels)) - bulk}
    scaled = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return (
        f"{text}; and {scaled}, scaled from 0.5 to 2, for {len(panels)} of the data's "
        f"{len(survey.phases)} compositions."
    )


def write_curves(potential: Potential, samples: Sequence[Sample], folder: Path) -> str:
    """Draws the picture, and returns the report's section."""
    from matplotlib.figure import Figure

    survey = survey_for_curves(potential, samples)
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
        f"Warning: {len(holes)} of these curves have a hole"
        if holes
        else "No hole in these curves",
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
        quantity = "volume (Å³/atom)" if curves[0].is_bulk else "scale"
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

    verdict = "No hole was found in these curves. Other structures were not examined."
    if holes:
        verdict = "\n".join([
            "**Warning: this potential has holes, and a simulation that reaches one will collapse.**",
            "Add data there, or fit with `--auto`.\n", *holes,
        ])  # fmt: skip
    picture = f"![Dimers and scaled structures]({PICTURE})"
    return "\n\n".join(["## Outside the data", _examined(survey, dimers, panels), verdict, picture])
