"""ACE against a stated baseline, since PyPI's LAMMPS has no PACE.

PACE's times were measured elsewhere, side by side with `pair_style snap` and Ta06A on case Ta, and
are kept as multiples of that time per atom. That unit is timed here.
"""

from __future__ import annotations

import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms

import torchsnap as ts
from tests.support.lammps_reference import POTENTIALS

from .cases import forces_of, pair_snap, rattled
from .timing import Amount, Figure, Ratio, Work, race, require_equal

_PACE = {"descriptors": 0.89, "array": 1.58, "ridge": 0.42, "copper": 2.8}


def _check(module: ts.ACEDescriptor | ts.Potential, values: Path, device: str) -> None:
    """Against PACE's stored values, if they are beside the file."""
    if values.exists():
        data = np.load(values)
        atoms = Atoms(
            **{key: data[f"triclinic/{key}"] for key in ("numbers", "positions", "cell", "pbc")}
        )
        result = module(*ts.from_ase(atoms, device=device))
        key = "forces" if isinstance(result, dict) else "descriptors"
        require_equal(
            result[key] if isinstance(result, dict) else result, data[f"triclinic/{key}"], 1e-9
        )


def ace(options: Namespace) -> Iterator[Figure]:
    tantalum = rattled("Ta", "bcc", 3.316, 10)
    copper = rattled("Cu", "fcc", 3.6, 8)
    structures = ts.from_ase(tantalum, device=options.device)
    potential = ts.load(POTENTIALS / "Cu-PBE-core-rep.ace").to(options.device)
    cases: list[tuple[str, str, int, Work]] = [
        (
            "ACE potential, Cu-PBE",
            "copper",
            len(copper),
            forces_of(potential, copper, options.device),
        )
    ]
    if folder := options.ace_files:
        descriptor = ts.ACEDescriptor.from_file(folder / "Ta_coupling_coefficients.yace").to(
            options.device
        )
        ridge = ts.load(folder / "Ta_ridge_pot.yace").to(options.device)
        for module, name in (
            (descriptor, "Ta_coupling_coefficients"),
            (ridge, "Ta_ridge_pot"),
            (potential, "Cu-PBE-core-rep"),
        ):
            _check(module, folder / f"{name}.npz", options.device)
        cases += [
            (
                "ACE potential, `Ta_ridge_pot`",
                "ridge",
                2000,
                forces_of(ridge, tantalum, options.device),
            ),
            (
                "ACE descriptors, Ta coupling file",
                "descriptors",
                2000,
                partial(descriptor, *structures),
            ),
            (
                "`computes.pace`, Ta coupling file",
                "array",
                2000,
                partial(ts.computes.pace, descriptor, tantalum),
            ),
        ]
    unit, *times = race(
        options.rounds, pair_snap(tantalum, "Ta06A", ["Ta"])[0], *(case[-1] for case in cases)
    )
    for (name, key, count, _), ours in zip(cases, times, strict=True):
        yield Ratio(name, ours, _PACE[key] * unit / 2000 * count, count, "PACE (stated)")


def ace_set_up(options: Namespace) -> Iterator[Figure]:
    """These times include the first call, which builds the kernels' tables. Repeats would be cached."""
    structures = ts.from_ase(rattled("W", "bcc", 3.18, 2), device=options.device)

    start = time.perf_counter()
    basis = ts.ACEDescriptor(["W"], 4.5, [8, 6, 5, 3], [0, 4, 3, 2]).to(options.device)
    basis(*structures)
    seconds = time.perf_counter() - start
    detail = f"{basis.num_features} functions"
    yield Amount(f"generating an ACE basis of {detail}", seconds, "seconds")

    large = ts.ACEDescriptor(["W"], 4.5, [8, 6, 5, 4, 2], [0, 4, 4, 4, 3])
    with tempfile.TemporaryDirectory() as folder:
        (path,) = ts.save(large, Path(folder, "large.yace"))
        start = time.perf_counter()
        ts.ACEDescriptor.from_file(path).to(options.device)(*structures)
        seconds = time.perf_counter() - start
        detail = f"{path.stat().st_size / 1e6:.0f} MB"
    yield Amount(f"loading a `.yace` of {detail}", seconds, "seconds")
