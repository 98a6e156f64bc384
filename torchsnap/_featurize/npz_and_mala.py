"""A finished store as one `.npz`, or as MALA's `.npy` files. Both are streamed chunk by chunk."""

from __future__ import annotations

import itertools
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import zarr

from .._common.atomic_write import atomic_path, replacing_together


def _blocks(
    array: zarr.Array[Any], first: int, end: int
) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """The chunks from `first` to `end` on the first axis. They are in memory order."""
    bounds = [(first, end), *((0, size) for size in array.shape[1:])]
    parts = [
        [slice(start, min(start + chunk, stop)) for start in range(begin, stop, chunk)]
        for (begin, stop), chunk in zip(bounds, array.chunks, strict=True)
    ]
    return ((region, np.asarray(array[region])) for region in itertools.product(*parts))


def _write_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    np.lib.format.write_array_header_1_0(
        file, {"descr": dtype.str, "fortran_order": False, "shape": shape}
    )


def write_npz(store: Path, path: Path) -> None:
    """The store's arrays, and its attributes as arrays too; those with structure are JSON."""
    group = zarr.open_group(store, mode="r")
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, array in group.arrays():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                _write_header(file, array.shape, array.dtype)
                for _, values in _blocks(array, 0, array.shape[0]):
                    file.write(values.tobytes())
        for name, value in group.attrs.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, np.array(json.dumps(value) if isinstance(value, dict) else value))


def mala_paths(path: Path, frames: int) -> list[Path]:
    """The file itself for one frame, and numbered ones for several."""
    return [path] if frames == 1 else [path.with_name(f"{path.stem}{i}.npy") for i in range(frames)]


def write_mala(store: Path, path: Path) -> None:
    """[nx, ny, nz, 3 + K] for each frame, with x, y, z in LAMMPS's lower-triangular frame first."""
    array, cells = (zarr.open_array(store / name, mode="r") for name in ("descriptors", "cells"))
    shape = array.shape[1:4]
    with replacing_together(path, path.parent) as staging:
        for frame, target in enumerate(mala_paths(path, array.shape[0])):
            # The one lower-triangular cell with these lengths and angles and a positive diagonal.
            vectors = np.asarray(cells[frame])
            cell = np.linalg.cholesky(vectors @ vectors.T)
            with open(staging / target.name, "wb") as file:
                _write_header(file, (*shape, 3 + array.shape[4]), array.dtype)
                for region, values in _blocks(array, frame, frame + 1):
                    points = (np.moveaxis(np.mgrid[region[1:4]], 0, -1) / shape) @ cell
                    file.write(np.concatenate([points, values[0]], -1, dtype=array.dtype).tobytes())
