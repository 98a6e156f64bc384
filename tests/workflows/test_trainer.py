"""The one training loop, through its two presets, and its optimizer."""

import functools
import json

import numpy as np
import pytest
import torch

import torchsnap as ts
from tests.support.helpers import assert_near, emt_frames, random_potential
from torchsnap import fitting
from torchsnap.fitting._training.rotated_adam import RotatedAdam
from torchsnap.fitting._training.state import StateFile

FRAMES = emt_frames(20)
SNAP = ts.SNAPDescriptor(["Cu", "Au"], 4.4, 2, weights=[1.0, 1.5])


def new_network():
    torch.manual_seed(0)
    return ts.Potential(SNAP, ts.models.MLP(SNAP, hidden=[4]))


def network(**keywords):
    potential = new_network()
    fitting.fit_network(potential, FRAMES, **{"epochs": 2, **keywords})
    return potential


def auto(data=FRAMES, **keywords):
    return fitting.fit_auto(
        data, nmax=[4, 2], **{"epochs": 2, "md_seconds": 0, **keywords}
    ).potential


FITS = {
    "linear": lambda: fitting.fit_linear(SNAP, FRAMES, ridge="cv").potential,
    "network": network,
    "learned": auto,
    "exact": lambda: auto(emt_frames(8, ["Cu"]), epochs=None, cutoff=4.5),
}


def forces_of(potential):
    return potential(*ts.from_ase(emt_frames(1, ["Cu"], seed=9)))["forces"]


@pytest.fixture
def without_last_stage(monkeypatch):
    """The automatic fit then ends with the parameters that it validated."""
    monkeypatch.setattr("torchsnap.fitting._auto.learned.MOST_ROUNDS", 1)


@pytest.mark.usefixtures("without_last_stage")
@pytest.mark.parametrize("fit", [network, auto])
def test_the_best_epoch_is_kept_and_its_errors_are_shown(fit, capsys):
    """The validation forces have the wrong sign, so that learning makes them worse."""
    opposed = [fitting.Sample(a, None, -a.get_forces()) for a in emt_frames(4, seed=1)]
    potential = fit(validation=opposed, epochs=12, learning_rate=0.01, progress=True)
    curve = [epoch["validation_forces"] for epoch in potential.provenance["learning_curve"]]
    assert len(curve) == 12 and min(curve) < 0.95 * curve[-1]
    assert fitting.errors(potential, opposed).rmse("forces") == pytest.approx(min(curve), 1e-4)
    assert f"validation {curve[-1]:.3g} eV/Å" in capsys.readouterr().err


@pytest.mark.usefixtures("without_last_stage")
@pytest.mark.parametrize("fit", [network, auto])
def test_the_validation_error_is_that_of_the_held_out_structures(fit):
    potential = fit(validation=0.25)
    record = potential.provenance["validation"]
    found = fitting.errors(potential, [FRAMES[index] for index in record["held_out"]])
    assert record["structures"] == len(record["held_out"]) == 5
    for label, rmse in record["rmse"].items():
        assert rmse == pytest.approx(found.rmse(label), 1e-3)


def test_held_out_labels_do_not_reach_the_parameters():
    first = network(validation=0.25, epochs=1)
    spoiled = fitting.StructureDataset(FRAMES).samples
    for index in first.provenance["validation"]["held_out"]:
        spoiled[index].energy += 5
    second = new_network()
    fitting.fit_network(second, spoiled, validation=0.25, epochs=1)
    assert torch.equal(forces_of(first), forces_of(second))


def test_a_step_of_the_users_optimizer_follows_the_gradient_of_the_loss():
    potential, rate = new_network(), 1e-3
    batch = fitting.collate(FRAMES)
    loss = (potential(*batch.structures)["forces"] - batch.forces).square().mean()
    slopes = torch.autograd.grad(loss, potential.parameters(), materialize_grads=True)
    expected = [p.detach() - rate * g for p, g in zip(potential.parameters(), slopes, strict=True)]
    assert torch.cat([slope.flatten() for slope in slopes]).norm() < 10  # or it would be clipped
    fitting.fit_network(
        potential,
        FRAMES,
        validation=0,
        weights=fitting.Weights(0, 1, 0),
        epochs=1,
        batch_size=len(FRAMES),
        optimizer=torch.optim.SGD(potential.parameters(), rate),
        standardize=False,
    )
    for found, wanted in zip(potential.parameters(), expected, strict=True):
        assert torch.allclose(found, wanted, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "optimizer",
    ["soap", "adamw", torch.optim.RMSprop, functools.partial(torch.optim.LBFGS, max_iter=3)],
)
def test_any_optimizer_learns_and_resumes(optimizer, tmp_path, monkeypatch):
    settings = {"optimizer": optimizer, "epochs": 4, "batch_size": 9, "learning_rate": 0.01}
    whole, write = network(**settings), StateFile.write
    curve = whole.provenance["learning_curve"]
    assert curve[-1]["training"] < curve[0]["training"]

    def write_and_stop(self, header, arrays):
        write(self, header, arrays)
        if len(header["history"]) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(StateFile, "write", write_and_stop)
    with pytest.raises(KeyboardInterrupt):
        network(**settings, checkpoint=tmp_path / "state.npz")
    with pytest.raises(ValueError, match="other data or settings"):
        network(**settings | {"optimizer": "adam"}, checkpoint=tmp_path / "state.npz")
    assert_near(
        forces_of(network(**settings, checkpoint=tmp_path / "state.npz")), forces_of(whole), 1e-12
    )


@pytest.mark.parametrize("optimizer", ["newton", 3, torch.optim.SGD([torch.zeros(1)], 0.1)])
def test_a_wrong_optimizer_is_refused(optimizer):
    with pytest.raises(ValueError, match="optimizer"):
        network(optimizer=optimizer)


def test_rotated_adam_crosses_a_narrow_valley_that_adam_crawls_along():
    turn = torch.linalg.qr(torch.randn(12, 12, dtype=torch.float64)).Q
    stiffness = turn * torch.logspace(0, -3, 12, dtype=torch.float64)
    minimum = torch.randn(4, 12, dtype=torch.float64)

    def loss_left(kind):
        point = torch.zeros_like(minimum, requires_grad=True)
        optimizer = kind([point], lr=0.05)
        for step in range(1500):
            optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 1500)
            optimizer.zero_grad()
            features = stiffness @ torch.randn(12, 16, dtype=torch.float64)  # a batch, correlated
            ((point - minimum) @ features).square().sum().backward()
            optimizer.step()
        return ((point.detach() - minimum) @ stiffness).square().sum()

    assert loss_left(RotatedAdam) < 0.2 * loss_left(torch.optim.Adam)


@pytest.mark.parametrize("fit", FITS)
def test_a_checkpoint_records_how_it_was_fitted(fit, tmp_path):
    potential = FITS[fit]()
    ts.save(potential, tmp_path / "it.npz")
    record = ts.load(tmp_path / "it.npz").provenance
    assert record == potential.provenance
    assert record == json.loads(np.load(tmp_path / "it.npz")["header"].tobytes())["provenance"]
    assert (
        record["torchsnap_version"] == ts.__version__
        and record["choices"]["weights"]["forces"] == 1
    )
    assert record["seed"] == (None if fit == "linear" else 0)
    assert record["data"]["structures"] == (8 if fit == "exact" else 20)


def test_what_an_old_fit_knew_does_not_outlive_its_parameters():
    potential = FITS["linear"]()
    fitting.fit_network(potential, FRAMES, epochs=1)
    assert potential.provenance["function"] == "fit_network"
    with pytest.raises(ValueError, match="has an uncertainty"):
        potential.uncertainty(*ts.from_ase(FRAMES[0]))
    potential.load_state_dict(random_potential(SNAP).state_dict())
    assert potential.provenance is None


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("fit", FITS)
def test_a_fit_works_where_gradients_are_off(fit, mode):
    expected, fresh = FITS[fit](), new_network()
    with mode():
        if fit == "network":
            fitting.fit_network(fresh, FRAMES, epochs=2)
        found = fresh if fit == "network" else FITS[fit]()
        assert not torch.is_grad_enabled()
    assert_near(forces_of(found), forces_of(expected), 1e-12)


@pytest.mark.parametrize("fit", ["linear", "learned", "exact"])
def test_a_fit_leaves_the_users_generators_alone(fit, monkeypatch):
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)  # where a GPU's seed would go
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    FITS[fit]()
    assert torch.equal(torch.get_rng_state(), before[0]) and seeds == []
    assert (np.random.get_state()[1] == before[1]).all()
