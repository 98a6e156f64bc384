"""nvcc's PTX against the CPU's kernels. `make test-ptx` runs it."""

import re

import pytest
import torch

import torchsnap as ts
from tests.ptx.device import H100, After, Before, readable, resources
from tests.support.helpers import (
    assert_near,
    assert_same_outputs,
    crystal,
    random_potential,
    small_descriptor,
)
from torchsnap._cli.checks import ops
from torchsnap._cli.checks.comparison import TOLERANCES
from torchsnap._cli.checks.sample_calls import SMALL, potential_calls, sample_calls

pytestmark = pytest.mark.kernels


def test_the_self_check_launches_every_kernel_and_passes(gpu):
    before, errors = gpu.launches(), []
    # With two processors, each of the three groups is a block's own, as in a large system.
    for atoms, processors in ((SMALL, 2), (2, H100["processors"])):
        gpu.configure(**H100 | {"processors": processors})
        for op in ops.op_names():
            found = ops.op_errors(op, atoms, torch.device("cpu"), gpu.switched_off)
            errors += [
                (op, atoms, ops.precision_of(op, dtype), error) for dtype, error in found.items()
            ]
    assert [row for row in errors if not row[3] <= TOLERANCES[row[2]]] == []
    assert len(before) > 100
    assert [readable(name) for name, count in gpu.launches().items() if count == before[name]] == []


def test_the_kernels_of_snaps_forces_have_no_spills():
    hot = {
        readable(name): used
        for name, used in resources().items()
        if not re.search("Dual|AceEdge|Mixing|MixSums|Unmix|Jacobian", name)
    }
    assert any("Sequence" in name for name in hot)
    assert [name for name, used in hot.items() if used.stack_bytes or used.spilled_bytes] == []


def test_deterministic_mode_gives_the_same_bits_in_any_order_of_blocks(gpu):
    snap = small_descriptor("snap", twojmax=1)

    def gradients(order):
        gpu.configure(block_order=order)
        positions, numbers, cell, pbc, batch = ts.from_ase([crystal(repeat=4), crystal()])
        snap(
            positions.requires_grad_(), numbers, cell.requires_grad_(), pbc, batch
        ).sum().backward()
        return torch.cat([positions.grad.flatten(), cell.grad.flatten()])

    assert not torch.equal(gradients(1), gradients(2)), "the order of the atomics should show"
    torch.use_deterministic_algorithms(True)
    assert torch.equal(gradients(1), gradients(2))


@pytest.mark.parametrize("structures", [1, 300])
def test_deterministic_sums_of_long_rows(structures):
    """All items in one row would take a sort by ranks 10^9 steps, which this test would not outlive."""
    torch.use_deterministic_algorithms(True)
    count = 40_000
    gradient, batch = torch.randn(count, 3).double(), torch.randint(structures, (count,))
    edges = torch.arange(count + 1), torch.zeros(count).long(), torch.ones(count, 3).int()
    by_atom, _, by_cell = torch.ops.torchsnap.edge_vectors_backward(
        gradient, 1, structures, batch, *edges, False
    )
    assert_near(by_atom[0], gradient.sum(0), 1e-12)
    assert_near(
        by_cell[:, 0], gradient.new_zeros(structures, 3).index_add(0, batch, gradient), 1e-12
    )


@pytest.mark.parametrize("kind", ["snap", "ace"])
def test_only_the_search_waits_and_only_once(kind, gpu):
    descriptor, before = small_descriptor(kind), gpu.counts.waits
    structures = ts.from_ase(crystal())
    edge_index = descriptor.jacobian(*structures)[1]
    assert gpu.counts.waits == before + 1
    vectors = torch.randn(edge_index.size(1), 3, requires_grad=True)
    descriptor.from_edges(vectors, edge_index, structures.numbers).sum().backward()
    assert gpu.counts.waits == before + 1


@torch.no_grad()
def test_a_potential_takes_few_launches(gpu):
    potential, counts = random_potential(small_descriptor("snap"), "MLP", (2.0, 4.8)), gpu.counts
    before = counts.launches + counts.copies
    potential(*ts.from_ase(crystal()))
    assert counts.launches + counts.copies - before <= 22


def launched(gpu, work):
    """The name of each kernel that it launches, with its blocks to a group."""
    kernels = []

    def note(symbol, blocks, *_):
        kernels.append((readable(symbol.decode()), blocks))
        return 1

    gpu.configure(before=Before(note), after=After(lambda _: None))
    try:
        work()
    finally:
        gpu.configure(before=Before(), after=After())
    return kernels


@torch.no_grad()
@pytest.mark.parametrize("kind", ["snap", "ace"])
def test_a_small_system_is_spread_over_the_idle_processors(kind, gpu):
    descriptor = small_descriptor(kind, **{"twojmax": 6} if kind == "snap" else {})
    potential, structures = random_potential(descriptor), ts.from_ase(crystal(repeat=(4, 4, 2)))
    with gpu.switched_off():
        expected = potential(*structures)
    # SNAP's two groups run together. ACE's elements run in turn, so each has the whole device.
    share = 2 if kind == "snap" else 4
    gpu.configure(**H100 | {"processors": 4})
    assert_same_outputs(potential(*structures), expected, 1e-12)
    kernels = launched(gpu, lambda: potential(*structures))
    for stage in ("AccumulateMoments", "EdgeGradients", *["Sequence"] * (kind == "snap")):
        assert max(blocks for name, blocks in kernels if stage in name) == share


@torch.no_grad()
def test_a_core_takes_no_second_pass_of_the_descriptor(gpu):
    gpu.configure(cache_bytes=H100["cache_bytes"])
    potential, structures = random_potential(small_descriptor("snap")), ts.from_ase(crystal())
    potential.core, potential.validate = ts.models.CoreRepulsion(potential.descriptor, 1.5), False
    names = [name for name, _ in launched(gpu, lambda: potential(*structures))]
    assert sum("BlendCore" in name for name in names) == 1
    assert sum("AccumulateMoments<double,SnapEdge" in name for name in names) == 1


@pytest.mark.parametrize("is_deterministic", [False, True])
@pytest.mark.parametrize("wild", [-7, 10**12])
def test_no_index_leads_out_of_bounds_without_validation(wild, is_deterministic, gpu):
    """The results mean nothing, and workers may race for one."""
    descriptor, dtype = small_descriptor("snap", twojmax=1), torch.float64
    calls = sample_calls(descriptor, dtype) | sample_calls(
        small_descriptor("ace", embed=True), dtype
    )
    calls |= {
        name: call
        for name, call in potential_calls(descriptor, dtype).items()
        if name in ("potential_edges", "potential_listed")  # the search always checks its input
    }
    gpu.configure(ignores_races=True)
    torch.use_deterministic_algorithms(is_deterministic)
    spoiled = 0
    for name, arguments in calls.items():
        op = getattr(torch.ops.torchsnap, name.split()[0]).default
        for index, argument in enumerate(op._schema.arguments):
            is_index = argument.name in ("edge_index", "offsets", "neighbors", "targets", "batch")
            if is_index and name != "neighbors" and arguments[index] is not None:
                wrong = arguments[index].clone()
                wrong[..., 1] = wild
                op(*arguments[:index], wrong, *arguments[index + 1 : -1], False)
                spoiled += 1
    assert spoiled > 30


def test_the_mixing_gradient_does_not_wait_when_it_works_in_pieces(gpu):
    descriptor = small_descriptor("ace", embed=True)
    *arguments, _ = next(
        call
        for name, call in sample_calls(descriptor, torch.float64).items()
        if name.startswith("mixing_gradient")
    )

    def result_and_launches():
        before = gpu.counts.launches
        return torch.ops.torchsnap.mixing_gradient(*arguments, False), gpu.counts.launches - before

    whole, launches = result_and_launches()
    with ops.other_gpu_kernels():
        torch.use_deterministic_algorithms(False)
        in_pieces, more_launches = result_and_launches()
        assert more_launches > launches
        assert_near(in_pieces, whole, 1e-12)
        # A host that fetched the offsets to cut the work would refuse these.
        gpu.configure(ignores_races=True)
        arguments[5] = arguments[5].flip(0)
        result_and_launches()
