"""Overlaps reading, transfers and computing."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

from .._common.structures import Frame, Structures, join_frames

Item = TypeVar("Item")
Result = TypeVar("Result")


def one_ahead(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """map(work, items), in a thread that stays one item ahead. The ops release the GIL for it."""
    with ThreadPoolExecutor(1) as pool:
        waiting = None
        for item in items:
            waiting, ready = pool.submit(work, item), waiting
            if ready is not None:
                yield ready.result()
        if waiting is not None:
            yield waiting.result()


class Transfers:
    """Moves batches to a device and results back. On a GPU, each way has a stream of its own."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._streams = (
            [torch.cuda.Stream(device), torch.cuda.Stream(device)] if device.type == "cuda" else []
        )

    def upload(self, frames: Sequence[Frame]) -> Structures:
        """Call this from the reading thread: it waits for its own copies only."""
        tensors = list(join_frames(frames, torch.float64, None if self._streams else self.device))
        if self._streams:
            # A new thread starts on GPU 0, which may be another rank's.
            torch.cuda.set_device(self._streams[0].device)
            with torch.cuda.stream(self._streams[0]):
                tensors = [
                    tensor.pin_memory().to(self.device, non_blocking=True) for tensor in tensors
                ]
            self._streams[0].synchronize()
        return Structures(*tensors)

    def claim(self, structures: Structures) -> None:
        """Tells the allocator that the computing stream uses an uploaded batch."""
        for tensor in structures if self._streams else ():
            tensor.record_stream(torch.cuda.current_stream(self.device))

    def download(self, results: dict[str, Tensor]) -> Callable[[], dict[str, Tensor]]:
        """Starts copies to the host, and returns a function that waits for them."""
        if not self._streams:
            return lambda: {name: tensor.cpu() for name, tensor in results.items()}
        stream = self._streams[1]
        stream.wait_stream(torch.cuda.current_stream(self.device))
        copies = {}
        with torch.cuda.stream(stream):
            for name, tensor in results.items():
                copies[name] = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True)
                copies[name].copy_(tensor, non_blocking=True)
                tensor.record_stream(stream)
        done = stream.record_event()

        def wait() -> dict[str, Tensor]:
            torch.cuda.set_device(stream.device)  # the writing thread starts on GPU 0 too
            done.synchronize()
            return copies

        return wait
