"""Measure a potential's lattice, elastic constants, vacancies, surfaces and phonons.

Each property comes with the largest extrapolation grade that was met, and with --calculator also
with that calculator's value.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from .._descriptors.base import Descriptor
from . import options as shared
from .property_report import write_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_potential(parser)
    parser.add_argument("crystal", metavar="CRYSTAL", help="a file with one structure")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="report",
        metavar="DIR",
        help="the folder for the report (default: %(default)s)",
    )
    shared.add_calculator(parser, "the reference, which takes about a thousand calculations")
    shared.add_reading(parser)


def run(options: argparse.Namespace) -> None:
    structures = shared.structures_of([options.crystal], shared.reading_of(options))
    if len(structures) != 1:
        raise ValueError(
            f"{options.crystal} has {len(structures)} structures; give a file with one"
        )
    potential = shared.potential_of(options, structures[0].symbols.species())
    if isinstance(potential, Descriptor):
        raise ValueError(f"{options.potential} holds a descriptor, not a potential")
    write_report(potential, shared.calculator_of(options), structures[0], options.output)
