"""Adam in the eigenbasis of the gradients' covariance (SOAP; Vyas et al., arXiv:2409.11321).

ACE's features are strongly correlated, so the loss has narrow valleys that plain Adam crawls along.
Each axis of a parameter has a covariance of its own, which makes this a cheap Gauss-Newton method.
"""

# torch has no public names for its ops on lists of tensors, which its own optimizers use.
# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_LONGEST_AXIS = 2500  # a longer one is left as it is
_MOMENTUM = 0.95  # the share of the mean gradient that a step keeps
_SQUARES = 0.99  # the same for the mean squared gradient
_COVARIANCE = 0.99  # the same for the covariances, which give the rotation
_STEPS_PER_BASIS = 40  # between two new rotations, each of which costs several steps
_EARLY_BASES = (5, 10, 20)  # steps; the covariances change fastest at first
_LEAST_SIZE = 1e-6  # of a parameter's largest, so that directions without any gradient stay still


class _Rotation:
    """The bases of one parameter, and `values`, which are turned into them and back.

    A turn takes the first axis to the end, so the axes are in order again after one turn of each.
    All views are made once, which leaves one op for each turn.
    """

    def __init__(self, parameter: Tensor) -> None:
        self.shape = [size for size in parameter.shape if size > 1]
        count = parameter.numel()
        buffers = [parameter.new_zeros(count, dtype=torch.float32) for _ in range(2)]
        self.values = buffers[0].view(parameter.shape)
        self.turned = buffers[len(self.shape) % 2].view(parameter.shape)
        self.state = {name: torch.zeros_like(self.values) for name in ("mean", "squares")}
        self._turns = []
        for axis, size in enumerate(self.shape):
            rows, target = buffers[axis % 2].view(size, -1), buffers[1 - axis % 2].view(-1, size)
            self._turns.append((rows, rows.t(), target, target.t()))
            if size <= _LONGEST_AXIS:
                self.state[f"basis{axis}"] = rows.new_ones(size).diag()
                self.state[f"covariance{axis}"] = rows.new_zeros(size, size)

    def turn(self) -> None:
        """From `values` to `turned`. The covariances take note, which no other axis's turn disturbs."""
        for axis, (rows, columns, target, _) in enumerate(self._turns):
            if (basis := self.state.get(f"basis{axis}")) is None:
                target.copy_(columns)
            else:
                self.state[f"covariance{axis}"].addmm_(
                    rows, columns, beta=_COVARIANCE, alpha=1 - _COVARIANCE
                )
                target.addmm_(columns, basis, beta=0)

    def turn_back(self) -> None:
        for axis, (rows, _, _, source) in reversed(list(enumerate(self._turns))):
            if (basis := self.state.get(f"basis{axis}")) is None:
                rows.copy_(source)
            else:
                rows.addmm_(basis, source, beta=0)

    def follow_covariances(self) -> None:
        """One step of subspace iteration on each basis. The averages are carried into the new one."""
        state = self.state
        for axis in (axis for axis in range(len(self.shape)) if f"basis{axis}" in state):
            old, covariance = state[f"basis{axis}"], state[f"covariance{axis}"]
            product = old.addmm(covariance / (covariance.trace() + 1e-30), old, beta=1e-7)
            order = (old * product).sum(0).argsort(descending=True)
            new = torch.linalg.qr(product.index_select(1, order)).Q
            change = old.t() @ new
            old.copy_(new)
            for name, matrix in (("mean", change), ("squares", change.square())):
                along = state[name].view(self.shape).movedim(axis, -1)
                along.copy_(along @ matrix)


class RotatedAdam:
    """The optimizer of the automatic fit. To halve its cost, it keeps its averages in float32.

    It acts as a torch optimizer does, but is none: making one of those imports torch's compiler,
    which takes longer than a small fit.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        self.defaults = {"lr": lr}
        self.param_groups: list[dict[str, Any]] = [{"params": list(parameters), "lr": lr}]
        self._parameters = [p for p in self.param_groups[0]["params"] if p.numel() > 0]
        self._rotations = [_Rotation(parameter) for parameter in self._parameters]
        self._steps = 0

    def zero_grad(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None

    def state_dict(self) -> dict[str, Any]:
        """The averages and bases, by the parameter's index."""
        steps = {"step": self._steps}
        return {"state": {i: rotation.state | steps for i, rotation in enumerate(self._rotations)}}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        for index, state in saved["state"].items():
            self._steps = int(state["step"])
            for name, values in self._rotations[index].state.items():
                values.copy_(state[name])

    def step(self, closure: Callable[[], Any] | None = None) -> None:
        """Every parameter must have a gradient, once `closure` has run."""
        if closure is not None:
            closure()
        with torch.no_grad():
            self._move()

    def _move(self) -> None:
        rotations = self._rotations
        if self._steps in _EARLY_BASES or (self._steps > 0 and self._steps % _STEPS_PER_BASIS == 0):
            for rotation in rotations:
                rotation.follow_covariances()
        self._steps += 1
        values, turned = [r.values for r in rotations], [r.turned for r in rotations]
        means, squares = ([r.state[name] for r in rotations] for name in ("mean", "squares"))
        torch._foreach_copy_(values, [parameter.grad for parameter in self._parameters])
        for rotation in rotations:
            rotation.turn()
        torch._foreach_lerp_(means, turned, 1 - _MOMENTUM)
        torch._foreach_mul_(squares, _SQUARES)
        torch._foreach_addcmul_(squares, turned, turned, 1 - _SQUARES)
        sizes = torch._foreach_sqrt(squares)
        least = torch._foreach_mul(torch._foreach_max(sizes), _LEAST_SIZE)
        torch._foreach_add_(least, 1e-30)
        torch._foreach_add_(sizes, least)
        torch._foreach_copy_(turned, means)
        torch._foreach_div_(turned, sizes)
        for rotation in rotations:
            rotation.turn_back()
        # Both averages start at zero, which makes them too small at first.
        correction = (1 - _SQUARES**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        torch._foreach_add_(
            self._parameters, values, alpha=-self.param_groups[0]["lr"] * correction
        )


Optimizer = torch.optim.Optimizer | RotatedAdam
