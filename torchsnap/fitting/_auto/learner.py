"""A potential in training: the trainer's preset for the method "learned"."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._potentials.pair import PairTerm
from ..._potentials.potential import Potential
from .._assess.metrics import predict
from .._assess.premises import require_data_outside_core
from .._data.free_atoms import element_constants, element_shares
from .._data.residuals import count_rows
from .._data.samples import Sample
from .._data.weights import LABELS
from .._priors.probes import CollapseLoss, ProbeLoss, Probes
from .._priors.substitution import SubstitutionLoss, alloy_samples
from .._training.edge_model import EdgeModel
from .._training.objective import Objective
from .._training.rotated_adam import RotatedAdam
from .._training.schedules import batches_by_atoms, trapezoid
from .._training.terms import LogDataLoss, LossTerm, Penalty
from .._training.trainer import Trainer
from .job import Job
from .network import new_potential, penalty_strengths
from .pinning import hold_free_atoms
from .readout import SharedReadout
from .recipe import Form, Training

_SAVES = 25  # of the state, in one stage

History = list[dict[str, float]]


def trained_parameters(potential: Potential) -> list[Tensor]:
    """Those that learn. SNAP's radii set its cutoff, which a potential keeps."""
    named = potential.named_parameters()
    return [p for name, p in named if p.requires_grad and name != "descriptor.radii"]


class Learner:
    """Trains a potential in stages, on labels less each element's constant and the two-body term.

    A new potential trains in float32, which the constants make possible. One that is continued may
    have large energies, and trains in float64.
    """

    def __init__(self, job: Job, start: Form | Potential) -> None:
        self._job, self._pair = job, None
        self._constants = dict.fromkeys(job.survey.elements, 0.0)
        if isinstance(start, Form):
            self._potential, self._dtype = new_potential(start, job), torch.float32
            require_data_outside_core(self._potential.core, job.survey)
            self._strengths = penalty_strengths(self._potential, start.ridge)
        else:
            self._potential, self._dtype, self._strengths = start, torch.float64, {}
            self._pair = start.pair_term()
            start.set_pair_term(None)
        self._is_new = isinstance(start, Form)
        self._prepare()

    def set_pair_term(self, pair: PairTerm) -> None:
        self._pair = pair.to(self._job.device)
        self._prepare()

    def _prepare(self) -> None:
        job, elements = self._job, self._job.survey.elements
        if self._is_new:
            self._constants = dict.fromkeys(elements, 0.0)
            labelled = [
                s for s in self._shifted(job.split.training.samples) if s.energy is not None
            ]
            constants = element_constants(
                element_shares(labelled, elements),
                np.array([(sample.energy or 0) / len(sample.atoms) for sample in labelled]),
                np.array([job.free_atoms.get(symbol, 0.0) for symbol in elements]),
            )
            self._constants = dict(zip(elements, constants.tolist(), strict=True))
        pinned = {x: energy - self._constants[x] for x, energy in job.free_atoms.items()}
        self._model = EdgeModel(self._potential, self._dtype, pinned)

    def _shifted(self, samples: Sequence[Sample]) -> list[Sample]:
        shifted = list(map(copy.copy, samples))
        for sample, of_pairs in () if self._pair is None else predict(self._pair, shifted):
            for label in LABELS:
                if (value := getattr(sample, label)) is not None:
                    setattr(sample, label, value - getattr(of_pairs, label))
        for sample in shifted:
            if sample.energy is not None:
                symbols = sample.atoms.get_chemical_symbols()
                sample.energy -= math.fsum(map(self._constants.__getitem__, symbols))
        return shifted

    def train(
        self,
        stage: str,
        settings: Training,
        training: Sequence[Sample],
        held: Sequence[Sample] = (),
        from_md: Sequence[Sample] = (),
        md_weight: float = 0.0,
    ) -> History:
        """Leaves the parameters of the epoch that validates best, or else of the last."""
        job = self._job

        def step() -> dict[str, Any]:
            trainer = self._trainer(
                settings, md_weight, *map(self._shifted, (training, held, from_md))
            )
            trainer.title = stage
            history = trainer.run(settings.epochs, job.seed, job.steps.file_of(stage), job.progress)
            state = {name: value.clone() for name, value in self._potential.state_dict().items()}
            return {"history": history, "state": state}

        result = job.steps.result(stage, step)
        self._potential.load_state_dict(result["state"])
        return result["history"]

    def _trainer(
        self,
        settings: Training,
        md_weight: float,
        samples: list[Sample],
        held: list[Sample],
        from_md: list[Sample],
    ) -> Trainer:
        model, dtype = self._model, self._dtype
        objective = Objective(model, samples + held)
        terms: list[LossTerm] = [LogDataLoss(objective, dtype)]
        if settings.substitution:
            terms.append(SubstitutionLoss(alloy_samples(samples), model))
        survey = self._job.survey.with_labels_of(samples + held)
        probes = Probes(samples, survey, from_md)
        terms.append(ProbeLoss(probes, model))
        if probes.of_md:
            terms.append(CollapseLoss(probes, model, md_weight))
        if self._strengths:
            rows = sum(count_rows(samples))
            terms.append(Penalty({weight: x / rows for weight, x in self._strengths.items()}))
        return Trainer(
            self._potential,
            batches_by_atoms(samples, settings.batch_atoms),
            RotatedAdam(trained_parameters(self._potential), settings.learning_rate),
            trapezoid,
            terms,
            functools.partial(objective.validate, held) if held else None,
            epochs_per_save=math.ceil(settings.epochs / _SAVES),
            keeps_last=not held,
        )

    def finished(self) -> Potential:
        """A copy for use, with the constants and the two-body term."""
        potential = copy.deepcopy(self._potential)
        if isinstance(potential.model, SharedReadout):
            for parameter in potential.descriptor.parameters():
                parameter.data = parameter.data.double()
            constants = torch.from_numpy(np.array([*self._constants.values()]))
            potential.model = potential.model.finished(constants.to(self._job.device))
        potential.set_pair_term(self._pair)
        hold_free_atoms(potential, self._job.free_atoms)
        return potential.eval()
