"""Makes whole frames of LAMMPS's dumps, in the order of time.

With `%` in a dump's name each process writes a file of its own atoms, and with `*` each step is one.
"""

from __future__ import annotations

import collections
import contextlib
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._common.errors import FormatError, blamed_on
from .base import Record, Trajectory
from .lammps_dump import Dump, DumpHeader, Table, dump_record, positions_of

_MOST_OPEN_FILES = 256  # a quarter of the usual limit of a process
_APART = 2.5  # standard deviations; the centres of two halves of a box are 3.5 apart


class _Piece(NamedTuple):
    """A frame of one file."""

    dump: Dump
    frame: int

    def table(self, with_forces: bool = False) -> tuple[DumpHeader, Table]:
        with blamed_on(self.dump.place(self.frame)):
            return self.dump.table(self.frame, with_forces)


class _Step(NamedTuple):
    """The whole system at one time."""

    number: int
    pieces: list[_Piece]

    @property
    def dump(self) -> Dump:
        """That of the first piece, which stands for them all."""
        return self.pieces[0].dump

    @property
    def atoms(self) -> int:
        return sum(piece.dump.counts[piece.frame] for piece in self.pieces)


class _Series(Trajectory):
    """The steps whose first piece is in one file."""

    may_have_virtual_sites = False

    def __init__(self, steps: list[_Step]) -> None:
        super().__init__(steps[0].dump.path)
        self._steps, self.counts = steps, [step.atoms for step in steps]
        self._dumps = list(dict.fromkeys(piece.dump for step in steps for piece in step.pieces))
        self.truncation = next((dump.truncation for dump in self._dumps if dump.truncation), None)

    def read(self, index: int, with_labels: bool = False) -> Record:
        tables = []
        for piece in self._steps[index].pieces:
            header, table = piece.table(with_labels)
            tables.append(table)
            if len(self._dumps) > _MOST_OPEN_FILES:
                piece.dump.close()
        if any(table.keys() != tables[0].keys() for table in tables):
            raise ValueError("the pieces of this timestep have different columns")
        joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        return dump_record(header, joined)

    def place(self, index: int) -> str:
        first, *others = self._steps[index].pieces
        return first.dump.place(first.frame) + f" and {len(others)} more pieces" * bool(others)

    def files(self) -> list[Path]:
        return [dump.path for dump in self._dumps]

    def close(self) -> None:
        for dump in self._dumps:
            dump.close()


def _as_one(steps: list[_Step]) -> Trajectory:
    """The dump itself if it is whole and in order, since its own index is far smaller."""
    dump = steps[0].dump
    is_same = all(step.pieces == [_Piece(dump, frame)] for frame, step in enumerate(steps))
    return dump if is_same and len(steps) == len(dump.counts) else _Series(steps)


def _are_pieces(first: _Piece, second: _Piece) -> bool:
    """Whether two frames of one timestep have one box, and no atom in common."""
    with contextlib.closing(first.dump), contextlib.closing(second.dump):
        (header, table), (other_header, other) = first.table(), second.table()
    if not np.array_equal(header.cell, other_header.cell):
        return False
    if "id" in table and "id" in other:
        return not np.isin(table["id"], other["id"]).any()
    if first.dump is not second.dump and _name_pattern(first.dump) == _name_pattern(second.dump):
        here, there = positions_of(header, table), positions_of(other_header, other)
        spread = np.maximum(here.std(0), there.std(0))
        if (np.abs(here.mean(0) - there.mean(0)) > _APART * spread)[spread > 0].any():
            raise FormatError(
                f"{first.dump.path} and {second.dump.path} look like the pieces that two processes "
                "wrote of one frame, but have no column id to tell. Dump it too, or read each file "
                "by itself"
            )
    return False


def _name_pattern(dump: Dump) -> tuple[Path, str]:
    return dump.path.parent, re.sub(r"\d+", "*", dump.path.name)


def _whole_steps(dumps: Sequence[Dump]) -> Iterator[_Step]:
    """Each comes when its first piece is met, and gets the others later."""
    latest: dict[int, _Step] = {}
    verdicts: dict[tuple[Dump, Dump], bool] = {}  # two files are pieces at every step, or at none
    for dump in dumps:
        for frame, count in enumerate(dump.counts):
            piece, number = _Piece(dump, frame), dump.steps[frame]
            assert number is not None
            if (step := latest.get(number)) is not None:
                known = next((x for x in step.pieces if x.dump.counts[x.frame]), None)
                if known is None or count == 0:  # a process may have no atoms
                    is_piece = _name_pattern(step.dump) == _name_pattern(dump)
                else:
                    if (known.dump, dump) not in verdicts:
                        verdicts[known.dump, dump] = _are_pieces(known, piece)
                    is_piece = verdicts[known.dump, dump]
                if is_piece:
                    step.pieces.append(piece)
                    continue
            latest[number] = _Step(number, [piece])
            yield latest[number]


def _without_cut_end(steps: list[_Step]) -> list[_Step]:
    """Of the steps of one run. A step is incomplete if it lacks both pieces and atoms."""
    fullest = max(steps, key=lambda step: len(step.pieces))
    short = [s for s in steps if len(s.pieces) < len(fullest.pieces) and s.atoms < fullest.atoms]
    if not short:
        return steps
    first = min(short, key=lambda step: step.number)
    finding = (
        f"{first.dump.path}: timestep {first.number} has only {len(first.pieces)} of the "
        f"{len(fullest.pieces)} pieces that the processes wrote"
    )
    whole = [step for step in steps if step.number < first.number]
    if len(whole) + len(short) < len(steps) or not whole:
        raise FormatError(finding)
    whole[-1].dump.truncation = f"{finding}, so the frame is cut off"
    return whole


def _by_timestep(steps: list[_Step]) -> list[_Step]:
    """In order, if they can be of one run. A restart repeats the step that the last file ends with."""

    def time(step: _Step) -> tuple[int, bool]:
        return step.number, step.pieces[0].frame == 0

    ordered = sorted(steps, key=time)
    has_repeat = any(
        time(one) == time(other) or (one.number == other.number and one.dump is other.dump)
        for one, other in itertools.pairwise(ordered)
    )
    stretches = [dump for dump, _ in itertools.groupby(step.dump for step in ordered)]
    return steps if has_repeat or len(stretches) > len(set(stretches)) else ordered


def _run_of(dump: Dump, is_in_folder: bool) -> object:
    """Files with the same result are put in order together.

    A single frame that the user names stays in its place, unless its name has its timestep.
    """
    if is_in_folder:
        return dump.path.parent
    is_numbered = len(dump.counts) > 1 or str(dump.steps[0]) in dump.path.name
    return _name_pattern(dump) if is_numbered else dump


def in_order_of_time(
    trajectories: list[Trajectory], in_folders: Collection[Path]
) -> list[Trajectory]:
    """The same inputs, with the pieces of dumps joined, and the dumps of each run in order."""
    dumps = [x for x in trajectories if isinstance(x, Dump) and None not in x.steps]
    by_pattern, by_run = collections.defaultdict(list), collections.defaultdict(list)
    steps = list(_whole_steps(dumps))
    for step in steps:
        by_pattern[_name_pattern(step.dump)].append(step)
    whole = {id(step) for some in by_pattern.values() for step in _without_cut_end(some)}
    for step in steps:
        if id(step) in whole:
            by_run[_run_of(step.dump, step.dump.path in in_folders)].append(step)
    # The files of a run take the places that they had among the inputs.
    replaced: dict[Trajectory, Trajectory | None] = dict.fromkeys(dumps)
    for of_run in by_run.values():
        by_file = itertools.groupby(_by_timestep(of_run), lambda step: step.dump)
        places = dict.fromkeys(step.dump for step in of_run)
        replaced |= zip(places, [_as_one(list(some)) for _, some in by_file], strict=True)
    return [x for trajectory in trajectories if (x := replaced.get(trajectory, trajectory))]
