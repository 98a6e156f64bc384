"""Closes the holes of a linear fit, by least squares under the probes' inequalities."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..._potentials.models.base import ElementwiseModel
from ..._potentials.potential import Potential
from .._training.edge_model import EdgeModel
from .probes import Probe, Probes

_MOST_ROUNDS = 80
_CLEAN_ROUNDS = 6  # in a row, which are over a thousand probes without a violation
_DRAWS, _PLANES_PER_ROUND = 6, 16
_MOST_PLANES = 400  # the solver's time grows as their cube
_MARGIN = 0.005  # eV per atom; a smaller violation is none
_SLACK = 0.002  # the violation, in eV per atom, that costs as much as one typical residual


def nearest_point(planes: Tensor, bounds: Tensor, slack: float) -> Tensor:
    """Minimises |z|^2 + |s|^2 subject to planes @ z + slack * s >= bounds, through its dual."""
    norms = planes.norm(dim=1).clamp(min=1e-300)
    softness = (slack / norms).clamp(min=1e-5)  # any less, and the dual is too ill-conditioned
    matrix = torch.cat([planes.t() / norms, softness.diag()])
    target = torch.cat([planes.new_zeros(planes.size(1)), bounds / norms / softness])
    reduced = torch.linalg.qr(torch.column_stack([matrix, target]), mode="r")[1].numpy()
    multipliers = nnls(reduced[:, :-1], reduced[:, -1], maxiter=100 * len(bounds))[0]
    return matrix[: planes.size(1)] @ torch.from_numpy(multipliers)


class HoleCloser:
    """Gives a linear or quadratic model the coefficients of least loss that no probe objects to.

    Those are best + root @ z, whose loss is higher by |z|^2. A violation is convex in them, so
    its tangent plane cuts off only what is forbidden.

    Args:
        best: [elements, P], the least-squares solution in the order of the model's file.
        root: [elements, P, any], a root of its covariance under noise of unit size.
        noise: the size of a weighted residual.
    """

    def __init__(
        self, potential: Potential, best: Tensor, root: Tensor, noise: float, seed: int
    ) -> None:
        assert isinstance(potential.model, ElementwiseModel)
        self._model, self._best, self._root = potential.model, best, root
        self._model.load_file_order(best)
        self._evaluator = EdgeModel(potential, torch.float64, {})
        self._slack, self._generator = _SLACK / max(noise, 1e-9), np.random.default_rng(seed)
        self._z = root.new_zeros(root.size(2))
        self._planes: list[Tensor] = []
        self._bounds: list[float] = []

    def _cut_off(self, probes: Probes, violated: Sequence[Probe]) -> None:
        for probe in violated:
            violation = probes.violations(self._evaluator, [probe], object()).sum()
            slopes = torch.autograd.grad(violation, list(self._model.parameters()))
            plane = -self._model.in_file_order(slopes).flatten().cpu() @ self._root.flatten(0, 1)
            self._planes.append(plane)
            self._bounds.append(float(violation.detach()) + _MARGIN + float(plane @ self._z))
        planes, bounds = torch.stack(self._planes), self._z.new_tensor(self._bounds)
        self._z = nearest_point(planes, bounds, self._slack)
        self._model.load_file_order(self._best + self._root @ self._z)
        # Those that are furthest from being violated go first. A later probe may bring one back.
        kept = (planes @ self._z - bounds).argsort()[:_MOST_PLANES].sort().values.tolist()
        self._planes = [self._planes[index] for index in kept]
        self._bounds = [self._bounds[index] for index in kept]

    def close(self, probes: Probes) -> float:
        """Returns zero, or else the largest violation that was still seen at the end, in eV per atom.

        The planes of earlier calls stay in force.
        """
        clean, largest = 0, []
        for _ in range(_MOST_ROUNDS):
            drawn = [probe for _ in range(_DRAWS) for probe in probes.draw(self._generator)]
            drawn += [x for _ in range(_DRAWS) for x in probes.draw_from_md(self._generator)]
            with torch.no_grad():
                violations = probes.violations(self._evaluator, drawn, object())
            worst = violations.topk(_PLANES_PER_ROUND)
            largest.append(float(worst.values[0]))
            if violated := worst.indices[worst.values > _MARGIN].tolist():
                self._cut_off(probes, [drawn[index] for index in violated])
            clean = 0 if violated else clean + 1
            if clean == _CLEAN_ROUNDS:
                return 0.0
        return max(largest[-_CLEAN_ROUNDS:])


def warn_of_open_holes(violation: float) -> None:
    """For what `HoleCloser.close` returned."""
    if violation:
        warnings.warn(
            f"the search for holes stopped after {_MOST_ROUNDS} rounds, while it still found structures "
            f"up to {violation:.2g} eV/atom too low or too soft. Add compressed structures to the data",
            stacklevel=2,
        )
