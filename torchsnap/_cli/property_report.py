"""The report on a potential's properties: a table, figures, and the numbers as JSON."""

from __future__ import annotations

import json
import re
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ase import Atoms
from torch import nn

from .._common.atomic_write import replacing_together
from ..fitting._assess.metrics import as_text
from ..fitting._properties.measure import Measurements

_REPORT = "report.md"
_NUMBERS = "properties.json"
_UNITS = {
    "volume": "Å³/atom",
    "[abc]": "Å",
    "alpha|beta|gamma": "degrees",
    "energy|cohesive_energy": "eV/atom",
    r"bulk_modulus|C\d\d": "GPa",
    "vacancy_.*": "eV",
    "surface_.*": "J/m²",
    "phonon_.*": "THz",
    "nve_drift": "meV/atom/ps",
}
_WITHOUT_RATIO = "energy|phonon_lowest|nve_drift"  # their zero is arbitrary, or they should be zero
_OUTSIDE = 5.0  # a higher grade means that the data has nothing like it
_NEGLIGIBLE = 1e-3  # of the largest elastic constant; smaller ones are zero by symmetry
_IMAGINARY = -0.1  # THz; less is more than the noise of finite differences
# The x and y of each figure, and their captions.
_FIGURES = {
    "equation_of_state": (
        "volumes",
        "energies",
        "volume (Å³/atom)",
        "energy above the minimum (eV/atom)",
    ),
    "phonons": ("places", "frequencies", "", "frequency (THz)"),
    "nve_drift": ("times", "energies", "time (ps)", "change of the total energy (meV/atom)"),
}
_STYLES = {"potential": ("#2a6f97", "-"), "reference": ("#bc6c25", "--")}

Found = Mapping[str, Measurements]


def _shown_names(found: Found) -> list[str]:
    names = list(dict.fromkeys(name for one in found.values() for name in one.groups))
    size = {name: max(abs(one.values.get(name, 0)) for one in found.values()) for name in names}
    elastic = [name for name in names if re.fullmatch(r"C\d\d", name)]
    least = _NEGLIGIBLE * max((size[name] for name in elastic), default=0)
    return [name for name in names if name not in elastic or size[name] > least]


def _row(name: str, found: Found) -> list[str]:
    ours = found["potential"]
    values = [one.values.get(name) for one in found.values()]
    unit = next((unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, name)), "")
    row = [name, unit, *("-" if value is None else f"{value:.5g}" for value in values)]
    if len(values) > 1:
        value, reference = values
        has_ratio = value is not None and reference and not re.fullmatch(_WITHOUT_RATIO, name)
        row.append(f"{(value or 0) / (reference or 1) - 1:+.1%}" if has_ratio else "")
    grade = ours.values.get(f"grade_{ours.groups.get(name)}")
    return [*row, "-" if grade is None else f"{grade:.3g}" + " outside" * (grade > _OUTSIDE)]


def _table(found: Found) -> str:
    head = ["property", "unit", *found, *["difference"] * (len(found) > 1), "largest grade"]
    rows = [head, *(_row(name, found) for name in _shown_names(found))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def _findings(found: Found) -> list[str]:
    values = found["potential"].values
    findings = [
        f"{group} of the {role} was not measured: {reason}"
        for role, one in found.items()
        for group, reason in one.missing.items()
    ]
    grades = {x.removeprefix("grade_"): values[x] for x in values if x.startswith("grade_")}
    if outside := [group for group, grade in grades.items() if grade > _OUTSIDE]:
        findings.append(
            f"{', '.join(outside)} met grades above {_OUTSIDE:g}, so those values are extrapolated "
            "and do not rest on the training data"
        )
    if values.get("phonon_lowest", 0) < _IMAGINARY:
        findings.append("the potential has imaginary phonons, so this crystal is not stable in it")
    return findings


def _draw(group: str, found: Found, path: Path) -> None:
    from matplotlib.figure import Figure

    x, y, x_label, y_label = _FIGURES[group]
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    for role, one in found.items():
        if (curve := one.curves.get(group)) is not None:
            colour, style = _STYLES[role]
            axes.plot(curve[x], curve[y], style, color=colour, linewidth=1.4)[0].set_label(role)
            if "corners" in curve and role == "potential":
                axes.set_xticks(
                    curve["corners"], [name.replace("G", "Γ") for name in curve["names"]]
                )
                axes.set_xlim(0, 1)
                axes.grid(axis="x")
    axes.legend()
    figure.savefig(path, dpi=130)


def write_report(
    potential: nn.Module, reference: Any, structure: Atoms, folder: Path, preface: str = ""
) -> None:
    """Measures with the potential and the reference calculator, if any. Writes and prints the report."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} exists and is not a folder")
    found = {"potential": Measurements(potential, structure)}
    folder.mkdir(parents=True, exist_ok=True)
    if reference is not None:
        try:
            found["reference"] = Measurements(
                reference, structure, lambda group: print(f"reference: {group}", file=sys.stderr)
            )
        except Exception as error:  # another program's calculator may raise anything
            raise ValueError(f"the reference calculator failed: {error}") from error
    findings, has_grade = _findings(found), "grade_cell" in found["potential"].values
    figures = [group for group in _FIGURES if any(group in one.curves for one in found.values())]
    caveat = "A grade of about 1 means that the training data has such atoms."
    sections = [
        f"# Properties of {structure.get_chemical_formula(empirical=bool(structure.pbc.any()))}",
        preface,
        "\n".join(f"- **Warning:** {as_text(finding)}." for finding in findings),
        _table(found),
        caveat
        if has_grade
        else "This potential has no grade, so nothing here says what rests on data.",
        ""
        if reference is not None
        else "No reference was computed, so none of these values has been checked.",
    ]
    pictures = [f"![{group.replace('_', ' ')}]({group}.png)" for group in figures]
    numbers = {role: found[role].values if role in found else {} for role in _STYLES}
    with replacing_together(folder, folder, [f"{group}.png" for group in _FIGURES]) as staging:
        (staging / _NUMBERS).write_text(json.dumps(numbers, indent=2) + "\n", encoding="utf-8")
        (staging / _REPORT).write_text(
            "\n\n".join(filter(None, sections + pictures)) + "\n", encoding="utf-8"
        )
        for group in figures:
            _draw(group, found, staging / f"{group}.png")
    print(
        "\n\n".join(
            filter(None, [sections[0], *sections[3:], f"wrote the report to {folder / _REPORT}"])
        )
    )
    for finding in findings:
        warnings.warn(finding, stacklevel=2)
