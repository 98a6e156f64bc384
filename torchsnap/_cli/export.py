"""Write a potential as one file for an MD engine."""

from __future__ import annotations

import argparse

from .._common import distributed
from .._engines.export import FORMATS, ending_of_format, export
from .._potentials.potential import Potential
from . import options as shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_potential(parser)
    parser.add_argument(
        "-o", "--output", help="the file to write (default: model.pt, or model.pt2 for aoti)"
    )
    parser.add_argument(
        "--format",
        choices=FORMATS,
        default=FORMATS[0],
        help="which engines it is for (default: %(default)s)",
    )
    parser.add_argument(
        "--device",
        default="cpu",
        help="what an aoti package is compiled for: cpu (the default), cuda or cuda:N. "
        "The other formats run on any device",
    )


def run(options: argparse.Namespace) -> None:
    device = distributed.local_device(options.device)
    potential = shared.potential_of(options, options.elements or ())
    if not isinstance(potential, Potential):
        raise ValueError(f"{options.potential} is already exported, or holds only a descriptor")
    output = options.output or f"model{ending_of_format(options.format)}"
    export(potential.to(device), output, options.format)
    print(
        f"wrote {output}: elements {' '.join(potential.elements)}, cutoff {potential.cutoff:g} Angstrom"
    )
