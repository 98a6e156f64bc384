"""The files that a fit leaves. The report says what was examined, and claims nothing beyond it."""

from __future__ import annotations

import contextlib
import errno
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._common.atomic_write import write_texts
from .._formats.endings import ending_of
from .._potentials.potential import Potential
from .._storage.load_save import FIT_CHECKPOINT, save
from .._storage.to_lammps import stock_family
from ..fitting._assess import diagnosis
from ..fitting._assess.metrics import DISPLAY_UNITS, Errors, as_text, predict
from ..fitting._data.samples import Sample
from .fit_choices import md_section, ridge_section, trials_section
from .fit_curves import write_curves
from .fit_data import FitData
from .fit_folder import REPORT, FitFolder
from .fit_plots import plot_parity, write_learning_curve

_WORST = 3  # structures, for each set of data and label
_LEARNING_CURVE = "learning_curve"


class Outcome(NamedTuple):
    """A finished fit.

    Attributes:
        sets: labelled structures by their role, such as "training" or "test".
        known: the structures that the potential should know, with the labels that it was given.
        name: that of LAMMPS's files.
        write_more: takes the folder and the report.
    """

    potential: Potential
    sets: Mapping[str, Sequence[Sample]]
    known: Sequence[Sample]
    note: str
    name: str = "potential"
    write_more: Callable[[Path, str], None] | None = None


def outcome_of(potential: Potential, data: FitData, note: str) -> Outcome:
    """Sorts the data by its role, with the potential's own record of what it held out."""
    record = potential.provenance or {}
    validation = {} if "last_stage" in record else record.get("validation") or {}
    held, entries = set(validation.get("held_out", ())), data.training.entries
    sets = {
        "training": [entry.given for entry in entries if entry.position not in held],
        "validation": [entry.given for entry in entries if entry.position in held],
        "test": data.test,
        "zero-weight": data.training.weightless,
    }
    return Outcome(potential, sets, data.training.samples, note)


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collects the warnings that are shown meanwhile, for the report."""
    messages: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if category is UserWarning and str(message) not in messages:
            messages.append(str(message))
        show(message, category, *rest, **named)

    warnings.showwarning = record
    try:
        yield messages
    finally:
        warnings.showwarning = show


class _Report:
    """Each method returns a section, and may write files and add to `warnings`."""

    def __init__(self, outcome: Outcome, warned: Sequence[str], folder: Path) -> None:
        self._outcome, self._potential, self._folder = outcome, outcome.potential, folder
        self._record = outcome.potential.provenance or {}
        self._pairs: dict[str, diagnosis.Pairs] = {}
        self.warnings = list(warned)
        self.failures: list[str] = []

    def attempt(self, what: str, part: Callable[[], str | None]) -> str:
        """Runs one part. Whatever goes wrong in it, the potential must still be written."""
        try:
            return part() or ""
        except Exception as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise  # nothing more can be written; the old fit and the training state stay
            self.failures.append(f"{what} could not be made: {str(error) or type(error).__name__}")
            return ""

    def errors(self, role: str) -> str:
        pairs = list(predict(self._potential, self._outcome.sets[role]))
        if not (result := Errors(pairs)):
            return ""
        self._pairs[role] = pairs
        return f"## Errors on the {role} data\n\n{result}"

    def parity(self) -> None:
        if self._pairs:
            results = {role: Errors(pairs) for role, pairs in self._pairs.items()}
            plot_parity(results, self._folder / "parity.png")

    def validation(self) -> str:
        lines, found = [], self._record.get("validation")
        if found:
            errors = ", ".join(
                f"{label} {found['rmse'][label] / size:.3g} {unit}"
                for label, (unit, size) in DISPLAY_UNITS.items()
                if found["rmse"][label] is not None
            )
            how = f"on {found['structures']} structures that were not trained on"
            if "last_stage" in self._record:
                how = f"on {found['structures']} held-out structures, before the last stage"
            if "folds" in found:
                how = f"by {found['folds']}-fold cross-validation"
            lines.append(f"Validation error (RMSE), {how}: {errors}.")
        elif self._record.get("validation_loss") is not None:
            loss = self._record["validation_loss"]
            lines.append(f"Cross-validation gave a mean squared weighted residual of {loss:.3g}.")
        elif self._record:
            lines.append("Nothing was held out to validate this fit.")
        if history := self._record.get("learning_curve"):
            epoch = f"epoch {self._record['best_epoch']} of {len(history)}"
            if last := self._record.get("last_stage"):
                lines.append(
                    f"From the parameters of {epoch}, the last stage trained on all the data for "
                    f"{last['epochs'] * last['rounds']} more."
                )
            else:
                lines.append(f"The parameters are those of {epoch}.")
        if found and "test" not in self._pairs:
            lines.append(
                "The same data guided the fit's choices; `--test` gives an independent error."
            )
        return "## Validation\n\n" + " ".join(lines) if lines else ""

    def learning_curve(self) -> str:
        if not (history := self._record.get("learning_curve")):
            return ""
        write_learning_curve(history, self._record["best_epoch"], self._folder / _LEARNING_CURVE)
        return f"![The learning curve]({_LEARNING_CURVE}.png)"

    def worst_structures(self) -> str:
        rows = [
            f"| {role} | {label} | {entry.text(label)} | {as_text(entry.source)} |"
            for role, pairs in self._pairs.items()
            for label in ("energy", "forces")
            for entry in diagnosis.structure_errors(pairs, label)[:_WORST]
        ]
        head = [
            "## The worst structures",
            "",
            "| data | label | error | structure |",
            "|---|---|---|---|",
        ]
        return "\n".join(head + rows) if rows else ""

    def diagnose(self) -> None:
        # A fit suits its own structures better than others, so each set is judged by itself.
        for role, pairs in self._pairs.items():
            others = self._pairs.get("training", ()) if role != "training" else ()
            self.warnings += [
                f"{role} data: {x}" for x in diagnosis.outlier_warnings(pairs, others)
            ]
        every = [pair for pairs in self._pairs.values() for pair in pairs]
        self.warnings += diagnosis.stress_sign_warnings(every)

    def curves(self) -> str:
        return write_curves(self._potential, self._outcome.known, self._folder)

    def lammps_files(self) -> str:
        stem = re.sub(r"[^\w.+-]", "_", self._outcome.name, flags=re.ASCII)
        try:
            ending = ending_of(stock_family(self._potential), "include")
            save(self._potential, self._folder / (stem + ending))
        except ValueError as error:
            return f"There are no files for stock LAMMPS: {error}."
        if self._record.get("function") != "fit_auto":
            return ""
        is_linear = self._record["choices"]["method"] == "linear"
        return (
            f"This potential is linear, so stock LAMMPS runs it with `include {stem}{ending}`. "
            "`--method linear` asks for such a one by name, and `--method learned` for a network."
        ) * is_linear

    def text(self, sections: Sequence[str]) -> str:
        items = [f"- {as_text(message)}" for message in (*self.failures, *self.warnings)]
        head = "\n".join(["## Warnings", "", *items]) if items else ""
        return "\n\n".join(filter(None, [head, *sections])) + "\n"


def write_results(outcome: Outcome, warned: Sequence[str], folder: FitFolder) -> None:
    """Writes the checkpoint, LAMMPS's files, the report and its figures, and prints the report."""
    with folder.replacing() as staging:
        save(outcome.potential, staging / FIT_CHECKPOINT)
        report = _Report(outcome, warned, staging)
        sections = [
            report.attempt(f"the errors on the {role} data", lambda: report.errors(role))  # noqa: B023 (called at once)
            for role in outcome.sets
        ]
        record = outcome.potential.provenance or {}
        parts = {
            "the validation error": report.validation,
            "the list of trials": lambda: trials_section(record),
            "the choice of the ridge": lambda: ridge_section(record),
            "the list of MD runs": lambda: md_section(record),
            "the learning curve": report.learning_curve,
            "the parity plot": report.parity,
            "the search for outliers": report.diagnose,
            "the list of the worst structures": report.worst_structures,
            "the search for holes": report.curves,
        }
        sections += [report.attempt(what, part) for what, part in parts.items()]
        sections += [outcome.note, report.attempt("the files for LAMMPS", report.lammps_files)]
        if (write_more := outcome.write_more) is not None:
            report.attempt(
                "the input's other files", lambda: write_more(staging, report.text(sections))
            )
        write_texts({staging / REPORT: report.text(sections)})
        names = ", ".join(sorted(path.name for path in staging.iterdir()))
    print(f"{report.text(sections)}\nwrote {names} to {folder.path}")
    for message in report.warnings[len(warned) :]:
        warnings.warn(message, stacklevel=2)
    if report.failures:
        raise ValueError(f"the potential is written, but {'; '.join(report.failures)}")
