"""The emulated CUDA kernels against the CPU's. test_native.py runs this file."""

import contextlib
import ctypes

import pytest
import torch

import torchsnap as ts
from tests.support.helpers import crystal, small_descriptor
from torchsnap._cli import self_check
from torchsnap._native import loader

pytestmark = pytest.mark.kernels


@pytest.fixture
def emulator(request):
    yield request.config.backend
    request.config.backend.emulate_device(2, 163 * 1024, 1024, 0)


@pytest.mark.parametrize(
    ("processors", "shared_kb", "cache_kb", "deterministic"),
    [(12, 163, 40_000, False), (1, 64, 1, True), (3, 4, 40_000, False)],
    ids=["split-blocks", "chunks-deterministic", "no-shared-memory"],
)
def test_every_op_matches_the_cpu(processors, shared_kb, cache_kb, deterministic, emulator):
    @contextlib.contextmanager
    def on_the_cpu():
        loader.library().torchsnap_substitute_backend(None)
        yield
        loader.library().torchsnap_substitute_backend(ctypes.c_void_p(emulator.backend()))

    emulator.emulate_device(processors, shared_kb * 1024, cache_kb * 1024, processors)
    before = emulator.launches()
    torch.use_deterministic_algorithms(deterministic)
    errors = list(self_check.compare_ops(torch.device("cpu"), on_the_cpu))
    assert emulator.launches() > before + 100
    assert [
        row for row in errors if not row[2] <= {torch.float64: 1e-12, torch.float32: 1e-4}[row[1]]
    ] == []


def test_deterministic_mode_gives_the_same_bits_in_any_thread_order(emulator):
    snap = small_descriptor("snap", twojmax=1)

    def gradients(seed):
        emulator.emulate_device(2, 163 * 1024, 1024, seed)
        positions, numbers, cell, pbc, batch = ts.from_ase([crystal(repeat=3), crystal()])
        snap(
            positions.requires_grad_(), numbers, cell.requires_grad_(), pbc, batch
        ).sum().backward()
        return torch.cat([positions.grad.flatten(), cell.grad.flatten()])

    assert not torch.equal(gradients(1), gradients(2)), "the order of the atomics should show"
    torch.use_deterministic_algorithms(True)
    assert torch.equal(gradients(1), gradients(2))


@pytest.mark.parametrize("kind", ["snap", "ace"])
def test_only_the_search_synchronises_and_only_once(kind, emulator):
    descriptor, before = small_descriptor(kind), emulator.synchronisations()
    structures = ts.from_ase(crystal())
    edge_index = descriptor.jacobian(*structures)[1]
    assert emulator.synchronisations() == before + 1
    vectors = torch.randn(edge_index.size(1), 3, requires_grad=True)
    descriptor.from_edges(vectors, edge_index, structures.numbers).sum().backward()
    assert emulator.synchronisations() == before + 1
