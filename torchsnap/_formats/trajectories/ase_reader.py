"""ASE's own trajectory files, and every other format by way of a copy in that form."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ase import Atoms

from ..._common.errors import FormatError, blamed_on
from ..._common.structures import Frame
from .base import Labels, Trajectory


class AseTrajectory(Trajectory):
    """A `.traj`, which allows random access. `content` is that file."""

    def __init__(self, path: Path, elements: Sequence[str] | None, content: Path) -> None:
        super().__init__(path, elements)
        self._content = content
        self._reader: Any = None
        counts: list[int] = []
        try:
            backend = self._open().backend
            for index in range(len(backend)):
                counts.append(backend[index].proxy("positions").shape[0])
        except Exception as error:  # ASE's readers raise many kinds
            if not counts:
                raise FormatError(
                    f"{path}: ASE cannot read it: {type(error).__name__}: {error}"
                ) from error
            self.truncation = f"{self.place(len(counts))}: the frame is cut off"
        finally:
            self.close()
        self.counts = counts

    def _open(self) -> Any:
        from ase.io.trajectory import TrajectoryReader

        if self._reader is None:
            self._reader = TrajectoryReader(str(self._content))
        return self._reader

    def frame(self, index: int) -> Frame:
        with blamed_on(self.place(index)):
            atoms = self._open()[index]
        return Frame.from_ase(atoms)

    def labelled(self) -> Iterator[tuple[str, Frame, Labels]]:
        for index in range(len(self.counts)):
            atoms = self._open()[index]
            yield self.place(index), Frame.from_ase(atoms), Labels.from_ase(atoms)

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()
        self._reader = None


class SpooledTrajectory(AseTrajectory):
    """A format that ASE can only read from start to end. It is copied to `spool` once."""

    def __init__(
        self, path: Path, elements: Sequence[str] | None, original: Path, spool: Path
    ) -> None:
        """`original` is the file, or a copy of it in UTF-8."""
        from ase.io.trajectory import TrajectoryWriter

        self.path, self.elements, self._original = path, elements, original
        damage = None
        count = 0
        try:
            with TrajectoryWriter(str(spool), master=True) as writer:
                for atoms in self._read_all():
                    writer.write(
                        Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
                    )
                    count += 1
        except FormatError as error:
            if count == 0:
                raise
            damage = str(error)
        super().__init__(path, elements, spool)
        self.truncation = damage

    def _read_all(self) -> Iterator[Atoms]:
        from ase.io import formats, iread

        frames = None
        for index in itertools.count():
            try:
                if frames is None:
                    kind = formats.filetype(str(self._original))
                    frames = iread(
                        self._original,
                        ":",
                        format=kind,
                        do_not_split_by_at_sign=True,
                        parallel=False,
                    )
                atoms = next(frames, None)
            except Exception as error:  # ASE's readers raise many kinds
                raise FormatError(
                    f"{self.place(index)}: ASE cannot read it: {type(error).__name__}: {error}"
                ) from error
            if atoms is None:
                return
            # Without masses to go by, ASE takes LAMMPS's types for atomic numbers.
            types = atoms.arrays.get("type", atoms.numbers)
            if kind.startswith("lammps") and (self.elements or (types == atoms.numbers).all()):
                with blamed_on(self.place(index)):
                    atoms.numbers = self.numbers_of_types(types)
            yield atoms

    def labelled(self) -> Iterator[tuple[str, Frame, Labels]]:
        for index, atoms in enumerate(self._read_all()):
            yield self.place(index), Frame.from_ase(atoms), Labels.from_ase(atoms)
