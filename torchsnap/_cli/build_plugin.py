"""Build the LAMMPS plugin that provides pair_style torchsnap.

By default it is built for the `lammps` package of this Python environment.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from .._engines.lammps_plugin import PLUGIN, build_plugin


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=PLUGIN, help="the file to write (default: %(default)s)"
    )
    parser.add_argument(
        "-I", "--include", type=Path, action="append", default=[], metavar="DIR",
        help="the folder with your LAMMPS's pair.h; again for that with its mpi.h, if mpicxx is not on PATH",
    )  # fmt: skip
    parser.add_argument(
        "-D",
        "--define",
        action="append",
        default=[],
        metavar="MACRO",
        help="a macro that your LAMMPS was built with, such as LAMMPS_BIGBIG",
    )


def run(options: argparse.Namespace) -> None:
    path = build_plugin(options.output, options.include, options.define)
    print(f"wrote {path}; in LAMMPS, use: plugin load {path}")
