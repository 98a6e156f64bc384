"""Whole programs: MD inside LAMMPS, and the featurize command."""

from __future__ import annotations

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
import zarr

import torchsnap as ts
from tests.support.lammps_reference import (
    POTENTIALS,
    Lammps,
    box_commands,
    compute_arguments,
    run_program,
)
from tests.support.processes import torchrun
from torchsnap._cli.main import main
from torchsnap._engines.lammps_plugin import build_plugin

from .cases import RCUTFAC_W, W_POTENTIAL, shipped, tungsten
from .timing import Figure, Work, peak_memory, race, require_equal, versus

_ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1"}


def _md(folder: Path, pair: list[str], cells: int, steps: int, ranks: int) -> tuple[float, float]:
    """The best seconds a step over three runs, and the energy at the start."""
    setup = ["units metal", "lattice bcc 3.1803", f"region box block 0 {cells} 0 {cells} 0 {cells}"]
    setup += [
        "create_box 1 box",
        "create_atoms 1 box",
        "mass 1 183.84",
        "displace_atoms all random 0.05 0.05 0.05 1 units box",
    ]
    run = [
        "neighbor 0.3 bin",
        "velocity all create 300 1 loop geom",
        "fix md all nve",
        "timestep 0.0005",
    ]
    run += ["thermo_style custom step pe", "run 0", 'print "energy $(pe:%.15g)"']
    # Energies are asked for only at the ends of a run, and that at the start is outside the loop.
    output = run_program(
        [*setup, *pair, *run, *[f"run {steps} post no"] * 3], folder, ranks, _ONE_THREAD
    ).stdout
    loops = [
        float(seconds)
        for seconds in re.findall(rf"Loop time of (\S+) on \d+ procs for {steps} ", output)
    ]
    return min(loops) / steps, float(re.findall(r"^energy (\S+)", output, re.MULTILINE)[0])


def _plugin_commands(folder: Path, options: Namespace) -> list[str]:
    ts.export(shipped(W_POTENTIAL, "cpu"), folder / "model.pt")
    return [
        f"plugin load {build_plugin(folder, [], [])}",
        f"pair_style torchsnap device {options.device}",
        "pair_coeff * * model.pt W",
    ]


def engines(options: Namespace) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plugin = _plugin_commands(folder, options)
        stock = [
            "pair_style snap",
            f"pair_coeff * * {POTENTIALS / W_POTENTIAL}.snapcoeff {POTENTIALS / W_POTENTIAL}.snapparam W",
        ]
        (ours, energy), (theirs, expected) = (
            _md(folder, plugin, 10, 40, 1),
            _md(folder, stock, 10, 10, 1),
        )
        require_equal(energy, expected)
        yield versus(
            "MD in LAMMPS",
            min(ours, _md(folder, plugin, 10, 40, 1)[0]),
            theirs,
            2000,
            "`pair_style snap`",
            12,
        )


def _write_dump(path: Path, frames: int) -> None:
    with Lammps(tungsten(), ["W"], 1.0, "0.0 bin") as lammps:
        lammps.do("velocity all create 300 1", "fix md all nve", "fix springs all spring/self 5.0")
        lammps.do(f"dump it all custom 1 {path} id type x y z", f"run {frames - 1}")


def _arguments(dump: Path, *more: str) -> list[str]:
    flags = f"--twojmax 8 --rcutfac {RCUTFAC_W} --elements W --overwrite".split()
    return ["featurize", str(dump), "-o", str(dump.with_suffix(".zarr")), *flags, *more]


def _featurizing(dump: Path) -> Work:
    def work() -> None:
        with (
            open(os.devnull, "w") as sink,
            contextlib.redirect_stdout(sink),
            contextlib.redirect_stderr(sink),
        ):
            assert main(_arguments(dump)) == 0

    return work


def _seconds(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def featurizing(options: Namespace) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        dump, short = folder / "long.dump", folder / "short.dump"
        _write_dump(dump, 500)
        _write_dump(short, 50)
        arguments = _arguments(dump, "--device", options.device)

        def on_one_core() -> None:
            command = [
                "taskset",
                "-c",
                str(min(os.sched_getaffinity(0))),
                sys.executable,
                "-m",
                "torchsnap",
                *arguments,
            ]
            subprocess.run(command, env=_ONE_THREAD, check=True, capture_output=True)

        compute = "compute it all sna/atom " + compute_arguments(["W"], RCUTFAC_W, 8)
        rerun = [
            *box_commands(tungsten(), ["W"]),
            f"pair_style zero {RCUTFAC_W}",
            "pair_coeff * *",
            "neighbor 0.0 bin",
            compute,
        ]
        rerun += [
            f"read_dump {dump} 0 x y z add keep",
            "compute sum all reduce sum c_it[55]",
            "thermo_style custom step c_sum",
        ]
        rerun += ["thermo 1", "thermo_modify format float %.15g", f"rerun {dump} dump x y z"]
        ours, start = _seconds(on_one_core), time.perf_counter()
        output = run_program(rerun, folder, 1, _ONE_THREAD, timeout=3600).stdout
        theirs, ours = time.perf_counter() - start, min(ours, _seconds(on_one_core))
        sums = np.array(re.findall(r"^ +\d+ +(\S+) *$", output, re.MULTILINE), dtype=float)
        require_equal(
            zarr.open(dump.with_suffix(".zarr"))["descriptors"][:, 54].reshape(500, -1).sum(1), sums
        )
        yield versus(
            "featurizing 500 frames, start-up included", ours, theirs, 1_000_000, "`rerun`", 8
        )

        few, many = (peak_memory(_featurizing, path)[0] for path in (short, dump))
        yield Figure(
            "featurizing ten times the frames: peak memory ratio",
            many / few,
            "≤ 1.2",
            f"{many / 1e6:.0f} MB against {few / 1e6:.0f}",
        )


def parallel(options: Namespace) -> Iterator[Figure]:
    """These need two idle cores."""
    snap = ts.SNAPDescriptor(["W"], RCUTFAC_W, 8)
    work, times = partial(snap, *ts.from_ase(tungsten())), []
    for threads in [2, 1] * 20 * options.rounds:
        torch.set_num_threads(threads)
        times += race(1, work, seconds=0.15)
    yield versus(
        "descriptors on two threads", min(times[::2]), min(times[1::2]), 2000, "one thread", 1.7
    )

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plugin = _plugin_commands(folder, options)
        one, two = np.min(
            [[_md(folder, plugin, 20, 5, ranks)[0] for ranks in (1, 2)] for _ in range(2)], 0
        )
        yield versus("MD in LAMMPS on two ranks, 16,000 atoms", two, one, 16000, "one rank", 1.7)

        _write_dump(folder / "long.dump", 500)
        arguments = _arguments(folder / "long.dump", "--device", options.device)

        def without_start_up(processes: int) -> float:
            """The run's time, less that of the same command on one frame."""
            runs = (["-m", "torchsnap", *arguments, *more] for more in ([], ["--frames", "0"]))
            whole, start_up = (_seconds(partial(torchrun, processes, *words)) for words in runs)
            return whole - start_up

        one, two = np.median(
            [[without_start_up(processes) for processes in (1, 2)] for _ in range(options.rounds)],
            0,
        )
        yield versus(
            "featurizing on two processes, start-up aside", two, one, 1_000_000, "one process", 1.6
        )
