"""The interpreter catches what is planted for it. `make test-ptx` runs it."""

import ctypes

import numpy as np
import pytest
import torch

pytestmark = pytest.mark.kernels

REPORTS = {
    "missing barrier": "data race",
    "lost update": "data race",
    "race between blocks": "data race",
    "global overrun": "past the end of an allocation",
    "shared overrun": "past the end of shared memory",
    "misaligned": "misaligned",
    "too much shared memory": "too much shared",
    "divergent barrier": "not every thread",
    "too many threads": "invalid grid or block",
}


def reverse(gpu, address, mistake=0):
    return (gpu.library.run_reversal(ctypes.c_void_p(address), mistake) or b"").decode()


def test_a_sound_kernel_runs(gpu):
    values = torch.arange(64.0).double()
    assert reverse(gpu, values.data_ptr()) == ""
    assert values.tolist() == list(range(63, -1, -1))


@pytest.mark.parametrize("mistake", REPORTS)
def test_a_faulty_kernel_fails(mistake, gpu):
    values = torch.zeros(64).double()
    assert REPORTS[mistake] in reverse(gpu, values.data_ptr(), 1 + list(REPORTS).index(mistake))


def test_host_and_freed_memory_fail(gpu):
    on_host = np.zeros(64)
    assert "not the device's" in reverse(gpu, on_host.ctypes.data)
    freed = torch.zeros(64, dtype=torch.float64).data_ptr()
    assert "not the device's" in reverse(gpu, freed)
