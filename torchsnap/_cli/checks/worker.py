"""Runs steps in another process, so that one which crashes or hangs loses no other."""

from __future__ import annotations

import contextlib
import faulthandler
import multiprocessing
import traceback
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection
from typing import NamedTuple

import torch

from .comparison import FAILED

_STEP_SECONDS = 180.0  # twice what compiling a package should take


class Step(NamedTuple):
    """`run` must be picklable, and gives the step's lines."""

    name: str
    run: Callable[[], list[str]]


def _serve(connection: Connection) -> None:
    """Answers each step with its lines, and with whether this process can take another."""
    faulthandler.enable()
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            run = connection.recv()
            try:
                connection.send((run(), True))
            except Exception:
                lines = [FAILED, *traceback.format_exc().splitlines()]
                connection.send((lines, _is_device_usable()))


def _is_device_usable() -> bool:
    """After a kernel's fault, every later call to CUDA fails."""
    try:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
    except RuntimeError:
        return False
    return True


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,))
        self._process.start()
        theirs.close()
        self.is_usable = True

    def run(self, step: Step, seconds: float) -> list[str]:
        self.is_usable = False
        try:
            self._connection.send(step.run)
            if not self._connection.poll(seconds):
                return [FAILED, f"it had not ended after {seconds:g} s"]
            lines, self.is_usable = self._connection.recv()
        except (EOFError, ConnectionError):
            self._process.join()
            return [FAILED, f"its process ended with code {self._process.exitcode}"]
        return lines

    def close(self) -> None:
        self._connection.close()
        if not self.is_usable:
            self._process.kill()
        self._process.join()


def run_steps(
    steps: Iterable[Step], seconds: float = _STEP_SECONDS
) -> Iterator[tuple[str, list[str]]]:
    """Each step's name and lines, as soon as it has ended. A step may take so many seconds."""
    worker = _Worker()
    try:
        for step in steps:
            if not worker.is_usable:
                worker.close()
                worker = _Worker()
            yield step.name, worker.run(step, seconds)
    finally:
        worker.close()
