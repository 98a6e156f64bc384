"""Chooses the reader for a file."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import mmap
import re
import shutil
from collections.abc import Callable
from json import detect_encoding
from pathlib import Path
from typing import NamedTuple

from ..._common.errors import FormatError
from ..._common.paths import FilePath
from .ase_reader import AseTrajectory, SpooledTrajectory
from .base import Trajectory
from .binary import optional_module
from .cif import CifTrajectory
from .compression import DECOMPRESSION_ERRORS, open_bytes
from .deepmd import DeepmdTrajectory, is_deepmd_system
from .fitsnap_json import FitsnapTrajectory, is_fitsnap_json
from .gro import GroTrajectory
from .h5md import H5mdTrajectory
from .lammps_binary import BinaryDump
from .lammps_data import DataFile
from .lammps_dump import TextDump
from .lammps_yaml import YamlDump
from .mdtraj import MdtrajTrajectory, is_of_mdtraj
from .ml_ab import MlAbTrajectory
from .mtp import MtpTrajectory
from .netcdf import NetcdfTrajectory
from .packed import DcdTrajectory, GromacsTrajectory
from .pdb import PdbTrajectory
from .signatures import BINARY_HEADERS, HEADERS, ONLY_TOPOLOGIES, format_of
from .xdatcar import XdatcarTrajectory
from .xyz import XyzTrajectory

_Reader = Callable[[Path, Path], Trajectory]  # takes the user's file, and the one to read


def _index_hdf5(path: Path, content: Path) -> Trajectory:
    try:
        with optional_module("h5py", path).File(content, "r") as file:
            reader: _Reader = MdtrajTrajectory if is_of_mdtraj(file) else NetcdfTrajectory
            reader = H5mdTrajectory if "particles" in file else reader
    except OSError as error:
        raise FormatError(f"{path}: the HDF5 file is damaged or cut off: {error}") from error
    return reader(path, content)


_INDEXED: dict[str | None, _Reader] = {
    "lammps-dump-text": TextDump,
    "lammps-dump-yaml": YamlDump,
    "vasp-xdatcar": XdatcarTrajectory,
    "xyz": XyzTrajectory,
    "gro": GroTrajectory,
    "pdb": PdbTrajectory,
}
_BINARY: dict[str | None, _Reader] = {
    "traj": AseTrajectory,
    "xtc": functools.partial(GromacsTrajectory, kind="xtc"),
    "trr": functools.partial(GromacsTrajectory, kind="trr"),
    "dcd": DcdTrajectory,
    "netcdf": NetcdfTrajectory,
    "hdf5": _index_hdf5,
}
_PARSED: dict[str | None, _Reader] = {
    "mtp": MtpTrajectory,
    "ml-ab": MlAbTrajectory,
    "lammps-data": DataFile,
    "cif": CifTrajectory,
}
_PICKLE_ADVICE = (
    "this is a pickle, which is never loaded since it can run code. If it is pacemaker's data and "
    "you trust it, convert it yourself: read it with pandas.read_pickle(name, compression='gzip'), "
    "give each of its ase_atoms the row's energy_corrected as info['energy'] and its forces as "
    "arrays['forces'], and write them with ase.io.write('data.extxyz', ...)"
)


class FileStart(NamedTuple):
    """What the first bytes of a file say about it."""

    kind: str | None  # None where only ASE might know
    encoding: str
    is_compressed: bool
    is_plain: bool  # UTF-8 or ASCII, with no mark and no carriage return
    has_lone_returns: bool
    is_unknown_binary: bool


def read_start(path: Path) -> FileStart:
    """Looks at a file's first bytes."""
    try:
        with open_bytes(path) as stream:
            start = stream.read(4096)
            compressed = not isinstance(stream.raw, io.FileIO)
    except DECOMPRESSION_ERRORS as error:
        raise FormatError(f"{path}: the compressed data is damaged: {error}") from error
    if not start.strip():
        raise FormatError(f"{path}, line 1: the file holds no data")
    encoding = detect_encoding(start)
    text = start.decode(encoding, errors="replace")
    kind = format_of(path, start, text)
    if kind is None and ".pckl" in path.suffixes:
        kind = "pickle"
    if kind is None and is_fitsnap_json(path):
        kind = "fitsnap"
    is_plain = encoding == "utf-8" and b"\r" not in start
    # Text may be padded with zeros at its end, where a crash has left it.
    is_binary = bool(re.search(r"[\0-\x08]", text.rstrip("\0")))
    # Text that is known without its name stays with its own reader, whatever stray bytes it has.
    is_unknown = is_binary and format_of(Path(), start, text) is None
    return FileStart(
        kind, encoding, compressed, is_plain, bool(re.search(rb"\r[^\n]", start)), is_unknown
    )


def _as_utf8(path: Path, encoding: str, copy: Path) -> Path:
    copy.parent.mkdir(exist_ok=True)
    with (
        io.TextIOWrapper(open_bytes(path), encoding, "replace") as text,
        open(copy, "w", encoding="utf-8") as utf8,
    ):
        shutil.copyfileobj(text, utf8)
    return copy


def plain_copy(path: Path, start: FileStart, spool: Path) -> Path:
    """The file, or a copy that is not compressed and, if it is text, in plain UTF-8."""
    if start.kind in (*_BINARY, "db", "tpr"):
        if not start.is_compressed:
            return path
        with open_bytes(path) as stream, open(copy := Path(f"{spool}.unpacked"), "wb") as file:
            shutil.copyfileobj(stream, file)
        return copy
    # ASE knows no byte-order marks, and tells formats by the file's name.
    is_text = start.kind is not None or start.encoding in ("utf-8-sig", "utf-16", "utf-32")
    if is_text and (start.is_compressed or not start.is_plain):
        name = path.stem if start.is_compressed else path.name
        return _as_utf8(path, start.encoding, spool.with_suffix(".text") / name)
    return path


def _split_joined(content: Path, kind: str | None, spool: Path) -> list[Path]:
    """The files that were joined into this one, in the formats that have one header."""
    header = HEADERS[kind].encode() if kind in HEADERS else BINARY_HEADERS.get(kind or "")
    if header is None:
        return [content]
    with open(content, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = [match.start() for match in re.finditer(header, data)]
        if len(starts) < 2:
            return [content]
        parts = [Path(f"{spool}.part{index}") for index in range(len(starts))]
        bounds = itertools.pairwise([0, *starts[1:], len(data)])
        for part, (start, end) in zip(parts, bounds, strict=True):
            with memoryview(data) as view:
                part.write_bytes(view[start:end])
    return parts


def _with_frames(trajectory: Trajectory) -> Trajectory:
    if not len(trajectory.counts):
        raise FormatError(
            trajectory.truncation or f"{trajectory.path}: the file holds no structure"
        )
    return trajectory


def _index_parts(path: Path, parts: list[Path], kind: str | None, spool: Path) -> list[Trajectory]:
    found: list[Trajectory] = []
    for index, part in enumerate(parts):
        try:
            if (reader := (_BINARY | _PARSED).get(kind)) is not None:
                trajectory = _with_frames(reader(path, part))
            else:
                trajectory = SpooledTrajectory(path, part, Path(f"{spool}.{index}"), kind)
        except FormatError as error:
            if not found or index < len(parts) - 1:
                raise
            found[-1].truncation = f"{error} (in the last of the {len(parts)} files that it joins)"
        else:
            trajectory.first_frame = found[-1].first_frame + len(found[-1].counts) if found else 0
            found.append(trajectory)
    return found


def _index_unknown_binary(path: Path, spool: Path, is_named_as_text: bool) -> Trajectory:
    """ASE may know it. Its errors would quote the bytes."""
    if not is_named_as_text:
        with contextlib.suppress(FormatError):
            return SpooledTrajectory(path, path, spool, None)
    raise FormatError(
        f"{path}: this is a binary file, and of no format that torchsnap or ASE reads"
    )


def _index_file(path: Path, spool: Path) -> list[Trajectory]:
    start = read_start(path)
    if start.kind == "pickle":
        raise FormatError(f"{path}: {_PICKLE_ADVICE}")
    if start.kind in ONLY_TOPOLOGIES:
        raise FormatError(f"{path}: a {start.kind} file can only be the topology of a trajectory")
    if start.kind == "fitsnap":
        return [FitsnapTrajectory(path, path)]
    if start.kind == "lammps-dump-binary":
        return [BinaryDump(path)]
    if start.is_unknown_binary:
        return [_index_unknown_binary(path, spool, start.kind is not None)]
    if start.kind in _INDEXED:
        in_place = start.encoding.startswith("utf-8") and not start.has_lone_returns
        content = path if in_place else _as_utf8(path, start.encoding, spool)
        return [_INDEXED[start.kind](path, content)]
    parts = _split_joined(plain_copy(path, start, spool), start.kind, spool)
    return _index_parts(path, parts, start.kind, spool)


def index_path(path: FilePath, spool: Path) -> list[Trajectory]:
    """Indexes a file, or a folder of DeePMD's. What cannot be read in place is copied beside `spool`.

    There are several results only for some files that were joined with `cat`.
    """
    path = Path(path)
    if not (path.is_file() or is_deepmd_system(path)):
        raise FileNotFoundError(f"{path}: there is no such file")
    try:
        found = [DeepmdTrajectory(path, path)] if path.is_dir() else _index_file(path, spool)
    except DECOMPRESSION_ERRORS as error:
        raise FormatError(f"{path}: the compressed data is damaged: {error}") from error
    return list(map(_with_frames, found))
