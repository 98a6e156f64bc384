"""Fit a potential to labelled structures, or as a FitSNAP input file describes.

With --auto every choice is made from the data. Without it, the descriptor is SNAP with --twojmax 8
--rcutfac 4.7 unless flags say otherwise.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import warnings
from typing import Any

import numpy as np
import torch
from ase.data import atomic_numbers

from .. import models
from .._common import distributed
from .._common.randomness import seeded
from .._descriptors.atom_descriptor import AtomDescriptor
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._potentials.potential import Potential
from .._storage.load_save import load
from ..fitting import StructureDataset, Weights, fit_auto, fit_linear, fit_network
from ..fitting._auto.budget import BASES, SIZES
from ..fitting._auto.fit import examine_for_auto, usual_weights
from ..fitting._auto.recipe import Recipe
from ..fitting._data.examination import examine
from ..fitting._data.free_atoms import doubt_about_free_atoms, free_atom_energies
from ..fitting._fitsnap.job import read_job
from ..fitting._fitsnap.outputs import write_outputs
from . import options as shared
from .fit_data import FitData, announce, group_weights, read_training_data, with_test_data
from .fit_flags import TRAINING, add_arguments, refuse_flags, with_defaults
from .fit_folder import FitFolder
from .fit_report import Outcome, outcome_of, recorded_warnings, write_results

__all__ = ["add_arguments", "run"]

_LEAST_WEIGHT = 0.5  # of SNAP's lightest element, where the user gives no weights
_ALWAYS = ("command", "data", "output", "overwrite", "device")
_NETWORK_ONLY = (*TRAINING, "float32", "trainable")
_AUTO_ONLY = (
    "size",
    "method",
    "free_atoms",
    "core",
    "batch_atoms",
    "substitution",
    "layers",
    "pair_cutoff",
    "md_seconds",
)
_NOT_WITH_AUTO = (
    "zbl", "descriptor", "batch_size", "embed", "trainable", "within_channels", "float32",
    *shared.SNAP_FLAGS,
)  # fmt: skip


def _fit_automatically(
    options: argparse.Namespace, device: torch.device, folder: FitFolder
) -> Outcome:
    refuse_flags(options, _NOT_WITH_AUTO, "with --auto or --start-from")
    if options.optimizer != "soap":
        refuse_flags(options, ["optimizer"], "with --auto or --start-from, which always use soap")
    choices: dict[str, Any] = {
        name: getattr(options, name) for name in vars(Recipe()) if name in options.given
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
        choices.setdefault("neurons", BASES[SIZES[options.size].basis].neurons)
    start = None if options.start_from is None else load(options.start_from, trainable=True)
    if not isinstance(start, Potential | None):
        raise ValueError(
            f"{options.start_from} is exported, or only a descriptor, and cannot be trained"
        )
    dataset = read_training_data(options)
    weights = {
        name: getattr(options, f"{name}_weight") if f"{name}_weight" in options.given else value
        for name, value in vars(usual_weights(dataset, start, Recipe(**choices))).items()
    }
    examined = examine_for_auto(dataset, Weights(**weights), group_weights(options), start)
    data = with_test_data(examined, options)
    fit = folder.train(
        lambda state: fit_auto(
            data.training,
            options.size,
            validation=options.validation if "validation" in options.given else None,
            start_from=start,
            free_atoms=options.free_atoms and dict(options.free_atoms),
            checkpoint=state,
            device=device,
            seed=options.seed,
            progress=True,
            **choices,
        )
    )
    return outcome_of(fit.potential, data, f"Choices: `--auto {fit.flags}`.")


def _with_distinct_weights(snap: SNAPDescriptor) -> SNAPDescriptor:
    """The weights fall evenly from 1 for the heaviest element. With equal ones, SNAP would see one element."""
    ranks = np.argsort(np.argsort([-atomic_numbers[symbol] for symbol in snap.elements]))
    weights = np.linspace(1, _LEAST_WEIGHT, len(ranks))[ranks].round(4).tolist()
    if distributed.rank_and_size()[0] == 0:
        listed = f"--elements {' '.join(snap.elements)} --weights {' '.join(map(str, weights))}"
        print(f"SNAP tells the elements apart by {listed}")
    return SNAPDescriptor(**snap.settings() | {"weights": weights})


def _descriptor_and_data(options: argparse.Namespace) -> tuple[AtomDescriptor, FitData]:
    weights = Weights(options.energy_weight, options.forces_weight, options.stress_weight)
    dataset = read_training_data(options)
    defaults = {"twojmax": 8, "rcutfac": 4.7}
    if options.elements is None and options.descriptor is None:
        data = examine(dataset, weights, group_weights(options))
        descriptor = shared.descriptor_of(options, lambda: data.elements, defaults)
    else:
        descriptor = shared.descriptor_of(options, list, defaults)
        data = examine(dataset, weights, group_weights(options), descriptor.elements)
    if not isinstance(descriptor, AtomDescriptor):
        raise ValueError("--descriptor must be SNAP or ACE")
    is_usual = options.descriptor is None and options.weights is None
    if is_usual and isinstance(descriptor, SNAPDescriptor) and descriptor.indistinct_elements():
        descriptor = _with_distinct_weights(descriptor)
    if doubt := doubt_about_free_atoms(data.without_isolated().samples, free_atom_energies(data)):
        warnings.warn(doubt, stacklevel=2)
    return descriptor, with_test_data(data, options)


def _fit_as_told(options: argparse.Namespace, device: torch.device, folder: FitFolder) -> Outcome:
    is_network = options.model in ("mlp", "finnis-sinclair")
    refuse_flags(options, _AUTO_ONLY, "without --auto")
    refuse_flags(
        options, ["ridge"] if is_network else _NETWORK_ONLY, f"with --model {options.model}"
    )
    refuse_flags(
        options, [] if options.model == "mlp" else ["hidden"], f"with --model {options.model}"
    )
    descriptor, data = _descriptor_and_data(options)
    descriptor.to(device)
    zbl = options.zbl and models.ZBL(descriptor.elements, *options.zbl).to(device)
    advice = "For MD, `--auto` chooses the settings and guards against holes."
    if not is_network:
        fit = fit_linear(
            descriptor,
            data.training,
            quadratic=options.model == "quadratic",
            reference=zbl,
            ridge=options.ridge,
            progress=True,
        )
        return outcome_of(fit.potential, data, f"Ridge strength: {fit.ridge:g}. {advice}")
    with seeded(options.seed):
        if options.model == "mlp":
            model: torch.nn.Module = models.MLP(descriptor, hidden=options.hidden)
        else:
            model = models.FinnisSinclair(descriptor)
    potential = Potential(descriptor, model, zbl).to(device)
    settings = {name: getattr(options, name) for name in TRAINING}
    folder.train(
        lambda state: fit_network(
            potential,
            data.training,
            checkpoint=state,
            dtype=shared.dtype_of(options),
            progress=True,
            **settings,
        )
    )
    return outcome_of(potential, data, advice)


def _fit_as_fitsnap(
    options: argparse.Namespace, device: torch.device, folder: FitFolder
) -> Outcome:
    refuse_flags(
        options,
        [flag for flag in options.given if flag not in _ALWAYS],
        "with a FitSNAP input file",
    )
    job = read_job(options.data[0], device)
    sets = {"training": job.training, "test": job.testing}
    for role, samples in sets.items():
        if samples:
            announce(role, StructureDataset(samples))
    potential = folder.train(lambda state: job.fit(progress=True, checkpoint=state))
    known = job.training + job.testing if job.settings.only_test else job.examined.samples
    write_more = functools.partial(write_outputs, job, potential)
    return Outcome(potential, sets, known, "", job.settings.potential_name, write_more)


def run(parsed: argparse.Namespace) -> None:
    options = with_defaults(parsed)
    device = distributed.local_device(options.device)
    command = ascii(vars(parsed))
    folder = FitFolder(options.output, options.overwrite, command)
    if len(options.data) == 1 and options.data[0].lower().endswith(".in"):
        fit = _fit_as_fitsnap
    else:
        fit = _fit_automatically if options.auto or options.start_from else _fit_as_told
    with contextlib.ExitStack() as cleanup:
        distributed.on_first(lambda: folder.claim(cleanup))
        with recorded_warnings() as warned:
            outcome = fit(options, device, folder)
        distributed.on_first(lambda: write_results(outcome, warned, folder))
