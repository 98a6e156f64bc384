"""Pick the frames of some trajectories that would teach a fitted potential most."""

from __future__ import annotations

import argparse
import tempfile
import warnings
from pathlib import Path

from .._common import arguments, distributed
from .._common.atomic_write import atomic_path
from .._featurize.source import Source
from .._potentials.potential import Potential
from .._storage.load_save import load_module
from ..fitting._assess.selection import GRADES, select_frames
from . import options as shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "potential", metavar="POTENTIAL", help="the folder of a fit, or its checkpoint"
    )
    parser.add_argument(
        "structures", metavar="STRUCTURES", nargs="+", help="files or folders of structures"
    )
    parser.add_argument(
        "-n",
        "--count",
        type=int,
        default=20,
        help="the most frames to choose (default: %(default)s)",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="chosen.extxyz",
        help="extended xyz (default: %(default)s)",
    )
    for name, default, meaning in zip(
        ("min", "max"),
        GRADES,
        ("frames up to this grade add nothing", "frames above this grade count as exploded"),
        strict=True,
    ):
        parser.add_argument(
            f"--{name}-grade",
            type=float,
            default=default,
            metavar="G",
            help=f"{meaning} (default: %(default)g)",
        )
    shared.add_elements(parser, "the element of each numeric type")
    shared.add_cell(parser)
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")


def run(options: argparse.Namespace) -> None:
    from ase.io.extxyz import write_xyz

    count = arguments.integer("--count", options.count, 1)
    grades = options.min_grade, options.max_grade
    if not 0 <= grades[0] < grades[1]:
        raise ValueError(
            f"0 <= --min-grade < --max-grade must hold, got {grades[0]} and {grades[1]}"
        )
    shared.refuse_as_output(options.output, [options.potential, *options.structures])
    potential = load_module(options.potential)
    if not isinstance(potential, Potential):
        raise ValueError(
            f"{options.potential} is exported, or only a descriptor; give the fit's folder"
        )
    potential.to(distributed.local_device(options.device)).active_inverse()
    with tempfile.TemporaryDirectory() as spool:
        source = Source(
            options.structures, slice(None), options.elements, options.cell, Path(spool)
        )
        for message in source.warnings:
            warnings.warn(message, stacklevel=2)
        chosen, known, exploded = select_frames(
            potential, len(source), source.frame, source.place, count, grades
        )
        with atomic_path(options.output) as scratch, open(scratch, "w", encoding="utf-8") as file:
            for index, grade in chosen:
                atoms = source.frame(index).to_ase()
                atoms.info |= {"frame": index, "max_grade": grade}
                write_xyz(file, [atoms])
        source.close()
    found = [grade for _, grade in chosen]
    spread = f"; grades {min(found):.3g} to {max(found):.3g}" if found else ""
    print(f"wrote {len(chosen)} of {len(source)} frames to {options.output}{spread}")
    if len(chosen) < count:
        alike = len(source) - len(chosen) - known - exploded
        print(
            f"{known} frames lie within the training data, and {alike} add nothing to those chosen"
        )
    if exploded:
        warnings.warn(
            f"{exploded} frames were passed over as exploded, since their grade is above "
            f"{grades[1]:g} (--max-grade) or their atoms overlap",
            stacklevel=2,
        )
