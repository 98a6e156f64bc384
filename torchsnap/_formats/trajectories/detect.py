"""Chooses the reader for a file."""

from __future__ import annotations

import io
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ase.data import atomic_numbers

from ..._common.errors import FormatError
from ..._common.paths import FilePath
from ..text import detect_encoding
from .ase_reader import AseTrajectory, SpooledTrajectory
from .base import Trajectory
from .deepmd import DeepmdTrajectory, is_deepmd_system
from .fitsnap_json import FitsnapTrajectory, is_fitsnap_json
from .indexed_text import DECOMPRESSION_ERRORS, TextTrajectory, open_bytes
from .lammps_dump import DumpTrajectory
from .mtp import MtpTrajectory
from .signatures import format_of
from .xdatcar import XdatcarTrajectory
from .xyz import XyzTrajectory

_INDEXED: dict[str | None, type[TextTrajectory]] = {
    "lammps-dump-text": DumpTrajectory,
    "vasp-xdatcar": XdatcarTrajectory,
    "xyz": XyzTrajectory,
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
    kind = format_of(path, start, start.decode(encoding, errors="replace"))
    if kind is None and ".pckl" in path.suffixes:
        kind = "pickle"
    if kind is None and is_fitsnap_json(path):
        kind = "fitsnap"
    is_plain = encoding == "utf-8" and b"\r" not in start
    return FileStart(kind, encoding, compressed, is_plain, bool(re.search(rb"\r[^\n]", start)))


def _as_utf8(path: Path, encoding: str, copy: Path) -> Path:
    copy.parent.mkdir(exist_ok=True)
    with (
        io.TextIOWrapper(open_bytes(path), encoding, "replace") as text,
        open(copy, "w", encoding="utf-8") as utf8,
    ):
        shutil.copyfileobj(text, utf8)
    return copy


def _index_file(path: Path, elements: Sequence[str] | None, spool: Path) -> Trajectory:
    start = read_start(path)
    if start.kind == "pickle":
        raise FormatError(f"{path}: {_PICKLE_ADVICE}")
    if start.kind == "fitsnap":
        return FitsnapTrajectory(path, elements)
    if start.kind == "traj":
        if start.is_compressed:
            with open_bytes(path) as stream, open(spool, "wb") as copy:
                shutil.copyfileobj(stream, copy)
        return AseTrajectory(path, elements, spool if start.is_compressed else path)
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
    if start.kind == "mtp":
        return MtpTrajectory(path, elements, content)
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
