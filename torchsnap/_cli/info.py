"""Print versions, the instruction set, threads, CUDA and the op library's place."""

from __future__ import annotations

import argparse
import platform
from pathlib import Path

import torch

from .._common import distributed
from .._native import loader
from .._version import __version__
from .self_check import TOLERANCES, compare_ops


def add_arguments(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--check", action="store_true", help="compare every op on the GPU with the CPU"
    )
    choice.add_argument("--library", action="store_true", help="print only the op library's path")
    choice.add_argument(
        "--cmake-prefix",
        action="store_true",
        help="print only the CMAKE_PREFIX_PATH for C++ programs",
    )


def _check() -> int:
    if torch.cuda.is_available() and not loader.built_with_cuda():
        raise ValueError(
            "there is a GPU, but the library has no CUDA kernels; reinstall with TORCHSNAP_CUDA=1"
        )
    device = distributed.local_device("cuda" if torch.cuda.is_available() else "cpu")
    if device.type == "cuda":
        print(f"\n{torch.cuda.get_device_name(device)} against the CPU")
    else:
        print(
            f"\nThere is no GPU, so CUDA is not checked. {loader.instruction_set()} against baseline code"
        )
    failures = 0
    for op, dtype, error in compare_ops(device):
        passed = error <= TOLERANCES[dtype]
        failures += 0 if passed else 1
        print(
            f"{op:24} {str(dtype).removeprefix('torch.'):8} {error:8.1e}  {'ok' if passed else 'FAILED'}"
        )
    return int(failures > 0)


def run(options: argparse.Namespace) -> int:
    library = loader.library_path()
    prefix = f"{library.parent};{Path(torch.__file__).parent}"
    if options.library or options.cmake_prefix:
        print(library if options.library else prefix)
        return 0
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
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
        "op library": library,
        "CMake prefix": prefix,
    }
    for name, value in facts.items():
        print(f"{name:16} {value}")
    return _check() if options.check else 0
