"""The README's plot."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure as Canvas

from .timing import Ratio


def draw(ratios: list[Ratio], path: Path, hardware: str) -> None:
    """A bar for the median of each speed-up over LAMMPS itself, with the range of its rounds."""
    shown = [ratio for ratio in reversed(ratios) if ratio.is_lammps]
    low, median, high = np.array([np.percentile(r.speed_ups, [0, 50, 100]) for r in shown]).T
    canvas = Canvas(figsize=(9, 1 + 0.32 * len(shown)), layout="constrained")
    axes = canvas.subplots()
    names = [ratio.name.replace("`", "") for ratio in shown]
    bars = axes.barh(names, median, xerr=[median - low, high - median], color="#2a6f97")
    labels = [
        f" {value:.0f}× {r.against}".replace("`", "")
        for value, r in zip(median, shown, strict=True)
    ]
    axes.bar_label(bars, labels, fontsize=9)
    axes.axvline(1, color="0.2", linewidth=0.8)
    axes.margins(x=0.5, y=0.02)
    axes.set_xlabel(f"times faster than LAMMPS's plain builds, float64\n{hardware}")
    axes.spines[["top", "right"]].set_visible(False)
    canvas.savefig(path, dpi=110)
