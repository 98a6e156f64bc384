"""The README's plot."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure as Canvas

from .timing import Figure


def draw(figures: list[Figure], path: Path, hardware: str) -> None:
    """A bar for each speed-up over LAMMPS itself."""
    shown = [figure for figure in figures if (figure.peer or "").startswith("`")]
    shown.sort(key=lambda figure: figure.value)
    canvas = Canvas(figsize=(9, 1 + 0.32 * len(shown)), layout="constrained")
    axes = canvas.subplots()
    bars = axes.barh(
        [figure.name.replace("`", "") for figure in shown],
        [figure.value for figure in shown],
        color="#2a6f97",
    )
    axes.bar_label(
        bars,
        [f" {figure.value:.0f}× {figure.peer}".replace("`", "") for figure in shown],
        fontsize=9,
    )
    axes.axvline(1, color="0.2", linewidth=0.8)
    axes.margins(x=0.5, y=0.02)
    axes.set_xlabel(f"times faster than LAMMPS, float64\n{hardware}")
    axes.spines[["top", "right"]].set_visible(False)
    canvas.savefig(path, dpi=110)
