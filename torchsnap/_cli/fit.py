"""Fit a potential to labelled structures, or as a FitSNAP input file describes.

With --auto every choice is made from the data. Without it, the descriptor is SNAP with --twojmax 8
--rcutfac 4.7 unless flags say otherwise.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .. import models
from .._common import distributed
from .._descriptors.atom_descriptor import AtomDescriptor
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._formats.text import parse_real
from .._potentials.potential import Potential
from .._storage.load_save import load_module
from ..fitting import Sample, StructureDataset, Weights, fit_auto, fit_linear, fit_network
from ..fitting._auto.recipe import SIZES, WEIGHTS
from ..fitting._fitsnap.job import read_job
from ..fitting._fitsnap.outputs import write_outputs
from ..fitting._objective import split_validation
from ..fitting._training_state import best_epoch
from . import options as shared
from .fit_flags import TRAINING, add_arguments, refuse_flags
from .fit_folder import FitFolder
from .fit_report import Outcome, write_results

__all__ = ["add_arguments", "run"]

_ALWAYS = ("command", "data", "output", "overwrite", "device", "default_of", "given")
_NETWORK_ONLY = (*TRAINING, "float32", "trainable")
_AUTO_ONLY = ("size", "free_atoms", "core")
_AUTO_CHOICES = ("cutoff", "nmax", "lmax", "max_degree", "core", "epochs", "learning_rate", "ridge")
_NOT_WITH_AUTO = ("zbl", "descriptor", "batch_size", "validation", *shared.SNAP_FLAGS)

Sets = dict[str, Sequence[Sample]]


def _announce(name: str, data: StructureDataset) -> None:
    if distributed.rank_and_size()[0] == 0:
        print(f"{name} data: " + str(data).replace("\n", "\n  "), flush=True)


def _read_sets(options: argparse.Namespace) -> Sets:
    data = shared.dataset_of(options.data, options)
    _announce("training", data)
    if not options.test:
        return {"training": data.samples}
    fraction = parse_real(options.test[0])
    if len(options.test) > 1 or fraction is None or Path(options.test[0]).exists():
        _announce("test", test := shared.dataset_of(options.test, options))
        return {"training": data.samples, "test": test.samples}
    if not 0 < fraction < 1 or int(fraction * len(data)) == 0:
        raise ValueError(
            f"--test {fraction:g} must be a fraction that leaves both parts some of the {len(data)} structures"
        )
    # An isolated atom fixes its element's energy, so it always trains.
    lone = [sample for sample in data if len(sample.atoms) == 1 and not sample.atoms.pbc.all()]
    training, held = split_validation(
        [s for s in data if len(s.atoms) > 1 or s.atoms.pbc.all()], fraction, 0
    )
    return {"training": training + lone, "test": held}


def _group_weights(options: argparse.Namespace) -> dict[str, Weights]:
    return {name: Weights(*map(float, values)) for name, *values in options.group_weight}


def _fit_automatically(
    options: argparse.Namespace, device: torch.device, folder: FitFolder
) -> Outcome:
    refuse_flags(options, _NOT_WITH_AUTO, "with --auto or --start-from")
    choices: dict[str, Any] = {
        name: getattr(options, name) for name in _AUTO_CHOICES if name in options.given
    }
    if (
        choices.get("ridge") == "cv"
        or options.model not in ("linear", "mlp")
        or ("hidden" in options.given and len(options.hidden) > 1)
    ):
        raise ValueError(
            "--auto takes a number for --ridge, linear or mlp for --model, and one width for --hidden"
        )
    if len(choices.get("lmax", ())) == 1:
        choices["lmax"] = choices["lmax"][0]
    if "hidden" in options.given:
        choices["neurons"] = options.hidden[0]
    if "model" in options.given and options.model == "linear":
        choices["neurons"] = 0
    elif "model" in options.given:
        choices.setdefault("neurons", SIZES[options.size].neurons)
    weights = {
        name: getattr(options, f"{name}_weight") if f"{name}_weight" in options.given else value
        for name, value in vars(WEIGHTS).items()
    }
    sets = _read_sets(options)
    start = None if options.start_from is None else load_module(options.start_from, trainable=True)
    if not isinstance(start, Potential | None):
        raise ValueError(
            f"{options.start_from} is exported, or only a descriptor, and cannot be trained"
        )
    fit = folder.train(
        lambda state: fit_auto(
            sets["training"],
            options.size,
            start_from=start,
            free_atoms=options.free_atoms and dict(options.free_atoms),
            weights=Weights(**weights),
            group_weights=_group_weights(options),
            checkpoint=state,
            device=device,
            seed=options.seed,
            progress=True,
            **choices,
        )
    )
    return Outcome(fit.potential, sets, note=f"Choices: `--auto {fit.flags}`.")


def _read_descriptor(options: argparse.Namespace, sets: Sets) -> AtomDescriptor:
    elements = StructureDataset(sets["training"]).elements
    descriptor = shared.descriptor_of(options, lambda: elements, {"twojmax": 8, "rcutfac": 4.7})
    if not isinstance(descriptor, AtomDescriptor):
        raise ValueError("--descriptor must be SNAP or ACE")
    for samples in sets.values():
        if unknown := set(StructureDataset(samples).elements) - set(descriptor.elements):
            raise ValueError(
                f"the data has {sorted(unknown)}, but the descriptor's elements are {descriptor.elements}"
            )
    if isinstance(descriptor, SNAPDescriptor) and (alike := descriptor.indistinct_elements()):
        warnings.warn(
            f"this SNAP cannot tell whether a neighbour is {' or '.join(alike)}. Give --chem, or "
            "different --weights, or fit with --auto",
            stacklevel=2,
        )
    return descriptor


def _fit_as_told(options: argparse.Namespace, device: torch.device, folder: FitFolder) -> Outcome:
    is_network = options.model in ("mlp", "finnis-sinclair")
    refuse_flags(options, _AUTO_ONLY, "without --auto")
    refuse_flags(
        options, ["ridge"] if is_network else _NETWORK_ONLY, f"with --model {options.model}"
    )
    refuse_flags(
        options, [] if options.model == "mlp" else ["hidden"], f"with --model {options.model}"
    )
    sets = _read_sets(options)
    descriptor = _read_descriptor(options, sets).to(device)
    zbl = options.zbl and models.ZBL(descriptor.elements, *options.zbl).to(device)
    common: dict[str, Any] = {
        "weights": Weights(options.energy_weight, options.forces_weight, options.stress_weight),
        "group_weights": _group_weights(options),
        "progress": True,
    }
    advice = "For MD, `--auto` chooses the settings and guards against holes."
    if not is_network:
        fit = fit_linear(
            descriptor,
            sets["training"],
            quadratic=options.model == "quadratic",
            reference=zbl,
            ridge=options.ridge,
            **common,
        )
        return Outcome(fit.potential, sets, note=f"Ridge strength: {fit.ridge:g}. {advice}")
    torch.manual_seed(options.seed)
    is_mlp = options.model == "mlp"
    model = (
        models.MLP(descriptor, hidden=options.hidden)
        if is_mlp
        else models.FinnisSinclair(descriptor)
    )
    potential = Potential(descriptor, model, zbl).to(device)
    common |= {name: getattr(options, name) for name in TRAINING}
    history = folder.train(
        lambda state: fit_network(
            potential, sets["training"], checkpoint=state, dtype=shared.dtype_of(options), **common
        )
    )
    best = f"Best of {len(history)} epochs: {best_epoch(history) + 1}."
    return Outcome(
        potential, sets, note=f"{best} Training data includes that held for validation. {advice}"
    )


def _fit_as_fitsnap(
    options: argparse.Namespace, device: torch.device, folder: FitFolder
) -> Outcome:
    refuse_flags(
        options,
        [flag for flag in vars(options) if flag not in _ALWAYS],
        "with a FitSNAP input file",
    )
    job = read_job(options.data[0], device)
    sets: Sets = {"training": job.training, "test": job.testing}
    for label, samples in sets.items():
        if samples:
            _announce(label, StructureDataset(samples))
    potential = folder.train(lambda state: job.fit(progress=True, checkpoint=state))
    return Outcome(
        potential,
        sets,
        job.settings.potential_name,
        "",
        functools.partial(write_outputs, job, potential),
    )


def run(options: argparse.Namespace) -> None:
    device = distributed.local_device(options.device)
    command = ascii([item for item in vars(options).items() if item[0] != "default_of"])
    folder = FitFolder(options.output, options.overwrite, command)
    if len(options.data) == 1 and options.data[0].lower().endswith(".in"):
        fit = _fit_as_fitsnap
    else:
        fit = _fit_automatically if options.auto or options.start_from else _fit_as_told
    with contextlib.ExitStack() as cleanup:
        distributed.on_first(lambda: folder.claim(cleanup))
        outcome = fit(options, device, folder)
        distributed.on_first(lambda: print(write_results(outcome, folder)))
