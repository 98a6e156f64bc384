"""What every trajectory reader offers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ..._common.structures import Frame


@dataclass
class Labels:
    """Whatever a frame carries beside its geometry, under the file's own names."""

    of_structure: dict[str, Any] = field(default_factory=dict)
    of_atoms: dict[str, Any] = field(default_factory=dict)
    in_ase_units: bool = True  # False where the stress could be FitSNAP's

    @classmethod
    def from_ase(cls, atoms: Atoms) -> Labels:
        results = getattr(atoms.calc, "results", {})
        return cls({**results, **atoms.info}, dict(atoms.arrays))


class Trajectory:
    """An indexed file. It can be pickled while closed, and opens itself again when read.

    Attributes:
        counts: the number of atoms in each whole frame.
        truncation: a message, if a partial frame follows those.
    """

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

    def close(self) -> None:
        """Releases the file."""

    def numbers_of_types(self, types: np.ndarray) -> np.ndarray:
        """Atomic numbers for LAMMPS's numeric types."""
        if self.elements is None:
            raise ValueError(
                "the atoms have numeric types; give their elements in order, with --elements or elements="
            )
        if len(types) and not 1 <= types.min() <= types.max() <= len(self.elements):
            raise ValueError(
                f"the types go from {types.min()} to {types.max()}, but elements names {len(self.elements)}"
            )
        return np.array([0, *(atomic_numbers[symbol] for symbol in self.elements)])[types]

    def numbers_of_names(self, names: np.ndarray) -> np.ndarray:
        """Atomic numbers for a column of symbols, or of numeric types."""
        distinct, inverse = np.unique(names, return_inverse=True)
        words = [name.decode("latin-1").strip("\"'").capitalize() for name in distinct]
        if words and all(word.isascii() and word.isdigit() for word in words):
            return self.numbers_of_types(np.array([int(word) for word in words]))[inverse]
        if unknown := [word for word in words if word not in atomic_numbers]:
            raise ValueError(f"'{unknown[0]}' is not a chemical symbol")
        return np.array([atomic_numbers[word] for word in words], dtype=np.int64)[inverse]
