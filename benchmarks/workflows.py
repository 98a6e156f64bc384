"""Whole programs: MD inside LAMMPS, and the featurize command."""

from __future__ import annotations

import contextlib
import os
import re
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
import zarr
from torch import Tensor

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

from .cases import RCUTFAC_W, W_POTENTIAL, forces_of, shipped, tungsten
from .timing import (
    Amount,
    Figure,
    Ratio,
    Work,
    interleave,
    over_lammps,
    peak_memory,
    require_equal,
    timed,
    typical,
)

_ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1"}


def _md(folder: Path, pair: list[str], cells: int, steps: int, ranks: int) -> tuple[float, float]:
    """The seconds of a step, and the energy at the start."""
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
        [*setup, *pair, *run, f"run {steps} post no"], folder, ranks, _ONE_THREAD
    ).stdout
    loops = [
        float(seconds)
        for seconds in re.findall(rf"Loop time of (\S+) on \d+ procs for {steps} ", output)
    ]
    return loops[0] / steps, float(re.findall(r"^energy (\S+)", output, re.MULTILINE)[0])


def _plugin_commands(folder: Path, options: Namespace) -> list[str]:
    ts.export(shipped(W_POTENTIAL, "cpu"), folder / "model.pt")
    return [
        f"plugin load {build_plugin(folder, [], [])}",
        f"pair_style torchsnap device {options.device}",
        "pair_coeff * * model.pt W",
    ]


class _FreeModel(torch.nn.Module):
    """An exported model that costs nothing, which leaves the pair style's own work on the host."""

    def __init__(self) -> None:
        super().__init__()
        self.format_version, self.units, self.cutoff = 2, "metal", RCUTFAC_W
        self.elements, self.atomic_numbers = ["W"], [74]
        self.zeros = torch.zeros(200_000, 3, dtype=torch.float64)

    @torch.jit.export
    def from_list(
        self, positions: Tensor, numbers: Tensor, offsets: Tensor, neighbors: Tensor, single: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        return (
            self.zeros.flatten()[: offsets.size(0) - 1],
            self.zeros[: positions.size(0)],
            self.zeros[:3],
        )


def engines(options: Namespace) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plugin = _plugin_commands(folder, options)
        stock = [
            "pair_style snap",
            f"pair_coeff * * {POTENTIALS / W_POTENTIAL}.snapcoeff {POTENTIALS / W_POTENTIAL}.snapparam W",
        ]
        require_equal(_md(folder, plugin, 10, 1, 1)[1], _md(folder, stock, 10, 1, 1)[1])
        ours, theirs = interleave(
            3, lambda: _md(folder, plugin, 10, 40, 1)[0], lambda: _md(folder, stock, 10, 6, 1)[0]
        )
        yield over_lammps("MD of W in LAMMPS", ours, theirs, 2000, "`pair_style snap`, no energy")
        torch.jit._script.script(_FreeModel()).save(folder / "model.pt")
        seconds = np.median([_md(folder, plugin, 25, 60, 1)[0] for _ in range(5)])
        yield Amount(
            "a step of 31,250 atoms in LAMMPS, with a model that costs nothing",
            1e6 * seconds / 31250,
            "µs",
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
        outputs: list[str] = []

        def peer() -> None:
            outputs.append(run_program(rerun, folder, 1, _ONE_THREAD, timeout=3600).stdout)

        ours, theirs = interleave(3, partial(timed, on_one_core), partial(timed, peer))
        output = outputs[0]
        sums = np.array(re.findall(r"^ +\d+ +(\S+) *$", output, re.MULTILINE), dtype=float)
        require_equal(
            zarr.open(dump.with_suffix(".zarr"))["descriptors"][:, 54].reshape(500, -1).sum(1), sums
        )
        yield over_lammps(
            "featurizing 500 frames, start-up included", ours, theirs, 1_000_000, "`rerun`"
        )
        for frames, path in ((50, short), (500, dump)):
            yield Amount(
                f"featurizing {frames} frames, whole process",
                peak_memory(_featurizing, path)[0] / 1e6,
                "MB",
            )


def _on_threads(threads: int, work: Work) -> float:
    torch.set_num_threads(threads)
    seconds = typical(work, 0.3)
    torch.set_num_threads(1)
    return seconds


def threads(options: Namespace) -> Iterator[Figure]:
    """This needs two idle cores."""
    for name, work in (
        ("descriptors", partial(ts.SNAPDescriptor(["W"], RCUTFAC_W, 8), *ts.from_ase(tungsten()))),
        ("linear W", forces_of(shipped(W_POTENTIAL, "cpu"), tungsten())),
    ):
        two, one = interleave(
            options.rounds, partial(_on_threads, 2, work), partial(_on_threads, 1, work)
        )
        yield Ratio(f"{name} on two threads", two, one, 2000, "one thread")


def processes(options: Namespace) -> Iterator[Figure]:
    """This needs two idle cores."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plugin = _plugin_commands(folder, options)
        two, one = interleave(
            3, lambda: _md(folder, plugin, 20, 5, 2)[0], lambda: _md(folder, plugin, 20, 5, 1)[0]
        )
        yield Ratio("MD of 16,000 atoms on two ranks", two, one, 16000, "one rank")

        _write_dump(folder / "long.dump", 500)
        arguments = _arguments(folder / "long.dump", "--device", options.device)

        def without_start_up(count: int) -> float:
            """The run's time, less that of the same command on one frame."""
            runs = (["-m", "torchsnap", *arguments, *more] for more in ([], ["--frames", "0"]))
            whole, start_up = (timed(partial(torchrun, count, *words)) for words in runs)
            return whole - start_up

        two, one = interleave(3, partial(without_start_up, 2), partial(without_start_up, 1))
        yield Ratio(
            "featurizing on two processes, start-up aside", two, one, 1_000_000, "one process"
        )
