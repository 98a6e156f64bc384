"""Chooses the reader for a file."""

from __future__ import annotations

import contextlib
import io
import re
import shutil
from collections.abc import Sequence
from json import detect_encoding
from pathlib import Path
from typing import NamedTuple

from ase.data import atomic_numbers

from ..._common.errors import FormatError
from ..._common.paths import FilePath
from .ase_reader import AseTrajectory, SpooledTrajectory
from .base import Trajectory
from .binary import optional_module
from .compression import DECOMPRESSION_ERRORS, open_bytes
from .deepmd import DeepmdTrajectory, is_deepmd_system
from .fitsnap_json import FitsnapTrajectory, is_fitsnap_json
from .h5md import H5mdTrajectory
from .indexed_text import TextTrajectory
from .lammps_binary import BinaryDumpTrajectory
from .lammps_dump import DumpTrajectory
from .lammps_yaml import YamlDumpTrajectory
from .ml_ab import MlAbTrajectory
from .mtp import MtpTrajectory
from .netcdf import NetcdfTrajectory
from .packed import DcdTrajectory, GromacsTrajectory
from .signatures import format_of
from .xdatcar import XdatcarTrajectory
from .xyz import XyzTrajectory

_INDEXED: dict[str | None, type[TextTrajectory]] = {
    "lammps-dump-text": DumpTrajectory,
    "lammps-dump-yaml": YamlDumpTrajectory,
    "vasp-xdatcar": XdatcarTrajectory,
    "xyz": XyzTrajectory,
}
_BINARY = ("traj", "xtc", "trr", "dcd", "netcdf", "hdf5")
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


def _index_binary(
    path: Path, elements: Sequence[str] | None, content: Path, kind: str
) -> Trajectory:
    if kind == "hdf5":  # the container of both H5MD and NetCDF 4
        try:
            with optional_module("h5py", path).File(content, "r") as file:
                kind = "h5md" if "particles" in file else "netcdf"
        except OSError as error:
            raise FormatError(f"{path}: the HDF5 file is damaged or cut off: {error}") from error
    if kind in ("xtc", "trr"):
        return GromacsTrajectory(path, elements, content, kind)
    readers = {
        "traj": AseTrajectory,
        "dcd": DcdTrajectory,
        "netcdf": NetcdfTrajectory,
        "h5md": H5mdTrajectory,
    }
    return readers[kind](path, elements, content)


def _index_unknown_binary(
    path: Path, elements: Sequence[str] | None, spool: Path, is_named_as_text: bool
) -> Trajectory:
    """ASE may know it. Its errors would quote the bytes."""
    if not is_named_as_text:
        with contextlib.suppress(FormatError):
            return SpooledTrajectory(path, elements, path, spool, None)
    raise FormatError(
        f"{path}: this is a binary file, and of no format that torchsnap or ASE reads"
    )


def _index_file(path: Path, elements: Sequence[str] | None, spool: Path) -> Trajectory:
    start = read_start(path)
    if start.kind == "pickle":
        raise FormatError(f"{path}: {_PICKLE_ADVICE}")
    if start.kind == "fitsnap":
        return FitsnapTrajectory(path, elements)
    if start.kind == "lammps-dump-binary":
        return BinaryDumpTrajectory(path, elements)
    if start.kind in _BINARY:
        if start.is_compressed:
            with open_bytes(path) as stream, open(spool, "wb") as copy:
                shutil.copyfileobj(stream, copy)
        return _index_binary(path, elements, spool if start.is_compressed else path, start.kind)
    if start.is_unknown_binary:
        return _index_unknown_binary(path, elements, spool, start.kind is not None)
    if start.kind in _INDEXED:
        in_place = start.encoding.startswith("utf-8") and not start.has_lone_returns
        content = path if in_place else _as_utf8(path, start.encoding, spool)
        return _INDEXED[start.kind](path, elements, content)
    # ASE knows no byte-order marks, and tells formats by the file's name.
    is_text = start.kind not in (None, "db") or start.encoding in ("utf-8-sig", "utf-16", "utf-32")
    content = path
    if is_text and (start.is_compressed or not start.is_plain):
        name = path.stem if start.is_compressed else path.name
        content = _as_utf8(path, start.encoding, spool.with_suffix(".text") / name)
    if start.kind in ("mtp", "ml-ab"):
        return (MtpTrajectory if start.kind == "mtp" else MlAbTrajectory)(path, elements, content)
    return SpooledTrajectory(path, elements, content, spool, start.kind)


def index_trajectory(path: FilePath, elements: Sequence[str] | None, spool: Path) -> Trajectory:
    """Indexes a file, or a folder of DeePMD's. What cannot be read in place is copied to `spool`.

    `elements` names the numeric types of a file that has no names of its own.
    """
    path = Path(path)
    if not (path.is_file() or is_deepmd_system(path)):
        raise FileNotFoundError(f"{path}: there is no such file")
    for symbol in elements or ():
        if symbol not in atomic_numbers:
            raise ValueError(f"elements: {symbol!r} is not a chemical symbol")
    try:
        trajectory = (
            DeepmdTrajectory(path, elements)
            if path.is_dir()
            else _index_file(path, elements, spool)
        )
    except DECOMPRESSION_ERRORS as error:
        raise FormatError(f"{path}: the compressed data is damaged: {error}") from error
    if not len(trajectory.counts):
        raise FormatError(trajectory.truncation or f"{path}: the file holds no structure")
    return trajectory
