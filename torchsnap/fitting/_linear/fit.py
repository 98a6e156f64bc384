"""Linear and quadratic fits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from ase import Atoms
from torch import nn

from ..._common import arguments, distributed
from ..._descriptors.atom_descriptor import AtomDescriptor, require_atom_descriptor
from ..._potentials.base import require_energy_module
from ..._potentials.potential import Potential
from .._data.samples import Sample
from .._data.weights import Weights
from .._provenance import provenance_of
from .design import DesignMatrix
from .least_squares import RidgePath, choose_ridge
from .problem import LinearProblem

RIDGES = tuple(10.0**exponent for exponent in range(-20, -1))


class LinearFit(NamedTuple):
    """The result of `fit_linear`.

    Args:
        potential: the fitted potential.
        ridge: the strength that was used.
        validation_loss: the mean squared weighted residual of cross-validation, if there was one.
    """

    potential: Potential
    ridge: float
    validation_loss: float | None


@torch.inference_mode(False)
@torch.no_grad()
def fit_linear(
    descriptor: AtomDescriptor,
    data: Iterable[Sample | Atoms],
    *,
    quadratic: bool = False,
    weights: Weights | None = None,
    group_weights: Mapping[str, Weights] | None = None,
    reference: nn.Module | None = None,
    ridge: float | str | Sequence[float] = 0.0,
    folds: int = 5,
    constants: bool = True,
    progress: bool = False,
) -> LinearFit:
    """Fits a linear or quadratic potential by least squares, on the descriptor's device.

    The data is read once, and memory grows by only a fingerprint for each structure. Under torchrun every
    process passes the same data, takes a share of it, and gets the same result.

    Args:
        descriptor: a `SNAPDescriptor` or `ACEDescriptor`.
        data: `Sample`s, or `ase.Atoms` with labels.
        quadratic: whether to fit the products of the features too.
        weights: those of energy, forces and stress; by default `Weights()`.
        group_weights: replaces `weights` for the groups that it names.
        reference: a potential to subtract from the labels. A `models.ZBL` becomes part of the
            result; any other is for you to add back.
        ridge: the penalty on the coefficients of columns scaled to unit norm. "cv", or a list of
            values, chooses it by cross-validation over `folds` interleaved parts of the data: the
            strongest whose loss is within a standard error of the best.
        folds: the number of those parts.
        constants: whether to fit each element's constant energy.
        progress: whether to show a progress bar.

    Example:
        >>> data = ts.fitting.read_dataset("train.extxyz")
        >>> ace = ts.ACEDescriptor(data.elements, 5.0, nmax=[6, 2], lmax=[0, 2])
        >>> fit = ts.fitting.fit_linear(ace, data, ridge="cv")
        >>> ts.fitting.errors(fit.potential, data).rmse("forces") < 0.05
        True
    """
    require_atom_descriptor(descriptor)
    if reference is not None:
        require_energy_module("reference", reference)
    ridge = RIDGES if isinstance(ridge, str) and ridge == "cv" else arguments.to_python(ridge)
    choosing = isinstance(ridge, Sequence) and not isinstance(ridge, str)
    ridges = [arguments.real("ridge", value) for value in (ridge if choosing else [ridge])]
    if not ridges or min(ridges) < 0:
        raise ValueError(f"ridge must not be negative or empty, got {ridge}")
    folds = arguments.integer("folds", folds, 2, 100) if choosing else 1
    design = DesignMatrix(descriptor, quadratic, constants, reference)
    distributed.warn_of_shared_device(design.device)
    problem = LinearProblem(descriptor, design, data, weights, group_weights, folds, progress)
    chosen = choose_ridge(problem.factors, design.free, ridges)
    path = RidgePath(chosen.factor, design.free)
    potential = problem.potential(path.solve(chosen.ridge), path, chosen.ridge)
    choices = {
        "ridge": chosen.ridge,
        "folds": folds,
        "quadratic": quadratic,
        "constants": constants,
    }
    potential.provenance = provenance_of(
        "fit_linear", choices, None, problem.examiner, problem.data, validation_loss=chosen.loss
    )
    return LinearFit(potential, chosen.ridge, chosen.loss)
