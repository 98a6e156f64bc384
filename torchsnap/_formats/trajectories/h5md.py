"""H5MD trajectories. MDAnalysis would drop their species, and turn a cell without its atoms."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..units import length_factor
from .base import Record
from .binary import BinaryTrajectory, md_record, optional_module
from .sites import Kind, Sites, by_number, by_type, sites_of

_FILL_OF_USER = 2  # HDF5's code for a fill value that the writer chose


def text_of(value: Any) -> str:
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
        self._factor = (
            length_factor(text_of(self.values.attrs.get("unit", "A"))) if is_length else 1
        )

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
        creator = file.get("h5md/creator")
        self.creator = "" if creator is None else text_of(creator.attrs.get("name", "")).lower()
        self.absent_id = None
        if self.ids is not None:
            properties = self.ids.values.id.get_create_plist()
            if properties.fill_value_defined() == _FILL_OF_USER:
                self.absent_id = self.ids.values.fillvalue
        self.edges, self.is_periodic = None, np.zeros(3, bool)
        self.pbc = _Element(group["box/pbc"]) if "box/pbc" in group else None  # of ZnH5MD
        if "edges" in (box := group.get("box", ())):
            boundary = box.attrs.get("boundary", ["periodic"] * 3)
            self.edges = _Element(box["edges"], True)
            self.is_periodic = np.array([text_of(word) == "periodic" for word in boundary])


class H5mdTrajectory(BinaryTrajectory):
    def _open(self) -> Any:
        return _Particles(optional_module("h5py", self.path).File(self._content, "r"))

    def _index(self, file: Any) -> tuple[int, int, bool]:
        (frames, atoms, dimensions), steps = file.position.values.shape, file.position.steps
        if dimensions != 3:
            raise ValueError(f"its positions have {dimensions} dimensions")
        # ZnH5MD fills up its smaller frames with NaN.
        self.has_absent_sites = file.absent_id is not None or file.creator == "znh5md"
        # The format leaves open where types start, and ESPResSo and HALMD start at 0.
        has_zero = frames and file.species is not None and (file.species.at(0, 0) == 0).any()
        self._first_type = 0 if has_zero else 1
        whole = frames if steps is None else min(frames, len(steps))
        return whole, atoms, whole < frames

    def _read(self, file: Any, index: int) -> Record:
        step = index if file.position.steps is None else int(file.position.steps[index])
        edges = np.zeros(3) if file.edges is None else file.edges.at(step, index)
        cell = np.diag(edges) if edges.ndim == 1 else edges.reshape(3, 3)
        positions = file.position.at(step, index)
        order = np.arange(len(positions))
        if file.ids is not None:
            ids = file.ids.at(step, index)
            order = np.argsort(ids, kind="stable")
            order = order[ids[order] != file.absent_id]
        sites = None
        if file.species is not None:
            species = file.species.at(step, index)
            if file.creator == "znh5md":
                order = order[~np.isnan(species[order])]
            sites = self._sites(file, species[order])
        record = md_record(positions[order], cell, sites)
        is_periodic = file.is_periodic if file.pbc is None else file.pbc.at(step, index) > 0
        return record._replace(pbc=record.pbc & is_periodic)

    def _sites(self, file: Any, species: np.ndarray) -> Sites:
        if file.creator == "znh5md":
            return by_number(species.astype(np.int64))
        values = optional_module("h5py", self.path).check_enum_dtype(file.species.values.dtype)
        if not values:
            return by_type(species, self._first_type)
        names = {value: name for name, value in values.items()}
        return sites_of(
            lambda value: Kind(names.get(value, ""), type=int(value)),
            species,
            first_type=min(names),
        )
