"""Fit a potential to labelled structures, or as a FitSNAP input file describes.

The descriptor is SNAP with --twojmax 8 --rcutfac 4.7 unless flags say otherwise.
"""

from __future__ import annotations

import argparse
import contextlib
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from .. import models
from .._common import distributed
from .._descriptors.atom_descriptor import AtomDescriptor
from .._potentials.potential import Potential
from ..fitting import Sample, StructureDataset, Weights, fit_linear, fit_network
from ..fitting._fitsnap import read_job
from ..fitting._training_state import best_epoch
from . import options as shared
from .fit_folder import FitFolder
from .fit_report import write_results

_FOR_FITSNAP = ("command", "data", "output", "overwrite", "device", "default_of")
# The arguments of `fit_network` that have flags. Their defaults are that function's.
_TRAINING = {
    "epochs": "the number of passes over the data",
    "batch_size": "the number of structures in a step",
    "learning_rate": "Adam's learning rate at the start",
    "validation": "the fraction of the data that is held back to choose the best epoch",
    "seed": "decides the first weights, the held-back data and the order of the rest",
}
_LABEL_UNITS = {"energy": "eV/atom", "forces": "eV/Angstrom", "stress": "eV/Angstrom^3"}
_NETWORK_ONLY = (*_TRAINING, "float32", "trainable")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _default(function: Callable[..., Any], name: str) -> Any:
    return inspect.signature(function).parameters[name].default


def _ridge(text: str) -> float | str:
    return text if text == "cv" else float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", metavar="DATA", nargs="+", help="files or folders, or one FitSNAP FILE.in"
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="DIR",
        help="the folder for the potential and its report",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a finished fit in DIR")
    parser.add_argument(
        "--test", nargs="+", metavar="DATA", help="data to report errors on, and not to fit"
    )
    parser.add_argument(
        "--model",
        choices=("linear", "quadratic", "mlp", "finnis-sinclair"),
        default="linear",
        help="what turns features into energy (default: %(default)s)",
    )
    shared.add_elements(
        parser,
        "the descriptor's elements (default: the data's, alphabetically), and the element of each numeric type",
    )
    parser.add_argument(
        "--zbl",
        type=float,
        nargs=2,
        metavar=("INNER", "OUTER"),
        help="fit on top of ZBL, which is switched off between these distances, in Angstrom",
    )
    for name, default in vars(Weights()).items():
        parser.add_argument(
            f"--{name}-weight",
            type=float,
            default=default,
            metavar="W",
            help=f"the factor on a residual of the {name}, in {_LABEL_UNITS[name]} (default: %(default)s)",
        )
    parser.add_argument(
        "--group-weight", nargs=4, action="append", default=[], metavar=("GROUP", "ENERGY", "FORCES", "STRESS"),
        help="the three weights of one group",
    )  # fmt: skip
    parser.add_argument(
        "--ridge",
        type=_ridge,
        default=0.0,
        help="the strength of the penalty on coefficients, or cv to cross-validate it",
    )
    shared.add_device(parser)
    network = parser.add_argument_group("networks")
    network.add_argument(
        "--hidden",
        type=int,
        nargs="+",
        default=list(_default(models.MLP, "hidden")),
        metavar="WIDTH",
        help="the widths of the hidden layers (default: %(default)s)",
    )
    for name, meaning in _TRAINING.items():
        value = _default(fit_network, name)
        network.add_argument(
            _flag(name),
            type=type(value),
            default=value,
            metavar="N",
            help=f"{meaning} (default: %(default)s)",
        )
    shared.add_labels(parser)
    shared.add_descriptor(parser)
    parser.set_defaults(default_of=parser.get_default)


def _refuse_flags(options: argparse.Namespace, names: Sequence[str], reason: str) -> None:
    for name in names:
        if getattr(options, name) != options.default_of(name):
            raise ValueError(f"{_flag(name)} has no effect {reason}")


def _announce(name: str, data: StructureDataset) -> StructureDataset:
    if distributed.rank_and_size()[0] == 0:
        print(f"{name} data: " + str(data).replace("\n", "\n  "), flush=True)
    return data


def _fit_data(
    options: argparse.Namespace, device: torch.device, folder: FitFolder
) -> tuple[Potential, dict[str, Sequence[Sample]], str]:
    is_network = options.model in ("mlp", "finnis-sinclair")
    _refuse_flags(
        options, ["ridge"] if is_network else _NETWORK_ONLY, f"with --model {options.model}"
    )
    if options.model != "mlp":
        _refuse_flags(options, ["hidden"], f"with --model {options.model}")
    data = shared.dataset_of(options.data, options)
    sets: dict[str, Sequence[Sample]] = {"training": data.samples}
    _announce("training", data)
    if options.test:
        sets["test"] = _announce("test", shared.dataset_of(options.test, options)).samples
    descriptor = shared.descriptor_of(
        options, lambda: data.elements, {"twojmax": 8, "rcutfac": 4.7}
    ).to(device)
    if not isinstance(descriptor, AtomDescriptor):
        raise ValueError("--descriptor must be SNAP or ACE")
    for samples in sets.values():
        if unknown := set(StructureDataset(samples).elements) - set(descriptor.elements):
            raise ValueError(
                f"the data has {sorted(unknown)}, but the descriptor's elements are {descriptor.elements}"
            )
    zbl = options.zbl and models.ZBL(descriptor.elements, *options.zbl).to(device)
    common: dict[str, Any] = {
        "weights": Weights(options.energy_weight, options.forces_weight, options.stress_weight),
        "group_weights": {
            name: Weights(*map(float, values)) for name, *values in options.group_weight
        },
        "progress": True,
    }
    if not is_network:
        fit = fit_linear(
            descriptor,
            data,
            quadratic=options.model == "quadratic",
            reference=zbl,
            ridge=options.ridge,
            **common,
        )
        return fit.potential, sets, f"Ridge strength: {fit.ridge:g}."
    torch.manual_seed(options.seed)
    is_mlp = options.model == "mlp"
    model = (
        models.MLP(descriptor, hidden=options.hidden)
        if is_mlp
        else models.FinnisSinclair(descriptor)
    )
    potential = Potential(descriptor, model, zbl).to(device)
    common |= {name: getattr(options, name) for name in _TRAINING}
    history = folder.train(
        lambda state: fit_network(
            potential, data, checkpoint=state, dtype=shared.dtype_of(options), **common
        )
    )
    best = best_epoch(history)
    return (
        potential,
        sets,
        f"Best of {len(history)} epochs: {best + 1}. Training data includes that held for validation.",
    )


def _fit(options: argparse.Namespace, device: torch.device, folder: FitFolder) -> None:
    name, note = "potential", ""
    if len(options.data) == 1 and options.data[0].lower().endswith(".in"):
        _refuse_flags(
            options,
            [flag for flag in vars(options) if flag not in _FOR_FITSNAP],
            "with a FitSNAP input file",
        )
        job = read_job(options.data[0], device)
        sets: dict[str, Sequence[Sample]] = {"training": job.training, "test": job.testing}
        for label, samples in sets.items():
            if samples:
                _announce(label, StructureDataset(samples))
        potential, name = job.fit(progress=True).potential, job.settings.potential_name
    else:
        potential, sets, note = _fit_data(options, device, folder)
    distributed.on_first(lambda: print(write_results(potential, sets, folder, name, note)))


def run(options: argparse.Namespace) -> None:
    device = distributed.local_device(options.device)
    command = ascii([item for item in vars(options).items() if item[0] != "default_of"])
    folder = FitFolder(options.output, options.overwrite, command)
    with contextlib.ExitStack() as cleanup:
        distributed.on_first(lambda: folder.claim(cleanup))
        _fit(options, device, folder)
