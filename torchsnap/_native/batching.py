"""`torch.vmap` of the ops, which `jacrev`, `jacfwd` and `hessian` rest on: one call for each entry."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from . import shape_kernels  # noqa: F401  (loads the library)

_DIFFERENTIABLE = (
    "descriptor", "descriptor_tangent", "descriptor_backward", "descriptor_linear", "descriptor_hessian",
    "mixed_density", "mixing_gradient", "edge_vectors", "edge_vectors_backward",
    "weighted_descriptor", "weighted_backward", "weighted_mixing_gradient",
    "ghost_values", "ghost_values_backward",
)  # fmt: skip


def _each_entry(name: str, info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
    results = [
        getattr(torch.ops.torchsnap, name)(
            *(
                value if axis is None else value.select(axis, entry)
                for value, axis in zip(arguments, axes, strict=True)
            )
        )
        for entry in range(info.batch_size)
    ]
    if isinstance(results[0], Tensor):
        return torch.stack(results), 0
    return tuple(map(torch.stack, zip(*results, strict=True))), 0


def _refuse_search(*_: Any) -> None:
    raise NotImplementedError(
        "vmap cannot run over structures, whose numbers of edges differ; pass them together, with `batch`"
    )


for _name in _DIFFERENTIABLE:
    torch.library.register_vmap(f"torchsnap::{_name}", functools.partial(_each_entry, _name))
torch.library.register_vmap("torchsnap::neighbors", _refuse_search)
