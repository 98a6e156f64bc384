"""Builds the CPU backend with sanitizers. As a program, it runs pytest on that backend."""

import os
import subprocess
import sys
from pathlib import Path

from filelock import FileLock

from torchsnap._native import build

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
CSRC = ROOT / "csrc"


def library():
    """Its path. It is built if need be."""
    plan = build.Plan(ROOT / "build/sanitized")
    flags = [
        "-Og",
        "-fno-omit-frame-pointer",
        "-fsanitize=address,undefined,float-cast-overflow",
        "-fno-sanitize-recover=all",
    ]
    # Checks as calls rather than inline code compile several times faster.
    flags += [
        "--param=asan-instrumentation-with-call-threshold=0",
        "-fno-sanitize-address-use-after-scope",
    ]
    command = [*plan.compiler, *build.COMMON_FLAGS, *flags, f"-I{CSRC}"]
    objects = build.add_cpu_kernels(plan, CSRC, command, widths=[16])
    objects.append(plan.compile(HERE / "sanitized.cpp", command))
    plan.link("backend.so", objects, ["-fsanitize=address,undefined"])
    plan.folder.mkdir(parents=True, exist_ok=True)
    with FileLock(plan.folder / "lock"):
        plan.run()
    return plan.folder / "backend.so"


def environment():
    """What a process needs to load it. Fresh memory is filled with NaN."""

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


if __name__ == "__main__":
    pytest = [sys.executable, "-m", "pytest", f"--backend={library()}", *sys.argv[1:]]
    os.execve(sys.executable, pytest, os.environ | environment())
