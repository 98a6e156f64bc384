"""Make a potential from structures and a calculator, without any training data.

It labels some distorted cells, and then repeats: fit, run MD, select the new frames, label them.
Without --calculator it writes the structures to label and stops; run it again when the results are
there. After any stop, the same command goes on.
"""

from __future__ import annotations

import argparse
import dataclasses
import inspect
from pathlib import Path

from ..fitting import learn
from ..fitting._active.learn import learn_with_options
from . import options as shared
from .property_report import write_report

_FLAGS = {
    "pressure": (float, "GPA", "the highest pressure that the potential is for, in GPa"),
    "budget": (int, "N", "the most calculations to make; a later command may raise it"),
    "max_atoms": (int, "N", "the most atoms in a structure that is labelled"),
    "seed": (int, "N", "decides the distortions and the MD"),
}
_MOST_STRUCTURES = 20  # to start from; more are taken for a trajectory or a data set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "structures", metavar="STRUCTURES", nargs="+", help="files of crystals or molecules"
    )
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="DIR", help="the folder of the run"
    )
    parser.add_argument(
        "--temperature",
        required=True,
        type=float,
        metavar="K",
        help="the highest temperature that the potential is for",
    )
    for name, (kind, metavar, meaning) in _FLAGS.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=kind,
            default=inspect.signature(learn).parameters[name].default,
            metavar=metavar,
            help=f"{meaning} (default: %(default)s)",
        )
    shared.add_calculator(parser, "what labels the structures")
    shared.add_elements(parser, "the element of each numeric type")
    shared.add_labels(parser)


def run(options: argparse.Namespace) -> None:
    # The units are those of the labelled results, and the cell and the topology those of the crystals.
    of_crystals = dataclasses.replace(shared.reading_of(options), length_unit=None)
    structures = shared.structures_of(options.structures, of_crystals)
    if len(structures) > _MOST_STRUCTURES:
        raise ValueError(
            f"there are {len(structures)} structures, past the limit of {_MOST_STRUCTURES}. Give one "
            "for each phase; to fit data that has labels already, use torchsnap fit"
        )
    calculator, folder = shared.calculator_of(options), options.output
    settings = {name: getattr(options, name) for name in ("temperature", *_FLAGS)}
    reading = shared.dataset_arguments(options) | dict.fromkeys(("cell", "pbc", "topology"))
    result = learn_with_options(
        structures, calculator, folder, settings, options.budget, True, reading
    )
    if result.status == "waiting" or result.potential is None:
        return
    for index, atoms in enumerate(structures):
        name = "report" if index == 0 else f"report{index + 1}"
        write_report(result.potential, None, atoms, folder / name, result.message)
