import ctypes
import os
from pathlib import Path

import pytest
import torch

from tests.ptx.device import H100, Device, has_compiler
from tests.support.conda_lammps import MISSING, find_program
from torchsnap._native import loader


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests marked `kernels` run")
    parser.addoption("--backend", help="a library from tests/native to run CPU tensors through")
    parser.addoption(
        "--ptx", action="store_true", help="run CPU tensors through the CUDA kernels' PTX"
    )


def pytest_configure(config):
    config.backend = None
    if config.getoption("--ptx") and not has_compiler():
        pytest.exit("the interpreter needs nvcc", returncode=int(bool(os.environ.get("CI"))))
    config.gpu = Device() if config.getoption("--ptx") else None
    if path := config.getoption("--backend"):
        config.backend = ctypes.CDLL(path)
        config.backend.backend.restype = ctypes.c_void_p
        loader.library().torchsnap_substitute_backend(ctypes.c_void_p(config.backend.backend()))
    if config.gpu:
        # As in a large system, a block has a whole group, and the groups go in several chunks.
        config.gpu.configure(processors=1, cache_bytes=1024)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "device" in item.fixturenames:
            item.add_marker("on_device")


@pytest.fixture(autouse=True)
def _repeatable():
    torch.manual_seed(0)
    torch.set_num_threads(1)
    yield
    if torch.are_deterministic_algorithms_enabled():
        torch.use_deterministic_algorithms(False)


@pytest.fixture
def whole_graphs():
    """torch 2.9 traces an op whose result's size depends on the data only on request."""
    with torch._dynamo.config.patch(
        {"capture_dynamic_output_shape_ops": True, "capture_scalar_outputs": True}
        if torch.__version__ < "2.10"
        else {}
    ):
        yield


@pytest.fixture
def gpu(request):
    """The interpreter, whose settings last for one test."""
    gpu = request.config.gpu
    before = {name: getattr(gpu.settings, name) for name in (*H100, "block_order", "ignores_races")}
    yield gpu
    gpu.configure(**before)


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def each_code_path(request, device):
    """Iterating over it switches through the instruction sets, where the CPU's kernels are in use."""
    backend, names = request.config.backend, loader.instruction_sets()
    if device.type != "cpu" or request.config.gpu:
        names = names[-1:]

    def switch():
        for name in names:
            loader.use_instruction_set(name)
            if hasattr(backend, "use_instruction_set"):
                backend.use_instruction_set(names.index(name))
            yield name

    yield switch
    loader.use_instruction_set(names[-1])


def _needs(variable, what):
    if not os.environ.get(variable):
        reason = f"set {variable} to {what}"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def public():
    return _needs(
        "TORCHSNAP_PUBLIC_DATA", "a folder with FitSNAP's and mlearn's data (docs/dev/testing.md)"
    )


@pytest.fixture(scope="session")
def conda_lammps():
    if (program := find_program()) is None:
        pytest.skip(MISSING)
    return program
