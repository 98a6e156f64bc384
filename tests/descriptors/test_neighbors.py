"""The neighbour search, against vesin."""

import numpy as np
import pytest
import torch
import vesin
from ase import Atoms
from ase.build import bulk

import torchsnap as ts
from tests.support.helpers import crystal, rotation, transformed

pytestmark = pytest.mark.kernels


def our_pairs(frames, cutoff, device):
    positions, _, cell, pbc, batch = ts.from_ase(frames, device=device)
    offsets, neighbors, shifts = torch.ops.torchsnap.neighbors(
        positions, cell, pbc, batch, None, None, cutoff
    )
    pairs = torch.column_stack([torch.repeat_interleave(offsets.diff()), neighbors, shifts])
    return sorted(pairs.tolist())


def their_pairs(frames, cutoff):
    pairs, first = [], 0
    for atoms in frames:
        search = vesin.NeighborList(cutoff=cutoff, full_list=True)
        i, j, shifts = search.compute(
            atoms.positions, atoms.cell.complete().array, atoms.pbc, "ijS"
        )
        pairs += np.column_stack([i.astype(int) + first, j.astype(int) + first, shifts]).tolist()
        first += len(atoms)
    return sorted(pairs)


def random_structure(generator):
    cell = np.diag(generator.uniform(1.5, 12, 3)) + np.tril(generator.uniform(-3, 3, (3, 3)), -1)
    pbc = generator.random(3) < 0.7
    fractions = generator.uniform(-2, 3, (generator.integers(1, 25), 3)) * np.where(pbc, 1, 0.3)
    atoms = Atoms(numbers=[1] * len(fractions), positions=fractions @ cell, cell=cell, pbc=pbc)
    atoms.cell[~pbc] *= generator.integers(2)
    return transformed(atoms, rotation(generator.integers(1000)) * generator.choice([-1, 1]))


@pytest.mark.parametrize("seed", range(6))
def test_batches_of_unlike_structures(seed, device, each_code_path):
    generator = np.random.default_rng(seed)
    frames, cutoff = [random_structure(generator) for _ in range(6)], generator.uniform(2, 5)
    expected = their_pairs(frames, cutoff)
    for _ in each_code_path():
        assert our_pairs(frames, cutoff, device) == expected


def test_many_bins_and_a_thousand_neighbors(device):
    for atoms, cutoff in ((crystal(repeat=(7, 6, 5)), 3.4), (crystal(repeat=1), 16.1)):
        assert our_pairs([atoms], cutoff, device) == their_pairs([atoms], cutoff)


@pytest.mark.parametrize("pbc", [False, True])
def test_dimers_far_apart_need_no_memory_for_the_space_between(pbc, device):
    centres = np.random.default_rng(0).uniform(0, 1e7, (50, 1, 3))
    atoms = Atoms(
        "H100", (centres + np.array([[0, 0, 0], [1, 1, 0]])).reshape(-1, 3), cell=[1e7] * 3, pbc=pbc
    )
    assert our_pairs([atoms], 3.0, device) == [[i, i ^ 1, 0, 0, 0] for i in range(100)]


def test_a_structure_without_atoms_may_be_in_a_batch(device):
    atoms = crystal()
    assert our_pairs([Atoms(), atoms, Atoms()], 3.5, device) == their_pairs([atoms], 3.5)


@pytest.mark.parametrize("pbc", [False, True])
def test_a_centres_edges_do_not_depend_on_the_other_centres(pbc, device, each_code_path):
    # The cutoff is exactly the second shell, so rounding decides about many pairs.
    atoms = transformed(bulk("W", a=3.1, cubic=True).repeat((5, 3, 3)), rotation(0))
    atoms.pbc = pbc
    positions, _, cell, periodic, _ = ts.from_ase(atoms, device=device)

    def edges(points):
        offsets, *found = torch.ops.torchsnap.neighbors(
            positions, cell, periodic, None, points, None, 3.1
        )
        return [rows.tolist() for rows in torch.column_stack(found).split(offsets.diff().tolist())]

    for _ in each_code_path():
        together = edges(None)
        assert len({len(rows) for rows in together}) > 1
        for atom in range(0, len(atoms), 7):
            (alone,) = edges(positions[atom : atom + 1])
            alone.remove([atom, 0, 0, 0])
            assert alone == together[atom]
