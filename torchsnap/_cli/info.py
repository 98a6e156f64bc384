"""Print versions, the instruction set, threads, CUDA and the op library's place."""

from __future__ import annotations

import argparse
import contextlib
import platform
import time
from collections.abc import Iterator
from pathlib import Path

import torch

from .._common import distributed
from .._native import loader
from .._version import __version__
from .checks.comparison import FAILED
from .checks.steps import check_steps, report_steps
from .checks.worker import run_steps

_NAME_WIDTH = 52  # characters, which hold the longest name of a step


def add_arguments(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--check", action="store_true", help="compare every kernel of the GPU with the CPU's"
    )
    choice.add_argument(
        "--report",
        type=Path,
        metavar="FILE",
        help="check, time the main jobs, and write it all to FILE",
    )
    choice.add_argument("--library", action="store_true", help="print only the op library's path")
    choice.add_argument(
        "--cmake-prefix",
        action="store_true",
        help="print only the CMAKE_PREFIX_PATH for C++ programs",
    )
    parser.add_argument(
        "--large",
        action="store_true",
        help="let a report take over 100,000 atoms even without a GPU",
    )
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="run only the steps whose names have this text"
    )


def _facts() -> Iterator[str]:
    properties = [
        torch.cuda.get_device_properties(index) for index in range(torch.cuda.device_count())
    ]
    gpus = [
        f"{gpu.name} (sm_{gpu.major}{gpu.minor}, {gpu.total_memory >> 30} GB)" for gpu in properties
    ]
    facts = {
        "torchsnap": __version__,
        "torch": torch.__version__,
        "Python": platform.python_version(),
        "instruction set": f"{loader.instruction_set()} (of {', '.join(loader.instruction_sets())})",
        "threads": torch.get_num_threads(),
        "CUDA kernels": f"built, for CUDA {torch.version.cuda}"
        if loader.built_with_cuda()
        else "not built",
        "GPUs": ", ".join(gpus) or "none",
        "op library": loader.library_path(),
        "CMake prefix": _cmake_prefix(),
    }
    return (f"{name:16} {value}" for name, value in facts.items())


def _cmake_prefix() -> str:
    return f"{loader.library_path().parent};{Path(torch.__file__).parent}"


def _device() -> torch.device:
    if torch.cuda.is_available() and not loader.built_with_cuda():
        raise ValueError(
            "there is a GPU, but the library has no CUDA kernels; reinstall with TORCHSNAP_CUDA=1"
        )
    return distributed.local_device("cuda" if torch.cuda.is_available() else "cpu")


def _step_lines(options: argparse.Namespace) -> Iterator[str]:
    device, start = _device(), time.monotonic()
    is_gpu = device.type == "cuda"
    every = report_steps(device, is_gpu or options.large) if options.report else check_steps(device)
    steps = [step for step in every if options.only in step.name]
    if not steps:
        raise ValueError(f"--only: no step has '{options.only}' in its name")
    if is_gpu:
        yield f"\n{torch.cuda.get_device_name(device)} against the CPU in float64"
    else:
        yield "\nThere is no GPU, so CUDA is not checked."
        yield f"{loader.instruction_set()} against baseline code in float64"
    failed = []
    for name, lines in run_steps(steps):
        for index, line in enumerate(lines):
            yield f"{'' if index else name:{_NAME_WIDTH}} {line}"
        failed += [name] if any(line.endswith(FAILED) for line in lines) else []
    yield f"\n{len(steps) - len(failed)} of {len(steps)} steps passed in {time.monotonic() - start:.0f} s"
    yield from (f"{name} {FAILED}" for name in failed)


def _lines(options: argparse.Namespace) -> Iterator[str]:
    yield from _facts()
    if options.check or options.report:
        yield from _step_lines(options)


def run(options: argparse.Namespace) -> int:
    if options.library or options.cmake_prefix:
        print(loader.library_path() if options.library else _cmake_prefix())
        return 0
    has_failed = False
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(open(options.report, "w"))] if options.report else []
        for line in _lines(options):
            has_failed |= line.endswith(FAILED)
            for file in (None, *files):
                print(line, file=file, flush=True)
    return int(has_failed)
