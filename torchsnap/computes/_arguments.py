"""The arguments that all computes share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from .._common import arguments
from .._common.structures import Structures, from_ase
from .._descriptors.atom_descriptor import AtomDescriptor
from .._descriptors.base import Descriptor
from .._descriptors.module import device_of, uncompiled
from .._potentials.potential import Potential

Group = Sequence[int] | Sequence[bool] | np.ndarray | Tensor | None
JACOBIAN_ADVICE = (
    "descriptor.jacobian(...) gives the same derivatives edge by edge, in far less memory."
)


def _is_a(descriptor: object, kind: type, scripted_method: str) -> bool:
    """Compiled and scripted descriptors serve too. The second have lost their class."""
    if isinstance(descriptor, torch.jit.ScriptModule):
        return hasattr(descriptor, scripted_method)
    return isinstance(uncompiled(descriptor), kind)


def require_any_descriptor(descriptor: object) -> None:
    """Raises unless this has features."""
    if not _is_a(descriptor, Descriptor, "edge_features"):
        raise TypeError(
            f"descriptor must be a SNAP or ACE descriptor, got {type(descriptor).__name__}"
        )


def require_jacobian(descriptor: object) -> None:
    """Raises unless this has a Jacobian."""
    if not _is_a(descriptor, AtomDescriptor, "edge_jacobian"):
        raise TypeError(
            f"descriptor must be a SNAP or ACE descriptor, got {type(descriptor).__name__}"
        )


def structure_and_mask(
    module: Descriptor | Potential, atoms: Atoms, group: Group = None
) -> tuple[Structures, Tensor | None]:
    """The atoms as tensors on the module's device, and the group as a mask [N]."""
    arguments.require_type("atoms", atoms, Atoms, "one ase.Atoms")
    structure = from_ase(atoms, device=device_of(module))
    if group is None:
        return structure, None
    chosen = np.asarray(arguments.to_python(group))
    mask = np.zeros(len(atoms), dtype=bool)
    try:
        mask[chosen if chosen.size else []] = True
    except IndexError as error:
        raise ValueError(
            f"group must be a mask or indices of the {len(atoms)} atoms: {error}"
        ) from None
    return structure, torch.from_numpy(mask).to(structure.positions.device)


def block_width(descriptor: Descriptor) -> int:
    """The columns of all types together."""
    return len(descriptor.elements) * descriptor.num_features
