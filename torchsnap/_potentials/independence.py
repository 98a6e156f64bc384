"""Whether an atom's energy depends on atoms that are not its neighbours."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from .._common.structures import Structures, from_ase
from .._descriptors.module import evaluating

# An irregular cluster, in units of the cutoff. Its atoms are about half of that apart.
_CLUSTER = np.array(
    [[0, 0, 0], [0.5, 0.02, 0], [0.22, 0.47, 0.03], [0.27, 0.14, 0.44], [0.8, 0.4, 0.2]]
)
_STRETCH = 1.2  # the factor on the second cluster's distances, which changes every energy
_RELATIVE_TOLERANCE = 1e-4  # of how much the results change with the geometry
_ROUNDINGS = 64  # errors of the last digit that a result may have


class BatchDependenceError(ValueError):
    """A model's result for one structure changes with the others in its batch."""


def trial_clusters(elements: Sequence[str], cutoff: float) -> list[Atoms]:
    """Three small clusters. The second is the first, stretched, and the third has fewer atoms."""
    symbols = [elements[index % len(elements)] for index in range(len(_CLUSTER))]
    positions = cutoff * _CLUSTER
    return [
        Atoms(symbols, positions),
        Atoms(symbols, _STRETCH * positions),
        Atoms(symbols[:-3:-1], positions[:2]),
    ]


@contextlib.contextmanager
def on_trial(module: nn.Module) -> Iterator[None]:
    """Makes a module repeatable, and leaves it and the random numbers as they were.

    A parameter that starts at zero would hide what it multiplies, so it has small values meanwhile.
    """
    with torch.random.fork_rng(devices=[]), evaluating(module):
        zeros = [
            (parameter, parameter.data)
            for parameter in module.parameters()
            if not nn.parameter.is_lazy(parameter)
            and parameter.is_floating_point()
            and not parameter.any()
        ]
        try:
            with torch.inference_mode(False):
                for parameter, values in zeros:
                    counts = torch.arange(1, values.numel() + 1, device=values.device)
                    parameter.data = (0.1 * counts.sin()).to(values.dtype).view(values.shape)
            yield
        finally:
            for parameter, values in zeros:
                parameter.data = values


def require_same(alone: Tensor, in_batch: Tensor, scale: float, module: nn.Module) -> None:
    """Raises if a structure's results differ by more than rounding. `scale` is a typical change."""
    dtypes = {alone.dtype, *(p.dtype for p in module.parameters() if p.is_floating_point())}
    rounding = _ROUNDINGS * max(torch.finfo(dtype).eps for dtype in dtypes)
    tolerance = _RELATIVE_TOLERANCE * scale + rounding * max(float(alone.abs().max()), 1.0)
    if (gap := float((alone - in_batch).abs().max())) > tolerance:
        raise BatchDependenceError(
            f"the model's result for a structure depends on the rest of its batch: it changed by "
            f"{gap:.2g} when other structures were added. A step such as q - q.mean(0), or a "
            "softmax or a norm over the atoms, mixes all the atoms of a batch. Let atoms see each "
            "other through edges.of_neighbors in a ts.EnergyModel; for a step over a whole "
            "structure, write a module with its own forward, and keep structures apart with `batch`"
        )


@torch.no_grad()
def require_independent_atoms(
    module: nn.Module,
    energies_of: Callable[[Structures], Tensor],
    clusters: Sequence[Atoms],
    like: Tensor,
) -> None:
    """Compares the atomic energies of `trial_clusters` in one batch with those of each alone.

    Each is needed: a step such as x / x.max() leaves the cluster with that maximum as it was.
    """

    def of(frames: Atoms | Sequence[Atoms]) -> Tensor:
        return energies_of(from_ase(frames, like.dtype, like.device))

    with on_trial(module):
        each, again, together = list(map(of, clusters)), of(clusters[0]), of(clusters)
    first, stretched, *_ = each
    alone = torch.cat(each)
    if not (alone.isfinite().all() and torch.allclose(first, again, rtol=_RELATIVE_TOLERANCE)):
        raise ArithmeticError("its energies are not finite, or do not repeat")
    require_same(alone, together, float((stretched - first).abs().max()), module)
