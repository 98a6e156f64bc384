"""ASE's own trajectory files, and every other format by way of a copy in that form."""

from __future__ import annotations

import itertools
import mmap
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ase import Atoms

from ..._common.errors import FormatError, blamed_on
from ..._common.structures import Frame
from .base import Labels, Trajectory, require_finite_geometry
from .lammps_data import read_data_file
from .signatures import HEADERS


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
            require_finite_geometry(Frame.from_ase(atoms))
        return Frame.from_ase(atoms)

    def labelled(self) -> Iterator[tuple[str, Frame, Labels]]:
        for index in range(len(self.counts)):
            atoms = self._open()[index]
            yield self.place(index), Frame.from_ase(atoms), Labels.from_ase(atoms)

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()
        self._reader = None


def _split_joined(path: Path, kind: str | None, spool: Path) -> list[Path]:
    """The files that were joined into this one. ASE would apply the first header to them all."""
    if kind not in HEADERS:
        return [path]
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = [match.start() for match in re.finditer(HEADERS[kind].encode(), data)]
        if len(starts) < 2:
            return [path]
        folder = spool.with_suffix(".parts")
        folder.mkdir(exist_ok=True)
        for index, (start, end) in enumerate(itertools.pairwise([0, *starts[1:], len(data)])):
            (folder / str(index)).write_bytes(data[start:end])
    return [folder / str(index) for index in range(len(starts))]


class SpooledTrajectory(AseTrajectory):
    """A format that ASE can only read from start to end. It is copied to `spool` once."""

    def __init__(
        self,
        path: Path,
        elements: Sequence[str] | None,
        original: Path,
        spool: Path,
        kind: str | None,
    ) -> None:
        """`original` is the file, or a plain copy of it. `kind` is ASE's name for its format."""
        from ase.io.trajectory import TrajectoryWriter

        self.path, self.elements = path, elements
        self._kind, self._parts = kind, _split_joined(original, kind, spool)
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
        if count == 0:
            raise FormatError(f"{path}: the file holds no structure")
        super().__init__(path, elements, spool)
        self.truncation = damage

    def _read_part(self, part: Path) -> Iterator[Atoms]:
        from ase.io import formats, iread

        kind = self._kind or formats.filetype(str(part))
        if kind == "lammps-data":
            text = part.read_text("utf-8", "replace")
            yield read_data_file(text, bool(self.elements), self.numbers_of_types)
            return
        if kind in ("vasp", "vasp-out"):  # their titles may be in any code page
            with open(part, encoding="utf-8", errors="replace") as file:
                yield from iread(file, ":", format=kind, parallel=False)
            return
        for atoms in iread(part, ":", format=kind, do_not_split_by_at_sign=True, parallel=False):
            # Without masses to go by, ASE takes LAMMPS's types for atomic numbers.
            types = atoms.arrays.get("type", atoms.numbers)
            if kind.startswith("lammps") and (self.elements or (types == atoms.numbers).all()):
                atoms.numbers = self.numbers_of_types(types)
            yield atoms

    def _read_all(self) -> Iterator[Atoms]:
        count = 0
        for part in self._parts:
            try:
                for atoms in self._read_part(part):
                    yield atoms
                    count += 1
            except Exception as error:  # ASE's readers raise many kinds
                raise FormatError(
                    f"{self.place(count)}: it cannot be read as {self._kind or 'any format of ASE'}: "
                    f"{type(error).__name__}: {error}"
                ) from error

    def labelled(self) -> Iterator[tuple[str, Frame, Labels]]:
        for index, atoms in enumerate(self._read_all()):
            labels = Labels.from_ase(atoms)
            labels.has_own_units = self._kind in ("vasp-out", "vasp-xml")
            yield self.place(index), Frame.from_ase(atoms), labels
