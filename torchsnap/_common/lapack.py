"""For calls of scipy's LAPACK, which has routines for triangular factors that torch lacks."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
import scipy.linalg  # noqa: F401  (loads the library that the controller is to find)
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def torchs_threads() -> Iterator[None]:
    """Meanwhile numpy and scipy use as many threads as torch is allowed. It is a decorator too."""
    with _controller().select(internal_api="openblas").limit(limits=torch.get_num_threads()):
        yield


def by_columns(matrix: Tensor) -> np.ndarray:
    """A copy of a CPU matrix in the order that LAPACK works in."""
    return matrix.detach().t().clone(memory_format=torch.contiguous_format).numpy().T
