"""The share of `torchsnap featurize` that goes into reading, for each format of long trajectories.

The trajectory is of 2,000 atoms of tungsten, and the descriptor has twojmax 8 in float32. Reading
is timed alone, with its indexing, and divided by the time of the whole command. Both are processor time.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import itertools
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import MDAnalysis
import numpy as np
import torch
from ase import Atoms
from xopen import xopen

from tests.support.helpers import command
from tests.support.lammps_reference import Lammps
from torchsnap._featurize.source import Source
from torchsnap._formats.trajectories.reading import Reading

from .cases import RCUTFAC_W, tungsten

_DIFFERENT = 20  # frames, which then repeat


def _frames(count: int) -> Iterator[Atoms]:
    start, generator = tungsten(), np.random.default_rng(0)
    frames = [start.copy() for _ in range(_DIFFERENT)]
    for atoms in frames:
        atoms.rattle(0.03, rng=generator)
    return itertools.islice(itertools.cycle(frames), count)


def _write_with_mdanalysis(path: Path, count: int) -> None:
    universe = MDAnalysis.Universe.empty(len(tungsten()), trajectory=True)
    with MDAnalysis.Writer(str(path), len(universe.atoms)) as writer:
        for atoms in _frames(count):
            universe.atoms.positions, universe.dimensions = atoms.positions, atoms.cell.cellpar()
            writer.write(universe.atoms)


def _write_h5md(path: Path, count: int) -> None:
    with h5py.File(path, "w") as file:
        group = file.create_group("particles/all")
        group["box/edges"], group["position/step"] = tungsten().cell.lengths(), np.arange(count)
        group["position/value"] = [atoms.positions for atoms in _frames(count)]


def _write_with_lammps(path: Path, count: int) -> None:
    short = path.with_name(f"short{path.suffixes[0]}")
    with Lammps(tungsten(), ["W"], RCUTFAC_W) as engine:
        style = "yaml" if ".yaml" in path.suffixes else "custom"
        engine.do("velocity all create 300 1", "fix md all nve")
        engine.do(f"dump it all {style} 1 {short} id type x y z", f"run {_DIFFERENT - 1}")
    with xopen(path, "wb", threads=0) as file:
        for _ in range(count // _DIFFERENT):
            file.write(short.read_bytes())


WRITERS: dict[str, Callable[[Path, int], None]] = {
    **dict.fromkeys(("xtc", "trr", "dcd", "ncdf"), _write_with_mdanalysis),
    "h5md": _write_h5md,
    **dict.fromkeys(("bin", "bin.zst", "yaml", "dump"), _write_with_lammps),
}


def _seconds(path: Path) -> tuple[float, float]:
    """Of reading, and of the command."""
    start = time.process_time()
    with contextlib.closing(Source([path], slice(None), Reading.of(["W"]), path.parent)) as source:
        for index in range(len(source)):
            source.frame(index)
    middle, output = time.process_time(), path.with_name("features.zarr")
    flags = f"--elements W --twojmax 8 --rcutfac {RCUTFAC_W} --float32".split()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert command("featurize", path, "-o", output, *flags) == 0
    end = time.process_time()
    shutil.rmtree(output)
    return middle - start, end - middle


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reading", description=__doc__)
    parser.add_argument("--frames", type=int, default=5000, help="a multiple of 20")
    parser.add_argument("--formats", nargs="+", choices=WRITERS, default=list(WRITERS))
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| format | reading, s | whole command, s | share |\n|---|---|---|---|")
    for ending in options.formats:
        with tempfile.TemporaryDirectory() as folder:
            with warnings.catch_warnings(action="ignore"):
                WRITERS[ending](path := Path(folder, f"run.{ending}"), options.frames)
            reading, whole = _seconds(path)
        print(f"| {ending} | {reading:.2f} | {whole:.1f} | {reading / whole:.1%} |", flush=True)


if __name__ == "__main__":
    main()
