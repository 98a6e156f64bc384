"""From what a reader found to frames: with their elements, in Angstrom, and in their cells."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ase.data import atomic_numbers

from ..._common.errors import blamed_on
from ..._common.paths import FilePath
from ..._common.structures import Frame
from ..units import named_factor
from .base import Labels, Record, Trajectory, require_finite_geometry
from .cells import opened_if_flat, read_cell, read_pbc, with_users_cell
from .elements import Elements, Topology, numbers_of
from .names import NO_ATOM
from .sites import Sites


@dataclass(frozen=True)
class Reading:
    """What the user says about files that do not say it themselves."""

    elements: Elements
    cell: np.ndarray | None
    pbc: np.ndarray | None
    topology: FilePath | None
    length_unit: str | None

    @classmethod
    def of(
        cls,
        elements: Sequence[str] | None = None,
        cell: Any = None,
        pbc: Any = None,
        topology: FilePath | None = None,
        length_unit: str | None = None,
    ) -> Self:
        """Checks the arguments of that name of `featurize` and `read_dataset`."""
        symbols = tuple(elements.split() if isinstance(elements, str) else elements or ())
        for symbol in symbols:
            if symbol not in atomic_numbers:
                raise ValueError(f"elements: {symbol!r} is not a chemical symbol")
        if length_unit is not None:
            named_factor("length_unit", "length", length_unit)
        return cls(symbols or None, read_cell(cell), read_pbc(pbc), topology, length_unit)


class Input:
    """The frames of a trajectory.

    Attributes:
        group: that of its structures which name none.
    """

    def __init__(
        self, trajectory: Trajectory, group: str, reading: Reading, topology: Topology | None
    ) -> None:
        self.trajectory, self.group, self.topology = trajectory, group, topology
        self._reading = reading

    @functools.cached_property
    def _first_sites(self) -> Sites:
        with blamed_on(self.trajectory.place(0)):
            return self.trajectory.read(0).sites

    def counts(self) -> Sequence[int]:
        """The atoms of each frame. Only where some sites may be none does that take reading them."""
        trajectory, topology = self.trajectory, self.topology
        if topology is not None and not trajectory.has_absent_sites:
            return [int((topology.numbers != NO_ATOM).sum())] * len(trajectory.counts)
        must_count = trajectory.has_absent_sites or "X" in (self._reading.elements or ())
        try:
            if not must_count and trajectory.may_have_virtual_sites:
                must_count = len(self.frame(0).numbers) < trajectory.counts[0]
            if must_count:
                return [len(self.frame(index).numbers) for index in range(len(trajectory.counts))]
            return trajectory.counts
        finally:
            trajectory.close()

    def frame(self, index: int) -> Frame:
        with blamed_on(lambda _: self.trajectory.place(index)):
            return self._frame_of(self.trajectory.read(index))

    def labelled(self) -> Iterator[tuple[str, Frame, Labels]]:
        """Each frame with its place and its labels."""
        for place, record in self.trajectory.labelled():
            with blamed_on(place):
                frame = self._frame_of(record)
            yield place, frame, record.labels

    def _frame_of(self, record: Record) -> Frame:
        """Also takes the rows of sites that are no atoms out of the record's labels."""
        reading, (positions, sites, cell, pbc, labels, floor) = self._reading, record
        if self.topology is None:
            numbers = numbers_of(sites, reading.elements)
        else:
            numbers = self.topology.numbers_of(sites, self._first_sites)
        if not (is_atom := numbers != NO_ATOM).all():
            positions, numbers = positions[is_atom], numbers[is_atom]
            labels.keep_rows(is_atom)
        if (factor := labels.length_factor(reading.length_unit)) != 1:
            positions, cell = factor * positions, factor * cell
        frame = Frame(positions, numbers, cell, pbc)
        require_finite_geometry(frame)
        if reading.pbc is None and floor is not None:
            frame = opened_if_flat(frame, factor * floor)
        frame = with_users_cell(frame, reading.cell, reading.pbc)
        is_cluster = reading.pbc is not None and not reading.pbc.any()
        if self.trajectory.drops_cell and not frame.cell.any() and not is_cluster:
            raise ValueError(
                f"{self.trajectory.drops_cell} has no cell. Give the run's with --cell or cell=, or "
                "for a cluster --pbc F F F or pbc=False"
            )
        return frame
