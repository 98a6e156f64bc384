"""Tests that need a process of their own, since they change what the ops run on."""

import os

import pytest
from torch.utils import backend_registration

from tests.native import sanitized
from tests.ptx import device
from tests.support.helpers import ROOT
from tests.support.processes import python


def assert_all_pass(files, *arguments, env=None):
    """`files` are collected beside the usual tests, and must have a test among those that run."""
    patterns = f"python_files=test_*.py {' '.join(files)}"
    done = python(
        "-m",
        "pytest",
        "-v",
        "-x",
        "-s",
        "-p",
        "no:cacheprovider",
        "-o",
        patterns,
        *arguments,
        cwd=ROOT,
        env=env or {},
        timeout=1500,
    )
    summary = done.stdout.splitlines()[-1]
    assert " passed" in summary and "skipped" not in summary
    assert all(f"{name}::" in done.stdout for name in files)


def test_the_cpu_kernels_under_sanitizers():
    backend = f"--backend={sanitized.library()}"
    assert_all_pass(["check_sanitized.py"], "-m", "kernels", backend, env=sanitized.environment())


@pytest.mark.skipif(
    not device.has_compiler() and not os.environ.get("CI"), reason="there is no nvcc"
)
def test_the_cuda_kernels_in_the_interpreter():
    assert_all_pass(["check_kernels.py", "check_faults.py"], "-m", "kernels", "--ptx")


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot define a device in Python",
)
def test_the_public_api_on_a_stand_in_device():
    assert_all_pass(["check_devices.py"], "tests/native/check_devices.py")
