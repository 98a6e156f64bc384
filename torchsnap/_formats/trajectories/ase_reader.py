"""ASE's own trajectory files, and every other format by way of a copy in that form."""

from __future__ import annotations

import io
import itertools
import mmap
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ase import Atoms, units
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list

from ..._common.errors import FormatError, blamed_on
from ..._common.structures import Frame
from ..units import stated_units
from .base import Labels, Trajectory, require_finite_geometry, scaled_frame
from .lammps_data import read_data_file
from .signatures import HEADERS
from .vasp_steps import clean_outcar, unconverged_in_xml

_SHRUNK = 0.72  # of the covalent radii: between a bond, and a bond times the Bohr radius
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


def _read_with_ase(path: Path, kind: str) -> Iterator[Atoms]:
    from ase.io import formats, iread

    file_format = formats.get_ioformat(kind)
    if file_format.isbinary or not file_format.acceptsfd:
        yield from iread(path, ":", format=kind, do_not_split_by_at_sign=True, parallel=False)
        return
    # Titles and comments may be in any code page.
    with _TextThatEnds(formats.open_with_compression(str(path), "rb"), "utf-8", "replace") as file:
        yield from iread(file, ":", format=kind, parallel=False)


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
        self._unconverged: dict[Path, set[int]] = {}
        self._units: dict[str, float] = {}
        self._assumed_units: tuple[str, str] | None = None
        self._prepare(spool)
        damage = None
        count = 0
        try:
            with TrajectoryWriter(str(spool), master=True) as writer:
                for atoms, _ in self._read_all():
                    writer.write(
                        scaled_frame(Frame.from_ase(atoms), self._units.get("length", 1.0)).to_ase()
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

    def _prepare(self, spool: Path) -> None:
        """Finds out what ASE's readers pass over."""
        if self._kind == "vasp-out":
            copies, predicted = [Path(f"{spool}.{index}") for index in range(len(self._parts))], 0
            for part, copy in zip(self._parts, copies, strict=True):
                self._unconverged[copy], removed = clean_outcar(part, copy)
                predicted += removed
            self._parts = copies
            if predicted:
                warnings.warn(
                    f"{self.path}: left out {predicted} steps that VASP's own force field predicted",
                    stacklevel=2,
                )
        elif self._kind == "vasp-xml":
            self._unconverged = {part: unconverged_in_xml(part) for part in self._parts}
        elif self._kind == "db":
            with blamed_on(str(self.path)):
                self._units = _units_of_database(self._parts[0])

    def _read_part(self, part: Path) -> Iterator[Atoms]:
        from ase.db import connect
        from ase.io import formats, iread

        kind = self._kind or formats.filetype(str(part))
        if kind == "lammps-data":
            text = part.read_text("utf-8", "replace")
            yield read_data_file(text, bool(self.elements), self.numbers_of_types)
            return
        if kind == "vasp":  # its title may be in any code page
            text = _with_plain_symbols(part.read_text("utf-8", "replace"))
            yield from iread(io.StringIO(text), ":", format=kind, parallel=False)
            return
        if kind in ("db", "json"):  # ASE's own reader leaves out each row's data
            rows = connect(part, type=kind, use_lock_file=False).select()
            yield from (row.toatoms(add_additional_information=True) for row in rows)
            return
        for atoms in _read_with_ase(part, kind):
            # Without masses to go by, ASE takes LAMMPS's types for atomic numbers.
            types = atoms.arrays.get("type", atoms.numbers)
            if kind.startswith("lammps") and (self.elements or (types == atoms.numbers).all()):
                atoms.numbers = self.numbers_of_types(types)
            if kind == "runnerdata" and self._assumed_units is None:
                self._assumed_units = _units_of_n2p2(atoms)
                self._units = {"length": 1 / units.Bohr} if self._assumed_units[0] == "eV" else {}
            yield atoms

    def _read_all(self) -> Iterator[tuple[Atoms, bool]]:
        """Each structure, and whether its electrons converged."""
        count = 0
        for part in self._parts:
            try:
                for index, atoms in enumerate(self._read_part(part)):
                    yield atoms, index not in self._unconverged.get(part, ())
                    count += 1
            except Exception as error:  # ASE's readers raise many kinds
                raise FormatError(
                    f"{self.place(count)}: it cannot be read as {self._kind or 'any format of ASE'}: "
                    f"{type(error).__name__}: {error}"
                ) from error

    def labelled(self) -> Iterator[tuple[str, Frame, Labels]]:
        left_out = 0
        for index, (atoms, has_converged) in enumerate(self._read_all()):
            frame, labels = Frame.from_ase(atoms), Labels.from_ase(atoms)
            labels.has_own_units = self._kind in ("vasp-out", "vasp-xml")
            if self._assumed_units is not None:
                frame, labels = _as_in_n2p2_file(frame, labels)
                labels.assumed_units = self._assumed_units
            else:
                frame, labels.units = (
                    scaled_frame(frame, self._units.get("length", 1.0)),
                    self._units,
                )
            left_out += not has_converged
            if has_converged:
                yield self.place(index), frame, labels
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


def _units_of_n2p2(atoms: Atoms) -> tuple[str, str]:
    """n2p2's files state none. ASE takes them for atomic units, which shrinks Angstrom by half."""
    radii = covalent_radii[atoms.numbers]
    is_shrunk = len(neighbor_list("i", atoms, _SHRUNK * radii)) > len(atoms) // 4
    return ("eV", "angstrom") if is_shrunk else ("hartree", "bohr")


def _as_in_n2p2_file(frame: Frame, labels: Labels) -> tuple[Frame, Labels]:
    """Undoes ASE's conversion."""
    if "energy" in labels.of_structure:
        labels.of_structure["energy"] /= units.Hartree
    if "forces" in labels.of_atoms:
        labels.of_atoms["forces"] = labels.of_atoms["forces"] * (units.Bohr / units.Hartree)
    return scaled_frame(frame, 1 / units.Bohr), labels
