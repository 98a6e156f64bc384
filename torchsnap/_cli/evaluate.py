"""Predict energies, forces and stress, and print the errors where there are labels."""

from __future__ import annotations

import argparse
from pathlib import Path

from ase.calculators.singlepoint import SinglePointCalculator

from .._common import distributed
from .._common.atomic_write import atomic_path
from .._descriptors.base import Descriptor
from .._storage.load_save import load_module
from ..fitting._metrics import Errors, predict
from . import options as shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_potential(parser)
    parser.add_argument(
        "structures",
        metavar="STRUCTURES",
        nargs="+",
        help="files that ASE reads, or FitSNAP's data",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="predictions.extxyz",
        help="extended xyz (default: %(default)s)",
    )
    shared.add_device(parser)
    shared.add_labels(parser)


def run(options: argparse.Namespace) -> None:
    from ase.io.extxyz import write_xyz

    inputs = filter(Path.exists, map(Path, (options.potential, *options.structures)))
    if options.output.exists() and any(options.output.samefile(path) for path in inputs):
        raise FileExistsError(f"{options.output} is also an input; choose another name with -o")
    potential = load_module(options.potential, elements=options.elements).to(
        distributed.local_device(options.device)
    )
    if isinstance(potential, Descriptor):
        raise ValueError(f"{options.potential} holds a descriptor, not a potential")
    pairs = list(
        predict(potential, shared.dataset_of(options.structures, options), shared.dtype_of(options))
    )
    with atomic_path(options.output) as scratch, open(scratch, "w", encoding="utf-8") as file:
        for _, sample in pairs:
            atoms = sample.atoms.copy()
            atoms.info["group"] = " ".join(sample.group.replace("\\", "/").split())
            atoms.calc = SinglePointCalculator(
                atoms, energy=sample.energy, forces=sample.forces, stress=sample.stress
            )
            write_xyz(file, [atoms])
    if errors := Errors(pairs):
        print(errors)
    print(f"wrote {len(pairs)} structures to {options.output}")
