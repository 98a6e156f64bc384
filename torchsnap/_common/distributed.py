"""The processes of a `torchrun` job. Outside one, everything here is trivial."""

from __future__ import annotations

import atexit
import datetime
import os
import socket
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist

Result = TypeVar("Result")


def _close() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
        # gloo's threads may outlive that, and need the GIL to free the tensors of the last exchange.
        # Once Python has begun to shut down, asking for it aborts the process.
        time.sleep(0.5)


def rank_and_size() -> tuple[int, int]:
    """This process and the number of them. Joins torchrun's process group if need be."""
    if not dist.is_available():
        return 0, 1
    if not dist.is_initialized():
        if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "MASTER_ADDR" not in os.environ:
            return 0, 1
        backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
        # A process may wait a long time for the others to finish their share.
        dist.init_process_group(backend, timeout=datetime.timedelta(days=7))
        atexit.register(_close)
    return dist.get_rank(), dist.get_world_size()


def _own_gpu() -> int:
    rank, count = int(os.environ.get("LOCAL_RANK", "0")), torch.cuda.device_count()
    ranks = max(int(os.environ.get("LOCAL_WORLD_SIZE", "1")), rank + 1)
    if ranks > count:
        raise ValueError(
            f"device is cuda, but the {ranks} processes of this machine see {count} GPUs. Start one "
            "for each GPU, or name the GPU, as in cuda:0, if they are to share it or are bound to one"
        )
    return rank


def local_device(device: torch.device | str) -> torch.device:
    """The device, where a bare "cuda" is this process's own GPU."""
    try:
        device = torch.device(device)
    except RuntimeError as error:
        raise ValueError(f"device must be like cpu, cuda or cuda:1, got '{device}'") from error
    if device.type == "cuda":
        if not torch.cuda.is_available():
            raise ValueError(f"device is {device}, but torch {torch.__version__} finds no GPU")
        if device.index is None:
            device = torch.device("cuda", _own_gpu())
        torch.cuda.set_device(device)
    return device


def gather(value: Result) -> list[Result]:
    """Every process's value, in rank order, on every process. It is also a barrier."""
    size = rank_and_size()[1]
    values: list[Any] = [value] * size
    if size > 1:
        dist.all_gather_object(values, value)
    return values


def warn_of_shared_device(device: torch.device) -> None:
    """Every process calls this. `.to("cuda")` in a script gives them all the same GPU."""
    seat = socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES"), str(device)
    if gather(seat).count(seat) > 1 and device.type != "cpu":
        warnings.warn(
            f"several processes compute on {device} of one machine; give each its own, as with "
            "torch.device('cuda', int(os.environ['LOCAL_RANK']))",
            stacklevel=2,
        )


def share_of(items: Sequence[Result]) -> Sequence[Result]:
    """The items that this process works on."""
    rank, size = rank_and_size()
    return items[rank::size]


def is_first() -> bool:
    """Whether this is the process that prints and writes."""
    return rank_and_size()[0] == 0


@torch.no_grad()
def copy_from_first(tensors: Iterable[torch.Tensor]) -> None:
    """Gives these tensors the values that they have on rank 0."""
    for tensor in tensors if rank_and_size()[1] > 1 else ():
        values = tensor.contiguous()
        dist.broadcast(values, src=0)
        tensor.copy_(values)


def on_first(work: Callable[[], Result]) -> Result:
    """Runs `work` on rank 0 alone. Every process gets its result, or its error."""
    rank, size = rank_and_size()
    if size == 1:
        return work()
    outcome: list[Any] = [None, None]
    if rank == 0:
        try:
            outcome[0] = work()
        except (ValueError, OSError, ArithmeticError, MemoryError) as error:
            outcome[1] = error
    dist.broadcast_object_list(outcome, src=0)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


@torch.no_grad()
def total(values: torch.Tensor) -> torch.Tensor:
    """Replaces a tensor by its sum over the processes."""
    if rank_and_size()[1] > 1:
        dist.all_reduce(values)
    return values
