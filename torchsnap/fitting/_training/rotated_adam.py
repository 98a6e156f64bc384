"""Adam in the eigenbasis of the gradients' covariance (SOAP; Vyas et al., arXiv:2409.11321).

ACE's features are strongly correlated, so the loss has narrow valleys that plain Adam crawls along.
Each axis of a parameter has a covariance of its own, which makes this a cheap Gauss-Newton method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_LONGEST_AXIS = 2500  # a longer one is left as it is
_MOMENTUM, _SQUARES, _COVARIANCE = 0.95, 0.99, 0.99  # how much of each average a step keeps
_STEPS_PER_BASIS = 40
_EARLY_BASES = (5, 10, 20)  # steps; the covariances change fastest at first


def _rotated(values: Tensor, bases: dict[int, Tensor], back: bool = False) -> Tensor:
    for axis, basis in bases.items():
        values = (values.movedim(axis, -1) @ (basis.t() if back else basis)).movedim(-1, axis)
    return values


class RotatedAdam(torch.optim.Optimizer):
    """The optimizer of the automatic fit. To halve its cost, it keeps its averages in float32."""

    def __init__(self, parameters: Iterable[Any], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None and parameter.numel() > 0:
                    direction = self._direction(self.state[parameter], parameter.grad.float())
                    parameter.sub_(direction, alpha=group["lr"])
        return loss

    @staticmethod
    def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
        axes = [axis for axis, size in enumerate(gradient.shape) if 1 < size <= _LONGEST_AXIS]
        if not state:
            state |= {
                "step": torch.tensor(0.0, device="cpu"),
                "mean": 0 * gradient,
                "squares": 0 * gradient,
            }
            for axis in axes:
                state[f"basis{axis}"] = gradient.new_ones(gradient.size(axis)).diag()
                state[f"covariance{axis}"] = 0 * state[f"basis{axis}"]
        # torch gives a loaded state the dtype of its parameter.
        state |= {
            name: values.float() for name, values in state.items() if values.dtype != torch.float32
        }
        step = int(state["step"].add_(1))
        for axis in axes:
            rows = gradient.movedim(axis, 0).reshape(gradient.size(axis), -1)
            state[f"covariance{axis}"].addmm_(
                rows, rows.t(), beta=_COVARIANCE, alpha=1 - _COVARIANCE
            )
        if step % _STEPS_PER_BASIS == 0 or step in _EARLY_BASES:
            _follow_covariances(state, axes)
        bases = {axis: state[f"basis{axis}"] for axis in axes}
        rotated = _rotated(gradient, bases)
        state["mean"].lerp_(rotated, 1 - _MOMENTUM)
        state["squares"].lerp_(rotated.square(), 1 - _SQUARES)
        sizes = (state["squares"] / (1 - _SQUARES**step)).sqrt_()
        sizes += 1e-6 * sizes.max() + 1e-30
        return _rotated(state["mean"] / sizes / (1 - _MOMENTUM**step), bases, back=True)


def _follow_covariances(state: dict[str, Tensor], axes: list[int]) -> None:
    """One step of subspace iteration on each basis. The averages are carried into the new one."""
    for axis in axes:
        old, covariance = state[f"basis{axis}"], state[f"covariance{axis}"]
        product = covariance / (covariance.trace() + 1e-30) @ old + 1e-7 * old
        order = (old * product).sum(0).argsort(descending=True)
        new = state[f"basis{axis}"] = torch.linalg.qr(product[:, order]).Q.contiguous()
        turn = old.t() @ new
        state["mean"] = _rotated(state["mean"], {axis: turn}).contiguous()
        state["squares"] = _rotated(state["squares"], {axis: turn.square()}).contiguous()
