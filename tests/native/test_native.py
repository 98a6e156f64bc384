"""Tests that need a process of their own, since they change what the ops run on."""

import os

import pytest

from tests.native import sanitized
from tests.ptx import device
from tests.support.helpers import ROOT
from tests.support.processes import python


def assert_all_pass(*arguments, env=None):
    done = python(
        "-m",
        "pytest",
        "-q",
        "-x",
        "-s",
        "-p",
        "no:cacheprovider",
        *arguments,
        cwd=ROOT,
        env=env or {},
        timeout=1500,
    )
    summary = done.stdout.splitlines()[-1]
    assert " passed" in summary and "skipped" not in summary


def test_the_cpu_kernels_under_sanitizers():
    files = "tests", "tests/native/check_sanitized.py"
    assert_all_pass(
        "-m", "kernels", f"--backend={sanitized.library()}", *files, env=sanitized.environment()
    )


@pytest.mark.skipif(
    not device.has_compiler() and not os.environ.get("CI"), reason="there is no nvcc"
)
def test_the_cuda_kernels_in_the_interpreter():
    assert_all_pass(
        "-m", "kernels", "--ptx", "tests/ptx/check_kernels.py", "tests/ptx/check_faults.py", "tests"
    )


def test_the_public_api_on_a_stand_in_device():
    assert_all_pass("tests/native/check_devices.py")
