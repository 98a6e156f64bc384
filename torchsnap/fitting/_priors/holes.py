"""Closes the holes of a linear fit, by least squares under the probes' inequalities."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..._potentials.models.base import ElementwiseModel
from ..._potentials.potential import Potential
from .._training.edge_model import EdgeModel
from .probes import Probes

_MOST_ROUNDS = 80
_CLEAN_ROUNDS = 6  # in a row, which are over a thousand probes without a violation
_DRAWS, _PLANES_PER_ROUND = 6, 16
_MARGIN = 0.005  # eV per atom; a smaller violation is none
_SLACK = 0.002  # the violation, in eV per atom, that costs as much as one typical residual


def nearest_point(planes: Tensor, bounds: Tensor, slack: float) -> Tensor:
    """Minimises |z|^2 + |s|^2 subject to planes @ z + slack * s >= bounds, through its dual."""
    norms = planes.norm(dim=1).clamp(min=1e-300)
    softness = (slack / norms).clamp(min=1e-5)  # any less, and the dual is too ill-conditioned
    matrix = torch.cat([planes.t() / norms, softness.diag()])
    target = torch.cat([planes.new_zeros(planes.size(1)), bounds / norms / softness])
    multipliers = nnls(matrix.numpy(), target.numpy(), maxiter=100 * len(bounds))[0]
    return matrix[: planes.size(1)] @ torch.from_numpy(multipliers)


def close_holes(
    potential: Potential, best: Tensor, root: Tensor, noise: float, probes: Probes, seed: int
) -> float:
    """Gives a linear or quadratic model the coefficients of least loss that no probe objects to.

    Those are best + root @ z, whose loss is higher by |z|^2. A violation is convex in them, so
    its tangent plane cuts off only what is forbidden.

    Args:
        best: [elements, P], the least-squares solution in the order of the model's file.
        root: [elements, P, any], a root of its covariance under noise of unit size.
        noise: the size of a weighted residual.

    Returns:
        Zero, or else the largest violation that was still seen at the end, in eV per atom.
    """
    model, generator = potential.model, np.random.default_rng(seed)
    assert isinstance(model, ElementwiseModel)
    model.load_file_order(best)
    evaluator = EdgeModel(potential, torch.float64, {})
    z, planes, bounds, clean = root.new_zeros(root.size(2)), [], [], 0
    largest: list[float] = []
    for _ in range(_MOST_ROUNDS):
        drawn = [probe for _ in range(_DRAWS) for probe in probes.draw(generator)]
        with torch.no_grad():
            worst = probes.violations(evaluator, drawn, object()).topk(_PLANES_PER_ROUND)
        largest.append(float(worst.values[0]))
        violated = worst.indices[worst.values > _MARGIN].tolist()
        clean = 0 if violated else clean + 1
        if clean == _CLEAN_ROUNDS:
            return 0.0
        for index in violated:
            violation = probes.violations(evaluator, [drawn[index]], object()).sum()
            slopes = torch.autograd.grad(violation, list(model.parameters()))
            planes.append(-model.in_file_order(slopes).flatten().cpu() @ root.flatten(0, 1))
            bounds.append(float(violation.detach()) + _MARGIN + float(planes[-1] @ z))
        if violated:
            z = nearest_point(torch.stack(planes), z.new_tensor(bounds), _SLACK / max(noise, 1e-9))
            model.load_file_order(best + root @ z)
    remaining = max(largest[-_CLEAN_ROUNDS:])
    warnings.warn(
        f"the search for holes stopped after {_MOST_ROUNDS} rounds, while it still found structures up "
        f"to {remaining:.2g} eV/atom too low or too soft. Add compressed structures to the data",
        stacklevel=2,
    )
    return remaining
