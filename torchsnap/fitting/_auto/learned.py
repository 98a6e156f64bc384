"""The method "learned": the trainer's preset for learned radial functions and a small network."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.randomness import seeded
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._potentials.potential import Potential
from .._assess.survey import Survey
from .._data.free_atoms import element_constants, element_shares
from .._data.samples import Sample
from .._priors.core import bond_lengths, core_starting_at, warn_of_data_in_core
from .._priors.physics import PROBES, SMOOTHNESS
from .._priors.probes import ProbeLoss, Probes
from .._priors.smoothness import roughness_of
from .._priors.substitution import SubstitutionLoss, alloy_samples
from .._provenance import training_record
from .._training.edge_model import EdgeModel
from .._training.edge_objective import EdgeObjective
from .._training.objective import count_rows
from .._training.rotated_adam import RotatedAdam
from .._training.schedules import batches_by_atoms, trapezoid
from .._training.standardization import feature_moments
from .._training.state import StateFile, best_epoch, fingerprint
from .._training.terms import LogDataLoss, LossTerm, Penalty
from .._training.trainer import Trainer
from .continuation import digest_of_parameters
from .job import SPLINE_STEP, Fitted, Job
from .pinning import hold_free_atoms
from .readout import SharedReadout
from .recipe import Form, Recipe

_SAVES = 25  # of the state, in a whole run


def _without_constants(samples: Sequence[Sample], constants: Mapping[str, float]) -> list[Sample]:
    """Subtracts each element's constant from the energies, which leaves numbers that suit float32."""
    shifted = list(map(copy.copy, samples))
    for sample in shifted:
        if sample.energy is not None:
            sample.energy -= math.fsum(
                map(constants.__getitem__, sample.atoms.get_chemical_symbols())
            )
    return shifted


def _new_potential(form: Form, job: Job) -> Potential:
    """Learned ACE with a `SharedReadout`, whose inputs are standardised on the training data."""
    elements = job.survey.elements
    with seeded(job.seed):
        descriptor = ACEDescriptor(
            elements,
            form.cutoff,
            form.nmax,
            form.lmax,
            max_degree=form.max_degree,
            spline_step=SPLINE_STEP,
            trainable=True,
            embed=len(elements) > 1,
            within_channels=True,
        )
        unit = max(job.survey.force_size, PROBES.least_force)  # times one Angstrom
        readout = SharedReadout(descriptor, form.neurons, unit)
    core = core_starting_at(descriptor, form.core * bond_lengths(elements)) if form.core else None
    for parameter in descriptor.parameters():
        parameter.data = parameter.data.float()  # as in the kernels, which spares a step its casts
    potential = Potential(descriptor, readout, core=core).to(job.device)
    readout.standardize(feature_moments(potential, job.split.training.samples))
    return potential


def _strengths(
    descriptor: ACEDescriptor, readout: SharedReadout, ridge: float
) -> dict[Tensor, Tensor]:
    """The penalty on the square of each weight."""
    by_part = readout.offset.new_tensor(
        [ridge] + [SMOOTHNESS.own_readout] * (len(readout.weight) - 1)
    )
    strengths: dict[Tensor, Tensor] = {
        readout.weight: by_part.view(-1, 1, 1) * roughness_of(descriptor).to(by_part).square(),
        readout.output: by_part.view(-1, 1),
    }
    if isinstance(by_pair := descriptor.radial.by_pair, Tensor):
        strengths[by_pair] = by_pair.new_tensor(SMOOTHNESS.own_pair)
    return strengths


def trained_parameters(potential: Potential) -> list[Tensor]:
    """Those that learn. SNAP's radii set its cutoff, which a potential keeps."""
    named = potential.named_parameters()
    return [p for name, p in named if p.requires_grad and name != "descriptor.radii"]


def _train(
    potential: Potential,
    job: Job,
    recipe: Recipe,
    constants: Mapping[str, float],
    dtype: torch.dtype,
    start: str | None,
) -> dict[str, Any]:
    """Trains in place on energies less `constants`. Returns results for the provenance.

    `start` tells apart runs that go on from different potentials.
    """
    settings, (examined, training, held) = recipe.training, job.split
    assert settings is not None
    file = StateFile(
        job.checkpoint,
        fingerprint(potential, training, held, [job.settings(recipe), start]),
        job.notes,
    )
    samples = _without_constants(training.samples, constants)
    survey = Survey(_without_constants(examined.samples, constants), potential.elements)
    validation = _without_constants(held.samples, constants)
    pinned = {symbol: energy - constants[symbol] for symbol, energy in job.free_atoms.items()}
    edge_model = EdgeModel(potential, dtype, pinned)
    objective = EdgeObjective(edge_model, samples + validation)
    terms: list[LossTerm] = [LogDataLoss(objective, dtype)]
    if settings.substitution:
        terms.append(SubstitutionLoss(alloy_samples(samples), edge_model))
    terms.append(ProbeLoss(Probes(samples, survey), edge_model))
    descriptor, model = potential.descriptor, potential.model
    if recipe.form is not None:
        assert isinstance(descriptor, ACEDescriptor) and isinstance(model, SharedReadout)
        strengths, rows = _strengths(descriptor, model, recipe.form.ridge), sum(count_rows(samples))
        terms.append(Penalty({weight: strength / rows for weight, strength in strengths.items()}))
    trainer = Trainer(
        potential,
        batches_by_atoms(samples, settings.batch_atoms),
        RotatedAdam(trained_parameters(potential), settings.learning_rate),
        trapezoid,
        terms,
        functools.partial(objective.validate, validation) if validation else None,
        epochs_per_save=math.ceil(settings.epochs / _SAVES),
    )
    history = trainer.run(settings.epochs, job.seed, file, job.progress)
    return training_record(history, best_epoch(history), job.split) | job.notes


def fit_new_learned(job: Job, recipe: Recipe) -> Fitted:
    """A new potential, trained in float32."""
    assert recipe.form is not None
    elements = job.survey.elements
    labelled = [sample for sample in job.split.training.samples if sample.energy is not None]
    constants = element_constants(
        element_shares(labelled, elements),
        np.array([(sample.energy or 0) / len(sample.atoms) for sample in labelled]),
        np.array([job.free_atoms.get(symbol, 0.0) for symbol in elements]),
    )
    potential = _new_potential(recipe.form, job)
    warn_of_data_in_core(potential.core, job.survey)
    by_symbol = dict(zip(elements, constants.tolist(), strict=True))
    record = _train(potential, job, recipe, by_symbol, torch.float32, None)
    assert isinstance(potential.model, SharedReadout)
    for parameter in potential.descriptor.parameters():
        parameter.data = parameter.data.double()
    potential.model = potential.model.finished(torch.from_numpy(constants).to(job.device))
    hold_free_atoms(potential, job.free_atoms)
    return Fitted(potential, recipe, record)


def continue_learned(job: Job, recipe: Recipe, potential: Potential) -> Fitted:
    """Trains any potential further, in place. Its energies may be large, so this is in float64."""
    zeros = dict.fromkeys(potential.elements, 0.0)
    record = _train(potential, job, recipe, zeros, torch.float64, digest_of_parameters(potential))
    hold_free_atoms(potential, job.free_atoms)
    return Fitted(potential, recipe, record)
