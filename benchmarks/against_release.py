"""Times the checkout in turn with an earlier release, on jobs that both can run.

Each version runs in a process of its own. Results are compared before timing, and each row is the
median ratio of the rounds, with its range.
"""

from __future__ import annotations

import argparse
import functools
import multiprocessing
import re
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

from .timing import Work, interleave, require_equal, typical

ROOT = Path(__file__).parents[1]


def _use(folder: Path) -> None:
    sys.path.insert(0, str(folder))
    import torchsnap

    del sys.path[0]  # the release's tests and benchmarks are not wanted
    assert Path(torchsnap.__file__).is_relative_to(folder), torchsnap.__file__
    torch.set_num_threads(1)


@functools.cache
def _jobs() -> dict[str, Work]:
    # Imported here, so that a worker has chosen its torchsnap first.
    import torchsnap as ts
    from tests.support.lammps_reference import POTENTIALS

    from .cases import RCUTFAC_W, W_POTENTIAL, forces_of, moving, rattled, shipped, tungsten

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
    return {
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


def _results() -> dict[str, np.ndarray]:
    return {name: work().numpy() for name, work in _jobs().items()}


def _seconds(name: str) -> float:
    return typical(_jobs()[name], 0.3)


def _clock(side: ProcessPoolExecutor, name: str) -> Callable[[], float]:
    return lambda: side.submit(_seconds, name).result()


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.against_release", description=__doc__
    )
    parser.add_argument("release", type=Path, help="a folder with the release, built in place")
    parser.add_argument("--rounds", type=int, default=7, help="how often each side is timed")
    parser.add_argument("--only", default="", help="a regular expression for the rows to time")
    options = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, _use, (options.release.resolve(),)) as release,
        ProcessPoolExecutor(1, context, _use, (ROOT,)) as checkout,
    ):
        before, after = (side.submit(_results).result() for side in (release, checkout))
        print("| work | speed over the release | range | ms |\n|---|---|---|---|")
        for name in filter(re.compile(options.only).search, before):
            require_equal(after[name], before[name], 1e-12)
            old, new = interleave(options.rounds, _clock(release, name), _clock(checkout, name))
            ratios, milliseconds = old / new, 1e3 * np.median(new)
            print(
                f"| {name} | {np.median(ratios):.2f}× | {ratios.min():.2f} to {ratios.max():.2f} | {milliseconds:.3g} |"
            )


if __name__ == "__main__":
    main()
