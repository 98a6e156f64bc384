"""The extrapolation grade, and the choice of frames by it."""

import ase.io
import numpy as np
import pytest
import torch

import torchsnap as ts
from tests.support.helpers import assert_near, command, emt_frames, random_potential, transformed
from torchsnap.fitting._assess import grade

FRAMES = emt_frames(60)
SQUEEZED = transformed(FRAMES[1], 0.88 * np.eye(3))
SNAP = ts.SNAPDescriptor(["Cu", "Au"], 4.5, 3, weights=[1, 1.5])


def network():
    potential = random_potential(SNAP, "MLP", hidden=[3])
    ts.fitting.fit_network(potential, FRAMES, epochs=1)
    return potential


FITS = {
    "linear": lambda: ts.fitting.fit_linear(SNAP, FRAMES).potential,
    "quadratic": lambda: ts.fitting.fit_linear(SNAP, FRAMES, quadratic=True).potential,
    "dependent columns": lambda: (
        ts.fitting.fit_linear(ts.SNAPDescriptor(["Cu", "Au"], 4.5, 2, chem=True), FRAMES).potential
    ),
    "network": network,
    "fewer atoms than features": lambda: ts.fitting.fit_auto(FRAMES, epochs=1).potential,
}


@pytest.mark.parametrize("fit", FITS)
def test_at_most_one_on_the_training_data(fit, monkeypatch):
    monkeypatch.setattr(grade, "_POOL_NUMBERS", 1)  # so that rows are dropped on the way
    potential = FITS[fit]()
    assert 0.999 < potential.grade(*ts.from_ase(FRAMES)).max() < 1.011
    assert potential.grade(*ts.from_ase(SQUEEZED)).max() > 3


def test_it_is_the_largest_coordinate_in_a_set_of_training_rows():
    potential, structures = FITS["linear"](), ts.from_ase(FRAMES)
    rows = torch.nn.functional.pad(SNAP(*structures), (1, 0), value=1)
    is_copper = structures.numbers == 29
    active = rows[is_copper & ((potential.grade(*structures) - 1).abs() < 1e-8)]
    assert active.shape == (1 + SNAP.num_features,) * 2
    assert_near(
        potential.grade(*structures)[is_copper],
        torch.linalg.solve(active, rows[is_copper], left=False).abs().amax(1),
        1e-8,
    )


def test_it_is_saved_exported_and_evaluated(tmp_path):
    potential, structures = FITS["linear"](), ts.from_ase(SQUEEZED)
    expected, fresh = potential.grade(*structures), random_potential(SNAP)
    with pytest.raises(ValueError, match="has a grade"):
        fresh.grade(*structures)
    fresh.load_state_dict(potential.state_dict())
    ts.export(potential, tmp_path / "a.pt")
    ase.io.write(tmp_path / "in.traj", SQUEEZED)
    for name in (*ts.save(potential, tmp_path / "a.npz"), tmp_path / "a.pt"):
        assert_near(ts.Calculator(ts.load(name)).get_property("grade", SQUEEZED), expected, 1e-12)
        assert command("evaluate", name, tmp_path / "in.traj", "-o", tmp_path / "out.xyz") == 0
        assert_near(ase.io.read(tmp_path / "out.xyz").arrays["grade"], expected, 1e-7)
    assert_near(fresh.grade(*structures), expected, 0)


def test_select_takes_what_is_new_and_not_twice(tmp_path):
    stretched = transformed(FRAMES[3], 1.12 * np.eye(3))
    ase.io.write(
        tmp_path / "md.traj", [*FRAMES[:10], SQUEEZED, SQUEEZED, stretched, *FRAMES[10:20]]
    )
    (path,) = ts.save(FITS["linear"](), tmp_path / "a.npz")
    assert (
        command("select", path, tmp_path / "md.traj", "-n", 2, "-o", tmp_path / "chosen.xyz") == 0
    )
    assert sorted(atoms.info["frame"] for atoms in ase.io.read(tmp_path / "chosen.xyz", ":")) == [
        10,
        12,
    ]


def test_with_little_data_like_frames_have_low_grades_and_unlike_ones_high():
    few, alike = emt_frames(8, ["Cu"]), emt_frames(8, ["Cu"], seed=1)
    ace = ts.ACEDescriptor(["Cu"], 5.0, [10, 5, 3], [0, 3, 2])
    potential = ts.fitting.fit_linear(ace, few, ridge=1e-8).potential
    assert ace.num_features > sum(map(len, few))
    assert potential.grade(*ts.from_ase(alike)).median() < 2
    assert potential.grade(*ts.from_ase(transformed(alike[0], 0.8 * np.eye(3)))).min() > 10


def test_select_passes_over_known_and_exploded_frames(tmp_path, capsys):
    exploded = FRAMES[0].copy()
    exploded.positions[1] = exploded.positions[0] + 0.3
    (path,), out = ts.save(FITS["linear"](), tmp_path / "a.npz"), tmp_path / "chosen.xyz"
    ase.io.write(tmp_path / "md.traj", [*FRAMES[:5], exploded, SQUEEZED, SQUEEZED[::-1]])
    assert command("select", path, tmp_path / "md.traj", "-o", out) == 0
    assert [atoms.info["frame"] in (6, 7) for atoms in ase.io.read(out, ":")] == [True]
    assert "1 frames were passed over as exploded" in capsys.readouterr().err
    assert command("select", path, tmp_path / "md.traj", "-o", out, "--max-grade", 2) == 0
    assert out.read_text() == ""
