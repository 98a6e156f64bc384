"""The sections of an automatic fit's report on what it tried: its trials, and its runs of MD."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def _table(head: str, rows: list[str]) -> str:
    return "\n".join(
        [f"| {head} |", "|" + "---|" * (1 + head.count("|")), *(f"| {row} |" for row in rows)]
    )


def _number(value: float | None, absent: str) -> str:
    return absent if value is None else f"{value:.3g}"


def trials_section(record: Mapping[str, Any]) -> str:
    """From the provenance of any fit."""
    if record.get("function") != "fit_auto":
        return ""
    if not (trials := record.get("trials")):
        return (
            "## What was tried\n\nNothing was tried, because the choices were given, or the fit "
            "goes on from another, or there was too little data or training for trials."
        )
    why = (
        "Each row changes one setting of the best fit so far, and gives the mean squared weighted "
        "residual on data that was held out. A change was kept if its loss was below the one in the "
        "next column: the best so far, adjusted for the scatter between fits and for what the "
        "change costs in MD and in training. Lengths are in Angstrom."
    )
    if trials[-1]["change"] == "a small linear fit":
        why += " The trials were short, but the small linear fit was compared with the fully trained network."
    rows = [
        f"{x['change']} | {_number(x['loss'], 'diverged')} | {_number(x['needed'], '')} | "
        + ("kept" if x["is_kept"] else "dropped")
        for x in trials
    ]
    return "\n\n".join(
        ["## What was tried", why, _table("change | loss | had to beat | result", rows)]
    )


def ridge_section(record: Mapping[str, Any]) -> str:
    """From the provenance of any fit. It is empty unless holes called for a stronger ridge."""
    if (raised := record.get("raised_ridge")) is None:
        return ""
    (first, last), (before, after) = raised["ridges"], raised["losses"]
    return (
        f"## The ridge\n\nCross-validation chose a ridge of {first:g}, but the search for holes "
        f"could not close them all with it. The fit took {last:g}, the weakest with which it could. "
        f"That changed the cross-validated loss from {before:.3g} to {after:.3g}."
    )


def md_section(record: Mapping[str, Any]) -> str:
    """From the provenance of any fit."""
    if (rounds := record.get("md")) is None:
        return ""
    if not rounds[-1]:
        return "## Trial MD\n\nNo MD was run, so nothing here says that the potential survives it."
    earlier = [run for runs in rounds[:-1] for run in runs]
    text = (
        "These Langevin runs used the finished potential, and started from the data's structures."
    )
    if earlier:
        collapses = sum(run["failure"] is not None for run in earlier)
        text += (
            f" Before them came {len(earlier)} runs, of which {collapses} collapsed, and the fit went "
            "on with what they found."
        )
    rows = [
        f"{run['formula']} | {run['kelvin']:g} | {run['volume']:.0%} | {run['picoseconds']:.2g} | "
        + (run["failure"] or "no collapse")
        for run in rounds[-1]
    ]
    limit = "A longer or larger simulation can still find a hole, and surviving does not make the forces right."
    table = _table("cell | temperature, K | volume | time, ps | result", rows)
    return "\n\n".join(["## Trial MD", text, table, limit])
