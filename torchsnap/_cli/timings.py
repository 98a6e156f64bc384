"""Times the main jobs on a device, for a report."""

from __future__ import annotations

import functools
import statistics
import time
from collections.abc import Callable, Iterator

import torch
from ase.build import bulk

from .._common.structures import Structures, from_ase
from .._descriptors.ace.descriptor import ACEDescriptor
from .._descriptors.base import neighborhood_of
from .._descriptors.design_rows import linear_rows
from .._descriptors.neighbors import edge_centres
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._potentials.models.network import MLP
from .._potentials.models.polynomial import Linear
from .._potentials.potential import Potential

_CELLS = {"cuda": (3, 10, 40), "cpu": (3,)}  # along each side of a bcc crystal
_MOST_TRAINING_ATOMS = 20_000

Job = Callable[[Structures], object]


def _training_step(potential: Potential, structures: Structures) -> None:
    with torch.enable_grad():
        potential(*structures)["forces"].square().sum().backward()


def _jobs(device: torch.device) -> dict[str, Job]:
    snap = SNAPDescriptor(["W"], 4.73442, 8).to(device)
    ace = ACEDescriptor(["W"], 5.2, [8, 6, 3], [0, 3, 3], trainable=True, embed=True).to(device)
    linear = Potential(snap, Linear(snap), (4.0, 4.8)).to(device)
    network = Potential(ace, MLP(ace, hidden=[16])).to(device)
    return {
        "SNAP descriptors": lambda structures: snap(*structures),
        "SNAP forces with ZBL": lambda structures: linear(*structures),
        "ACE network forces": lambda structures: network(*structures),
        "training: SNAP rows": functools.partial(linear_rows, snap),
        "training: ACE network step": functools.partial(_training_step, network),
    }


def _seconds(work: Callable[[], object], device: torch.device) -> float:
    times = []
    for _ in range(6):
        start = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def _crystal(cells: int, dtype: torch.dtype, device: torch.device) -> Structures:
    atoms = bulk("W", "bcc", a=3.1803, cubic=True).repeat(cells)
    atoms.rattle(0.03, seed=0)
    return from_ase(atoms, dtype, device)


@torch.no_grad()
def timing_lines(device: torch.device) -> Iterator[str]:
    """A line for each job, size and dtype: the median of five calls, from positions."""
    jobs = _jobs(device)
    for dtype in (torch.float64, torch.float32):
        for cells in _CELLS[device.type]:
            structures = _crystal(cells, dtype, device)
            atoms = len(structures.numbers)
            for name, job in jobs.items():
                if atoms <= _MOST_TRAINING_ATOMS or not name.startswith("training"):
                    rate = atoms / _seconds(functools.partial(job, structures), device)
                    yield f"{name:28} {str(dtype).removeprefix('torch.'):8} {atoms:7} atoms {rate:14,.0f} atoms/s"


@torch.no_grad()
def graph_error(device: torch.device) -> float:
    """How far `from_edges`, replayed as a CUDA graph on other vectors, is from a plain call."""
    snap = SNAPDescriptor(["W"], 4.73442, 8).to(device)
    structures = _crystal(3, torch.float64, device)
    vectors, graph, _ = neighborhood_of(snap, structures)
    edges = vectors, torch.stack([edge_centres(graph), graph.neighbors]), structures.numbers
    snap.validate = False
    snap.from_edges(*edges)  # builds the tables
    captured = torch.cuda.CUDAGraph()
    with torch.cuda.graph(captured):
        features = snap.from_edges(*edges)
    vectors *= 0.99
    captured.replay()
    return float((features - snap.from_edges(*edges)).abs().max() / features.abs().max())
