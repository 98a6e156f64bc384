"""Print versions, the instruction set, threads, CUDA and the op library's place."""

from __future__ import annotations

import argparse
import itertools
import platform
import traceback
from collections.abc import Iterator
from pathlib import Path

import torch

from .._common import distributed
from .._common.atomic_write import write_texts
from .._native import loader
from .._version import __version__
from .self_check import TOLERANCES, compare_ops
from .timings import graph_error, timing_lines

_FAILED = "FAILED"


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


def _verdict(name: str, dtype: torch.dtype, error: float) -> str:
    word = "ok" if error <= TOLERANCES[dtype] else _FAILED
    return f"{name:24} {str(dtype).removeprefix('torch.'):8} {error:8.1e}  {word}"


def _checks() -> Iterator[str]:
    device = _device()
    if device.type == "cuda":
        yield f"\n{torch.cuda.get_device_name(device)} against the CPU"
    else:
        yield f"\nThere is no GPU, so CUDA is not checked. {loader.instruction_set()} against baseline code"
    yield from itertools.starmap(_verdict, compare_ops(device))
    if device.type == "cuda":
        yield _verdict("CUDA graph", torch.float64, graph_error(device))


def _timings() -> Iterator[str]:
    yield f"\nRates on {_device()}"
    yield from timing_lines(_device())


def _with_failure(lines: Iterator[str]) -> Iterator[str]:
    """A report is needed most when something raises."""
    try:
        yield from lines
    except (RuntimeError, ValueError):
        yield f"{traceback.format_exc()}{_FAILED}"


def run(options: argparse.Namespace) -> int:
    if options.library or options.cmake_prefix:
        print(loader.library_path() if options.library else _cmake_prefix())
        return 0
    sections = [_facts(), *([_checks()] if options.check else [])]
    if options.report:
        sections += map(_with_failure, (_checks(), _timings()))
    lines = []
    for line in itertools.chain(*sections):
        print(line, flush=True)
        lines.append(line)
    if options.report:
        write_texts({options.report: "\n".join(lines) + "\n"})
    return int(any(line.endswith(_FAILED) for line in lines))
