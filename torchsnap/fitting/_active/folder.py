"""The folder of a run of `learn`, from which the same call goes on after any stop.

data.extxyz       every labelled structure; replaced whole after each label
potential.npz     the latest fit; potential.pace and .yace have the same, if stock LAMMPS can run it
state.json        the settings, the rounds so far, and the structures that were asked for
to_label.extxyz   those that still wait for a label, if there is no calculator
labelled/         where the user puts results
failed.extxyz     those for which no label came
"""

from __future__ import annotations

import contextlib
import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ..._common.atomic_write import atomic_path, recover, write_texts
from ..._common.errors import FormatError
from ..._formats.endings import ending_of
from ..._potentials.potential import Potential
from ..._storage.load_save import FIT_CHECKPOINT, save
from .._assess.dynamics import bare_copy
from .._data.geometry import Families, is_isolated, surroundings_of
from .._data.readers import read_dataset
from .._data.samples import Sample, StructureDataset
from .._data.weights import LABELS

DATA = "data.extxyz"
TO_LABEL = "to_label.extxyz"
RESULTS = "labelled"
FAILED = "failed.extxyz"
_STATE = "state.json"
_STATE_VERSION = 1
_PACE_INCLUDE = "potential" + ending_of("pace", "include")
_FOR_STOCK_LAMMPS = (_PACE_INCLUDE, "potential" + ending_of("pace", "whole"))


def _plain(atoms: Atoms) -> dict[str, Any]:
    arrays = {"positions": atoms.positions, "cell": atoms.cell.array, "pbc": atoms.pbc}
    arrays |= {"numbers": atoms.numbers}
    if atoms.has("initial_magmoms"):
        arrays["magmoms"] = atoms.get_initial_magnetic_moments()
    return {name: values.tolist() for name, values in arrays.items()} | {"info": atoms.info}


def _write_frames(path: Path, frames: Sequence[Atoms]) -> None:
    with atomic_path(path) as scratch:
        ase.io.write(scratch, list(frames), format="extxyz")


def _with_labels(sample: Sample, info: Mapping[str, Any]) -> Atoms:
    atoms = bare_copy(sample.atoms)
    atoms.info = dict(info)
    labels = {x: getattr(sample, x) for x in LABELS if getattr(sample, x) is not None}
    atoms.calc = SinglePointCalculator(atoms, **labels)
    return atoms


class RunFolder:
    """`settings` must be those of the run that is in the folder, if there is one.

    Attributes:
        rounds: plain data on each round that has asked for labels, or has ended the run.
        notes: plain data that the rounds keep for each other.
    """

    def __init__(self, path: Path, settings: Mapping[str, Any]) -> None:
        self.path, self._settings = path, json.loads(json.dumps(settings))
        self._families = Families()
        recover(path)
        state = self._read_state()
        self.rounds: list[dict[str, Any]] = state["rounds"]
        self.notes: dict[str, Any] = state["notes"]
        self._asked, self._failed = (
            [Atoms(**x) for x in state[key]] for key in ("asked", "failed")
        )
        self._frames: list[Atoms] = []
        if (path / DATA).exists():
            self.data()  # which names the file and the line of any damage
            self._frames = list(ase.io.read(path / DATA, ":", format="extxyz"))
        self._known = set(map(self._identity, self._frames))

    def _read_state(self) -> dict[str, Any]:
        path = self.path / _STATE
        if not path.exists():
            written = (DATA, TO_LABEL, FIT_CHECKPOINT, *_FOR_STOCK_LAMMPS)
            if taken := [name for name in written if (self.path / name).exists()]:
                raise FileExistsError(
                    f"{self.path} has a {taken[0]} that is not from learn; choose another folder"
                )
            return {"rounds": [], "notes": {}, "asked": [], "failed": []}
        try:
            state = json.loads(path.read_text("utf-8"))
            version, settings = int(state["version"]), dict(state["settings"])
            state = {key: state[key] for key in ("rounds", "notes", "asked", "failed")}
        except (ValueError, TypeError, KeyError) as error:
            raise FormatError(f"{path}: this is no state of learn, or a damaged one") from error
        if version > _STATE_VERSION:
            raise FormatError(f"{path}: format version {version} needs a newer torchsnap")
        if changed := [
            name for name, value in self._settings.items() if settings.get(name) != value
        ]:
            raise ValueError(
                f"{self.path} holds a run with other {' and '.join(changed)}; choose another folder"
            )
        return state

    def save(self) -> None:
        state = {"version": _STATE_VERSION, "settings": self._settings, "rounds": self.rounds}
        state |= {"notes": self.notes, "asked": list(map(_plain, self._asked))}
        state |= {"failed": list(map(_plain, self._failed))}
        write_texts({self.path / _STATE: json.dumps(state)})

    def write_potential(self, potential: Potential) -> None:
        """Replaces the last fit, and leaves no file of it that LAMMPS could still be given."""
        for name in _FOR_STOCK_LAMMPS:
            (self.path / name).unlink(missing_ok=True)
        save(potential, self.path / FIT_CHECKPOINT)
        with contextlib.suppress(ValueError):  # a network has no files for stock LAMMPS
            save(potential, self.path / _PACE_INCLUDE)

    def _identity(self, atoms: Atoms) -> object:
        """The same for a structure that a DFT code has sorted, turned, wrapped or rounded."""
        if is_isolated(atoms):
            return atoms.symbols[0]
        return self._families.number_of(atoms, next(surroundings_of([atoms])))

    def data(self) -> StructureDataset:
        """As any later fit would read it."""
        path = self.path / DATA
        return read_dataset(path, stress_units="ase") if path.exists() else StructureDataset([])

    @property
    def labels(self) -> int:
        return len(self._frames)

    @property
    def spent(self) -> int:
        """How many calculations were made, with those that failed."""
        return self.labels + len(self._failed)

    def waiting(self) -> list[Atoms]:
        """What was asked for, and has neither a label nor failed."""
        return [atoms for atoms in self._asked if self._identity(atoms) not in self._known]

    def ask_for(self, frames: Sequence[Atoms]) -> int:
        """Makes these the structures that wait, unless they were asked for before. Returns their number."""
        seen = self._known | set(map(self._identity, self._failed))
        self._asked = list(
            {self._identity(x): x for x in frames if self._identity(x) not in seen}.values()
        )
        return len(self._asked)

    def add(self, labelled: Sequence[tuple[Sample, Mapping[str, Any]]]) -> None:
        """Writes labels, each with the `info` of its frame."""
        self._frames += [_with_labels(sample, info) for sample, info in labelled]
        _write_frames(self.path / DATA, self._frames)
        self._known.update(self._identity(sample.atoms) for sample, _ in labelled)

    def give_up(self, frames: Sequence[Atoms]) -> None:
        """These will not be asked for again."""
        if frames:
            self._failed += frames
            self._asked = [atoms for atoms in self._asked if all(atoms is not x for x in frames)]
            self.save()
            _write_frames(self.path / FAILED, self._failed)

    def write_request(self) -> None:
        """Leaves the waiting structures for the user to label; or no such file, if there are none."""
        if waiting := self.waiting():
            (self.path / RESULTS).mkdir(exist_ok=True)
            _write_frames(self.path / TO_LABEL, waiting)
        else:
            (self.path / TO_LABEL).unlink(missing_ok=True)

    def _results(self, options: Mapping[str, Any]) -> list[Sample]:
        results, request = self.path / RESULTS, self.path / TO_LABEL
        has_files = any(
            x[0] != "." for _, _, names in os.walk(results, followlinks=True) for x in names
        )
        # The request counts too, in case the user has written the labels into it.
        paths = [results] * has_files + [request] * request.exists()
        samples = read_dataset(paths, **options).samples if paths else []
        return [x for x in samples if x.energy is not None or x.forces is not None]

    def collect_results(self, elements: Sequence[str], options: Mapping[str, Any]) -> int:
        """Adds what the user has labelled, also unasked. Returns how many structures are new."""
        asked = {self._identity(atoms): atoms.info for atoms in (*self._failed, *self._asked)}
        new: dict[object, tuple[Sample, Mapping[str, Any]]] = {}
        for sample in self._results(options):
            if others := sorted(sample.atoms.symbols.species().difference(elements)):
                raise ValueError(
                    f"{sample.source}: it has {others}, but this run is of {list(elements)}"
                )
            if (identity := self._identity(sample.atoms)) not in self._known:
                new[identity] = sample, asked.get(identity, {"group": "unasked"})
        if unasked := [sample for identity, (sample, _) in new.items() if identity not in asked]:
            warnings.warn(
                f"{len(unasked)} labelled structures are none of those that were asked for, such as "
                f"{unasked[0].source}. They are used too; if the code moved the atoms, switch that off",
                stacklevel=2,
            )
        if new:
            self.add(list(new.values()))
            self._failed = [x for x in self._failed if self._identity(x) not in self._known]
        return len(new)


def ask_calculator(calculator: Any, structure: Atoms) -> Sample:
    """The labels of one structure. The stress is left out where the calculator has none."""
    atoms = structure.copy()
    atoms.calc = calculator
    forces = np.array(atoms.get_forces())
    # With smearing, it is the free energy whose slopes the forces are.
    energy = getattr(calculator, "results", {}).get("free_energy")
    energy = atoms.get_potential_energy() if energy is None else energy
    try:
        stress = atoms.get_stress() if atoms.pbc.all() and not is_isolated(atoms) else None
    except NotImplementedError:
        stress = None
    return Sample(bare_copy(structure), float(energy), forces, stress)
