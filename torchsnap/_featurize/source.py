"""The chosen frames of some trajectory files, as one sequence."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .._common.arguments import require_type
from .._common.errors import FormatError
from .._common.paths import Paths
from .._common.structures import Frame
from .._formats.trajectories.inputs import index_inputs
from .._formats.trajectories.reading import Reading


class Frames(Protocol):
    """What a job needs of its input. `offsets` are the first atom of each frame, and then the end."""

    offsets: np.ndarray

    def __len__(self) -> int: ...

    def place(self, index: int) -> str:
        """A frame's name in messages."""

    def frame(self, index: int) -> Frame: ...

    def close(self) -> None: ...


class FramesInMemory:
    """Some frames, each with its index among all."""

    def __init__(self, numbered: Sequence[tuple[int, Frame]]) -> None:
        self._numbered = numbered
        self.offsets = np.cumsum([0, *(len(frame.numbers) for _, frame in numbered)])

    def __len__(self) -> int:
        return len(self._numbered)

    def place(self, index: int) -> str:
        return f"frame {self._numbered[index][0]}"

    def frame(self, index: int) -> Frame:
        return self._numbered[index][1]

    def close(self) -> None:
        """There is no file."""


class Source:
    """`frames` slices the frames of all files together. `offsets` are the first atom of each."""

    def __init__(self, paths: Paths, frames: slice, reading: Reading, spool: Path) -> None:
        require_type("frames", frames, slice, "a slice")
        self._reading, self._inputs = reading, index_inputs(paths, reading, spool)
        if not self._inputs:
            raise ValueError("paths names no file")
        files = self._files = [found.trajectory for found in self._inputs]
        self.warnings = [
            f"{file.truncation}; the {len(file.counts)} before it are kept"
            for file in files
            if file.truncation
        ]
        counts = np.concatenate([np.asarray(found.counts(), np.int64) for found in self._inputs])
        self._firsts = np.cumsum([0, *(len(file.counts) for file in files)])
        self._chosen = range(len(counts))[frames]
        if not self._chosen:
            raise ValueError(f"frames selects none of the {len(counts)} frames")
        self.offsets = np.concatenate([[0], np.cumsum(counts[frames])])
        self._last: tuple[int, Frame] | None = None
        self._open = 0

    def __len__(self) -> int:
        return len(self._chosen)

    def _locate(self, index: int) -> tuple[int, int]:
        file = int(np.searchsorted(self._firsts, self._chosen[index], "right")) - 1
        return file, self._chosen[index] - int(self._firsts[file])

    def place(self, index: int) -> str:
        """A frame's name in messages."""
        file, within_file = self._locate(index)
        return self._files[file].place(within_file)

    def frame(self, index: int) -> Frame:
        """A frame. The last one is kept, since a large frame is asked for piece by piece."""
        if self._last is None or self._last[0] != index:
            file, within_file = self._locate(index)
            if file != self._open:
                self.close()
            self._open = file
            frame = self._inputs[file].frame(within_file)
            if len(frame.numbers) != self.offsets[index + 1] - self.offsets[index]:
                raise FormatError(
                    f"{self.place(index)}: its sites that are no atoms are not those of the file's "
                    "first frame. If it has some X, add that to --elements or elements="
                )
            self._last = index, frame
        return self._last[1]

    def close(self) -> None:
        self._files[self._open].close()
        self._last = None

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        digests = []
        for path in (path for file in self._files for path in file.files()):
            with open(path, "rb") as stream:
                digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
        reading, topology = self._reading, self._inputs[0].topology
        identity: dict[str, Any] = {
            "input_sha256": digests,
            "frames": [self._chosen.start, self._chosen.stop, self._chosen.step],
            "type_elements": reading.elements,
            "cell": None if reading.cell is None else reading.cell.tolist(),
            "pbc": None if reading.pbc is None else reading.pbc.tolist(),
            "length_unit": reading.length_unit,
        }
        if topology is not None:
            identity["topology_sha256"] = hashlib.sha256(topology.numbers.tobytes()).hexdigest()
        return identity
