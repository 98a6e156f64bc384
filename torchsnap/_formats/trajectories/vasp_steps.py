"""Which ionic steps of a VASP run are no labels: the unconverged, the incomplete, and its force field's."""

from __future__ import annotations

import collections
import re
from pathlib import Path

from ..text import parse_real

_USUAL_STEPS = 60  # VASP's default for NELM
_STEP_END = "FREE ENERGIE OF THE ION-ELECTRON SYSTEM"
_OF_FORCE_FIELD = re.compile(r"\(ML\)|^\s*ML |\bML TOTEN|\bML energy")
_POSITIONS = re.compile(r"\s*POSITION\s")
_PREDICTED = "that VASP's own force field predicted"
_WITHOUT_POSITIONS = "whose positions VASP did not write, as with NWRITE = 0"


class _Electrons:
    """The limits of the electronic loop, and how one ionic step's loop ended."""

    def __init__(self) -> None:
        self.most_steps: int | None = None
        self.tolerance: float | None = None
        self.start_step()

    def start_step(self) -> None:
        self.steps, self.has_given_up = 0, False
        self.last_change: float | None = None

    def read_limits(self, line: str, between: str) -> None:
        """Later lines of the same names are those of other methods."""
        if self.most_steps is None and (
            match := re.search(rf"\bNELM{between}\s*(\d{{1,9}})", line)
        ):
            self.most_steps = int(match[1])
        if self.tolerance is None and (
            match := re.search(rf"\bEDIFF{between}\s*([-+.\deE]+)", line)
        ):
            self.tolerance = parse_real(match[1])

    def has_converged(self) -> bool:
        """VASP 5 says that it has even where it only ran out of steps."""
        if self.steps < (self.most_steps or _USUAL_STEPS) or self.has_given_up:
            return not self.has_given_up
        return self.last_change is not None and abs(self.last_change) < (self.tolerance or 0)


def clean_outcar(path: Path, copy: Path) -> tuple[set[int], dict[str, int]]:
    """Copies an OUTCAR without the results of its force field, and without steps that lack positions.

    Returns the indices of the remaining steps that did not converge, and how many were removed for
    each reason.
    """
    electrons, unconverged, steps = _Electrons(), set[int](), 0
    removed: dict[str, int] = collections.Counter()
    waiting: list[str] = []
    with (
        open(path, encoding="utf-8", errors="replace") as lines,
        open(copy, "w", encoding="utf-8") as out,
    ):
        for line in lines:
            waiting.append(line)
            if "NELM" in line or "EDIFF" in line:
                # The INCAR is echoed first, comments and all, and without these marks.
                if ";" in line or "stopping-criterion" in line:
                    electrons.read_limits(line, r"\s*=")
                electrons.has_given_up |= "was not reached" in line
            elif "Iteration" in line and (
                match := re.search(r"Iteration\s*\d+\(\s*(\d{1,9})\)", line)
            ):
                electrons.steps = int(match[1])
            elif "total energy-change" in line:
                electrons.last_change = parse_real(re.sub(r".*:\s*([^\s(]*).*\s*", r"\1", line))
            elif _STEP_END in line:
                kept = [x for x in waiting if not _OF_FORCE_FIELD.search(x)]
                is_predicted = bool(_OF_FORCE_FIELD.search(line))
                if is_predicted or not any(map(_POSITIONS.match, kept)):
                    removed[_PREDICTED if is_predicted else _WITHOUT_POSITIONS] += 1
                    kept = [x for x in kept if not (x.lstrip().startswith("in kB") or x is line)]
                else:
                    unconverged |= set() if electrons.has_converged() else {steps}
                    steps += 1
                if not is_predicted:
                    electrons.start_step()
                out.writelines(kept)
                waiting = []
        out.writelines(x for x in waiting if not _OF_FORCE_FIELD.search(x))
    return unconverged, removed


def unconverged_in_xml(path: Path) -> set[int]:
    """The indices of the calculations of a vasprun.xml that did not converge."""
    electrons, unconverged, steps = _Electrons(), set[int](), 0
    energy, is_in_loop = None, False
    with open(path, encoding="utf-8", errors="replace") as lines:
        for line in lines:
            if 'name="NELM"' in line or 'name="EDIFF"' in line:
                electrons.read_limits(line, '">')
            elif "scstep>" in line:
                is_in_loop = "</scstep>" not in line
                electrons.steps += "<scstep>" in line
            if is_in_loop and (match := re.search(r'"e_fr_energy">\s*([^\s<]+)', line)):
                before, energy = energy, parse_real(match[1])
                electrons.last_change = (
                    None if before is None or energy is None else energy - before
                )
            if "</calculation>" in line:
                unconverged |= set() if electrons.has_converged() else {steps}
                steps, energy = steps + 1, None
                electrons.start_step()
    return unconverged
