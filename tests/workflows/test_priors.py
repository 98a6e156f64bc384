"""The automatic fit's priors: the core, the probes' solver, and swaps of metals."""

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator
from ase.neighborlist import neighbor_list
from scipy.optimize import minimize

import torchsnap as ts
from tests.support.helpers import (
    assert_near,
    command,
    emt_frames,
    energy_of,
    labelled,
    random_potential,
)
from torchsnap import fitting
from torchsnap.fitting._assess.survey import Survey
from torchsnap.fitting._auto import linear
from torchsnap.fitting._data.samples import as_sample
from torchsnap.fitting._priors import holes
from torchsnap.fitting._priors.probes import Probes
from torchsnap.fitting._priors.substitution import alloy_samples


def test_the_energy_is_continuous_through_the_core():
    """Along a path on which a carbon takes over from a hydrogen, the work is the energy's change."""
    frames = [molecule("C2H6") for _ in range(6)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.03, seed=seed)
    potential = fitting.fit_auto(map(labelled, frames), nmax=[4, 2], epochs=1, core=0.7).potential
    distances = np.linspace(1.2, 0.6, 6001)
    path = ts.from_ase([Atoms("CHC", [(0, 0, 0), (-0.65, 0, 0), (d, 0, 0)]) for d in distances])
    for mode in (torch.no_grad, torch.enable_grad):  # the kernels, and then torch
        with mode():
            outputs = {name: values.detach().numpy() for name, values in potential(*path).items()}
        push = outputs["forces"][2::3, 0]
        work = -(push[1:] + push[:-1]) / 2 * np.diff(distances)
        assert (
            np.abs(np.diff(outputs["energy"]) - work).max()
            < 0.02
            < np.ptp(outputs["energy"]) / 1000
        )


def test_a_core_of_ones_own_that_would_jump_is_warned_of():
    with pytest.warns(UserWarning, match="jumps"):
        ts.models.CoreRepulsion(
            ts.SNAPDescriptor(["C", "H"], 4.0, 2), 1.0, [[0.2, 0.3], [0.2, 0.2]]
        )


@pytest.mark.parametrize("method", ["linear", "learned"])
def test_data_inside_a_chosen_core_is_refused(method):
    with pytest.raises(ValueError, match=r"Cu-Cu at .* inside the core.*--core"):
        fitting.fit_auto(emt_frames(6, ["Cu"]), nmax=[3], cutoff=4.5, core=1.0, method=method)


def test_a_network_refuses_data_inside_its_core():
    potential = random_potential(ts.ACEDescriptor(["Cu"], 4.5, [3], 0), "MLP")
    potential.core = ts.models.CoreRepulsion(potential.descriptor, 2.7)
    with pytest.raises(ValueError, match="inside the core"):
        fitting.fit_network(potential, emt_frames(6, ["Cu"]), epochs=1)


@pytest.mark.parametrize("slack", [0.01, 1.0])
def test_the_nearest_point_is_that_of_a_general_solver(slack):
    planes, bounds = torch.randn(7, 5, dtype=torch.float64), torch.randn(7, dtype=torch.float64)

    def cost(z):
        return z @ z + (np.maximum(bounds.numpy() - planes.numpy() @ z, 0) ** 2).sum() / slack**2

    expected = minimize(cost, np.zeros(5), method="BFGS", jac="3-point", tol=1e-12).x
    assert_near(holes.nearest_point(planes, bounds, slack), expected, 1e-5)


def test_giving_up_on_holes_is_said(monkeypatch):
    monkeypatch.setattr(holes, "_MOST_ROUNDS", 1)
    with pytest.warns(UserWarning, match="search for holes stopped after 1 rounds"):
        potential = fitting.fit_auto(emt_frames(6, ["Cu"]), "small", cutoff=4.5).potential
    assert potential.provenance["open_violation"] > 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    ("failures", "allowance", "factor"), [(0, 1e9, 1), (2, 1e9, 100), (99, 1e9, 1), (2, -1, 1)]
)
def test_holes_that_stay_open_raise_the_ridge(failures, allowance, factor, monkeypatch, tmp_path):
    """The search is made to give up at the first ridges. The result is that of naming the ridge."""
    ase.io.write(data := tmp_path / "data.xyz", emt_frames(8, ["Cu"]))
    monkeypatch.setattr(holes, "_MOST_ROUNDS", 2)
    monkeypatch.setattr(linear, "_MOST_LOSS_FOR_HOLES", allowance)
    close, violations = holes.HoleCloser.close, []

    def planted(*arguments):
        close(*arguments)
        return violations.pop() if violations else 0.0

    def fit(name, *flags):
        given = "--auto --cutoff 4.5 --nmax 6 2 --md-seconds 0".split()
        assert command("fit", data, *given, *flags, "-o", tmp_path / name) == 0
        return ts.load(tmp_path / name)

    monkeypatch.setattr(holes.HoleCloser, "close", planted)
    ridge = factor * fit("plain").provenance["choices"]["form"]["ridge"]
    expected = fit("named", "--ridge", f"{ridge:g}")
    violations += [1.0] * failures
    found = fit("found")
    assert found.provenance["flags"] == expected.provenance["flags"]
    assert_near(found.model.weight, expected.model.weight, 1e-10)
    assert_near(*(x.provenance["validation"]["rmse"]["forces"] for x in (found, expected)), 1e-8)
    assert bool(found.provenance["open_violation"]) == (failures > 0 and factor == 1)
    assert (f"The fit took {ridge:g}" in (tmp_path / "found/errors.md").read_text()) == (factor > 1)


@pytest.mark.parametrize(
    ("atoms", "is_swapped"),
    [
        (bulk("NbMo", "cesiumchloride", a=3.2), True),
        (bulk("GaAs", "zincblende", a=5.65), False),
        (bulk("PbTe", "rocksalt", a=6.46), False),
        (Atoms("FeCoO2", np.eye(4, 3) * 2, cell=[4, 4, 4], pbc=True), False),
        (Atoms("PdAg", [(0, 0, 0), (0, 0, 2.6)]), False),
        (bulk("LiW", "cesiumchloride", a=3.2), False),
    ],
    ids=lambda value: str(getattr(value, "symbols", value)),
)
def test_only_alike_metals_of_alloys_are_swapped(atoms, is_swapped):
    assert (
        bool(alloy_samples([fitting.Sample(atoms, forces=np.zeros((len(atoms), 3)))])) == is_swapped
    )


def test_swapping_alike_metals_carries_binaries_over_to_a_ternary():
    frames = emt_frames(12, ["Pd", "Ag"], 0) + emt_frames(12, ["Pd", "Au"], 1)
    unseen = emt_frames(10, ["Pd", "Ag", "Au"], seed=5)
    fits = [fitting.fit_auto(frames, "small", epochs=40, substitution=on) for on in (None, False)]
    assert "--substitution 1" in fits[0].flags and "--substitution 0" in fits[1].flags
    with_swaps, without = (fitting.errors(fit.potential, unseen).rmse("forces") for fit in fits)
    assert with_swaps < 0.9 * without


class Salt(Calculator):
    """Screened charges of +1 on gallium and -1 on arsenic, with a hard wall, faded out at 4.5 A."""

    implemented_properties = ("energy", "forces", "stress")

    def calculate(self, atoms, properties, changes):
        super().calculate(atoms)
        i, j, vectors = neighbor_list("ijD", atoms, 4.5)
        charges = np.where(atoms.symbols == "Ga", 1.0, -1.0)
        vectors = torch.tensor(vectors, requires_grad=True)
        r = vectors.norm(dim=1)
        pairs = 14.4 * torch.tensor(charges[i] * charges[j]) / r + 2000 * torch.exp(-r / 0.3)
        energy = (pairs * (1 - (r / 4.5) ** 2) ** 2).sum() / 2
        slopes = torch.autograd.grad(energy, vectors)[0].numpy()
        forces = np.zeros((len(atoms), 3))
        np.add.at(forces, i, slopes)
        np.add.at(forces, j, -slopes)
        stress = vectors.detach().numpy().T @ slopes / atoms.get_volume()
        self.results = {
            "energy": energy.item(),
            "forces": forces,
            "stress": stress.ravel()[[0, 4, 8, 5, 2, 1]],
        }


@pytest.mark.slow
def test_an_ionic_compound_tells_its_ions_apart():
    def cells(count, seed):
        generator, samples = np.random.default_rng(seed), []
        for _ in range(count):
            atoms = bulk("GaAs", "rocksalt", a=generator.uniform(4.6, 5.0), cubic=True)
            atoms.symbols[:2] = generator.permutation(["Ga", "As"])  # half have an antisite pair
            atoms.rattle(0.08, rng=generator)
            samples.append(labelled(atoms, Salt()))
        return samples

    fit, test = (
        fitting.fit_auto(
            cells(30, 0), "small", cutoff=4.5, epochs=100, weights=fitting.Weights(1, 1, 0)
        ),
        cells(8, 1),
    )
    assert "--substitution 0" in fit.flags
    assert fitting.errors(fit.potential, test).rmse("forces") < 0.1 * np.std(
        [s.forces for s in test]
    )


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"max_degree": 8}, {"method": "learned", "epochs": 2}])
def test_crystals_and_clusters_of_one_element_are_fitted_together(settings):
    dimers = [labelled(Atoms("Cu2", [(0, 0, 0), (0, 0, r)])) for r in (2.1, 2.4, 2.8)]
    fit = fitting.fit_auto([*emt_frames(6, ["Cu"]), *dimers], "small", cutoff=4.5, **settings)
    squeezed = Atoms("Cu2", [(0, 0, 0), (0, 0, 1.2)])
    assert energy_of(fit.potential, squeezed) > energy_of(fit.potential, dimers[0].atoms)


def test_data_of_large_cells_alone_is_compressed_too():
    atoms = bulk("Cu", cubic=True).repeat((3, 4, 4))
    atoms.rattle(0.05)
    samples, generator = [as_sample(labelled(atoms))], np.random.default_rng(0)
    probes = Probes(samples, Survey(samples, ["Cu"]))
    drawn = [probe for _ in range(80) for probe in probes.draw(generator)]
    large = [probe for probe in drawn if len(probe.frame.numbers) == len(atoms)]
    assert any(probe.pushes for probe in large) and len(large) < 80
