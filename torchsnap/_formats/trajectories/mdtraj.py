"""MDTraj's HDF5 trajectories, which OpenMM's users write. Their lengths are in nanometres."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from .base import Record
from .binary import BinaryTrajectory, md_record, optional_module
from .cells import cell_of_parameters
from .h5md import text_of
from .packed import NANOMETRE
from .sites import Sites, by_symbol

_VIRTUAL_SITE = "VS"  # MDTraj's symbol for one


def is_of_mdtraj(file: Any) -> bool:
    """Whether an open HDF5 file is one."""
    conventions = file.attrs.get("conventions", file.attrs.get("Conventions", ""))
    return "pande" in text_of(conventions).lower()


def _sites(topology: str) -> Sites:
    chains = json.loads(topology)["chains"]
    atoms = [atom for chain in chains for part in chain["residues"] for atom in part["atoms"]]
    symbols = [atom["element"] for atom in sorted(atoms, key=lambda atom: atom["index"])]
    return by_symbol(np.array(["X" if symbol == _VIRTUAL_SITE else symbol for symbol in symbols]))


class MdtrajTrajectory(BinaryTrajectory):
    def _open(self) -> Any:
        return optional_module("h5py", self.path).File(self._content, "r")

    def _index(self, file: Any) -> tuple[int, int, bool]:
        self._sites = _sites(text_of(file["topology"][0])) if "topology" in file else None
        frames, atoms, _ = file["coordinates"].shape
        if self._sites is not None and len(self._sites.places) != atoms:
            raise ValueError("its topology and its coordinates are of different atoms")
        return frames, atoms, False

    def _read(self, file: Any, index: int) -> Record:
        cell = np.zeros((3, 3))
        if "cell_lengths" in file:
            lengths = NANOMETRE * file["cell_lengths"][index].astype(float)
            cell = cell_of_parameters(lengths, file["cell_angles"][index])
        return md_record(NANOMETRE * file["coordinates"][index].astype(float), cell, self._sites)
