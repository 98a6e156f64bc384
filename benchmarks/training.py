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
from .timing import (
    Amount,
    Figure,
    Ratio,
    Work,
    interleave,
    over_lammps,
    peak_memory,
    race,
    require_equal,
    timed,
    typical,
)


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

    def peer() -> float:
        """LAMMPS's set-up of each structure is left out of its time, and so is a solve."""
        total, zbl = 0.0, ["pair_style zbl 4.0 4.8", "pair_coeff * * 73 73"]
        for sample in job.training:
            with Lammps(sample.atoms, ["Ta"], zbl, "0.0 nsq") as lammps:
                lammps.do(definition, "thermo_style custom step pe c_it[1][1]")
                total += timed(partial(lammps.do, "run 0 post no"))
        return total

    ours, theirs = interleave(3, partial(typical, job.fit, 1), peer)
    atoms = sum(len(sample.atoms) for sample in job.training)
    return over_lammps(
        "FitSNAP's Ta fit, rows and solve", ours, theirs, atoms, "`compute snap`, J = 6"
    )


def training(options: Namespace) -> Iterator[Figure]:
    if options.fitsnap_input:
        yield _tantalum_fit(options.fitsnap_input, options)

    snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, 8)
    structures = ts.from_ase(tungsten(), device=options.device)
    potential = ts.Potential(snap, ts.models.MLP(snap, hidden=(64, 64))).to(options.device)
    optimizer = torch.optim.Adam(potential.parameters())

    def step() -> None:
        optimizer.zero_grad()
        outputs = potential(*structures)
        (outputs["energy"].square().mean() + outputs["forces"].square().mean()).backward()
        optimizer.step()

    weights = torch.ones(snap.num_features, dtype=torch.float64, device=options.device)
    stepping, evaluating = race(
        options.rounds, step, partial(autograd_forces, snap, weights, structures)
    )
    yield Ratio("training step of a 64×64 network", stepping, evaluating, 2000, "autograd's forces")
    for count in (200, 2000):
        yield Amount(
            f"a linear fit of {count:,} structures, whole process",
            peak_memory(_fit_of_stream, count)[0] / 1e6,
            "MB",
        )
