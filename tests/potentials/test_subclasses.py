"""A subclass's override is honoured everywhere, or refused when the class is made."""

import pytest
import torch

import torchsnap as ts
from tests.support.helpers import assert_near, crystal, small_descriptor


@pytest.mark.parametrize(
    ("base", "name"),
    [
        (ts.SNAPDescriptor, "sum_edges"),
        (ts.SNAPDescriptor, "forward"),
        (ts.SNAPDescriptor, "__call__"),
        (ts.SNAPDescriptor, "density"),
        (ts.ACEDescriptor, "describe"),
        (ts.ACEDescriptor, "jacobian"),
        (ts.Descriptor, "from_edges"),
        (ts.GridDescriptor, "block"),
        (ts.Potential, "atomic_energies"),
        (ts.Potential, "forward"),
        (ts.EnergyModel, "forward"),
        (ts.models.ZBL, "forward"),
    ],
)
def test_an_override_that_would_be_passed_by_is_refused(base, name):
    override = {name: lambda *_: None, "__module__": __name__}
    with pytest.raises(TypeError, match=f"Mine cannot override {base.__name__}.{name}"):
        type("Mine", (base,), override)
    with pytest.raises(TypeError, match=name):
        type("Mine", (type("Mixin", (), override), base), {"__module__": __name__})


def test_a_subclass_may_have_settings_and_methods_of_its_own():
    class Tungsten(ts.SNAPDescriptor):
        def __init__(self):
            super().__init__(["W"], 4.7, 2)

        def first(self, *structures):
            return self(*structures)[:, 0]

    structures = ts.from_ase(crystal(["W"]))
    expected = ts.SNAPDescriptor(["W"], 4.7, 2)(*structures)[:, 0]
    assert_near(Tungsten().first(*structures), expected, 1e-14)


class Halved(ts.models.Linear):
    def forward(self, features, types):
        return self.energy_and_beta(features, types)[0] / 2


def test_a_models_forward_counts_in_every_use(tmp_path):
    snap, atoms = small_descriptor("snap"), crystal()
    halved, plain = (ts.Potential(snap, kind(snap)) for kind in (Halved, ts.models.Linear))
    torch.nn.init.normal_(plain.model.weight)
    halved.load_state_dict(plain.state_dict())
    expected = plain(*ts.from_ase(atoms))["forces"] / 2
    ts.export(halved, tmp_path / "it.pt")
    for potential in (halved, ts.load(tmp_path / "it.pt")):
        assert_near(ts.Calculator(potential).get_forces(atoms), expected, 1e-12)
    assert_near(ts.computes.mliap(halved, atoms), ts.computes.mliap(plain, atoms) / 2, 1e-12)
    for name in ("it.npz", "it.snap", "it.mliap"):
        with pytest.raises(ValueError, match="Halved"):
            ts.save(halved, tmp_path / name)


def test_a_gaussians_sum_edges_counts_on_a_grid():
    class Doubled(ts.GaussianDensity):
        def sum_edges(self, *edges):
            return 2 * super().sum_edges(*edges)

    doubled, plain = (
        next(ts.featurize([crystal()], ts.GridDescriptor(kind(["W", "Be"], 4.0, 0.7), (2, 2, 2))))
        for kind in (Doubled, ts.GaussianDensity)
    )
    assert_near(doubled, 2 * plain, 1e-14)
