"""What every trajectory reader offers."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ..._common.errors import blamed_on
from ..._common.structures import Frame
from ..units import length_factor
from .compression import open_bytes
from .sites import Sites, by_number

_PER_ATOM_RESULTS = (
    "forces",
    "energies",
    "stresses",
    "charges",
    "magmoms",
    "born_effective_charges",
)
_SAME_POSITION = 1e-9  # Angstrom
_USUAL_STRESS = 0.5  # eV/Angstrom^3, or 80 GPa


@dataclass
class Labels:
    """Whatever a frame carries beside its geometry, under the file's own names."""

    of_structure: dict[str, Any] = field(default_factory=dict)
    of_atoms: dict[str, Any] = field(default_factory=dict)
    in_ase_units: bool = True  # False where the stress could be FitSNAP's
    has_own_units: bool = False  # whether the format states them, so that no option applies
    is_as_computed: bool = False  # whether the file is a code's own output, which nobody has edited
    calculated: frozenset[str] = frozenset()  # the keys that are an ASE calculator's results
    # The factors to eV and Angstrom that the file states, by quantity.
    units: dict[str, float] = field(default_factory=dict)
    needs_units: bool = False  # whether the format has no usual ones, so that the user must say
    texts: dict[str, str] = field(default_factory=dict)  # of keys whose type the file leaves open

    def length_factor(self, users_unit: str | None) -> float:
        """To Angstrom. A unit that the file states outranks the user's."""
        if "length" in self.units or self.has_own_units:
            return self.units.get("length", 1.0)
        if users_unit is None and self.needs_units:
            raise ValueError(
                "the file states no units, and its format is used with several. Name them with "
                "--length-unit or length_unit=, and for labels with --energy-unit or energy_unit="
            )
        return 1.0 if users_unit is None else length_factor(users_unit)

    def keep_rows(self, is_kept: np.ndarray) -> None:
        """Leaves the other sites out of the labels of the atoms."""
        self.of_atoms = {
            key: np.asarray(rows)[is_kept] if np.shape(rows)[:1] == is_kept.shape else rows
            for key, rows in self.of_atoms.items()
        }

    @classmethod
    def from_ase(cls, atoms: Atoms) -> Labels:
        """`info` and `arrays`, and over them the results of a calculator that are for these atoms."""
        results = _results_for(atoms)
        of_row = [atoms.info.get(key) for key in ("data", "key_value_pairs")]  # of a database
        data, pairs = (part if isinstance(part, dict) else {} for part in of_row)
        labels = cls({**data, **pairs, **atoms.info}, dict(atoms.arrays))
        # PyXtal_FF keeps GPa under this name.
        stress = np.asarray(data.get("stress", 0) if "stress" not in results else 0)
        labels.in_ase_units = (
            stress.dtype.kind not in "fi" or not (abs(stress) > _USUAL_STRESS).any()
        )
        labels.calculated = frozenset(results)
        for key, value in results.items():
            (labels.of_atoms if key in _PER_ATOM_RESULTS else labels.of_structure)[key] = value
        return labels


def _is_same_structure(atoms: Atoms, other: Atoms) -> bool:
    """Whether they differ by no more than wrapping and a translation, which change no label."""
    if not (
        np.array_equal(atoms.numbers, other.numbers)
        and np.array_equal(atoms.pbc, other.pbc)
        and np.allclose(atoms.cell, other.cell, rtol=0, atol=_SAME_POSITION)
    ):
        return False
    moved = atoms.positions - other.positions
    moved -= moved[:1]
    if moved.any() and atoms.pbc.any():
        moved -= (np.round(atoms.cell.scaled_positions(moved)) * atoms.pbc) @ atoms.cell.array
    return bool((np.abs(moved) <= _SAME_POSITION).all())


def _results_for(atoms: Atoms) -> dict[str, Any]:
    results = getattr(atoms.calc, "results", None) or {}
    computed_for = getattr(atoms.calc, "atoms", None)
    if results and computed_for is not None and not _is_same_structure(atoms, computed_for):
        warnings.warn(
            "the results of a calculator are for other atoms, so they are not used as labels. "
            "Give each structure a calculator of its own, and do not move its atoms afterwards",
            stacklevel=2,
        )
        return {}
    return dict(results)


class Record(NamedTuple):
    """A frame as its file has it, with lengths in the unit that `labels` tells.

    Attributes:
        floor: in the formats that LAMMPS writes, its own z of the corner that positions start from.
    """

    positions: np.ndarray
    sites: Sites
    cell: np.ndarray
    pbc: np.ndarray
    labels: Labels
    floor: float | None = None

    @classmethod
    def from_ase(cls, atoms: Atoms, labels: Labels) -> Record:
        return cls(atoms.positions, by_number(atoms.numbers), atoms.cell.array, atoms.pbc, labels)


class Trajectory:
    """An indexed file. It can be pickled while closed, and opens itself again when read.

    Attributes:
        counts: the number of sites in each whole frame.
        truncation: a message, if a partial frame follows those.
        first_frame: how many frames the files have that were joined before this one.
        has_absent_sites: whether a record may have fewer sites than `counts` says.
        may_have_virtual_sites: whether the format can say that a site is no atom.
        drops_cell: the name of the format, if that leaves out a cell that the run most likely had.
    """

    first_frame = 0
    has_absent_sites = False
    may_have_virtual_sites = True
    drops_cell: str | None = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self.counts: Sequence[int] = []
        self.truncation: str | None = None

    def read(self, index: int, with_labels: bool = False) -> Record:
        """Its labels always tell the units."""
        raise NotImplementedError

    def place(self, index: int) -> str:
        """A frame's name in messages."""
        return f"{self.path}, frame {self.first_frame + index}"

    def labelled(self) -> Iterator[tuple[str, Record]]:
        """Each frame that a fit can use, with its place."""
        for index in range(len(self.counts)):
            with blamed_on(place := self.place(index)):
                record = self.read(index, True)
            yield place, record

    def files(self) -> list[Path]:
        """What the frames are read from, less what has been read before."""
        return [] if self.first_frame else [self.path]

    def close(self) -> None:
        """Releases the file."""


class StreamedTrajectory(Trajectory):
    """A file whose frames are read from known offsets."""

    def __init__(self, path: Path, content: Path) -> None:
        """`content` is the file, or a copy of it in UTF-8."""
        super().__init__(path)
        self._content = content
        self._stream: io.BufferedReader | None = None

    def _stream_at(self, offset: int) -> io.BufferedReader:
        if self._stream is None:
            self._stream = open_bytes(self._content)
        self._stream.seek(offset)
        return self._stream

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        self._stream = None


class ParsedTrajectory(Trajectory):
    """A format of few or small structures, which a subclass parses whole and hands to `_append`."""

    def __init__(self, path: Path, content: Path) -> None:
        """`content` is the file, or a plain copy of it."""
        super().__init__(path)
        self._records: list[tuple[str, Record]] = []
        self._parse(content)
        self.counts = [len(record.positions) for _, record in self._records]

    def _parse(self, content: Path) -> None:
        raise NotImplementedError

    def _append(self, place: str, record: Record) -> None:
        self._records.append((place, record))

    def read(self, index: int, with_labels: bool = False) -> Record:
        record = self._records[index][1]
        return record._replace(labels=replace(record.labels))

    def place(self, index: int) -> str:
        return self._records[index][0]


def require_finite_geometry(frame: Frame) -> None:
    """Raises unless the positions and the cell are numbers."""
    if not (np.isfinite(frame.positions).all() and np.isfinite(frame.cell).all()):
        raise ValueError("a position or the cell is NaN or infinite")
