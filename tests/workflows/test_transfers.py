"""Which GPU a process and its threads use, on a model of CUDA's rules."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from ase.build import bulk

from torchsnap._common import distributed
from torchsnap._common.structures import Frame
from torchsnap._featurize.prefetch import Transfers


class TwoGpus(threading.local):
    """Every thread starts on GPU 0. Pinning memory or waiting makes a context on its current GPU."""

    current = 0

    def __init__(self, contexts):
        self.contexts = contexts

    def set_device(self, device):
        self.current = device.index

    def touch(self, result=None):
        self.contexts.add(self.current)
        return result

    def new_stream(self, device):
        event = SimpleNamespace(synchronize=self.touch)
        return SimpleNamespace(
            device=device, synchronize=self.touch, wait_stream=id, record_event=lambda: event
        )


@pytest.fixture
def contexts(monkeypatch):
    """The GPUs that this process has taken memory on."""
    gpus, to = TwoGpus(set()), torch.Tensor.to
    stand_ins = {
        "Stream": gpus.new_stream,
        "current_stream": gpus.new_stream,
        "stream": contextlib.nullcontext,
        "set_device": gpus.set_device,
        "is_available": lambda: True,
        "device_count": lambda: 2,
    }
    for name, function in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, function)
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: gpus.touch(tensor))
    monkeypatch.setattr(
        torch.Tensor,
        "to",
        lambda tensor, *a, **k: tensor if "non_blocking" in k else to(tensor, *a, **k),
    )
    return gpus.contexts


def test_the_featurizers_threads_stay_off_another_ranks_gpu(contexts):
    transfers = Transfers(torch.device("cuda:1"))
    for work in (lambda: transfers.upload([Frame.from_ase(bulk("W"))]), transfers.download({})):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(work).result()
    assert contexts == {1}


def test_ranks_share_a_gpu_only_when_it_is_named(contexts, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert distributed.local_device("cuda") == torch.device("cuda:1")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    with pytest.raises(ValueError, match="3 processes of this machine see 2 GPUs"):
        distributed.local_device("cuda")
    assert distributed.local_device("cuda:0") == torch.device("cuda:0")


def test_a_script_that_puts_all_ranks_on_one_gpu_is_warned(monkeypatch):
    monkeypatch.setattr(distributed, "gather", lambda seat: [seat, seat])
    with pytest.warns(UserWarning, match="several processes compute on cuda:0"):
        distributed.warn_of_shared_device(torch.device("cuda:0"))
