"""Runs the tests marked `kernels` again: on the emulated GPU, and on the CPU with sanitizers."""

import pytest

from tests.native import libraries
from tests.support.helpers import ROOT
from tests.support.processes import python


@pytest.mark.parametrize("kind", ["emulator", "sanitized"])
def test_kernels_under(kind):
    arguments = [
        "-q",
        "-x",
        "-s",
        "-p",
        "no:cacheprovider",
        "-m",
        "kernels",
        f"--backend={libraries.library(kind)}",
    ]
    done = python(
        "-m",
        "pytest",
        *arguments,
        "tests",
        f"tests/native/check_{kind}.py",
        cwd=ROOT,
        env=libraries.environment(),
        timeout=1500,
    )
    summary = done.stdout.splitlines()[-1]
    assert " passed" in summary and "skipped" not in summary


@pytest.mark.parametrize(
    ("mistake", "report"),
    [
        (0, "None"),
        (1, "wrong result"),
        (2, "heap-buffer-overflow"),
        (3, "use-after-poison"),
        (4, "too much shared memory"),
        (5, "threads wait in different places"),
        (6, "invalid grid or block"),
    ],
    ids=[
        "sound",
        "missing-barrier",
        "global-overrun",
        "shared-overrun",
        "too-much-shared",
        "divergent-barrier",
        "too-many-threads",
    ],
)
def test_the_emulator_catches_a_faulty_kernel(mistake, report):
    program = """import ctypes, sys
run = ctypes.CDLL(sys.argv[1]).run_reversal
run.restype = ctypes.c_char_p
print(run(int(sys.argv[2])))"""
    done = python(
        "-c",
        program,
        libraries.library("emulator"),
        mistake,
        env=libraries.environment(),
        check=False,
    )
    assert report in done.stdout + done.stderr
