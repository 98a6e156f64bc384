"""Sums over processes through shared memory. The test runs this file in three processes."""

import platform
from pathlib import Path
from unittest import mock

import pytest
import torch

from tests.support.processes import torchrun
from torchsnap._common import distributed, shared_sums


@pytest.mark.skipif(platform.machine() != "x86_64", reason="other processors use gloo")
def test_sums_are_right_and_a_lost_process_is_noticed():
    done = torchrun(3, "-m", __name__, cwd=Path(__file__).parents[2])
    assert done.stdout.count("rank 2 ended") == 2


def as_one_process():
    rank, size = distributed.rank_and_size()
    with mock.patch("platform.machine", lambda: "aarch64" if rank == 1 else "x86_64"):
        assert shared_sums.share_memory(rank, size, distributed.gather) is None
    too_large = (shared_sums.SLOT_BYTES // 4 + 1,)
    for step, shape in enumerate([(), (3, 5), (20_000,)] * 100 + [too_large, (0,)]):
        dtype = torch.float64 if step % 2 else torch.float32
        values = step + torch.arange(torch.Size(shape).numel(), dtype=dtype).view(shape).t()
        assert torch.equal(distributed.total(values * (rank + 1)), 6 * values)
    if rank < 2:
        with pytest.raises(RuntimeError) as error:
            distributed.total(torch.ones(1))
        print(error.value)


if __name__ == "__main__":
    as_one_process()
