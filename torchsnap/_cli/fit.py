"""Fit a potential to labelled structures, or as a FitSNAP input file describes.

The descriptor is SNAP with --twojmax 8 --rcutfac 4.7 unless flags say otherwise.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .. import _distributed, models
from .._descriptor import AtomDescriptor
from .._potential import Potential
from .._storage.files import FIT_CHECKPOINT
from ..fitting import Sample, StructureDataset, Weights, fit_linear, fit_network
from ..fitting._fitsnap import read_job
from ..fitting._report import write_results
from . import options as shared

_FOR_FITSNAP = ("command", "data", "output", "overwrite", "device")
_TRAINING = {"epochs": 200, "batch_size": 4, "learning_rate": 3e-3, "validation": 0.1, "seed": 0}
_NETWORK_ONLY = ("hidden", *_TRAINING, "float32")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _ridge(text: str) -> float | str:
    return text if text == "cv" else float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", metavar="DATA", nargs="+", help="files or folders, or one FitSNAP FILE.in"
    )
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="DIR")
    parser.add_argument("--overwrite", action="store_true", help="replace a finished fit in DIR")
    parser.add_argument(
        "--test", nargs="+", metavar="DATA", help="data to report errors on, and not to fit"
    )
    parser.add_argument("--model", choices=("linear", "quadratic", "mlp"), default="linear")
    shared.add_elements(parser, "the descriptor's elements (default: the data's, alphabetically)")
    parser.add_argument(
        "--zbl", type=float, nargs=2, metavar=("INNER", "OUTER"), help="fit on top of ZBL"
    )
    for name, default in vars(Weights()).items():
        parser.add_argument(
            f"--{name}-weight",
            type=float,
            default=default,
            metavar="W",
            help="default: %(default)s",
        )
    parser.add_argument(
        "--group-weight", nargs=4, action="append", default=[], metavar=("GROUP", "ENERGY", "FORCES", "STRESS"),
        help="the three weights of one group",
    )  # fmt: skip
    parser.add_argument(
        "--ridge", type=_ridge, default=0.0, help="a strength, or cv to cross-validate it"
    )
    shared.add_device(parser)
    network = parser.add_argument_group("networks")
    network.add_argument(
        "--hidden", type=int, nargs="+", default=[64, 64], metavar="WIDTH", help="default: 64 64"
    )
    for name, value in _TRAINING.items():
        network.add_argument(
            _flag(name), type=type(value), default=value, metavar="N", help="default: %(default)s"
        )
    shared.add_labels(parser)
    shared.add_descriptor(parser)


def _refuse_flags(options: argparse.Namespace, names: Sequence[str], reason: str) -> None:
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    for name in names:
        if getattr(options, name) != parser.get_default(name):
            raise ValueError(f"{_flag(name)} has no effect {reason}")


def _fit_data(
    options: argparse.Namespace, device: torch.device
) -> tuple[Potential, dict[str, Sequence[Sample]], str]:
    is_network = options.model == "mlp"
    _refuse_flags(
        options, ["ridge"] if is_network else _NETWORK_ONLY, f"with --model {options.model}"
    )
    data = shared.dataset_of(options.data, options)
    sets: dict[str, Sequence[Sample]] = {"training": data.samples}
    if options.test:
        sets["test"] = shared.dataset_of(options.test, options).samples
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
    potential = Potential(descriptor, models.MLP(descriptor, hidden=options.hidden), zbl).to(device)
    state = options.output / "training.npz"
    options.output.mkdir(parents=True, exist_ok=True)
    _distributed.on_first(lambda: state.unlink(missing_ok=True) if options.overwrite else None)
    common |= {name: getattr(options, name) for name in _TRAINING}
    history = fit_network(
        potential, data, checkpoint=state, dtype=shared.dtype_of(options), **common
    )
    best = min(range(len(history)), key=lambda epoch: list(history[epoch].values())[-1])
    return (
        potential,
        sets,
        f"Best of {len(history)} epochs: {best + 1}. Training data includes that held for validation.",
    )


def _check_folder(options: argparse.Namespace) -> None:
    if options.output.exists() and not options.output.is_dir():
        raise FileExistsError(f"{options.output} exists and is not a folder")
    if (options.output / FIT_CHECKPOINT).exists() and not options.overwrite:
        raise FileExistsError(
            f"{options.output} already holds a fit; pass --overwrite to replace it"
        )


def run(options: argparse.Namespace) -> None:
    device = _distributed.local_device(options.device)
    _distributed.on_first(lambda: _check_folder(options))
    name, note = "potential", ""
    if len(options.data) == 1 and options.data[0].lower().endswith(".in"):
        _refuse_flags(
            options,
            [flag for flag in vars(options) if flag not in _FOR_FITSNAP],
            "with a FitSNAP input file",
        )
        job = read_job(options.data[0], device)
        potential, name = job.fit(progress=True).potential, job.settings.potential_name
        sets: dict[str, Sequence[Sample]] = {"training": job.training, "test": job.testing}
    else:
        potential, sets, note = _fit_data(options, device)
    _distributed.on_first(lambda: print(write_results(potential, sets, options.output, name, note)))
