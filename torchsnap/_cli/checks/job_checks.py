"""Compares whole jobs with the CPU, and tries the ways in which a GPU can be driven."""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch
from ase.calculators.emt import EMT
from torch import Tensor

from ..._common.structures import from_ase
from ..._descriptors.base import neighborhood_of
from ..._descriptors.neighbors import edge_centres
from ...fitting import Sample, errors, fit_auto
from .comparison import TOLERANCES, deterministic, difference, reference_code, tolerance, verdict
from .jobs import JOBS, Setting, Work, alloy, learned_potential, precisions_of

_CPU = torch.device("cpu")
_ATOMS = 2000  # enough that a kernel outlasts its launch
_FIT_FRAMES = 12  # of 16 atoms, so that the fit takes seconds
_FIT_EPOCHS = 10  # enough that a wrong gradient would show
_FIT_TOLERANCE = 0.2  # of the force error, since training magnifies the rounding of float32
_BUSY_CYCLES = 200_000_000  # about 0.1 s of a GPU


def _results(work: Work) -> list[Tensor]:
    values: list[Any] = list(work())
    return [x if isinstance(x, Tensor) else torch.from_numpy(x[:]) for x in values]


def _expected(job: str, atoms: int, device: torch.device) -> list[Tensor]:
    # The two kinds of export give the same, and a package takes long to compile.
    with reference_code(device):
        return _results(JOBS[job.replace(".pt2", ".pt")](Setting(atoms, torch.float64, _CPU)))


def check_job(job: str, atoms: int, device: torch.device) -> list[str]:
    """A verdict for each precision."""
    expected = _expected(job, atoms, device)
    return [
        verdict(
            dtype,
            difference(_results(JOBS[job](Setting(atoms, dtype, device))), expected),
            tolerance(dtype, atoms),
        )
        for dtype in precisions_of(job)
    ]


def check_fit(device: torch.device) -> list[str]:
    """A short automatic fit must end with about the error that it has on the CPU."""
    samples = []
    for seed in range(_FIT_FRAMES):
        atoms = alloy(16)
        atoms.rattle(0.1, seed=seed)
        atoms.calc = EMT()
        samples.append(Sample(atoms, atoms.get_potential_energy(), atoms.get_forces()))

    def force_error(where: torch.device) -> float:
        with warnings.catch_warnings(action="ignore"):  # of so little data
            fit = fit_auto(
                samples, nmax=[6, 3], epochs=_FIT_EPOCHS, batch_atoms=32, md_seconds=0, device=where
            )
        return errors(fit.potential, samples).rmse("forces") or math.nan

    with reference_code(device):
        expected = force_error(_CPU)
    return [verdict(torch.float32, abs(force_error(device) / expected - 1), _FIT_TOLERANCE)]


def check_deterministic(job: str, device: torch.device) -> list[str]:
    """Two runs must have the same bits, and the CPU's numbers."""
    expected, verdicts = _expected(job, _ATOMS, device), []
    for dtype in precisions_of(job):
        work = JOBS[job](Setting(_ATOMS, dtype, device))
        with deterministic():
            first, second = _results(work), _results(work)
        verdicts += [
            "repeated " + verdict(dtype, difference(first, second), 0),
            verdict(dtype, difference(first, expected), tolerance(dtype, _ATOMS)),
        ]
    return verdicts


def _potential_on_edges(device: torch.device) -> tuple[Any, list[Tensor]]:
    """A function that never waits for the device, and its arguments, of which the vectors are first."""
    potential, structures = learned_potential().to(device), from_ase(alloy(_ATOMS), device=device)
    vectors, graph, _ = neighborhood_of(potential.descriptor, structures)
    potential.validate = potential.descriptor.validate = False

    @torch.no_grad()
    def results(*edges: Any) -> list[Tensor]:
        return list(potential.from_edges(*edges).values())

    edge_index = torch.stack([edge_centres(graph), graph.neighbors])
    return results, [vectors, edge_index, structures.numbers]


def _verdict_of_edges(found: list[Tensor], expected: list[Tensor]) -> list[str]:
    return [verdict(torch.float64, difference(found, expected), TOLERANCES[torch.float64])]


def check_second_stream(device: torch.device) -> list[str]:
    """The input is written late on a stream. A kernel on any other would read it too early."""
    results, (vectors, *rest) = _potential_on_edges(device)
    expected, late = results(vectors, *rest), torch.ones_like(vectors)
    torch.cuda.synchronize(device)
    with torch.cuda.stream(torch.cuda.Stream(device)):
        torch.cuda._sleep(_BUSY_CYCLES)  # noqa: SLF001 (torch has no public way)
        found = results(late.copy_(vectors), *rest)
    torch.cuda.synchronize(device)
    return _verdict_of_edges(found, expected)


def check_graph(device: torch.device) -> list[str]:
    """A captured call is replayed on other vectors."""
    results, (vectors, *rest) = _potential_on_edges(device)
    results(vectors, *rest)  # builds the tables
    captured = torch.cuda.CUDAGraph()
    with torch.cuda.graph(captured):
        found = results(vectors, *rest)
    vectors *= 0.99
    captured.replay()
    return _verdict_of_edges(found, results(vectors, *rest))
