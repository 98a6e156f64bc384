"""Write a potential as one file for an MD engine."""

from __future__ import annotations

import argparse

from .._engines.export import FORMATS, export
from .._potentials.potential import Potential
from . import options as shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_potential(parser)
    parser.add_argument(
        "-o", "--output", default="model.pt", help="the file to write (default: %(default)s)"
    )
    parser.add_argument(
        "--format",
        choices=FORMATS,
        default=FORMATS[0],
        help="which engines it is for (default: %(default)s)",
    )


def run(options: argparse.Namespace) -> None:
    potential = shared.potential_of(options, options.elements or ())
    if not isinstance(potential, Potential):
        raise ValueError(f"{options.potential} is already exported, or holds only a descriptor")
    export(potential, options.output, options.format)
    print(
        f"wrote {options.output}: elements {' '.join(potential.elements)}, cutoff {potential.cutoff:g} Angstrom"
    )
