"""The Zarr store of a featurized trajectory; docs/guide/featurizing.md has its layout.

Each unit writes its chunk of `descriptors`, and then a receipt with its small results. A receipt
appears whole or not at all, so it proves that its unit is done. Once all are there, the other
arrays are made from them, and only then is the store marked complete.
"""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from torch import Tensor

from .._common.atomic_write import atomic_path, flush, write_texts
from .jobs import AtomJob, Job

FORMAT = "torchsnap features"
FORMAT_VERSION = 1
EDGE_ARRAYS = ("edge_index", "edge_vectors", "jacobians")
_CHUNK_NUMBERS = 1 << 20  # in a chunk of the smaller arrays, which then takes 8 MB
# xarray needs these.
_DIMENSIONS = {
    "numbers": ("atom",),
    "cells": ("frame", "lattice_vector", "axis"),
    "pbc": ("frame", "lattice_vector"),
    "means": ("frame", "feature"),
    "frame_offsets": ("frame_boundary",),
    "edge_offsets": ("frame_boundary",),
    "edge_index": ("edge", "end"),
    "edge_vectors": ("edge", "axis"),
    "jacobians": ("edge", "axis", "feature"),
}
_DESCRIPTOR_DIMENSIONS = {2: ("atom", "feature"), 5: ("frame", "x", "y", "z", "feature")}


def read_attributes(path: Path) -> dict[str, Any] | None:
    """The attributes of one of our stores, or None for anything else."""
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        return dict(attributes) if attributes["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _append(array: zarr.Array[Any], parts: Iterable[np.ndarray], first: int = 0) -> None:
    """Writes consecutive rows, a chunk's worth at a time."""
    waiting: list[np.ndarray] = []
    count = 0
    for part in parts:
        waiting.append(part)
        count += len(part)
        if count >= array.chunks[0]:
            array[first : first + count] = np.concatenate(waiting)
            waiting, first, count = [], first + count, 0
    if count:
        array[first : first + count] = np.concatenate(waiting)


class Store:
    """One job's store. `work` is a folder for the receipts."""

    def __init__(self, path: Path, work: Path, job: Job) -> None:
        self.path, self._work, self._job = path, work, job

    def _group(self) -> zarr.Group:
        return zarr.open_group(self.path, mode="r+")

    def _array(self, name: str) -> zarr.Array[Any]:
        return zarr.open_array(self.path / name, mode="r+")

    def _receipt(self, index: int) -> Path:
        return self._work / f"unit{index}.npz"

    def _read(self, index: int, name: str) -> np.ndarray:
        with np.load(self._receipt(index)) as receipt:
            return np.asarray(receipt[name])

    def _add(self, name: str, shape: tuple[int, ...], dtype: Any) -> zarr.Array[Any]:
        rows = max(1, min(shape[0], _CHUNK_NUMBERS // int(np.prod(shape[1:]))))
        chunks = rows, *shape[1:]
        return self._group().create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            compressors=None,
            overwrite=True,
            dimension_names=_DIMENSIONS[name],
        )

    def create(self, attributes: dict[str, Any]) -> None:
        """Makes an empty store. What is not yet computed reads as NaN."""
        for stale in self._work.glob("unit*"):
            stale.unlink()
        scratch = self._work / "new"
        header: dict[str, Any] = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "complete": False,
        }
        zarr.open_group(scratch, mode="w", attributes=header | attributes).create_array(
            "descriptors",
            shape=self._job.shape,
            chunks=self._job.chunks,
            dtype=attributes["settings"]["dtype"],
            fill_value=np.nan,
            dimension_names=_DESCRIPTOR_DIMENSIONS[len(self._job.shape)],
            compressors=None,
        )
        if self.path.exists():
            # Moved first, so that a kill leaves no half-deleted store under the output's name.
            old = Path(tempfile.mkdtemp(dir=self._work))
            self.path.rename(old / "store")
            shutil.rmtree(old)
        scratch.rename(self.path)

    def pending(self) -> list[int]:
        """The units without a receipt."""
        return [index for index in range(self._job.units) if not self._receipt(index).exists()]

    def write(self, index: int, results: dict[str, Tensor]) -> None:
        """Stores one unit."""
        arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in results.items()}
        self._array("descriptors")[self._job.region(index)] = arrays.pop("descriptors")
        corner = np.unravel_index(index, self._job.chunk_counts)
        flush([self.path.joinpath("descriptors", "c", *map(str, corner))])
        arrays["numbers"] = arrays["numbers"].astype(np.uint8)
        with atomic_path(self._receipt(index)) as scratch:
            np.savez(scratch, **arrays)

    def collect(self, means: bool) -> None:
        """Makes the arrays of atoms and frames from the receipts."""
        job, offsets = self._job, self._job.source.offsets
        frames, units = len(job.source), range(job.units)
        _append(
            self._add("numbers", (int(offsets[-1]),), "int64"),
            (self._read(index, "numbers") for index in units),
        )
        for name, shape, dtype in (("cells", (3, 3), "float64"), ("pbc", (3,), "bool")):
            _append(self._add(name, (frames, *shape), dtype), self._by_frame(name, add=False))
        if means:
            counts = (
                np.diff(offsets)
                if isinstance(job, AtomJob)
                else np.full(frames, np.prod(job.shape[1:4]))
            )
            rows = (
                row / max(count, 1)
                for row, count in zip(self._by_frame("sums", add=True), counts, strict=True)
            )
            _append(
                self._add("means", (frames, job.shape[-1]), self._array("descriptors").dtype), rows
            )

    def _by_frame(self, name: str, add: bool) -> Iterable[np.ndarray]:
        """One row for each frame, from units that may share frames."""
        frame, total = -1, np.empty(0)
        for index in range(self._job.units):
            for of_row, row in zip(
                self._job.unit(index).frames, self._read(index, name), strict=True
            ):
                if of_row != frame and frame >= 0:
                    yield total[None]
                frame, total = of_row, total + row if add and of_row == frame else row
        yield total[None]

    def plan_edges(self) -> np.ndarray:
        """Makes the empty arrays of edges, whose number is only now known. Returns each unit's first."""
        offsets = self._job.source.offsets
        by_frame = np.zeros(len(offsets), dtype=np.int64)
        firsts = [0]
        for index in range(self._job.units):
            centres = self._read(index, "edge_index")[:, 0]
            np.add.at(by_frame, np.searchsorted(offsets, centres, "right"), 1)
            firsts.append(firsts[-1] + len(centres))
        self._add("edge_offsets", by_frame.shape, "int64")[:] = by_frame.cumsum()
        for name in EDGE_ARRAYS:
            like = self._read(0, name)
            self._add(name, (firsts[-1], *like.shape[1:]), like.dtype)
        return np.array(firsts)

    def copy_edges(self, firsts: np.ndarray, rank: int, size: int) -> None:
        """Fills one process's share of the chunks of the edge arrays."""
        for name in EDGE_ARRAYS:
            array = self._array(name)
            chunks = -(-array.shape[0] // array.chunks[0])
            start, stop = (
                min(chunks * r // size * array.chunks[0], array.shape[0]) for r in (rank, rank + 1)
            )
            units = np.flatnonzero((firsts[:-1] < stop) & (firsts[1:] > start)).tolist()
            parts = (
                self._read(i, name)[max(start - firsts[i], 0) : stop - firsts[i]] for i in units
            )
            _append(array, parts, start)

    def _name_dimensions(self) -> None:
        """For a store that an earlier release began."""
        path = self.path / "descriptors" / "zarr.json"
        metadata = json.loads(path.read_bytes())
        if not metadata.get("dimension_names"):
            metadata["dimension_names"] = _DESCRIPTOR_DIMENSIONS[len(self._job.shape)]
            write_texts({path: json.dumps(metadata)})

    def seal(self) -> None:
        """Marks the store complete."""
        self._name_dimensions()
        offsets = self._job.source.offsets
        self._add("frame_offsets", offsets.shape, "int64")[:] = offsets
        flush(
            path
            for part in self.path.iterdir()
            if part.name != "descriptors"
            for path in part.rglob("*")
        )
        self._group().attrs["complete"] = True
