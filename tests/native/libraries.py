"""Builds the two test backends: the emulated CUDA one, and the CPU one with sanitizers."""

import os
import subprocess
from pathlib import Path

from filelock import FileLock

from torchsnap._native import build

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
CSRC = ROOT / "csrc"


def _command(plan, sanitizers):
    flags = [
        "-O1",
        "-fno-omit-frame-pointer",
        f"-fsanitize={sanitizers}",
        "-fno-sanitize-recover=all",
    ]
    # Checks as calls rather than inline code compile several times faster.
    flags += [
        "--param=asan-instrumentation-with-call-threshold=0",
        "-fno-sanitize-address-use-after-scope",
    ]
    return [*plan.compiler, *build.COMMON_FLAGS, *flags, f"-I{CSRC}", f"-I{HERE}"]


def _emulator(plan):
    command = [*_command(plan, "address"), "-x", "c++"]
    objects = build.add_cuda_kernels(plan, CSRC, command)
    scheduler = plan.compile(HERE / "emulator.cpp", [*command, "-O2", "-fno-sanitize=address"])
    return [scheduler, *objects, plan.compile(HERE / "faulty_kernels.cu", command)]


def _sanitized(plan):
    command = [*_command(plan, "address,undefined,float-cast-overflow"), "-Og"]
    return [
        *build.add_cpu_kernels(plan, CSRC, command, widths=[16]),
        plan.compile(HERE / "sanitized.cpp", command),
    ]


def library(kind):
    """The path of "emulator" or "sanitized", built if need be."""
    plan = build.Plan(ROOT / "build" / kind)
    objects = {"emulator": _emulator, "sanitized": _sanitized}[kind](plan)
    plan.link("backend.so", objects, ["-fsanitize=address,undefined"])
    plan.folder.mkdir(parents=True, exist_ok=True)
    with FileLock(plan.folder / "lock"):
        plan.run()
    return plan.folder / "backend.so"


def environment():
    """What a process needs to load them. Fresh memory is filled with NaN."""

    def runtime(name):
        command = [*os.environ.get("CXX", "c++").split(), f"-print-file-name={name}"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    options = (
        "detect_leaks=0:alloc_dealloc_mismatch=0:allocator_may_return_null=1:malloc_context_size=0"
    )
    options += ":quarantine_size_mb=16"
    return {
        "LD_PRELOAD": f"{runtime('libasan.so')} {runtime('libstdc++.so')}",
        "ASAN_OPTIONS": f"{options}:malloc_fill_byte=255:max_malloc_fill_size=100000000",
    }
