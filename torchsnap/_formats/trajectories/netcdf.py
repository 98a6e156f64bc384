"""NetCDF trajectories in AMBER's convention, as AMBER, LAMMPS, ASE and others write them.

MDAnalysis would drop their types and double precision, and cannot open those of LAMMPS.
"""

from __future__ import annotations

import mmap
from typing import Any

import numpy as np

from ..units import length_factor
from .base import Record
from .binary import BinaryTrajectory, md_record, optional_module
from .cells import cell_of_parameters
from .sites import Sites, by_number, by_type, unnamed

_UNWRITTEN = 1e30  # NetCDF fills what was never written with a larger number
_MARK_BYTES = 4096  # of the first frame's coordinates, which are searched for to find its record


def _of_frame(variable: Any, index: int) -> np.ndarray:
    return np.asarray(variable[index] if variable.dimensions[0] == "frame" else variable[:])


def _lengths(variable: Any, index: int) -> np.ndarray:
    # LAMMPS's scale_factor goes from its own units to the stated ones, as the convention has it.
    factor = float(getattr(variable, "scale_factor", 1)) * length_factor(
        getattr(variable, "units", "A")
    )
    return factor * _of_frame(variable, index).astype(float)


class NetcdfTrajectory(BinaryTrajectory):
    def _open(self) -> Any:
        file = optional_module("netCDF4", self.path).Dataset(str(self._content))
        file.set_auto_maskandscale(False)
        return file

    def _coordinates(self, file: Any) -> Any:
        for name in ("coordinates", "unwrapped_coordinates", "scaled_coordinates"):
            if name in file.variables:
                return file.variables[name]
        raise ValueError("it has no variable 'coordinates', so it is not in AMBER's convention")

    def _frames_on_disk(self, file: Any, coordinates: Any) -> int:
        """The library reads zeros past the end of a classic file, so its records are counted here."""
        of_frames = [x for x in file.variables.values() if x.dimensions[:1] == ("frame",)]
        sizes = [-(-x.dtype.itemsize * int(np.prod(x.shape[1:])) // 4) * 4 for x in of_frames]
        mark = np.asarray(coordinates[0]).astype(coordinates.dtype.newbyteorder(">")).tobytes()
        with (
            open(self._content, "rb") as raw,
            mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            if (place := data.find(mark[:_MARK_BYTES])) < 0:
                return 0
            first_record = place - sum(sizes[: of_frames.index(coordinates)])
            return (len(data) - first_record) // sum(sizes)

    def _index(self, file: Any) -> tuple[int, int, bool]:
        coordinates = self._coordinates(file)
        if coordinates.dimensions[0] != "frame":  # a restart file
            return 1, coordinates.shape[0], False
        whole = announced = coordinates.shape[0]
        if (
            whole
            and file.data_model.startswith("NETCDF3")
            and file.dimensions["frame"].isunlimited()
        ):
            whole = min(whole, self._frames_on_disk(file, coordinates))
        if whole and (np.abs(coordinates[whole - 1]) > _UNWRITTEN).any():
            whole -= 1
        return whole, coordinates.shape[1], whole < announced

    def _read(self, file: Any, index: int) -> Record:
        variables, coordinates, cell = file.variables, self._coordinates(file), np.zeros((3, 3))
        if "cell_lengths" in variables:  # a length of 0 marks an axis without a period
            has_angles = "cell_angles" in variables
            angles = _of_frame(variables["cell_angles"], index) if has_angles else [90] * 3
            cell = cell_of_parameters(_lengths(variables["cell_lengths"], index), angles)
        has_corner = "cell_origin" in variables
        corner = _lengths(variables["cell_origin"], index) if has_corner else np.zeros(3)
        if coordinates.name != "scaled_coordinates":
            positions = _lengths(coordinates, index) - corner
        elif cell.any(1).all():
            positions = _of_frame(coordinates, index).astype(float) @ cell
        else:
            raise ValueError(
                "the positions are scaled, but the file lacks the box's length along an axis that "
                "is not periodic. Dump x y z in place of xs ys zs"
            )
        ids = next((variables[name] for name in ("id", "identifier") if name in variables), None)
        order = slice(None) if ids is None else np.argsort(_of_frame(ids, index), kind="stable")
        sites = _sites(file, index) or unnamed(len(positions))
        sites = sites._replace(places=sites.places[order])
        return md_record(positions[order], cell, sites)._replace(floor=corner[2])


def _sites(file: Any, index: int) -> Sites | None:
    program = getattr(file, "program", "")
    for name in ("Z", "atom_types", "type"):
        if name in file.variables:
            values = _of_frame(file.variables[name], index)
            if name == "Z" or program == "ASE":
                return by_number(values.astype(np.int64))
            return by_type(values, first_type=0 if program == "GPUMD" else 1)
    return None
