"""Flags that several commands share."""

from __future__ import annotations

import argparse
import contextlib
import importlib
import operator
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from ase import Atoms

from .._common.errors import FormatError
from .._descriptors.ace.descriptor import ACEDescriptor
from .._descriptors.base import Descriptor
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._featurize.source import Source
from .._formats.lammps.snap_keywords import BY_NAME, KEYWORDS
from .._formats.trajectories.reading import Reading
from .._formats.units import ENERGY_UNITS, LENGTH_UNITS
from .._storage.load_save import load, load_descriptor
from ..fitting import StructureDataset, read_dataset
from ..fitting._data.labels import STRESS_UNITS
from ..fitting._properties.evaluator import require_calculator

SNAP_FLAGS = tuple(BY_NAME)
_SNAP_LISTS = [keyword.name for keyword in KEYWORDS if keyword.kind == "per element"]
_ACE = ("cutoff", "nmax", "lmax", "max_degree", "trainable", "embed", "within_channels")


class _Words(argparse.Action):
    """Takes `W Be` and `W,Be` alike."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, *_: Any) -> None:
        setattr(namespace, self.dest, " ".join(values).replace(",", " ").split())


_READING = ("elements", "cell", "pbc", "topology", "length_unit")
# ASE's words, numbers, and LAMMPS's letters.
_PERIODICITY = {
    "t": True,
    "true": True,
    "1": True,
    "p": True,
    "f": False,
    "false": False,
    "0": False,
}


def add_elements(parser: Any, meaning: str) -> None:
    parser.add_argument("--elements", nargs="+", action=_Words, metavar="EL", help=meaning)


def add_potential(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "potential",
        metavar="POTENTIAL",
        help="a fit's folder, a checkpoint, an exported model, or LAMMPS's potential files",
    )
    add_elements(
        parser, "the element of each numeric type, for files that do not name their elements"
    )


def potential_of(options: argparse.Namespace, needed: Iterable[str]) -> Any:
    """The potential. `--elements` renames it only if its own names are not those `needed`."""
    if options.elements is None:
        return load(options.potential)
    with contextlib.suppress(FormatError):
        module = load(options.potential)
        if set(needed) <= set(module.elements):
            return module
    return load(options.potential, elements=options.elements)


def refuse_as_output(output: Path, inputs: Iterable[str]) -> None:
    if output.exists() and any(map(output.samefile, filter(Path.exists, map(Path, inputs)))):
        raise FileExistsError(f"{output} is also an input; choose another name with -o")


def _periodicity(word: str) -> bool:
    if word.lower() not in _PERIODICITY:
        raise argparse.ArgumentTypeError(f"expected T or F, got '{word}'")
    return _PERIODICITY[word.lower()]


def add_reading(parser: argparse.ArgumentParser) -> None:
    """The flags of a `Reading`, but for `--elements`, whose meaning differs among the commands."""
    group = parser.add_argument_group("what the files of structures do not say")
    group.add_argument(
        "--topology",
        metavar="FILE",
        help="a file that gives each atom's element, as trajectories such as xtc and dcd need",
    )
    group.add_argument(
        "--cell",
        type=float,
        nargs="+",
        metavar="X",
        help="for structures without one: three lengths in Angstrom, those and three angles, "
        "or the nine components of the lattice vectors",
    )
    group.add_argument(
        "--pbc",
        type=_periodicity,
        nargs=3,
        metavar="T|F",
        help="whether each axis may be periodic; T T F opens z, as for a slab",
    )
    _add_unit(group, "length", LENGTH_UNITS)


def _add_unit(group: Any, quantity: str, known: Sequence[str]) -> None:
    group.add_argument(
        f"--{quantity}-unit",
        metavar="UNIT",
        help=f"for files that state none: {', '.join(known)} (default: {known[0]})",
    )


def reading_of(options: argparse.Namespace) -> Reading:
    return Reading.of(**{name: getattr(options, name) for name in _READING})


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")
    parser.add_argument("--float32", action="store_true", help="compute in single precision")


def dtype_of(options: argparse.Namespace) -> torch.dtype:
    return torch.float32 if options.float32 else torch.float64


def add_labels(parser: argparse.ArgumentParser) -> None:
    add_reading(parser)
    group = parser.add_argument_group("labels")
    for name in ("energy", "forces", "stress", "group"):
        usual = "free_energy where there is smearing, else energy" if name == "energy" else name
        group.add_argument(
            f"--{name}-key",
            metavar="KEY",
            help=f"the data's name for the {name} (default: {usual})",
        )
    group.add_argument(
        "--stress-units",
        choices=list(STRESS_UNITS),
        help="the unit and sign of the data's stress, where a file leaves them in doubt",
    )
    _add_unit(group, "energy", ENERGY_UNITS)


def dataset_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """Those of `read_dataset` that the flags of `add_labels` give."""
    names = ("energy_key", "forces_key", "stress_key", "group_key", "stress_units", "energy_unit")
    return {
        name: value for name in (*names, *_READING) if (value := getattr(options, name)) is not None
    }


def dataset_of(paths: Sequence[str], options: argparse.Namespace) -> StructureDataset:
    return read_dataset(paths, **dataset_arguments(options))


def structures_of(paths: Sequence[str], reading: Reading) -> list[Atoms]:
    """The structures of these files, whatever labels they have."""
    with tempfile.TemporaryDirectory() as spool:
        source = Source(paths, slice(None), reading, Path(spool))
        for message in source.warnings:
            warnings.warn(message, stacklevel=2)
        frames = [source.frame(index).to_ase() for index in range(len(source))]
        source.close()
    return frames


def add_calculator(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--calculator",
        metavar="MODULE:CALLABLE",
        help=f"{meaning}: a class or function that gives an ASE calculator when it is called, such as "
        "ase.calculators.emt:EMT, or mine:make for a file mine.py in the current folder",
    )


def calculator_of(options: argparse.Namespace) -> Any:
    """Imports the user's module, and so runs it."""
    if options.calculator is None:
        return None
    module, _, name = options.calculator.rpartition(":")
    if not module or not name:
        raise ValueError(
            f"--calculator must be MODULE:CALLABLE, such as ase.calculators.emt:EMT; got '{options.calculator}'"
        )
    sys.path.append(os.getcwd())
    try:
        found = operator.attrgetter(name)(importlib.import_module(module.removesuffix(".py")))
        calculator = found() if callable(found) else found
        require_calculator("the result", calculator)
    except Exception as error:  # the user's code may raise anything
        raise ValueError(
            f"--calculator {options.calculator}: {type(error).__name__}: {error}"
        ) from error
    return calculator


def add_descriptor(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--descriptor", metavar="FILE", help="any descriptor or potential file")
    snap = parser.add_argument_group("or a SNAP descriptor, with LAMMPS's names and defaults")
    forms: dict[str, dict[str, Any]] = {
        "real": {"type": float, "metavar": "X"},
        "integer": {"type": int, "metavar": "N"},
        "flag": {"type": int, "nargs": "?", "const": 1, "choices": (0, 1)},
        "per element": {"type": float, "nargs": "+", "metavar": "X"},
    }
    for keyword in KEYWORDS:
        snap.add_argument(f"--{keyword.name}", help=keyword.meaning, **forms[keyword.kind])
    ace = parser.add_argument_group("or a generated ACE basis")
    ace.add_argument(
        "--cutoff", type=float, metavar="X", help="the range of the basis, in Angstrom"
    )
    ace.add_argument(
        "--nmax",
        type=int,
        nargs="+",
        metavar="N",
        help="the number of radial functions of each rank",
    )
    ace.add_argument(
        "--lmax",
        type=int,
        nargs="+",
        metavar="L",
        help="the highest l of each rank, or one for all",
    )
    ace.add_argument(
        "--max-degree",
        type=int,
        metavar="N",
        help="keep functions whose sum of n + l is at most this",
    )
    for flag, meaning in (
        ("--trainable", "let training change the radial functions"),
        (
            "--embed",
            "keep the basis as small for many elements as for one, by learning how they differ",
        ),
        (
            "--within-channels",
            "keep the basis small: from rank 3 on, use the same radial function in every factor",
        ),
    ):
        ace.add_argument(flag, action="store_true", default=None, help=meaning)


def _given(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def names_descriptor(options: argparse.Namespace) -> bool:
    """Whether any flag of `add_descriptor` was given."""
    return bool(options.descriptor or _given(options, (*BY_NAME, *_ACE)))


def tells_elements_apart(options: argparse.Namespace) -> bool:
    """Whether the flags' descriptor depends on which elements there are."""
    return bool(options.chem or _given(options, (*_SNAP_LISTS, *_ACE)))


def descriptor_of(
    options: argparse.Namespace,
    find_elements: Callable[[], Iterable[str]],
    defaults: dict[str, Any],
) -> Descriptor:
    """The descriptor that the flags ask for. `defaults` are for SNAP."""
    snap, ace = _given(options, BY_NAME), _given(options, _ACE)
    if [bool(snap), bool(ace), options.descriptor is not None].count(True) > 1:
        raise ValueError("give one of --descriptor, SNAP's flags and ACE's flags, not several")
    if options.descriptor is not None:
        return load_descriptor(options.descriptor)
    arguments = ace or defaults | snap
    required = ("cutoff", "nmax", "lmax") if ace else ("twojmax", "rcutfac")
    if missing := [f"--{name}" for name in required if name not in arguments]:
        raise ValueError(f"the descriptor needs {' and '.join(missing)}, or else --descriptor FILE")
    if options.elements is None and any(len(snap.get(name, ())) > 1 for name in _SNAP_LISTS):
        raise ValueError("values for each element need --elements, to give their order")
    for name in (*_SNAP_LISTS, "lmax"):
        if len(arguments.get(name, ())) == 1:
            arguments[name] = arguments[name][0]
    # X names the type of a massless site.
    elements = [x for x in dict.fromkeys(options.elements or find_elements()) if x != "X"]
    return (ACEDescriptor if ace else SNAPDescriptor)(elements, **arguments)
