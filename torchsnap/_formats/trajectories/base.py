"""What every trajectory reader offers."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ..._common.errors import blamed_on
from ..._common.structures import Frame
from .compression import open_bytes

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
# A symbol, and what codes add to tell sites, spins and charges apart: Fe1, Fe_up, Fe_pv, O2-.
_SPECIES = re.compile(r"([A-Za-z]{1,2})(?:[\d_+-].*|/.*)?")


@dataclass
class Labels:
    """Whatever a frame carries beside its geometry, under the file's own names."""

    of_structure: dict[str, Any] = field(default_factory=dict)
    of_atoms: dict[str, Any] = field(default_factory=dict)
    in_ase_units: bool = True  # False where the stress could be FitSNAP's
    has_own_units: bool = False  # whether the format states them, so that no option applies
    calculated: frozenset[str] = frozenset()  # the keys that are an ASE calculator's results
    # The factors to eV and Angstrom that the file states, by quantity. The frame is converted already.
    units: dict[str, float] = field(default_factory=dict)
    assumed_units: tuple[str, str] | None = None  # of energy and length, unless the user gives any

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


class Trajectory:
    """An indexed file. It can be pickled while closed, and opens itself again when read.

    Attributes:
        counts: the number of atoms in each whole frame.
        truncation: a message, if a partial frame follows those.
        lacks_cell: whether the format has dropped a cell that the structures most likely had.
        first_type: the number of the first of `elements`.
        topology: the atomic numbers of the atoms, for a file that does not have them.
    """

    lacks_cell = False
    first_type = 1
    topology: np.ndarray | None = None

    def __init__(self, path: Path, elements: Sequence[str] | None) -> None:
        self.path = path
        self.elements = elements
        self.counts: Sequence[int] = []
        self.truncation: str | None = None

    def frame(self, index: int) -> Frame:
        raise NotImplementedError

    def place(self, index: int) -> str:
        """A frame's name in messages."""
        return f"{self.path}, frame {index}"

    def labelled(self) -> Iterator[tuple[str, Frame, Labels]]:
        """Each frame with its place and its labels."""
        raise NotImplementedError

    def files(self) -> list[Path]:
        """What the frames are read from."""
        return [self.path]

    def close(self) -> None:
        """Releases the file."""

    def numbers_of_topology(self, count: int) -> np.ndarray:
        """`topology`, for a frame of so many atoms."""
        assert self.topology is not None
        if len(self.topology) != count:
            raise ValueError(
                f"the frame has {count} atoms, but the topology has {len(self.topology)}"
            )
        return self.topology

    def numbers_of_types(self, types: np.ndarray) -> np.ndarray:
        """Atomic numbers for numeric types."""
        if self.elements is None:
            raise ValueError(
                "the atoms have numeric types; give their elements in order, with --elements or elements="
            )
        places = types - self.first_type
        if len(types) and not 0 <= places.min() <= places.max() < len(self.elements):
            raise ValueError(
                f"the types go from {types.min()} to {types.max()}, but elements names {len(self.elements)}"
            )
        numbers = np.array([atomic_numbers[symbol] for symbol in self.elements], dtype=np.int64)
        return numbers[places]

    def numbers_of_names(self, names: np.ndarray) -> np.ndarray:
        """Atomic numbers for a column of symbols, or of numeric types."""
        # Integers sort several times faster than strings of the same bytes.
        keys = names.view(np.int64) if names.dtype == "S8" else names
        distinct_keys, inverse = np.unique(keys, return_inverse=True)
        distinct = distinct_keys.view(names.dtype)
        words = [name.decode("latin-1").strip("\"'").capitalize() for name in distinct]
        if words and all(word.isascii() and word.isdigit() for word in words):
            return self.numbers_of_types(np.array([int(word) for word in words]))[inverse]
        numbers = [0 if word == "X" else number_of_name(word) for word in words]
        if None in numbers:
            raise ValueError(f"{words[numbers.index(None)]!r} is not a chemical symbol")
        return np.array(numbers, dtype=np.int64)[inverse]


class StreamedTrajectory(Trajectory):
    """A file whose frames, with their labels, are read from known offsets."""

    def __init__(self, path: Path, elements: Sequence[str] | None, content: Path) -> None:
        """`content` is the file, or a copy of it in UTF-8."""
        super().__init__(path, elements)
        self._content = content
        self._stream: io.BufferedReader | None = None

    def _stream_at(self, offset: int) -> io.BufferedReader:
        if self._stream is None:
            self._stream = open_bytes(self._content)
        self._stream.seek(offset)
        return self._stream

    def frame(self, index: int, labels: Labels | None = None) -> Frame:
        """Also fills in `labels`, if they are given."""
        raise NotImplementedError

    def labelled(self) -> Iterator[tuple[str, Frame, Labels]]:
        for index in range(len(self.counts)):
            labels = Labels()
            yield self.place(index), self.frame(index, labels), labels

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        self._stream = None


class ParsedTrajectory(Trajectory):
    """A format of small training sets, which a subclass parses whole and hands to `_append`."""

    def __init__(self, path: Path, elements: Sequence[str] | None) -> None:
        super().__init__(path, elements)
        self._frames: list[tuple[str, Frame, Labels]] = []
        self._parse()
        self.counts = [len(frame.numbers) for _, frame, _ in self._frames]

    def _parse(self) -> None:
        raise NotImplementedError

    def _append(self, place: str, frame: Frame, labels: Labels) -> None:
        with blamed_on(place):
            require_finite_geometry(frame)
        self._frames.append((place, frame, labels))

    def frame(self, index: int) -> Frame:
        return self._frames[index][1]

    def place(self, index: int) -> str:
        return self._frames[index][0]

    def labelled(self) -> Iterator[tuple[str, Frame, Labels]]:
        return iter(self._frames)


def require_finite_geometry(frame: Frame) -> None:
    """Raises unless the positions and the cell are numbers."""
    if not (np.isfinite(frame.positions).all() and np.isfinite(frame.cell).all()):
        raise ValueError("a position or the cell is NaN or infinite")


def number_of_name(name: str) -> int | None:
    """The atomic number of a species such as Fe, FE or Fe2, if it is one."""
    match = _SPECIES.fullmatch(name)
    return (atomic_numbers.get(match[1].capitalize()) or None) if match else None


def are_symbols(names: Iterable[str]) -> bool:
    """Whether a file's names for its types say which elements they are."""
    return all(map(number_of_name, names))


def scaled_frame(frame: Frame, factor: float) -> Frame:
    """The frame in another unit of length."""
    return (
        frame
        if factor == 1
        else frame._replace(positions=factor * frame.positions, cell=factor * frame.cell)
    )
