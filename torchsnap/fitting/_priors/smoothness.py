"""How much each ACE function is penalised: more, the faster it oscillates."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._descriptors.ace.descriptor import ACEDescriptor
from .physics import SMOOTHNESS


def roughness_of(descriptor: ACEDescriptor) -> Tensor:
    """For each function [K], on the CPU, the degree of its factors over the mean degree."""
    functions = descriptor.spec.functions[0]
    degrees = [sum(f.ns) + SMOOTHNESS.angular_degree * sum(f.ls) for f in functions]
    return torch.from_numpy(np.array(degrees) / np.mean(degrees))


def curvature_of_splines(count: int) -> Tensor:
    """For the radial basis g_1 … g_count, on the CPU, the squared curvature over that of the middle one."""
    orders = torch.arange(1, count + 1, dtype=torch.float64, device="cpu")
    return (orders / orders.mean()) ** 4
