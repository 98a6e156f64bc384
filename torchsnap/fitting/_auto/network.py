"""The untrained potential of the method "learned", and the penalty on its weights."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._common.randomness import seeded
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._descriptors.ace.two_layers import TwoLayerACE
from ..._potentials.models.polynomial import Linear
from ..._potentials.potential import Potential
from .._assess.survey import bond_lengths
from .._priors.core import core_starting_at
from .._priors.physics import PROBES, SMOOTHNESS
from .._priors.smoothness import curvature_of_splines, roughness_of
from .._training.standardization import feature_moments
from .job import SPLINE_STEP, Job
from .readout import SharedReadout
from .recipe import Form


def new_potential(form: Form, job: Job) -> Potential:
    """Learned ACE with a `SharedReadout`, whose inputs are standardised on the training data."""
    elements, samples = job.survey.elements, job.split.training.samples
    with seeded(job.seed):
        layers = [
            ACEDescriptor(
                elements,
                form.cutoff,
                nmax,
                form.lmax,
                max_degree=form.max_degree,
                spline_step=SPLINE_STEP,
                trainable=True,
                embed=len(elements) > 1 or form.layers > 1,
                within_channels=True,
            )
            for nmax in form.nmax_of_layers()
        ]
        descriptor = layers[0] if form.layers == 1 else TwoLayerACE(*layers)
        unit = max(job.survey.force_size, PROBES.least_force)  # times one Angstrom
        readout = SharedReadout(descriptor, form.neurons, unit)
    core = core_starting_at(layers[0], form.core * bond_lengths(elements)) if form.core else None
    for parameter in descriptor.parameters():
        parameter.data = parameter.data.float()  # as in the kernels, which spares a step its casts
    potential = Potential(descriptor, readout, core=core).to(job.device)
    if isinstance(descriptor, TwoLayerACE):
        moments = feature_moments(Potential(layers[0], Linear(layers[0])), samples)
        descriptor.offset.copy_(moments.mean)
        descriptor.scale.copy_(moments.common_spread())
    readout.standardize(feature_moments(potential, samples))
    return potential


def penalty_strengths(potential: Potential, ridge: float) -> dict[Tensor, Tensor]:
    """The factor on the square of each weight of a `new_potential`."""
    descriptor, readout = potential.descriptor, potential.model
    assert isinstance(descriptor, ACEDescriptor | TwoLayerACE) and isinstance(
        readout, SharedReadout
    )
    layers = (
        [descriptor]
        if isinstance(descriptor, ACEDescriptor)
        else [descriptor.first, descriptor.second]
    )
    like, own = readout.offset, max(ridge, SMOOTHNESS.own_weights)
    roughness = [roughness_of(layer).to(like).square() for layer in layers]
    by_part = like.new_tensor([ridge] + [own] * (len(readout.weight) - 1))
    strengths: dict[Tensor, Tensor] = {
        readout.weight: by_part.view(-1, 1, 1) * torch.cat(roughness),
        readout.output: by_part.view(-1, 1),
    }
    if isinstance(descriptor, TwoLayerACE):
        strengths[descriptor.weight] = ridge * roughness[0]
        strengths[descriptor.own_weight] = ridge * roughness[0]
    for layer in layers:
        for name, weight in layer.radial.named_parameters():
            bending = SMOOTHNESS.radial * ridge * curvature_of_splines(weight.size(-1)).to(like)
            strengths[weight] = bending + (own if name == "by_pair" else 0)
    return strengths
