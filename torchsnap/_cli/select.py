"""Pick the frames of some trajectories that are most worth labelling.

Give a fitted potential first, and the frames that lie furthest outside its training data are
picked. With --diverse there is no potential, and the frames that are least alike are picked.
"""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from ase.data import chemical_symbols

from .._common import arguments, distributed
from .._common.atomic_write import atomic_path
from .._descriptors.ace.descriptor import ACEDescriptor
from .._descriptors.base import Descriptor
from .._featurize.diverse import Points, farthest_frames
from .._featurize.source import Source
from .._potentials.potential import Potential
from .._storage.load_save import load
from ..fitting._assess.selection import GRADES, select_frames
from . import options as shared

_CUTOFF = 5.0  # Angstrom, of the descriptor of --diverse
_NMAX = (6, 3)  # a small basis, since it only has to tell frames apart
_LMAX = (0, 4)
_MOST_EXPLICIT = 2  # elements; more are embedded, which keeps the basis small

Chosen = list[tuple[int, float]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        metavar="[POTENTIAL] STRUCTURES",
        nargs="+",
        help="the folder of a fit or its checkpoint, and then files or folders of structures",
    )
    parser.add_argument(
        "-n", "--count", type=int, default=20, help="the most frames to pick (default: %(default)s)"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="chosen.extxyz",
        help="extended xyz (default: %(default)s)",
    )
    meanings = "frames up to this grade add nothing", "frames above this grade count as exploded"
    for name, default, meaning in zip(("min", "max"), GRADES, meanings, strict=True):
        parser.add_argument(
            f"--{name}-grade",
            type=float,
            default=default,
            metavar="G",
            help=f"{meaning} (default: %(default)g)",
        )
    parser.add_argument(
        "--diverse",
        action="store_true",
        help="pick by farthest points in a descriptor's space, by default that of a small ACE basis",
    )
    parser.add_argument(
        "--known",
        nargs="+",
        metavar="DATA",
        help="with --diverse, structures that you already have; frames like them are not picked",
    )
    shared.add_elements(parser, "the element of each numeric type")
    shared.add_reading(parser)
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")
    shared.add_descriptor(parser)


def _by_grade(potential: Potential, source: Source, options: argparse.Namespace) -> Chosen:
    grades = options.min_grade, options.max_grade
    chosen, known, exploded = select_frames(
        potential, len(source), source.frame, source.place, options.count, grades
    )
    if len(chosen) < options.count:
        alike = len(source) - len(chosen) - known - exploded
        print(
            f"{known} frames lie within the training data, and {alike} add nothing to those picked"
        )
    if exploded:
        warnings.warn(
            f"{exploded} frames were passed over as exploded, since their grade is above "
            f"{grades[1]:g} (--max-grade) or their atoms overlap",
            stacklevel=2,
        )
    return chosen


def _descriptor(options: argparse.Namespace, sources: Sequence[Source]) -> Descriptor:
    def find_elements() -> list[str]:
        numbers: set[int] = set()
        for source in sources:
            for index in range(len(source)):
                numbers.update(np.unique(source.frame(index).numbers).tolist())
        return sorted(chemical_symbols[number] for number in numbers)

    if shared.names_descriptor(options):
        return shared.descriptor_of(options, find_elements, {})
    elements = find_elements()
    return ACEDescriptor(elements, _CUTOFF, _NMAX, _LMAX, embed=len(elements) > _MOST_EXPLICIT)


def _by_distance(sources: Sequence[Source], options: argparse.Namespace, spool: Path) -> Chosen:
    descriptor = _descriptor(options, sources).to(distributed.local_device(options.device))
    pool, *known = (
        Points(source, descriptor, spool / f"points{index}", torch.float64)
        for index, source in enumerate(sources)
    )
    chosen = farthest_frames(pool, known[0] if known else None, options.count)
    if len(chosen) < min(options.count, pool.count):
        print("the other frames are copies of those that were picked or known")
    return chosen


def _potential(options: argparse.Namespace) -> Potential:
    if len(options.inputs) < 2:
        raise ValueError("give a fitted potential and then structures, or else --diverse")
    if options.known or shared.names_descriptor(options):
        raise ValueError("--known and a descriptor have no effect without --diverse")
    if not 0 <= options.min_grade < options.max_grade:
        raise ValueError(
            f"0 <= --min-grade < --max-grade must hold, got {options.min_grade} and {options.max_grade}"
        )
    potential = load(options.inputs[0])
    if not isinstance(potential, Potential):
        raise ValueError(
            f"{options.inputs[0]} is exported, or only a descriptor; give the fit's folder"
        )
    potential.to(distributed.local_device(options.device)).active_inverse()
    return potential


def run(options: argparse.Namespace) -> None:
    from ase.io.extxyz import write_xyz

    arguments.integer("--count", options.count, 1)
    others = [*(options.known or ()), *filter(None, [options.topology])]
    shared.refuse_as_output(options.output, [*options.inputs, *others])
    if options.diverse and (options.min_grade, options.max_grade) != GRADES:
        raise ValueError("--min-grade and --max-grade have no effect with --diverse")
    potential = None if options.diverse else _potential(options)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:

        def opened(paths: Sequence[str], name: str, topology: str | None) -> Source:
            (spool := Path(folder, name)).mkdir()
            reading = dataclasses.replace(shared.reading_of(options), topology=topology)
            source = Source(paths, slice(None), reading, spool)
            for message in source.warnings:
                warnings.warn(message, stacklevel=2)
            return cleanup.enter_context(contextlib.closing(source))

        source = opened(options.inputs[not options.diverse :], "pool", options.topology)
        if potential is None:
            known = [opened(options.known, "known", None)] if options.known else []
            key, chosen = "distance", _by_distance([source, *known], options, Path(folder))
        else:
            key, chosen = "max_grade", _by_grade(potential, source, options)
        with atomic_path(options.output) as scratch, open(scratch, "w", encoding="utf-8") as file:
            for index, value in chosen:
                atoms = source.frame(index).to_ase()
                atoms.info |= {"frame": index, key: value}
                write_xyz(file, [atoms])
    values, name = [value for _, value in chosen], "distances" if options.diverse else "grades"
    spread = f"; {name} {min(values):.3g} to {max(values):.3g}" if values else ""
    print(f"wrote {len(chosen)} of {len(source)} frames to {options.output}{spread}")
