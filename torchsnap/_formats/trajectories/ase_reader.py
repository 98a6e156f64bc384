"""ASE's own trajectory files, and every other format by way of a copy in that form."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase import Atoms

from ..._common.errors import FormatError, blamed_on
from ..._common.structures import Frame
from ..units import stated_units
from .base import Labels, Record, Trajectory
from .sites import by_type
from .vasp_steps import clean_outcar, unconverged_in_xml

_MOST_LINES_PAST_THE_END = 10_000  # a few are read at the end of any file, or of a frame cut off


class _TextThatEnds(io.TextIOWrapper):
    """ASE's readers ask for as many lines as a file announces, however few it has."""

    _lines_past_the_end = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        self._lines_past_the_end += not line
        if self._lines_past_the_end > _MOST_LINES_PAST_THE_END:
            raise EOFError("the file ends long before the data that it announces")
        return line


def _read_with_ase(path: Path, kind: str, **options: Any) -> Iterator[Atoms]:
    from ase.io import formats, iread

    file_format = formats.get_ioformat(kind)
    if file_format.isbinary or not file_format.acceptsfd:
        yield from iread(path, ":", format=kind, do_not_split_by_at_sign=True, parallel=False)
        return
    # Titles and comments may be in any code page.
    with _TextThatEnds(formats.open_with_compression(str(path), "rb"), "utf-8", "replace") as file:
        yield from iread(file, ":", format=kind, parallel=False, **options)


class AseTrajectory(Trajectory):
    """A `.traj`, which allows random access. `content` is that file."""

    def __init__(self, path: Path, content: Path) -> None:
        super().__init__(path)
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

    def read(self, index: int, with_labels: bool = False) -> Record:
        atoms = self._open()[index]
        return self._record(atoms, Labels.from_ase(atoms) if with_labels else Labels())

    def _record(self, atoms: Atoms, labels: Labels) -> Record:
        return Record.from_ase(atoms, labels)

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()
        self._reader = None


class SpooledTrajectory(AseTrajectory):
    """A format that ASE can only read from start to end. Its geometry is copied to `spool` once."""

    def __init__(self, path: Path, original: Path, spool: Path, kind: str | None) -> None:
        """`original` is the file, or a plain copy of it. `kind` is ASE's name for its format."""
        from ase.io.trajectory import TrajectoryWriter

        self.path, self._original, self._kind = path, original, kind
        self._unconverged: set[int] = set()
        self._units: dict[str, float] = {}
        self._prepare(spool)
        damage = None
        count = 0
        try:
            with TrajectoryWriter(str(spool), master=True) as writer:
                for atoms in self._read_all():
                    writer.write(Frame.from_ase(atoms).to_ase())
                    count += 1
        except FormatError as error:
            if count == 0:
                raise
            damage = str(error)
        if count == 0:
            raise FormatError(f"{path}: the file holds no structure")
        super().__init__(path, spool)
        self.truncation = damage

    def _prepare(self, spool: Path) -> None:
        """Finds out what ASE's readers pass over."""
        if self._kind == "vasp-out":
            copy = spool.with_name(f"{spool.name}.outcar")
            self._unconverged, removed = clean_outcar(self._original, copy)
            self._original = copy
            for reason, count in removed.items():
                warnings.warn(f"{self.path}: left out {count} steps {reason}", stacklevel=2)
        elif self._kind == "vasp-xml":
            self._unconverged = unconverged_in_xml(self._original)
        elif self._kind == "db":
            with blamed_on(str(self.path)):
                self._units = _units_of_database(self._original)

    def _structures(self) -> Iterator[Atoms]:
        from ase.db import connect
        from ase.io import formats, iread
        from ase.io.runner.runneratoms import Units

        path = self._original
        kind = self._kind = self._kind or formats.filetype(str(path))
        if kind == "vasp":  # its title may be in any code page
            text = _with_plain_symbols(path.read_text("utf-8", "replace"))
            yield from iread(io.StringIO(text), ":", format=kind, parallel=False)
        elif kind in ("db", "json"):  # ASE's own reader leaves out each row's data
            rows = connect(path, type=kind, use_lock_file=False).select()
            yield from (row.toatoms(add_additional_information=True) for row in rows)
        elif kind == "runnerdata":  # so that ASE converts nothing
            yield from _read_with_ase(path, kind, input_units=Units.ASE)
        else:
            for atoms in _read_with_ase(path, kind):
                if kind.startswith("lammps"):
                    atoms.numbers = atoms.arrays.get("type", atoms.numbers)
                yield atoms

    def _read_all(self) -> Iterator[Atoms]:
        count = 0
        try:
            for atoms in self._structures():
                yield atoms
                count += 1
        except Exception as error:  # ASE's readers raise many kinds
            raise FormatError(
                f"{self.place(count)}: it cannot be read as {self._kind or 'any format of ASE'}: "
                f"{type(error).__name__}: {error}"
            ) from error

    def _record(self, atoms: Atoms, labels: Labels) -> Record:
        kind = self._kind or ""
        labels.units, labels.needs_units = self._units, kind == "runnerdata"
        labels.has_own_units = kind.startswith("vasp")
        record = super()._record(atoms, labels)
        # ASE takes LAMMPS's types for atomic numbers.
        return (
            record._replace(sites=by_type(atoms.numbers)) if kind.startswith("lammps") else record
        )

    def labelled(self) -> Iterator[tuple[str, Record]]:
        left_out = 0
        for index, atoms in enumerate(self._read_all()):
            labels = Labels.from_ase(atoms)
            labels.is_as_computed = self._kind not in ("db", "json")
            if index in self._unconverged:
                left_out += 1
            else:
                yield self.place(index), self._record(atoms, labels)
        if left_out:
            warnings.warn(
                f"{self.path}: left out {left_out} of {len(self.counts)} steps, whose electrons did "
                "not converge within NELM iterations",
                stacklevel=2,
            )


def _with_plain_symbols(poscar: str) -> str:
    """Takes the numbers off species such as Fe1 and Fe2, which ASE does not know."""
    lines = poscar.split("\n")
    lines[5:6] = [re.sub(r"\b([A-Z][a-z]?)\d+\b", r"\1", line) for line in lines[5:6]]
    return "\n".join(lines)


def _units_of_database(path: Path) -> dict[str, float]:
    """Those that SchNetPack keeps in the metadata."""
    from ase.db import connect

    try:
        metadata = connect(path, type="db", use_lock_file=False).metadata
    except Exception:  # reading its rows will fail too, and say why
        return {}
    by_property = metadata.get("_property_unit_dict") or {}
    stated = {
        f"{name}_unit": by_property[name]
        for name in ("energy", "forces", "stress")
        if name in by_property
    }
    return stated_units(
        stated | {key: metadata[key] for key in ["_distance_unit"] if metadata.get(key)}
    )
