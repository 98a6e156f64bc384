"""How the time and memory of a fit grow with its data, and how its time falls with processes."""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import torchsnap as ts
from tests.support.processes import torchrun
from torchsnap.fitting._assess.grade import ActiveSets

from .timing import Work, interleave, peak_memory, timed

# Every choice is given, since trials and MD take a fixed time however much data there is.
_LEARNED: dict[str, Any] = {
    "cutoff": 5.0, "nmax": [12, 8, 8, 6], "ridge": 10.0, "learning_rate": 0.002, "layers": 1,
    "pair_cutoff": 0, "substitution": False, "md_seconds": 0, "method": "learned",
}  # fmt: skip
FITS: dict[str, Callable[[list[ts.fitting.Sample]], Any]] = {
    "`fit_auto`, learned, 15 epochs": lambda data: ts.fitting.fit_auto(data, epochs=15, **_LEARNED),
    "`fit_linear`, 1,785 features": lambda data: ts.fitting.fit_linear(
        ts.ACEDescriptor(["C"], 4.5, [12, 8, 5, 3, 2], [0, 6, 4, 3, 2], max_degree=17),
        data,
        ridge=1e-8,
    ),
}


def _measured_fit(path: Path, name: str, every: int) -> Work:
    """It prints the start of its row."""
    data = ts.fitting.read_dataset(path).samples[::every]
    of_grade: list[float] = []

    def clocked(method: Callable[..., None]) -> Callable[..., None]:
        return lambda *arguments: of_grade.append(timed(lambda: method(*arguments)))

    def work() -> None:
        with mock.patch.multiple(
            ActiveSets, add=clocked(ActiveSets.add), attach=clocked(ActiveSets.attach)
        ):
            seconds = timed(lambda: FITS[name](data))
        atoms = sum(len(sample.atoms) for sample in data)
        print(
            f"| {name} | {atoms:,} | {seconds:.3g} | {sum(of_grade) / seconds:.0%} |",
            end="",
            flush=True,
        )

    return work


def _train(path: Path, result: Path) -> None:
    """In one process of several: the seconds of a fit, once they have all started."""
    data = ts.fitting.read_dataset(path).samples
    ts.fitting.fit_auto(data[:20], epochs=1, **_LEARNED)
    start = time.perf_counter()
    ts.fitting.fit_auto(data, epochs=8, **_LEARNED)
    if os.environ["RANK"] == "0":
        result.write_text(str(time.perf_counter() - start))


def _seconds_on(count: int, public: Path) -> float:
    with tempfile.NamedTemporaryFile() as result:
        torchrun(count, "-m", "benchmarks.fit_scaling", public, "--as-rank", result.name)
        return float(Path(result.name).read_text())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fit_scaling", description=__doc__)
    parser.add_argument("public", type=Path, help="the folder of public data")
    parser.add_argument(
        "--processes", action="store_true", help="compare two processes with one instead"
    )
    parser.add_argument("--as-rank", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.as_rank:
        _train(options.public / "peers/water/train.extxyz.gz", options.as_rank)
    elif options.processes:
        one, two = interleave(3, *(lambda n=n: _seconds_on(n, options.public) for n in (1, 2)))
        print("two processes over one, by round:", *(f"{ratio:.2f}" for ratio in one / two))
    else:
        print(
            "| fit | atoms | seconds | share of the grade | peak memory, MB |\n|---|---|---|---|---|"
        )
        sys.stdout.flush()
        for name in FITS:
            for every in (10, 1):
                path = options.public / "peers/graphene/train.extxyz.gz"
                print(
                    f" {peak_memory(_measured_fit, path, name, every)[0] / 1e6:.0f} |", flush=True
                )


if __name__ == "__main__":
    main()
