"""Loads the native ops, and gives them shape-only kernels for tracing."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import loader
from .kernel_arguments import MIXING_PADDING, KernelArguments

loader.library()
if os.environ.get("TORCHSNAP_ISA"):
    loader.use_instruction_set(os.environ["TORCHSNAP_ISA"])


def _fake(name: str) -> Callable[[Callable[..., Any]], None]:
    """Registers a shape-only kernel which, like the real one, wants its tensors on one device."""

    def register(shapes: Callable[..., Any]) -> None:
        def kernel(*arguments: Any) -> Any:
            devices = {value.device for value in arguments if isinstance(value, Tensor)}
            if len(devices) > 1:
                raise ValueError(f"the tensors of {name} must be on one device, got {devices}")
            return shapes(*arguments)

        torch.library.register_fake(f"torchsnap::{name}", kernel)

    return register


def _by_centre(edges: Tensor, arguments: Sequence[Any]) -> Tensor:
    """An empty [centres, features], from the arguments after an op's leading ones."""
    kernel = KernelArguments(*arguments)
    return edges.new_empty(kernel.centre_types.shape[0], kernel.features)


@_fake("element_types")
def _(numbers: Tensor, *_: Any) -> Tensor:
    return numbers.new_empty(numbers.shape)


@_fake("neighbors")
def _(
    positions: Tensor, cell: Tensor, pbc: Tensor, batch: Any, points: Tensor | None, *_: Any
) -> tuple[Tensor, Tensor, Tensor]:
    centres = (positions if points is None else points).shape[0]
    edges = torch.library.get_ctx().new_dynamic_size()
    return (
        positions.new_empty(centres + 1, dtype=torch.int64),
        positions.new_empty(edges, dtype=torch.int64),
        positions.new_empty(edges, 3, dtype=torch.int32),
    )


@_fake("group_edges")
def _(edge_index: Tensor, centres: int, *_: Any) -> tuple[Tensor, Tensor]:
    return edge_index.new_empty(centres + 1), edge_index.new_empty(edge_index.shape[1])


@_fake("neighbor_cutoffs")
def _(lengths: Tensor, offsets: Tensor, *_: Any) -> Tensor:
    return lengths.new_empty(offsets.shape[0] - 1)


@_fake("edge_vectors")
def _(
    positions: Tensor,
    centres: Tensor,
    cell: Tensor,
    batch: Any,
    offsets: Tensor,
    neighbors: Tensor,
    *_: Any,
) -> Tensor:
    return positions.new_empty(neighbors.shape[0], 3)


@_fake("edge_vectors_backward")
def _(
    gradient: Tensor, atoms: int, structures: int, batch: Any, offsets: Tensor, *_: Any
) -> tuple[Tensor, Tensor, Tensor]:
    return (
        gradient.new_empty(atoms, 3),
        gradient.new_empty(offsets.shape[0] - 1, 3),
        gradient.new_empty(structures, 3, 3),
    )


@_fake("jacobian_sums")
def _(
    jacobian: Tensor, vectors: Tensor, offsets: Tensor, targets: Tensor, rows: int, *_: Any
) -> tuple[Tensor, Tensor]:
    features = jacobian.shape[2]
    by_centre = jacobian.new_empty(offsets.shape[0] - 1, 9, features)
    return by_centre, jacobian.new_empty(rows, 3, features)


@_fake("descriptor")
def _(edges: Tensor, *rest: Any) -> Tensor:
    return _by_centre(edges, rest)


@_fake("descriptor_tangent")
def _(edges: Tensor, tangents: Tensor, *rest: Any) -> Tensor:
    return _by_centre(edges, rest)


@_fake("descriptor_backward")
def _(edges: Tensor, *_: Any) -> Tensor:
    return edges.new_empty(edges.shape)


@_fake("descriptor_hessian")
def _(edges: Tensor, *_: Any) -> Tensor:
    return edges.new_empty(edges.shape)


@_fake("descriptor_linear")
def _(edges: Tensor, beta: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return edges.new_empty(beta.shape[0]), edges.new_empty(edges.shape)


@_fake("descriptor_jacobian")
def _(edges: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    features = _by_centre(edges, rest)
    return features, edges.new_empty(edges.shape[0], 3, features.shape[1])


@_fake("descriptor_rows")
def _(
    edges: Tensor, batch: Tensor, structures: int, types: int, *rest: Any
) -> tuple[Tensor, Tensor, Tensor]:
    features = _by_centre(edges, rest)
    atoms, count = features.shape
    forces = edges.new_empty(atoms, types, 3, count)
    return features, forces, edges.new_empty(structures, types, 6, count)


@_fake("mixed_density")
def _(edges: Tensor, mixing: Tensor, beta: Tensor | None, tangents: Any, *rest: Any) -> Tensor:
    return _by_centre(edges, rest) if beta is None else edges.new_empty(edges.shape)


@_fake("mixing_gradient")
def _(edges: Tensor, mixing: Tensor, *_: Any) -> Tensor:
    return mixing.new_empty(mixing.shape)


@_fake("mixed_jacobian")
def _(edges: Tensor, mixing: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    features = _by_centre(edges, rest)
    return features, edges.new_empty(edges.shape[0], 3, features.shape[1])


@_fake("weighted_descriptor")
def _(
    edges: Tensor, weights: Tensor, mixing: Any, along: Any, weights_along: Any, *rest: Any
) -> Tensor:
    return _by_centre(edges, rest)


@_fake("weighted_backward")
def _(edges: Tensor, weights: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return edges.new_empty(edges.shape), weights.new_empty(weights.shape)


@_fake("weighted_mixing_gradient")
def _(edges: Tensor, weights: Tensor, mixing: Tensor, *_: Any) -> Tensor:
    return mixing.new_empty(mixing.shape)


@_fake("network_gradient")
def _(
    edges: Tensor, mixing: Tensor, seeds: Tensor, along: Tensor, form: Any, parameters: Any, *_: Any
) -> list[Tensor]:
    layers = [
        edges.new_empty(types, outputs, (inputs // MIXING_PADDING + 1) * MIXING_PADDING)
        for types, outputs, inputs in (weights.shape for weights in parameters[3::2])
    ]
    return [mixing.new_empty(mixing.shape), *layers]


@_fake("ghost_values")
def _(values: Tensor, atoms: int) -> Tensor:
    return values.new_empty(atoms, *values.shape[1:])


@_fake("ghost_values_backward")
def _(gradient: Tensor, centres: int) -> Tensor:
    return gradient.new_empty(centres, *gradient.shape[1:])


@_fake("potential")
def _(positions: Tensor, numbers: Tensor, cell: Tensor, *_: Any) -> tuple[Tensor, ...]:
    shapes = cell.shape[:1], numbers.shape, positions.shape, cell.shape
    return tuple(positions.new_empty(shape) for shape in shapes)


@_fake("potential_single")
def _(positions: Tensor, numbers: Tensor, cell: Tensor, *_: Any) -> tuple[Tensor, ...]:
    shapes = cell.shape[:1], numbers.shape, positions.shape, cell.shape
    return tuple(positions.new_empty(shape, dtype=torch.float32) for shape in shapes)


@_fake("potential_listed")
def _(
    positions: Tensor, numbers: Tensor, offsets: Tensor, neighbors: Tensor, single: bool, *_: Any
) -> tuple[Tensor, Tensor, Tensor]:
    dtype = torch.float32 if single else torch.float64
    energies = positions.new_empty(offsets.shape[0] - 1, dtype=dtype)
    forces = positions.new_empty(positions.shape, dtype=dtype)
    return energies, forces, positions.new_empty(3, 3, dtype=torch.float64)


@_fake("potential_edges")
def _(vectors: Tensor, offsets: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return vectors.new_empty(offsets.shape[0] - 1), vectors.new_empty(vectors.shape)
