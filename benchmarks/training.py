"""Linear fits and training steps."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch

import torchsnap as ts
from tests.support.lammps_reference import Lammps, compute_arguments
from torchsnap.fitting._fitsnap.job import read_job

from .cases import RCUTFAC_W, autograd_forces, tungsten
from .timing import Figure, Work, peak_memory, race, require_equal, versus


def _fit_of_stream(structures: int) -> Work:
    def samples() -> Iterator[ts.fitting.Sample]:
        for seed in range(structures):
            atoms = tungsten(3, seed)
            yield ts.fitting.Sample(atoms, float(seed), atoms.positions)

    return lambda: ts.fitting.fit_linear(ts.SNAPDescriptor(["W"], RCUTFAC_W, 8), samples())


def _tantalum_fit(path: Path, options: Namespace) -> Figure:
    job = read_job(path, options.device)
    expected = ts.load(path.with_name("Ta_pot.snapcoeff")).model.weight.detach().numpy()
    require_equal(job.fit().model.weight, expected, 1e-8)
    definition = "compute it all snap " + compute_arguments(["Ta"], 4.67637, 6, bzeroflag=0)
    ours = theirs = float("inf")
    for _ in range(2):
        total = 0.0
        for sample in job.training:
            # LAMMPS's set-up of each structure is left out of its time, and so is a solve.
            with Lammps(
                sample.atoms, ["Ta"], ["pair_style zbl 4.0 4.8", "pair_coeff * * 73 73"], "0.0 nsq"
            ) as lammps:
                lammps.do(definition, "thermo_style custom step pe c_it[1][1]")
                total += race(1, partial(lammps.do, "run 0 post no"), seconds=0)[0]
        ours, theirs = min(ours, race(1, job.fit, seconds=3)[0]), min(theirs, total)
    atoms = sum(len(sample.atoms) for sample in job.training)
    return versus("FitSNAP's Ta fit, rows and solve", ours, theirs, atoms, "`compute snap`", 6)


def training(options: Namespace) -> Iterator[Figure]:
    if options.fitsnap_input:
        yield _tantalum_fit(options.fitsnap_input, options)

    snap, structures = (
        ts.SNAPDescriptor(["W"], RCUTFAC_W, 8),
        ts.from_ase(tungsten(), device=options.device),
    )
    potential = ts.Potential(snap, ts.models.MLP(snap, hidden=(64, 64))).to(options.device)
    optimizer = torch.optim.Adam(potential.parameters())

    def step() -> None:
        optimizer.zero_grad()
        outputs = potential(*structures)
        (outputs["energy"].square().mean() + outputs["forces"].square().mean()).backward()
        optimizer.step()

    weights = torch.ones(snap.num_features, dtype=torch.float64, device=options.device)
    stepping, evaluating = race(
        2 * options.rounds, step, partial(autograd_forces, snap, weights, structures)
    )
    detail = f"{stepping * 500:.3g} µs against {evaluating * 500:.3g}"
    yield Figure(
        "training step of a 64×64 network: time over that of autograd forces",
        stepping / evaluating,
        "≤ 4",
        detail,
    )

    few, many = (peak_memory(_fit_of_stream, count)[0] for count in (200, 2000))
    yield Figure(
        "linear fit at ten times the data: peak memory ratio",
        many / few,
        "flat",
        f"{many / 1e6:.0f} MB against {few / 1e6:.0f}",
    )
