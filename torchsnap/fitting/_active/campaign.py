"""The rounds of `learn`: fitting, MD, selection and labelling."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from ..._common.structures import Frame
from ..._potentials.potential import Potential
from ..._storage.checkpoint import load_checkpoint
from ..._storage.load_save import FIT_CHECKPOINT
from .._assess.dynamics import bare_copy
from .._assess.selection import select_frames
from .._assess.survey import Survey
from .._data.geometry import bulk_axes, is_isolated
from .._data.samples import StructureDataset
from .._priors.substitution import is_metallic
from .._properties import cells
from .._properties.evaluator import Evaluator
from .exploration import KNOWN_GRADE, OVERHEATING, TESTED_GRADE, Explorer, Run
from .folder import FAILED, RESULTS, TO_LABEL, RunFolder, ask_calculator
from .refit import POOR_ERROR, force_errors, refit
from .seeds import first_structures, property_structures

_FIRST_SHARE = 0.25  # of the budget, for the first structures
_ROUND_SHARE = 0.09  # of the budget, for each round of MD
_PROPERTY_SHARE = 0.3  # of the budget, the most for relaxed defects, surfaces and strained cells
LEAST_BUDGET = 8  # labels
_LEAST_ROUND = 2  # labels in a round, so that it is worth its fit
_MOST_ROUND = 40  # labels in a round, since the later ones gain from a new fit
# The structures for properties are asked for in this round, when the potential can relax them well.
_PROPERTY_ROUND = 2
# Low grades do not show that the forces are right, so frames of the MD are labelled as a test. They
# pass with an error below this share of the forces.
_SMALL_ERROR = 0.015
# They also pass below this multiple of the training error, since more labels would help little.
_AS_IN_TRAINING = 1.5
# With fewer labels the fit is held back by its ridge, so its training error is no limit yet.
_LEAST_FOR_PLATEAU = 40
_FAILURES_IN_A_ROW = 4  # these show that the fault is the calculator's, not the structures'


class LearningRun(NamedTuple):
    """The result of `learn`.

    Args:
        potential: the last that was fitted; None if the first labels are still awaited.
        data: every labelled structure.
        status: "converged" if a whole round of MD stayed within the data, and the forces of such
            frames passed a test against their labels; "budget" if the labels are spent first;
            "waiting" if the user has to label some structures; or "stuck" if MD gives no new
            structure that could be labelled.
        message: the same in a sentence, with what to do next.
    """

    potential: Potential | None
    data: StructureDataset
    status: str
    message: str


class Campaign:
    """One call of `learn`. `reading` has arguments of `read_dataset`, for the user's results."""

    def __init__(
        self,
        structures: Sequence[Atoms],
        calculator: BaseCalculator | None,
        folder: RunFolder,
        settings: Mapping[str, Any],
        budget: int,
        progress: bool,
        reading: Mapping[str, Any],
    ) -> None:
        self._structures, self._calculator, self._folder = structures, calculator, folder
        self._kelvin, self._gigapascal = settings["temperature"], settings["pressure"]
        self._most_atoms, self._seed = settings["max_atoms"], settings["seed"]
        self._budget, self._progress, self._reading = budget, progress, reading
        self._elements = sorted({x for atoms in structures for x in atoms.symbols.species()})
        self._are_alloys = [len(x.symbols.species()) > 1 and is_metallic(x) for x in structures]
        self._potential: Potential | None = None
        if (path := folder.path / FIT_CHECKPOINT).exists():
            loaded = load_checkpoint(path)
            self._potential = loaded if isinstance(loaded, Potential) else None

    def _say(self, text: str) -> None:
        if self._progress:
            print(text, flush=True)

    def _result(self, status: str, message: str) -> LearningRun:
        self._say(message)
        return LearningRun(self._potential, self._folder.data(), status, message)

    def _with_moments(self, atoms: Atoms) -> Atoms:
        """A DFT code starts from the magnetic moments that the given structures have for each element."""
        given = [x for x in self._structures if x.has("initial_magmoms")]
        moments = {
            z: m
            for x in given
            for z, m in zip(x.numbers, x.get_initial_magnetic_moments(), strict=True)
        }
        if moments and set(atoms.numbers) <= set(moments):
            atoms.set_initial_magnetic_moments([moments[number] for number in atoms.numbers])
        return atoms

    def _ask(self, frames: Sequence[Atoms], record: dict[str, Any]) -> int:
        folder = self._folder
        for atoms in frames:
            atoms.info["round"] = len(folder.rounds)
        asked = folder.ask_for(
            [self._with_moments(x) for x in frames[: self._budget - folder.spent]]
        )
        folder.rounds.append(record | {"asked": asked})
        folder.save()
        return asked

    def _label_by_calculator(self) -> None:
        failed: list[tuple[Atoms, Exception]] = []
        for atoms in self._folder.waiting()[: max(self._budget - self._folder.spent, 0)]:
            try:
                sample = ask_calculator(self._calculator, atoms)
            except Exception as error:  # another program's calculator may raise anything
                if is_isolated(atoms):  # many have no free atom
                    self._give_up([(atoms, error)])
                    continue
                failed.append((atoms, error))
                if len(failed) == _FAILURES_IN_A_ROW and not self._has_ever_worked():
                    raise ValueError(
                        f"the calculator failed on its first {len(failed)} structures, last with "
                        f"{type(error).__name__}: {error}"
                    ) from error
            else:
                self._folder.add([(sample, atoms.info)])
        self._give_up(failed)

    def _has_ever_worked(self) -> bool:
        return any(not is_isolated(sample.atoms) for sample in self._folder.data())

    def _give_up(self, failed: Sequence[tuple[Atoms, Exception]]) -> None:
        self._folder.give_up([atoms for atoms, _ in failed])
        for atoms, error in failed:
            warnings.warn(
                f"the calculator failed on {atoms.get_chemical_formula()} ({atoms.info['group']}) with "
                f"{type(error).__name__}: {error}. The structure is in {self._folder.path / FAILED}",
                stacklevel=2,
            )

    def _label(self) -> bool:
        """Whether the run can go on."""
        folder = self._folder
        if new := folder.collect_results(self._elements, self._reading):
            self._say(f"read {new} new labelled structures")
        if self._calculator is not None:
            self._label_by_calculator()
        elif (waiting := folder.waiting()) and 2 * len(waiting) <= folder.rounds[-1]["asked"]:
            # Some jobs of a queue never come back.
            self._say(
                f"going on without {len(waiting)} structures; their labels are read if they come"
            )
            folder.give_up(waiting)
        folder.write_request()
        return self._calculator is not None or not folder.waiting()

    def _start(self) -> None:
        generator = np.random.default_rng([self._seed, 0])
        count = max(round(_FIRST_SHARE * self._budget), LEAST_BUDGET // 2, len(self._structures))
        frames = first_structures(
            self._structures, self._are_alloys, self._kelvin, count, self._most_atoms, generator
        )
        free_atoms = [cells.free_atom(symbol) for symbol in self._elements]
        for atoms in free_atoms:
            atoms.info["group"] = "free_atom"
        asked = self._ask([*frames, *free_atoms], {})
        self._say(f"round 0: {asked} strained, rattled and defective structures to start from")

    def _for_properties(self, potential: Potential) -> list[Atoms]:
        crystals = [x for x in self._structures if bulk_axes(x).all()]
        room = int(_PROPERTY_SHARE * self._budget) // max(len(crystals), 1)
        self._folder.notes["has_properties"] = True
        evaluator = Evaluator(potential)
        return [
            x
            for one in crystals
            for x in property_structures(evaluator, one, self._most_atoms)[:room]
        ]

    def _round_size(self) -> int:
        count = int(np.clip(round(_ROUND_SHARE * self._budget), _LEAST_ROUND, _MOST_ROUND))
        return max(min(count, self._budget - self._folder.spent), 0)

    def _selected(self, potential: Potential, runs: Sequence[Run]) -> list[Atoms]:
        """Each run gives its share, so that the wildest does not take all the labels."""
        count = self._round_size()
        pools = [run.candidates for run in runs if run.candidates]
        chosen = [
            (rank, pool[index])
            for pool in pools
            for rank, (index, _) in enumerate(
                select_frames(
                    potential, len(pool), lambda i, pool=pool: Frame.from_ase(pool[i]), str,  # type: ignore[misc]
                    math.ceil(count / len(pools)), (KNOWN_GRADE / 2, math.inf),
                ).chosen
            )
        ]  # fmt: skip
        frames = [atoms for _, atoms in sorted(chosen, key=lambda pair: pair[0])[:count]]
        for atoms in frames:
            atoms.info["group"] = "md"
        return frames

    def _test_frames(self, runs: Sequence[Run]) -> list[Atoms]:
        """The ends of the last runs, which are the most disordered, and then their middles."""
        frames = [bare_copy(run.last) for run in runs[::-1]]
        if "test" in self._folder.notes:  # it has failed, so the fit needs more than a sample
            frames += [run.halfway for run in runs[::-1]]
        frames = frames[: self._round_size()]
        for atoms in frames:
            atoms.info["group"] = "md"
        return frames

    def _fit(self, data: StructureDataset) -> Potential:
        """Notes how the last potential did on the frames of MD that were labelled since, and fits anew."""
        notes = self._folder.notes
        old, new = data.samples[: notes.get("fitted", 0)], data.samples[notes.get("fitted", 0) :]
        if self._potential is not None and not new:
            return self._potential
        of_md = [sample for sample in new if sample.group == "md"]
        if self._potential is not None and (found := force_errors(self._potential, of_md)):
            passes = found[1] < _SMALL_ERROR
            if len(old) >= _LEAST_FOR_PLATEAU and (trained := force_errors(self._potential, old)):
                passes = passes or found[1] < _AS_IN_TRAINING * trained[1]
            notes["test"] = {"error": found[0], "share": found[1], "passes": passes}
        self._potential = refit(data, self._seed, notes)
        self._folder.write_potential(self._potential)
        notes["fitted"] = len(data)
        self._folder.save()
        return self._potential

    def _last_test(self) -> str:
        if (test := self._folder.notes.get("test")) is None:
            return "no frame of MD has been tested"
        return (
            f"the last frames of MD to be labelled had a force error of {test['error']:.3f} eV/Å "
            f"({test['share']:.1%}) before they were fitted"
        )

    def _passes_test(self) -> bool:
        return bool(self._folder.notes.get("test", {}).get("passes"))

    def _known_grade(self) -> float:
        return TESTED_GRADE if self._passes_test() else KNOWN_GRADE

    def _round(self) -> str | None:
        """Fits, explores, and asks for more labels. Returns the status, if the run ends."""
        folder, data = self._folder, self._folder.data()
        number, potential = len(folder.rounds), self._fit(data)
        generator = np.random.default_rng([self._seed, number])
        survey = Survey(data.samples, potential.elements)
        explorer = Explorer(potential, survey, self._kelvin, self._gigapascal, generator)
        runs = list(explorer.runs(self._structures, self._are_alloys, self._most_atoms))
        known = sum(run.is_whole and run.largest_grade <= self._known_grade() for run in runs)
        grade = max(run.largest_grade for run in runs)
        frames = []
        if not folder.notes.get("has_properties") and (
            number >= _PROPERTY_ROUND or known == len(runs)
        ):
            frames += self._for_properties(potential)
        if known < len(runs):
            frames += self._selected(potential, runs)
        elif not self._passes_test():
            frames += self._test_frames(runs)
        test = folder.notes.get("test")
        record = {
            "labels": len(data), "test": test, "runs": len(runs), "known_runs": known,
            "picoseconds": sum(run.picoseconds for run in runs), "largest_grade": min(grade, 1e300),
        }  # fmt: skip
        asked = self._ask(frames if folder.spent < self._budget else [], record)
        error = f", test error {test['share']:.1%}" if test else ""
        self._say(
            f"round {number}: fitted {len(data)} structures{error}; {known} of {len(runs)} runs stayed "
            f"within the data, in {record['picoseconds']:.3g} ps with grades up to {grade:.3g}; "
            f"{asked} more to label"
        )
        return None if asked else self._ending()

    def _ending(self) -> str:
        last = self._folder.rounds[-1]
        if last["known_runs"] == last["runs"] and self._passes_test():
            return "converged"
        return "budget" if self._folder.spent >= self._budget else "stuck"

    def _has_ended(self) -> bool:
        """Whether an earlier call ended the run, and neither new labels nor a larger budget change that."""
        last, folder = self._folder.rounds[-1], self._folder
        is_current = last["asked"] == 0 and last.get("labels") == folder.labels
        return is_current and self._potential is not None and self._ending() != "stuck"

    def run(self) -> LearningRun:
        folder = self._folder
        if not folder.rounds:
            self._start()
        while self._label():
            if status := self._ending() if self._has_ended() else self._round():
                return self._result(status, self._verdict(status))
        return self._result(
            "waiting",
            f"{len(folder.waiting())} structures wait for labels, in {folder.path / TO_LABEL}. Compute "
            "their energies, forces and stresses without moving the atoms, put the results anywhere "
            f"in the folder {folder.path / RESULTS}, and run the same command again.",
        )

    def _verdict(self, status: str) -> str:
        last, labels = self._folder.rounds[-1], self._folder.labels
        md = f"{last['runs']} runs of MD at up to {OVERHEATING * self._kelvin:g} K"
        if last["known_runs"] == last["runs"]:
            found = f"all {md} stayed below a grade of {self._known_grade():g}"
        else:
            found = (
                f"{last['runs'] - last['known_runs']} of the last {md} left the data, with grades "
                f"up to {last['largest_grade']:.3g}"
            )
        found += f", and {self._last_test()}."
        if self._folder.notes.get("test", {}).get("share", 0) > POOR_ERROR:
            found += (
                " That error is large, so check whether the potential is good enough for your use. "
                "`torchsnap fit --auto --size large` may do better on the same labels."
            )
        if status == "converged":
            return f"Converged with {labels} labels: {found}"
        if status == "budget":
            return (
                f"The budget of {self._budget} labels is spent before convergence: {found} "
                "A larger budget goes on from here."
            )
        return (
            f"Stopped with {labels} labels, since MD gave no new structure that could be labelled: "
            f"{found} The same command tries other runs."
        )
