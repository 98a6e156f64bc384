"""The descriptors as torch modules, in the settings where users put them."""

import copy
import io
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase.neighborlist import neighbor_list
from torch import Tensor, nn

import torchsnap as ts
from tests.support.helpers import (
    ALLOY,
    assert_near,
    assert_same_outputs,
    crystal,
    random_potential,
    small_descriptor,
)

STRUCTURES = ts.from_ase(crystal())


@pytest.fixture(
    params=[
        {"kind": "snap"},
        {"kind": "snap", "trainable": True, "quadraticflag": 1},
        {"kind": "ace"},
    ],
    ids=str,
)
def descriptor(request):
    return small_descriptor(**request.param)


class UserModel(nn.Module):
    def __init__(self, descriptor):
        super().__init__()
        self.descriptor = descriptor
        self.readout = nn.Linear(descriptor.num_features, 1, dtype=torch.float64)

    def forward(self, positions: Tensor, numbers: Tensor, cell: Tensor) -> Tensor:
        positions = positions.detach().requires_grad_(True)
        energy = self.readout(self.descriptor(positions, numbers, cell)).sum()
        gradient = torch.autograd.grad([energy], [positions])[0]
        assert gradient is not None
        return -gradient


def test_a_users_module_can_be_scripted_and_saved(descriptor):
    model, file = UserModel(descriptor), io.BytesIO()
    torch.jit._serialization.save(torch.jit._script.script(model), file)
    loaded = torch.jit._serialization.load(io.BytesIO(file.getvalue()))
    assert_near(loaded(*STRUCTURES[:3]), model(*STRUCTURES[:3]), 1e-13)
    assert_near(
        loaded.descriptor.jacobian(*STRUCTURES)[2], descriptor.jacobian(*STRUCTURES)[2], 1e-13
    )


def test_copies_and_casts_change_nothing(descriptor):
    expected = descriptor(*STRUCTURES)
    for other in (
        pickle.loads(pickle.dumps(descriptor)),
        copy.deepcopy(descriptor).float(),
        copy.deepcopy(descriptor).half(),
    ):
        other.load_state_dict(descriptor.state_dict())
        assert torch.equal(other(*STRUCTURES), expected)


@pytest.mark.parametrize("trainable", [False, True])
def test_the_state_dict_carries_radii_and_weights(trainable):
    source = small_descriptor("snap", trainable=trainable)
    target = ts.SNAPDescriptor(ALLOY["elements"], 4.6, 3, radii=0.3)
    target.load_state_dict(source.state_dict())
    assert target.cutoff == source.cutoff
    assert_near(target(*STRUCTURES), source(*STRUCTURES), 1e-14)


def test_one_cell_serves_a_whole_batch(descriptor):
    positions, numbers, cell, _, batch = structures = ts.from_ase([crystal(), crystal(seed=1)])
    assert torch.equal(
        descriptor(positions, numbers.int(), cell[0], None, batch), descriptor(*structures)
    )
    apart = descriptor(positions, numbers, batch=batch)
    assert torch.equal(apart[:8], descriptor(positions[:8], numbers[:8]))


def test_python_threads_at_once():
    def work(seed):
        positions, *rest = ts.from_ase(crystal(repeat=3, seed=seed))
        values = small_descriptor("snap", twojmax=2 + seed % 5)(positions.requires_grad_(), *rest)
        return torch.autograd.grad(values.sum(), positions)[0]

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(work, range(24)))
    assert all(torch.equal(result, work(seed)) for seed, result in enumerate(together))


class Featurized(torch.utils.data.Dataset):
    descriptor = small_descriptor("snap")

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return self.descriptor(*ts.from_ase(crystal(repeat=5, seed=index)))


def test_dataloader_workers_forked_after_threads_ran():
    torch.set_num_threads(2)
    expected = [Featurized()[index] for index in range(4)]
    loader = torch.utils.data.DataLoader(Featurized(), batch_size=None, num_workers=2, timeout=120)
    assert all(torch.equal(a, b) for a, b in zip(loader, expected, strict=True))


def test_autocast_and_inference_mode(descriptor):
    structures = ts.from_ase(crystal(), torch.float32)
    potential = random_potential(descriptor, zbl=(2.0, 4.0))
    for context in (torch.autocast("cpu"), torch.inference_mode()):
        with context:
            values, outputs = descriptor(*structures), potential(*structures)
        assert torch.equal(values, descriptor(*structures))
        assert_same_outputs(outputs, potential(*structures), 1e-6)


def test_a_descriptor_made_in_inference_mode_is_differentiable_outside_it():
    with torch.inference_mode():
        made_there = small_descriptor("snap")
    positions = STRUCTURES.positions.clone().requires_grad_()
    found, expected = (
        torch.autograd.grad(snap(positions, *STRUCTURES[1:]).sum(), positions)[0]
        for snap in (made_there, small_descriptor("snap"))
    )
    assert_near(found, expected, 0)


def test_parameter_gradients_in_inference_mode():
    potential = random_potential(small_descriptor("snap"), "MLP", hidden=[2])
    with torch.inference_mode():
        found = ts.computes.mliap(potential, crystal())
    assert_near(found, ts.computes.mliap(potential, crystal()), 0)


def test_memory_is_flat_over_ten_thousand_calls():
    def resident_bytes():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    snap = small_descriptor("snap", twojmax=1)
    positions, *rest = ts.from_ase(crystal(repeat=1))
    for call in range(10_500):
        if call == 500:
            before = resident_bytes()
        torch.autograd.grad(snap(positions.requires_grad_(), *rest).sum(), positions)
    assert resident_bytes() - before < 2e6


def test_ctrl_c_stops_a_call_that_would_take_minutes():
    snap = ts.SNAPDescriptor(["W"], 3.0, 16)
    snap(*ts.from_ase(crystal(["W"], 1)))
    count = 600_000
    edges = (
        torch.ones(count, 3).double(),
        torch.arange(count).repeat(2, 1),
        torch.full((count,), 74),
    )
    previous, started = signal.signal(signal.SIGINT, signal.default_int_handler), time.monotonic()
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            snap.from_edges(*edges)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert time.monotonic() - started < 30


class Coordination(ts.Descriptor):
    """A user's own descriptor: a smooth count of the neighbours of each element."""

    def __init__(self):
        super().__init__(["W", "Be"], cutoff=4.0, num_features=2)

    def sum_edges(self, vectors, centres, centre_types, neighbor_types):
        weights = (1 - vectors.norm(2, 1) / self.cutoff).clamp(min=0) ** 2
        counts = vectors.new_zeros([centre_types.size(0), 2])
        return counts.index_put((centres, neighbor_types), weights, accumulate=True)


def test_a_subclass_of_descriptor_gets_the_search_grids_and_featurizing(tmp_path):
    atoms, descriptor = crystal(), Coordination()
    i, j, distances = neighbor_list("ijd", atoms, 4.0)
    expected = np.zeros((len(atoms), 2))
    np.add.at(expected, (i, (atoms.numbers[j] == 4).astype(int)), (1 - distances / 4) ** 2)
    assert_near(descriptor(*ts.from_ase(atoms)), expected, 1e-12)
    assert_near(torch.jit._script.script(descriptor)(*ts.from_ase(atoms)), expected, 1e-12)
    assert ts.GridDescriptor(descriptor, (2, 2, 2))(*ts.from_ase(atoms)).shape == (2, 2, 2, 2)
    ase.io.write(tmp_path / "x.traj", atoms)
    assert_near(next(ts.featurize(tmp_path / "x.traj", descriptor)), expected, 1e-12)


@pytest.mark.parametrize("kind", ["snap", "ace"])
def test_sum_edges_of_the_native_descriptors(kind):
    atoms, descriptor = crystal(), small_descriptor(kind)
    i, j, vectors = map(torch.from_numpy, neighbor_list("ijD", atoms, descriptor.cutoff))
    types = torch.from_numpy(atoms.numbers == 4).long()
    assert_near(
        descriptor.sum_edges(vectors, i, types, types[j]), descriptor(*ts.from_ase(atoms)), 1e-12
    )
