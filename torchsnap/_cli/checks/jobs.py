"""What users run, on a crystal of any size, for a report to compare and to time."""

from __future__ import annotations

import contextlib
import functools
import io
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
import torch
from ase import Atoms
from ase.build import bulk
from torch import Tensor

from ..._common.randomness import seeded
from ..._common.structures import from_ase
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._descriptors.ace.two_layers import TwoLayerACE
from ..._descriptors.atom_descriptor import AtomDescriptor
from ..._descriptors.design_rows import linear_rows
from ..._descriptors.grid import GridDescriptor
from ..._descriptors.snap.descriptor import SNAPDescriptor
from ..._engines.export import ending_of_format, export
from ..._formats.trajectories.reading import Reading
from ..._potentials.core import CoreRepulsion
from ..._potentials.models.network import MLP
from ..._potentials.models.polynomial import Linear
from ..._potentials.potential import Potential
from ..._storage.load_save import load
from ...fitting import Sample, Weights
from ...fitting._training.edge_model import EdgeModel
from ...fitting._training.objective import Objective

_TUNGSTEN = 3.1803  # Angstrom, its lattice constant
_ALLOY = 2.94  # Angstrom, with which bcc has the density of fcc Cu-Au
_CORE = 1.9  # Angstrom, shorter than any bond of the alloy
_SKIN = 0.5  # Angstrom, of an engine's list


class Setting(NamedTuple):
    """Where and on what a job runs. `atoms` is twice a cube, as a bcc crystal has."""

    atoms: int
    dtype: torch.dtype
    device: torch.device


Work = Callable[[], Sequence[Any]]  # gives tensors, or arrays in a store
Job = Callable[[Setting], Work]


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """It lasts as long as the process."""
    return tempfile.TemporaryDirectory()


def _crystal(atoms: int, side: float, elements: Sequence[str]) -> Atoms:
    crystal = bulk("W", "bcc", a=side, cubic=True).repeat(round((atoms / 2) ** (1 / 3)))
    generator = np.random.default_rng(0)
    crystal.symbols = generator.permutation(np.resize(elements, len(crystal)))
    crystal.positions += generator.uniform(-0.05, 0.05, (len(crystal), 3))
    # So that both precisions see the same structure.
    crystal.positions = crystal.positions.astype(np.float32)
    crystal.cell = crystal.cell.array.astype(np.float32)
    return crystal


def tungsten(atoms: int) -> Atoms:
    return _crystal(atoms, _TUNGSTEN, ["W"])


def alloy(atoms: int, elements: Sequence[str] = ("Cu", "Au")) -> Atoms:
    return _crystal(atoms, _ALLOY, elements)


def snap_of_tungsten() -> SNAPDescriptor:
    return SNAPDescriptor(["W"], 4.73442, 8)


def _linear_potential(descriptor: AtomDescriptor) -> Potential:
    model = Linear(descriptor)
    with seeded(0):
        torch.nn.init.normal_(model.weight, std=0.01)
    return Potential(descriptor, model)


def _learned_ace(nmax: list[int]) -> ACEDescriptor:
    return ACEDescriptor(
        ["Cu", "Au"],
        4.5,
        nmax,
        [0, 4, 4, 2],
        spline_step=0.005,
        trainable=True,
        embed=True,
        within_channels=True,
    )


def learned_potential(layers: int = 1) -> Potential:
    """What the automatic fit makes of Cu-Au, with random weights."""
    with seeded(0):
        first = _learned_ace([12, 8, 8, 6])
        descriptor = first if layers == 1 else TwoLayerACE(first, _learned_ace([8, 4, 4, 2]))
        model = MLP(descriptor, hidden=[18], activation="silu")
    return Potential(descriptor, model, core=CoreRepulsion(first, _CORE))


def _call(module: torch.nn.Module, atoms: Atoms, setting: Setting) -> Work:
    module, structures = module.to(setting.device), from_ase(atoms, setting.dtype, setting.device)

    @torch.no_grad()
    def work() -> list[Tensor]:
        results = module(*structures)
        return [results] if isinstance(results, Tensor) else list(results.values())

    return work


def _snap_descriptors(setting: Setting) -> Work:
    return _call(snap_of_tungsten(), tungsten(setting.atoms), setting)


def _snap_forces(setting: Setting) -> Work:
    return _call(_linear_potential(snap_of_tungsten()), tungsten(setting.atoms), setting)


def _snap_rows(setting: Setting) -> Work:
    snap = snap_of_tungsten().to(setting.device)
    structures = from_ase(tungsten(setting.atoms), setting.dtype, setting.device)
    return lambda: list(vars(linear_rows(snap, structures)).values())


def _learned_forces(setting: Setting) -> Work:
    return _call(learned_potential(), alloy(setting.atoms), setting)


def _forces_within_core(setting: Setting) -> Work:
    atoms = alloy(setting.atoms)
    atoms.set_distance(0, 1, 0.9 * _CORE)
    atoms.positions = atoms.positions.astype(np.float32)
    return _call(learned_potential(), atoms, setting)


def _two_layers(setting: Setting) -> Work:
    return _call(learned_potential(2), alloy(setting.atoms), setting)


def _fixed_ace(setting: Setting) -> Work:
    ace = ACEDescriptor(["Cu", "Ag", "Au"], 4.5, [8, 3, 2], [0, 3, 2])
    return _call(_linear_potential(ace), alloy(setting.atoms, ace.elements), setting)


def _grid(setting: Setting) -> Work:
    """With a point for each atom. None is on an atom, since those are displaced."""
    side = round((setting.atoms / 2) ** (1 / 3))
    grid = GridDescriptor(snap_of_tungsten(), (side, side, 2 * side))
    return _call(grid, tungsten(setting.atoms), setting)


def _training_step(setting: Setting) -> Work:
    """The gradient of the automatic fit's loss, from edges that are on the device."""
    potential, atoms = learned_potential().to(setting.device), alloy(setting.atoms)
    forces = np.random.default_rng(0).normal(size=(len(atoms), 3))
    samples = [Sample(atoms, -1.0 * len(atoms), forces, np.eye(3), weights=Weights())]
    objective = Objective(EdgeModel(potential, setting.dtype, {}), samples)
    batch, parameters = next(objective.load([samples])), list(potential.parameters())
    return lambda: torch.autograd.grad(objective.total(batch, object()), parameters)


def _featurize(setting: Setting) -> Work:
    import zarr  # which takes a while to import

    from ..._featurize import run

    folder = Path(tempfile.mkdtemp(dir=_scratch().name))
    source, store = folder / "frame.extxyz", folder / "features.zarr"
    ase.io.write(source, tungsten(setting.atoms))
    request = run.Request(
        [source], store, slice(None), Reading.of(), False, False, setting.dtype, overwrite=True
    )
    snap = snap_of_tungsten()

    def work() -> list[Any]:
        with contextlib.redirect_stderr(io.StringIO()):  # its progress bar
            run.run(request, lambda _: snap, setting.device)
        return [zarr.open_array(store / "descriptors", mode="r")]

    return work


def _engines_list(atoms: Atoms, reach: float) -> list[Tensor]:
    """The arguments of `from_list`, with a ghost for each periodic image that is a neighbour."""
    positions, numbers, cell, pbc, batch = from_ase(atoms)
    offsets, neighbors, shifts = torch.ops.torchsnap.neighbors(
        positions, cell, pbc, batch, None, None, reach
    )
    is_image = shifts.any(1)
    images = torch.column_stack([neighbors[is_image], shifts[is_image]])
    ghosts, places = map(torch.from_numpy, np.unique(images.numpy(), axis=0, return_inverse=True))
    neighbors[is_image] = len(atoms) + places.flatten()
    owners = ghosts[:, 0]
    moved = positions[owners] + ghosts[:, 1:].double() @ cell[0]
    return [
        torch.cat([positions, moved]),
        torch.cat([numbers, numbers[owners]]),
        offsets,
        neighbors,
    ]


@functools.cache
def _exported(format: str, device: torch.device) -> Any:
    path = Path(_scratch().name, f"{device.type}{ending_of_format(format)}")
    export(learned_potential().to(device), path, format)
    return load(path).to(device)


def _from_list(format: str, setting: Setting) -> Work:
    model = _exported(format, setting.device)
    listed = _engines_list(alloy(setting.atoms), model.cutoff + _SKIN)
    arguments = [tensor.to(setting.device) for tensor in listed]
    single = [True] if setting.dtype == torch.float32 else []
    return torch.no_grad()(lambda: model.from_list(*arguments, *single))


JOBS: dict[str, Job] = {
    "SNAP descriptors": _snap_descriptors,
    "SNAP forces": _snap_forces,
    "Cu-Au forces": _learned_forces,
    "Cu-Au within its core": _forces_within_core,
    "Cu-Au with two layers": _two_layers,
    "fixed ACE of 3 elements": _fixed_ace,
    "SNAP grid": _grid,
    "SNAP rows": _snap_rows,
    "step of the automatic fit": _training_step,
    "featurize to a store": _featurize,
    "from_list of a .pt": functools.partial(_from_list, "torchscript"),
    "from_list of a .pt2": functools.partial(_from_list, "aoti"),
}


def precisions_of(job: str) -> list[torch.dtype]:
    """A package computes in float64 only."""
    return [torch.float64] if job.endswith(".pt2") else [torch.float64, torch.float32]
