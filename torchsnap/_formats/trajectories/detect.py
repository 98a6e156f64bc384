"""Chooses the reader for a file."""

from __future__ import annotations

import contextlib
import io
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from ase.data import atomic_numbers

from ..._common.errors import FormatError
from ..._common.paths import FilePath
from ..text import detect_encoding
from .ase_reader import AseTrajectory, SpooledTrajectory
from .base import Trajectory
from .indexed_text import DECOMPRESSION_ERRORS, TextTrajectory, open_bytes
from .lammps_dump import DumpTrajectory
from .xdatcar import XdatcarTrajectory
from .xyz import XyzTrajectory


def _text_reader(path: Path, start: str) -> type[TextTrajectory] | None:
    if start.lstrip().upper().startswith("ITEM:"):
        return DumpTrajectory
    if {".xyz", ".extxyz"} & {suffix.lower() for suffix in path.suffixes}:
        return XyzTrajectory
    if "XDATCAR" in path.name.upper() or re.search(r"(?im)^direct configuration", start):
        return XdatcarTrajectory
    return XyzTrajectory if re.match(r"(?i)\s*\d+\s*\n.*(lattice|properties)\s*=", start) else None


def _as_utf8(path: Path, encoding: str, copy: Path) -> Path:
    copy.parent.mkdir(exist_ok=True)
    with (
        io.TextIOWrapper(open_bytes(path), encoding, "replace") as text,
        open(copy, "w", encoding="utf-8") as utf8,
    ):
        shutil.copyfileobj(text, utf8)
    return copy


def index_trajectory(path: FilePath, elements: Sequence[str] | None, spool: Path) -> Trajectory:
    """Indexes a file. One that cannot be read in place is copied to `spool`.

    `elements` names the numeric types 1, 2, … of LAMMPS's files.
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file")
    for symbol in elements or ():
        if symbol not in atomic_numbers:
            raise ValueError(f"elements: {symbol!r} is not a chemical symbol")
    try:
        with open_bytes(path) as stream:
            start, compressed = stream.read(4096), not isinstance(stream.raw, io.FileIO)
    except DECOMPRESSION_ERRORS as error:
        raise FormatError(f"{path}: the compressed data is damaged: {error}") from error
    if not start.strip():
        raise FormatError(f"{path}, line 1: the file holds no data")
    encoding = detect_encoding(start)
    reader = _text_reader(path, start.decode(encoding, errors="replace"))
    trajectory: Trajectory
    if start.startswith(b"- of Ulm"):
        if compressed:
            with open_bytes(path) as stream, open(spool, "wb") as copy:
                shutil.copyfileobj(stream, copy)
        trajectory = AseTrajectory(path, elements, spool if compressed else path)
    elif reader is None:
        original = path
        if encoding in ("utf-8-sig", "utf-16", "utf-32"):
            # ASE knows no byte-order marks, and tells formats by the file's name.
            name = path.stem if compressed else path.name
            original = _as_utf8(path, encoding, spool.with_suffix(".text") / name)
        trajectory = SpooledTrajectory(path, elements, original, spool)
    elif encoding.startswith("utf-8") and not re.search(rb"\r[^\n]", start):
        trajectory = reader(path, elements, path)
    else:
        trajectory = reader(path, elements, _as_utf8(path, encoding, spool))
    if not len(trajectory.counts):
        raise FormatError(trajectory.truncation or f"{path}: the file holds no structure")
    return trajectory


@contextlib.contextmanager
def open_trajectory(path: FilePath, elements: Sequence[str] | None = None) -> Iterator[Trajectory]:
    """An indexed file, for the length of a `with` block."""
    with tempfile.TemporaryDirectory() as folder:
        trajectory = index_trajectory(path, elements, Path(folder, "spool"))
        with contextlib.closing(trajectory):
            yield trajectory
