"""Predict energies, forces and stress, and print the errors where there are labels."""

from __future__ import annotations

import argparse
from pathlib import Path

from ase.calculators.singlepoint import SinglePointCalculator

from .._common import distributed
from .._common.atomic_write import atomic_path
from .._common.structures import from_ase
from .._descriptors.base import Descriptor
from .._descriptors.module import device_of
from ..fitting._assess.metrics import Errors, predict
from . import options as shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_potential(parser)
    parser.add_argument(
        "structures",
        metavar="STRUCTURES",
        nargs="+",
        help="files or folders of structures",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="predictions.extxyz",
        help="extended xyz (default: %(default)s)",
    )
    shared.add_device(parser)
    parser.set_defaults(device=None)  # a package for a GPU stays there
    shared.add_labels(parser)


def run(options: argparse.Namespace) -> None:
    from ase.io.extxyz import write_xyz

    shared.refuse_as_output(options.output, [options.potential, *options.structures])
    device = options.device and distributed.local_device(options.device)
    data = shared.dataset_of(options.structures, options)
    potential = shared.potential_of(options, data.elements).to(device)
    device = device_of(potential)
    if isinstance(potential, Descriptor):
        raise ValueError(f"{options.potential} holds a descriptor, not a potential")
    pairs = list(predict(potential, data, shared.dtype_of(options)))
    # An exported model of format 1 lacks the method.
    has_grade = hasattr(potential, "has_grade") and potential.has_grade()
    grades = []
    with atomic_path(options.output) as scratch, open(scratch, "w", encoding="utf-8") as file:
        for _, sample in pairs:
            atoms = sample.atoms.copy()
            atoms.info["group"] = " ".join(sample.group.replace("\\", "/").split())
            atoms.calc = SinglePointCalculator(
                atoms, energy=sample.energy, forces=sample.forces, stress=sample.stress
            )
            if has_grade:
                atoms.arrays["grade"] = (
                    potential.grade(*from_ase(atoms, device=device)).detach().cpu().numpy()
                )
                grades.append(atoms.arrays["grade"].max())
            write_xyz(file, [atoms])
    if errors := Errors(pairs):
        print(f"{data}\n\n{errors}")
    if grades:
        print(
            f"largest grade {max(grades):.3g}; above 2 in {sum(grade > 2 for grade in grades)} structures"
        )
    print(f"wrote {len(pairs)} structures to {options.output}")
