"""H5MD trajectories. MDAnalysis would drop their species, and turn a cell without its atoms."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..units import length_factor
from .binary import BinaryTrajectory, Geometry, optional_module


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _at_step(element: Any, step: int, index: int) -> tuple[np.ndarray, Any]:
    """An H5MD element is fixed, or has values at steps of its own. Returns them, and their dataset."""
    if hasattr(element, "shape"):
        return np.asarray(element), element
    values, steps = element["value"], element.get("step")
    if steps is not None and steps.shape and (index >= len(steps) or steps[index] != step):
        index = max(int(np.searchsorted(steps[:], step, "right")) - 1, 0)
    return np.asarray(values[index]), values


def _lengths(element: Any, step: int, index: int) -> np.ndarray:
    values, dataset = _at_step(element, step, index)
    return length_factor(_text(dataset.attrs.get("unit", "A"))) * values.astype(float)


class H5mdTrajectory(BinaryTrajectory):
    def _open(self) -> Any:
        return optional_module("h5py", self.path).File(self._content, "r")

    def _group(self, file: Any) -> Any:
        groups = {name: x for name, x in file.get("particles", {}).items() if "position" in x}
        if len(groups) != 1 and "all" not in groups:
            raise ValueError(
                f"it needs one group of particles with positions, but has {list(groups)}"
            )
        return groups["all"] if "all" in groups else next(iter(groups.values()))

    def _index(self, file: Any) -> tuple[int, int, bool]:
        position = self._group(file)["position"]
        frames, atoms, dimensions = position["value"].shape
        if dimensions != 3:
            raise ValueError(f"its positions have {dimensions} dimensions")
        steps = position.get("step")
        whole = min(frames, len(steps)) if steps is not None and steps.shape else frames
        return whole, atoms, whole < frames

    def _read(self, file: Any, index: int) -> Geometry:
        group = self._group(file)
        steps = group["position"].get("step")
        step = int(steps[index]) if steps is not None and steps.shape else index
        cell, pbc, box = np.zeros((3, 3)), np.zeros(3, bool), group.get("box")
        if box is not None and "edges" in box:
            edges = _lengths(box["edges"], step, index)
            cell = np.diag(edges) if edges.ndim == 1 else edges.reshape(3, 3)
            boundary = box.attrs.get("boundary", ["periodic"] * 3)
            pbc = np.array([_text(word) == "periodic" for word in boundary]) & cell.any(1)
        order: Any = slice(None)
        if "id" in group:
            order = np.argsort(_at_step(group["id"], step, index)[0], kind="stable")
        types = None
        if "species" in group:
            types = _at_step(group["species"], step, index)[0].astype(np.int64)[order]
        return Geometry(_lengths(group["position"], step, index)[order], cell, pbc, types)
