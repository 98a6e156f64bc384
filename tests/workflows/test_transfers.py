"""The featurizer's copies to and from a GPU, with CUDA's calls mocked."""

from unittest import mock

import pytest
import torch
from ase.build import bulk

from torchsnap._common.structures import Frame
from torchsnap._featurize.prefetch import Transfers

SECOND_GPU = torch.device("cuda:1")


@pytest.fixture
def cuda(monkeypatch):
    cuda = mock.MagicMock()
    cuda.Stream.return_value.device = SECOND_GPU
    for name in ("Stream", "stream", "current_stream", "set_device"):
        monkeypatch.setattr(torch.cuda, name, getattr(cuda, name))
    monkeypatch.setattr(torch.Tensor, "pin_memory", cuda.pin_memory)
    return cuda


def test_the_reading_thread_first_selects_the_gpu_of_the_job(cuda):
    transfers = Transfers(SECOND_GPU, torch.float64)
    cuda.reset_mock()
    transfers.upload([Frame.from_ase(bulk("W"))])
    assert cuda.mock_calls[0] == mock.call.set_device(SECOND_GPU)


def test_the_writing_thread_first_selects_the_gpu_of_the_job(cuda):
    wait = Transfers(SECOND_GPU, torch.float64).download({})
    cuda.reset_mock()
    wait()
    assert cuda.mock_calls[0] == mock.call.set_device(SECOND_GPU)
