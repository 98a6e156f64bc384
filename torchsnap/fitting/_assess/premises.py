"""What a fit refuses, since it would end with a wrong potential."""

from __future__ import annotations

import numpy as np
from torch import nn

from ..._descriptors.snap.descriptor import SNAPDescriptor
from ..._potentials.core import CoreRepulsion
from .survey import Survey


def require_distinct_elements(descriptor: nn.Module) -> None:
    """Raises for a SNAP in which two elements count alike, unless its weights are yet to be learned."""
    is_learning = any(parameter.requires_grad for parameter in descriptor.parameters())
    if is_learning or not isinstance(descriptor, SNAPDescriptor):
        return
    if alike := descriptor.indistinct_elements():
        raise ValueError(
            f"this SNAP cannot tell whether a neighbour is {' or '.join(alike)}. Give it different "
            "weights (--weights or weights=), or --chem or chem=True; or use the automatic fit"
        )


def core_starts(core: CoreRepulsion) -> np.ndarray:
    """[T, T]: the distance at which each pair's core starts."""
    return np.array([[bond.rcut_in for bond in row] for row in core.spec.bonds])


def require_data_outside_core(core: CoreRepulsion | None, survey: Survey) -> None:
    """Inside the core the model is switched off, so labels there cannot be learned."""
    if core is not None and (depths := core_starts(core) - survey.shortest).max() > 0:
        i, j = np.unravel_index(depths.argmax(), depths.shape)
        raise ValueError(
            f"the data has {survey.elements[i]}-{survey.elements[j]} at {survey.shortest[i, j]:.3g} "
            f"Angstrom, inside the core, which starts at {core_starts(core)[i, j]:.3g}. Such "
            "structures cannot be fitted, and would spoil the rest. Leave them out, or let the core "
            "start closer, with --core or core="
        )
