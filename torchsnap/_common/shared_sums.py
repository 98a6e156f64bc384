"""Sums over the processes of one machine, through memory that they all map.

A training step on a CPU takes a few milliseconds. gloo's sums go through sockets and other threads,
and take a third as long again.

The file has a counter for each process, and then two sets of slots, with one slot for each process.
A process fills its slot, raises its counter, and adds up all slots once every counter is as high.
The sets take turns, so none is overwritten while a slower process still reads it.
"""

from __future__ import annotations

import contextlib
import fcntl
import mmap
import os
import platform
import secrets
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

SLOT_BYTES = 1 << 20  # beside the time for a larger sum, gloo's delay matters little
_FOLDER = "/dev/shm"
_CACHE_LINE = 64  # bytes; each counter has its own
# Seconds. A process that waits longer than the first goes to sleep, for the second at a time.
_BUSY_WAIT, _NAP = 0.05, 0.001


def _file_bytes(size: int) -> int:
    return size * (_CACHE_LINE + 2 * SLOT_BYTES)


class SharedSums:
    """One process's view of the open file. It locks the byte of its rank, to show that it is alive."""

    def __init__(self, file: int, rank: int, size: int) -> None:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, rank)
        memory = np.frombuffer(mmap.mmap(file, _file_bytes(size)), np.uint8)
        counters, slots = np.split(memory, [size * _CACHE_LINE])
        self._counters = counters.view(np.int64).reshape(size, -1)[:, 0]
        self._slots = slots.reshape(2, size, SLOT_BYTES)
        self._file, self._rank, self._count = file, rank, 0

    def _has_ended(self, rank: int) -> bool:
        try:
            fcntl.lockf(self._file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, rank)
        except OSError:
            return False
        return True

    def _wait_for(self, rank: int) -> None:
        busy_until = time.monotonic() + _BUSY_WAIT
        while self._counters[rank] < self._count:
            if time.monotonic() < busy_until:
                os.sched_yield()
            elif self._has_ended(rank) and self._counters[rank] < self._count:
                raise RuntimeError(f"the process of rank {rank} ended while others waited for it")
            else:
                time.sleep(_NAP)

    def add_up(self, values: Tensor) -> None:
        """Replaces a CPU tensor that fits a slot by its sum, which is bitwise the same in all."""
        self._count += 1
        slots = [
            torch.from_numpy(slot[: values.nbytes]).view(values.dtype).view(values.shape)
            for slot in self._slots[self._count % 2]
        ]
        slots[self._rank].copy_(values)
        self._counters[self._rank] = self._count
        for rank in range(len(slots)):
            self._wait_for(rank)
        values.copy_(slots[0])
        for slot in slots[1:]:
            values.add_(slot)


def share_memory(rank: int, size: int, gather: Callable[[Any], list[Any]]) -> SharedSums | None:
    """Every process calls this. All get None if one cannot map the file, as on another machine."""
    path = gather(f"{_FOLDER}/torchsnap-{secrets.token_hex(16)}")[0]
    sums = None

    def join(flags: int) -> SharedSums | None:
        # Only x86 promises that others see the stores in order, so a slot before its counter.
        if platform.machine() != "x86_64":
            return None
        try:
            file = os.open(path, os.O_RDWR | flags, 0o600)
            os.posix_fallocate(file, 0, _file_bytes(size))  # a full folder fails here, not later
            return SharedSums(file, rank, size)
        except OSError:
            return None

    try:
        if rank == 0:
            sums = join(os.O_CREAT | os.O_EXCL)
        if gather(sums is not None)[0] and rank > 0:
            sums = join(0)
        return sums if all(gather(sums is not None)) else None
    finally:
        with contextlib.suppress(OSError):
            os.unlink(path)
