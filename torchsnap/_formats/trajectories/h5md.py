"""H5MD trajectories. MDAnalysis would drop their species, and turn a cell without its atoms."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..units import length_factor
from .binary import BinaryTrajectory, Geometry, optional_module


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


class _Element:
    """A quantity of H5MD. It is fixed, or has values at steps of its own.

    Attributes:
        steps: those steps, unless it is fixed or they are evenly spaced.
    """

    def __init__(self, node: Any, is_length: bool = False) -> None:
        is_fixed = hasattr(node, "shape")
        self.values = node if is_fixed else node["value"]
        self._fixed = np.asarray(node) if is_fixed else None
        steps = None if is_fixed else node.get("step")
        self.steps = steps[:] if steps is not None and steps.shape else None
        self._factor = length_factor(_text(self.values.attrs.get("unit", "A"))) if is_length else 1

    def at(self, step: int, index: int) -> np.ndarray:
        """Its last value up to this step, which is that of frame `index` of the positions."""
        steps = self.steps
        if steps is not None and (index >= len(steps) or steps[index] != step):
            index = max(int(np.searchsorted(steps, step, "right")) - 1, 0)
        return self._factor * (self.values[index] if self._fixed is None else self._fixed).astype(
            float
        )


class _Particles:
    """An open file. Looking a name up takes longer than reading a frame, so that is done once."""

    def __init__(self, file: Any) -> None:
        self.close = file.close
        groups = {name: x for name, x in file.get("particles", {}).items() if "position" in x}
        if len(groups) != 1 and "all" not in groups:
            raise ValueError(
                f"it needs one group of particles with positions, but has {list(groups)}"
            )
        group = groups["all"] if "all" in groups else next(iter(groups.values()))
        self.position = _Element(group["position"], True)
        self.ids, self.species = (
            _Element(group[x]) if x in group else None for x in ("id", "species")
        )
        self.edges, self.is_periodic = None, np.zeros(3, bool)
        if "edges" in (box := group.get("box", ())):
            boundary = box.attrs.get("boundary", ["periodic"] * 3)
            self.edges = _Element(box["edges"], True)
            self.is_periodic = np.array([_text(word) == "periodic" for word in boundary])


class H5mdTrajectory(BinaryTrajectory):
    def _open(self) -> Any:
        return _Particles(optional_module("h5py", self.path).File(self._content, "r"))

    def _index(self, file: Any) -> tuple[int, int, bool]:
        (frames, atoms, dimensions), steps = file.position.values.shape, file.position.steps
        if dimensions != 3:
            raise ValueError(f"its positions have {dimensions} dimensions")
        whole = frames if steps is None else min(frames, len(steps))
        return whole, atoms, whole < frames

    def _read(self, file: Any, index: int) -> Geometry:
        step = index if file.position.steps is None else int(file.position.steps[index])
        edges = np.zeros(3) if file.edges is None else file.edges.at(step, index)
        cell = np.diag(edges) if edges.ndim == 1 else edges.reshape(3, 3)
        order: Any = slice(None)
        if file.ids is not None:
            order = np.argsort(file.ids.at(step, index), kind="stable")
        types = (
            None if file.species is None else file.species.at(step, index).astype(np.int64)[order]
        )
        positions = file.position.at(step, index)[order]
        return Geometry(positions, cell, file.is_periodic & cell.any(1), types)
