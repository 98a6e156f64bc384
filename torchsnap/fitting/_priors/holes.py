"""Closes the holes of a linear fit, by least squares under the probes' inequalities."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..._potentials.models.base import ElementwiseModel
from ..._potentials.potential import Potential
from .._training.edge_model import EdgeModel
from .probes import Probe, Probes

_MOST_ROUNDS = 80  # of the search, after which it gives up
_CLEAN_ROUNDS = 6  # in a row, which are over a thousand probes without a violation
_DRAWS = 6  # of probes in a round of the search
_PLANES_PER_ROUND = 16  # the worst violations, which become constraints
_MOST_PLANES = 400  # the solver's time grows as their cube
_MARGIN = 0.005  # eV per atom; a smaller violation is none
_SLACK = 0.002  # the violation, in eV per atom, that costs as much as one typical residual
_SOFTENING = 3.0  # the factor on the slack of MD's frames, while they cost the fit too much
_SOFTEST = 1e6  # the most slack, with which they hardly count


def nearest_point(planes: Tensor, bounds: Tensor, slack: Tensor | float) -> Tensor:
    """Minimises |z|^2 + |s|^2 subject to planes @ z + slack * s >= bounds, through its dual."""
    norms = planes.norm(dim=1).clamp(min=1e-300)
    softness = (slack / norms).clamp(min=1e-5)  # any less, and the dual is too ill-conditioned
    matrix = torch.cat([planes.t() / norms, softness.diag()])
    target = torch.cat([planes.new_zeros(planes.size(1)), bounds / norms / softness])
    reduced = torch.linalg.qr(torch.column_stack([matrix, target]), mode="r")[1].numpy()
    multipliers = nnls(reduced[:, :-1], reduced[:, -1], maxiter=100 * len(bounds))[0]
    return matrix[: planes.size(1)] @ torch.from_numpy(multipliers)


class _Cut(NamedTuple):
    """The constraint plane @ z >= bound."""

    plane: Tensor
    bound: float
    is_of_md: bool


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
        self._cuts: list[_Cut] = []
        self._softness = 1.0

    def extra_loss(self) -> float:
        """What the closing of holes has added to the sum of the squared, weighted residuals."""
        return float(self._z @ self._z)

    def correction(self) -> Tensor:
        """[elements, P]: what it has added to the least-squares solution."""
        return self._root @ self._z

    def load(self) -> None:
        """Gives the model the coefficients that have been found so far."""
        self._model.load_file_order(self._best + self.correction())

    def _cut_of(self, probes: Probes, probe: Probe, is_of_md: bool) -> _Cut:
        violation = probes.violations(self._evaluator, [probe], object()).sum()
        slopes = torch.autograd.grad(violation, list(self._model.parameters()))
        plane = -self._model.in_file_order(slopes).flatten().cpu() @ self._root.flatten(0, 1)
        return _Cut(plane, float(violation.detach()) + _MARGIN + float(plane @ self._z), is_of_md)

    def _solve(self, most_loss: float) -> None:
        planes = torch.stack([cut.plane for cut in self._cuts])
        bounds = self._z.new_tensor([cut.bound for cut in self._cuts])
        of_md = self._z.new_tensor([cut.is_of_md for cut in self._cuts])
        while True:
            self._z = nearest_point(planes, bounds, self._slack * self._softness**of_md)
            if self.extra_loss() <= most_loss or not of_md.any() or self._softness > _SOFTEST:
                break
            self._softness *= _SOFTENING
        self.load()
        # Those that are furthest from being violated go first. A later probe may bring one back.
        kept = (planes @ self._z - bounds).argsort()[:_MOST_PLANES].sort().values.tolist()
        self._cuts = [self._cuts[index] for index in kept]

    def close(self, probes: Probes, most_loss: float = math.inf) -> float:
        """Returns zero, or else the largest violation that was still seen at the end, in eV per atom.

        The planes of earlier calls stay in force. The frames of MD are obeyed only as far as they
        keep the `extra_loss` below `most_loss`, and are then no longer drawn.
        """
        clean, largest = 0, []
        for _ in range(_MOST_ROUNDS):
            drawn = [probe for _ in range(_DRAWS) for probe in probes.draw(self._generator)]
            first_of_md = len(drawn)
            for _ in range(_DRAWS if not self.has_yielded() else 0):
                drawn += probes.draw_from_md(self._generator)
            with torch.no_grad():
                violations = probes.violations(self._evaluator, drawn, object())
            worst = violations.topk(_PLANES_PER_ROUND)
            largest.append(float(worst.values[0]))
            if violated := worst.indices[worst.values > _MARGIN].tolist():
                self._cuts += [self._cut_of(probes, drawn[k], k >= first_of_md) for k in violated]
                self._solve(most_loss)
            clean = 0 if violated else clean + 1
            if clean == _CLEAN_ROUNDS:
                return 0.0
        return max(largest[-_CLEAN_ROUNDS:])

    def has_yielded(self) -> bool:
        """Whether the frames of MD have cost more than they may."""
        return self._softness > 1


def warn_of_open_holes(violation: float) -> None:
    """For what `HoleCloser.close` returned."""
    if violation:
        warnings.warn(
            f"the search for holes stopped after {_MOST_ROUNDS} rounds, while it still found structures "
            f"up to {violation:.2g} eV/atom too low or too soft. Add compressed structures to the data",
            stacklevel=2,
        )
