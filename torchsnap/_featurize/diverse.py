"""Frames that are unlike each other, by farthest points in a descriptor's space.

A frame's point has, for each element, its share of the atoms and the mean, the least and the largest
of each feature. The extremes show a single defect, which the mean would hide. The points are kept in
a file, so the memory does not grow with the trajectory beyond a number for each frame.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from ase.data import atomic_numbers

from .._common.structures import Frame
from .._descriptors.base import Descriptor
from .iterator import features_of
from .source import Frames

_CHUNK_NUMBERS = 1 << 21  # that are worked on at once, which take 16 MB
_SAME = 1e-4  # in units of the features' spread; nearer frames are copies


class _Watched:
    """Frames that remember the elements of those that were read, until they are asked for."""

    def __init__(self, source: Frames) -> None:
        self._source, self.offsets = source, source.offsets
        self.numbers: dict[int, np.ndarray] = {}
        self.place, self.close = source.place, source.close

    def __len__(self) -> int:
        return len(self._source)

    def frame(self, index: int) -> Frame:
        frame = self._source.frame(index)
        self.numbers[index] = frame.numbers
        return frame


class Points:
    """The points of some frames, in a file.

    Attributes:
        sums: [3, elements, K], the number of atoms, and the sums of the features and of their squares.
    """

    def __init__(
        self, source: Frames, descriptor: Descriptor, path: Path, dtype: torch.dtype
    ) -> None:
        known = [atomic_numbers[symbol] for symbol in descriptor.elements]
        self._path, self._shape = path, (len(known), 1 + 3 * descriptor.num_features)
        self.sums, self.count = np.zeros((3, len(known), descriptor.num_features)), len(source)
        watched = _Watched(source)
        with open(path, "wb") as file:
            for index, found in enumerate(features_of(watched, descriptor, dtype)):
                features, numbers = found.cpu().double().numpy(), watched.numbers.pop(index)
                watched.numbers.pop(index - 1, None)  # a frame that two batches share is read twice
                point = np.full(self._shape, np.nan)
                point[:, 0] = 0
                for element, number in enumerate(known):
                    if len(rows := features[numbers == number]):
                        point[element] = [
                            len(rows) / len(numbers),
                            *rows.mean(0),
                            *rows.min(0),
                            *rows.max(0),
                        ]
                        self.sums[:, element] += [
                            np.full(rows.shape[1], len(rows)),
                            rows.sum(0),
                            np.square(rows).sum(0),
                        ]
                file.write(point.tobytes())

    def chunks(self, centre: np.ndarray, scale: np.ndarray) -> Iterator[torch.Tensor]:
        """Standardised points. An element that a frame lacks counts as an average one."""
        size = math.prod(self._shape)
        with open(self._path, "rb") as file:
            while data := file.read(8 * size * max(1, _CHUNK_NUMBERS // size)):
                rows = (np.frombuffer(data).reshape(-1, size) - centre) / scale
                yield torch.from_numpy(np.nan_to_num(rows, copy=False))


def _standards(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the scale of each coordinate, such that distances are root mean squares."""
    mean, square = sums[1:] / sums[0].clip(min=1)
    size = np.sqrt(square)
    # A feature that varies by rounding alone must not be scaled up.
    spread = np.sqrt((square - mean**2).clip(min=0)).clip(
        min=1e-3 * size + 1e-9 * size.max() + 1e-300
    )
    weight = math.sqrt(3 * mean.size)
    centre = np.hstack([np.zeros((len(mean), 1)), np.tile(mean, 3)])
    return centre.ravel(), np.hstack([np.ones((len(mean), 1)), np.tile(weight * spread, 3)]).ravel()


def farthest_frames(pool: Points, known: Points | None, count: int) -> list[tuple[int, float]]:
    """Up to `count` frames, each with its distance from the known ones and those before it."""
    standards = _standards(pool.sums if known is None else pool.sums + known.sums)

    def distances(others: torch.Tensor) -> torch.Tensor:
        mode = "donot_use_mm_for_euclid_dist" if len(others) == 1 else "use_mm_for_euclid_dist"
        parts = [
            torch.cdist(rows, others, compute_mode=mode).amin(1) for rows in pool.chunks(*standards)
        ]
        return torch.cat(parts)

    def point(index: int) -> torch.Tensor:
        for rows in pool.chunks(*standards):
            if index < len(rows):
                break
            index -= len(rows)
        return rows[index : index + 1]

    nearest = torch.full([pool.count], math.inf, dtype=torch.float64, device="cpu")
    for rows in () if known is None else known.chunks(*standards):
        for others in rows.split(256):
            nearest = nearest.minimum(distances(others))
    # With nothing known, the first is the frame that is farthest from the average atoms.
    ranking = distances(torch.zeros_like(point(0))) if known is None else nearest
    chosen: list[tuple[int, float]] = []
    while len(chosen) < count and nearest[index := int(ranking.argmax())] > _SAME:
        chosen.append((index, float(ranking[index])))
        ranking = nearest = nearest.minimum(distances(point(index)))
    return chosen
