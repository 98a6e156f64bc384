"""The descriptor ops, as functions that work alike in eager mode and in TorchScript."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .._common.structures import Structures
from . import batching, shape_kernels  # noqa: F401  (they load the library, and register kernels)
from .kernel_arguments import KernelArguments, PairList, PotentialArguments

Function = TypeVar("Function", bound=Callable[..., Any])


def interruptible(function: Function) -> Function:
    """Makes an op that Ctrl-C stops raise KeyboardInterrupt.

    The library is not linked to Python. It can only fail with a RuntimeError, and leave the
    KeyboardInterrupt pending. TorchScript, which has no `try`, compiles the bare function.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except RuntimeError:
            _raise_pending_exception()
            raise

    wrapper.__prepare_scriptable__ = lambda: function  # type: ignore[attr-defined]
    return cast(Function, wrapper)


def _raise_pending_exception() -> None:
    """Empty on purpose: Python raises a pending exception on entering any function."""


@interruptible
def features(edges: Tensor, kernel: KernelArguments) -> Tensor:
    """B [centres, K]."""
    return torch.ops.torchsnap.descriptor(edges, *kernel)


@interruptible
def tangent(edges: Tensor, tangents: Tensor, kernel: KernelArguments) -> Tensor:
    """The derivative of B along `tangents`, which are shaped like the edges."""
    return torch.ops.torchsnap.descriptor_tangent(edges, tangents, *kernel)


@interruptible
def gradient(edges: Tensor, beta: Tensor, kernel: KernelArguments) -> Tensor:
    """The gradient of (beta * B).sum() by the edges."""
    return torch.ops.torchsnap.descriptor_backward(edges, beta, *kernel)


@interruptible
def linear(edges: Tensor, beta: Tensor, kernel: KernelArguments) -> tuple[Tensor, Tensor]:
    """(beta * B).sum(1), and the gradient of its sum by the edges."""
    return torch.ops.torchsnap.descriptor_linear(edges, beta, *kernel)


@interruptible
def jacobian(edges: Tensor, kernel: KernelArguments) -> tuple[Tensor, Tensor]:
    """B, and the derivative [E, 3, K] of each centre's row by each edge's vector."""
    return torch.ops.torchsnap.descriptor_jacobian(edges, *kernel)


@interruptible
def rows(
    edges: Tensor, batch: Tensor, structures: int, types: int, kernel: KernelArguments
) -> tuple[Tensor, Tensor, Tensor]:
    """B, the force rows [N, T, 3, K] and the virial rows [S, T, 6, K]."""
    return torch.ops.torchsnap.descriptor_rows(edges, batch, structures, types, *kernel)


@interruptible
def mixed_density(
    edges: Tensor, mixing: Tensor, beta: Tensor | None, kernel: KernelArguments
) -> Tensor:
    """A with this mixing of radial functions; with `beta`, the gradient of (beta * A).sum()."""
    return torch.ops.torchsnap.mixed_density(edges, mixing, beta, None, *kernel)


@interruptible
def weighted(
    edges: Tensor, weights: Tensor, mixing: Tensor | None, kernel: KernelArguments
) -> Tensor:
    """B with weights on the edges; or A, with this mixing of radial functions."""
    return torch.ops.torchsnap.weighted_descriptor(edges, weights, mixing, None, None, *kernel)


@interruptible
def weighted_gradient(
    edges: Tensor, weights: Tensor, mixing: Tensor, beta: Tensor, kernel: KernelArguments
) -> tuple[Tensor, Tensor]:
    """The gradients of (beta * `weighted`).sum() by the edges and by the weights."""
    return torch.ops.torchsnap.weighted_backward(edges, weights, mixing, beta, None, None, *kernel)


@interruptible
def mixed_jacobian(edges: Tensor, mixing: Tensor, kernel: KernelArguments) -> tuple[Tensor, Tensor]:
    """`jacobian`, with this mixing of radial functions."""
    return torch.ops.torchsnap.mixed_jacobian(edges, mixing, *kernel)


@interruptible
def potential(
    structures: Structures,
    listed: PairList | None,
    single: bool,
    known: Tensor,
    ranges: list[float],
    terms: PotentialArguments,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Energy, energies, forces and stress. It searches for the neighbours unless they are listed."""
    offsets: Tensor | None = None
    neighbors: Tensor | None = None
    shifts: Tensor | None = None
    if listed is not None:
        offsets, neighbors, shifts = listed
    if single:
        return torch.ops.torchsnap.potential_single(
            *structures, offsets, neighbors, shifts, known, ranges, *terms
        )
    return torch.ops.torchsnap.potential(
        *structures, offsets, neighbors, shifts, known, ranges, *terms
    )


@interruptible
def potential_edges(
    vectors: Tensor,
    offsets: Tensor,
    order: Tensor | None,
    neighbors: Tensor,
    centre_types: Tensor,
    atom_types: Tensor,
    terms: PotentialArguments,
) -> tuple[Tensor, Tensor]:
    """The energy of each centre, and the gradient of their sum by the vectors."""
    return torch.ops.torchsnap.potential_edges(
        vectors, offsets, order, neighbors, centre_types, atom_types, *terms
    )


@interruptible
def network_gradient(
    edges: Tensor,
    seeds: Tensor,
    tangents: Tensor,
    terms: PotentialArguments,
    kernel: KernelArguments,
) -> list[Tensor]:
    """The gradient of seeds . E + tangents . dE/d(edges), by the mixing and by each layer."""
    return torch.ops.torchsnap.network_gradient(
        edges, terms.mixing, seeds, tangents, terms.form, terms.parameters, *kernel
    )
