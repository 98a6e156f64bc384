"""Random weights that leave the user's generators alone."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Makes tensors on the CPU, with random numbers from this seed, the same for every device.

    `torch.manual_seed` would also reseed every GPU, and `fork_rng` undoes that only for those that
    it is told to initialise.
    """
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        yield
