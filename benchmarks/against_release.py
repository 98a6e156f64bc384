"""Times the checkout in turn with an earlier release or another build, on jobs that both can run.

Each version runs in a process of its own. Results are compared before timing, and each row is the
median ratio of the rounds, with its quartiles.
"""

from __future__ import annotations

import argparse
import functools
import inspect
import multiprocessing
import re
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .timing import Work, interleave, require_equal, typical

ROOT = Path(__file__).parents[1]
_ROUND_SECONDS = 0.04  # short, since the speed of a shared machine drifts within seconds
_TRAINING = "fit_auto of acetylacetone, 30 epochs"


def _use(folder: Path) -> None:
    sys.path.insert(0, str(folder))
    import torchsnap

    del sys.path[0]  # the release's tests and benchmarks are not wanted
    assert Path(torchsnap.__file__).is_relative_to(folder), torchsnap.__file__
    torch.set_num_threads(1)


def _fits(public: Path) -> dict[str, Work]:
    """Each gives its RMS force error on some of the training data."""
    from torchsnap import ACEDescriptor, fitting

    molecule = fitting.read_dataset(public / "acac/train_300K.xyz").samples
    metal = fitting.read_dataset(public / "mlearn/Mo_train.extxyz").samples[::3]
    large = ACEDescriptor(["Mo"], 5.0, [12, 8, 5, 3, 2], [0, 6, 4, 3, 2], max_degree=17)
    form = {"cutoff": 5.0, "nmax": [12, 8, 8, 6], "lmax": [0, 4, 4, 2], "neurons": 16, "core": 0.6}
    form |= {"ridge": 3.0, "learning_rate": 0.002, "weights": fitting.Weights(40, 1, 5)}
    if "md_seconds" in inspect.signature(fitting.fit_auto).parameters:  # older releases run no MD
        form |= {"md_seconds": 0, "layers": 1, "pair_cutoff": 0, "substitution": False}

    def error(fit: Any, samples: list[Any]) -> torch.Tensor:
        return torch.tensor(fitting.errors(fit.potential, samples[::10]).rmse("forces"))

    return {
        _TRAINING: lambda: error(fitting.fit_auto(molecule, epochs=30, **form), molecule),
        "fit_linear of Mo, 1,785 features": lambda: error(fitting.fit_linear(large, metal), metal),
    }


@functools.cache
def _jobs(public: Path | None) -> dict[str, Work]:
    # Imported here, so that a worker has chosen its torchsnap first.
    import torchsnap as ts
    from tests.support.lammps_reference import POTENTIALS

    from .cases import (
        RCUTFAC_W,
        W_POTENTIAL,
        forces_of,
        learned_alloy,
        moving,
        rattled,
        shipped,
        tungsten,
    )

    def features(descriptor: torch.nn.Module) -> Work:
        structures = ts.from_ase(large)
        return lambda: descriptor(*structures)

    torch.manual_seed(0)
    large, small = tungsten(), tungsten(4)
    snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, 8)
    quadratic = ts.SNAPDescriptor(["W"], RCUTFAC_W, 4, quadraticflag=True)
    ace = ts.ACEDescriptor(["W"], 5.2, [8, 6, 3], [0, 3, 3])
    tantalum = ts.load(POTENTIALS / "Ta06A.snap")
    copper = ts.load(POTENTIALS / "Cu-PBE-core-rep.ace")
    return ({} if public is None else _fits(public)) | {
        "learned ACE of Cu-Au": forces_of(*learned_alloy()),
        "W descriptors": features(snap),
        "ACE descriptors": features(ace),
        "linear W": forces_of(shipped(W_POTENTIAL, "cpu"), large),
        "W with a 64×64 network": forces_of(ts.Potential(snap, ts.models.MLP(snap)), large),
        "Ta06A with ZBL, 2 atoms": forces_of(tantalum, rattled("Ta", "bcc", 3.316, 1)),
        "Ta06A with ZBL, 54 atoms through ASE": moving(tantalum, rattled("Ta", "bcc", 3.316, 3)),
        "Ta06A with ZBL, 2,000 atoms": forces_of(tantalum, rattled("Ta", "bcc", 3.316, 10)),
        "Cu-PBE": forces_of(copper, rattled("Cu", "fcc", 3.6, 8)),
        "computes.snap": lambda: ts.computes.snap(snap, large),
        "computes.snap, quadratic": lambda: ts.computes.snap(quadratic, small),
        "computes.snav_atom": lambda: ts.computes.snav_atom(snap, small),
    }


def _result(public: Path | None, name: str) -> np.ndarray:
    return _jobs(public)[name]().numpy()


def _names(public: Path | None) -> list[str]:
    return list(_jobs(public))


def _seconds(public: Path | None, name: str) -> float:
    return typical(_jobs(public)[name], _ROUND_SECONDS)


def _clock(side: ProcessPoolExecutor, public: Path | None, name: str) -> Callable[[], float]:
    return lambda: side.submit(_seconds, public, name).result()


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.against_release", description=__doc__
    )
    parser.add_argument("release", type=Path, help="a folder with the release, built in place")
    parser.add_argument("--rounds", type=int, default=40, help="how often each side is timed")
    parser.add_argument("--only", default="", help="a regular expression for the rows to time")
    parser.add_argument("--public", type=Path, help="the folder of public data, to time fits too")
    options = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, _use, (options.release.resolve(),)) as release,
        ProcessPoolExecutor(1, context, _use, (ROOT,)) as checkout,
    ):
        sides, public = (release, checkout), options.public
        print("| work | speed over the release | quartiles | ms |\n|---|---|---|---|")
        for name in filter(
            re.compile(options.only).search, checkout.submit(_names, public).result()
        ):
            before, after = [side.submit(_result, public, name) for side in sides]
            # Training is chaotic, and a fit without a ridge is ill-conditioned.
            tolerance = 0.1 if name == _TRAINING else 1e-4 if name.startswith("fit") else 1e-12
            require_equal(after.result(), before.result(), tolerance)
            rounds = min(options.rounds, 3) if name.startswith("fit") else options.rounds
            old, new = interleave(rounds, *(_clock(side, public, name) for side in sides))
            ratios, milliseconds = old / new, 1e3 * np.median(new)
            low, median, high = np.quantile(ratios, [0.25, 0.5, 0.75])
            print(f"| {name} | {median:.2f}× | {low:.2f} to {high:.2f} | {milliseconds:.3g} |")


if __name__ == "__main__":
    main()
