"""Training data, linear fits and network training."""

import json

import ase.io
import numpy as np
import pytest
import torch
from ase.build import bulk

import torchsnap as ts
from tests.support.helpers import (
    as_users_save,
    assert_near,
    assert_same_outputs,
    crystal,
    emt_frames,
    random_potential,
    small_descriptor,
)
from torchsnap import fitting
from torchsnap.fitting import Sample, Weights

FRAMES = emt_frames(30)
COPPER_GOLD = ts.SNAPDescriptor(["Cu", "Au"], 4.4, 3, weights=[1.0, 1.5])


def labelled_by(potential, count):
    """Mixed sizes, compositions and periodicity; some lack forces or stress."""
    generator, samples = np.random.default_rng(0), []
    for index in range(count):
        atoms = crystal(
            repeat=(2, 1 + index % 2, 1), constant=generator.uniform(2.7, 3.4), seed=index
        )
        atoms.symbols = generator.choice(potential.elements, len(atoms))
        atoms.pbc = [True, index % 3 > 0, index % 5 > 0]
        outputs = {
            key: value.detach().numpy() for key, value in potential(*ts.from_ase(atoms)).items()
        }
        samples.append(
            Sample(
                atoms,
                outputs["energy"],
                outputs["forces"] if index % 4 else None,
                outputs["stress"][0] if index % 2 else None,
            )
        )
    return samples


@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        ("Linear", {"kind": "snap"}),
        ("Linear", {"kind": "snap", "chem": True, "twojmax": 2}),
        ("Quadratic", {"kind": "snap", "twojmax": 2}),
        ("Linear", {"kind": "ace"}),
    ],
    ids=str,
)
def test_a_fit_recovers_the_potential_that_labelled_the_data(model, keywords):
    known = random_potential(small_descriptor(**keywords), model, (2.0, 4.0))
    fit = fitting.fit_linear(
        known.descriptor,
        iter(labelled_by(known, 60)),
        quadratic=model == "Quadratic",
        reference=known.zbl,
    )
    structures = ts.from_ase(crystal(seed=999))
    found, expected = fit.potential(*structures), known(*structures)
    for name in ("energy", "forces", "stress"):
        assert_near(found[name], expected[name], 1e-7)
    if keywords == {"kind": "snap"}:
        assert_near(fit.potential.model.weight, known.model.weight, 1e-7)


def weighted_rows(samples, weights_of):
    """The least-squares problem, from computes.mliap."""
    potential, rows = ts.Potential(COPPER_GOLD, ts.models.Linear(COPPER_GOLD)), []
    for sample in samples:
        atoms, weights = sample.atoms, weights_of(sample)
        array = ts.computes.mliap(potential, atoms).numpy()
        array[:, -1] = [
            sample.energy,
            *sample.forces.ravel(),
            *-sample.stress[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] * atoms.get_volume(),
        ]
        factors = [weights.energy / len(atoms), weights.forces, weights.stress / atoms.get_volume()]
        rows.append(array * np.repeat(factors, [1, 3 * len(atoms), 6])[:, None])
    return np.vstack(rows)


def atom_rows(atoms):
    own = np.column_stack([np.ones(len(atoms)), COPPER_GOLD(*ts.from_ase(atoms))])
    return np.hstack([own * (atoms.numbers == number)[:, None] for number in (29, 79)])


def test_weights_ridge_and_uncertainty_are_those_of_the_dense_problem():
    data = fitting.StructureDataset(FRAMES[:16])
    groups = {"small": Weights(3, 0.5, 20)}
    ridge = 1e-6
    fit = fitting.fit_linear(
        COPPER_GOLD, data, weights=Weights(10, 1, 0), group_weights=groups, ridge=ridge
    )
    rows = weighted_rows(data, lambda sample: groups.get(sample.group, Weights(10, 1, 0)))
    rows = rows[rows.any(1)]
    penalty = np.sqrt(ridge) * np.linalg.norm(rows[:, :-1], axis=0) * (np.arange(18) % 9 > 0)
    inverse = np.linalg.pinv(np.vstack([rows[:, :-1], np.diag(penalty)]))
    expected = inverse[:, : len(rows)] @ rows[:, -1]
    model = fit.potential.model
    assert_near(torch.column_stack([model.bias, model.weight]).flatten(), expected, 1e-8)

    fitted = np.trace(inverse[:, : len(rows)] @ rows[:, :-1])
    noise = np.linalg.norm(rows[:, :-1] @ expected - rows[:, -1]) / np.sqrt(len(rows) - fitted)
    for sample in data:
        weights = groups.get(sample.group, Weights(10, 1, 0))
        weight = max(weights.forces, weights.energy / len(sample.atoms))
        rows = np.vstack([rows, np.pad(weight * atom_rows(sample.atoms), [(0, 0), (0, 1)])])
    penalty = np.sqrt(ridge) * np.linalg.norm(rows[:, :-1], axis=0) * (np.arange(18) % 9 > 0)
    inverse = np.linalg.pinv(np.vstack([rows[:, :-1], np.diag(penalty)]))
    structures, own = ts.from_ase(bulk("Au")), atom_rows(bulk("Au"))[0]
    assert_near(
        fit.potential.uncertainty(*structures)[0], noise * np.linalg.norm(own @ inverse), 1e-6
    )


def test_cross_validation_picks_a_ridge_that_helps_on_new_data():
    generator, ace = np.random.default_rng(0), ts.ACEDescriptor(["Cu", "Au"], 4.5, [6, 3], [0, 2])
    noisy = [
        Sample(a, a.get_potential_energy(), a.get_forces() + generator.normal(0, 0.5, (len(a), 3)))
        for a in FRAMES[:12]
    ]
    plain, chosen = fitting.fit_linear(ace, noisy), fitting.fit_linear(ace, noisy, ridge="cv")
    assert chosen.ridge > 1e-12 and chosen.validation_loss > 0
    assert fitting.errors(chosen.potential, FRAMES[12:]).rmse("forces") < 0.5 * fitting.errors(
        plain.potential, FRAMES[12:]
    ).rmse("forces")


@pytest.mark.parametrize("quadratic", [False, True])
def test_the_uncertainty_is_saved_and_rises_outside_the_data(quadratic, tmp_path):
    ts.save(
        fitting.fit_linear(COPPER_GOLD, FRAMES[:24], quadratic=quadratic).potential,
        tmp_path / "p.npz",
    )
    ts.export(ts.load(tmp_path / "p.npz"), tmp_path / "p.pt")
    calculator = ts.Calculator(ts.load(tmp_path / "p.pt"))
    held = np.concatenate([calculator.get_property("uncertainty", atoms) for atoms in FRAMES[24:]])
    compressed = FRAMES[25].copy()
    compressed.set_cell(compressed.cell * 0.85, scale_atoms=True)
    assert calculator.get_property("uncertainty", compressed).mean() > 5 * held.mean() > 0


@pytest.mark.parametrize(
    ("data", "keywords", "cause"),
    [
        ([bulk("CuAu", "rocksalt", a=5)], {}, "no label"),
        (emt_frames(2, ["Cu"]), {}, r"\['Au'\], which are not in the data"),
        (FRAMES, {"group_weights": {"smal": Weights()}}, "smal"),
        (FRAMES, {"ridge": -1}, "ridge"),
        (FRAMES[:3], {"ridge": "cv"}, "folds"),
    ],
)
def test_fits_that_cannot_work_are_refused(data, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        fitting.fit_linear(COPPER_GOLD, data, **keywords)


def test_network_training_lowers_the_error_and_keeps_the_best_epoch():
    ace = ts.ACEDescriptor(["Cu", "Au"], 4.5, [6], 0)
    potential = ts.Potential(ace, ts.models.MLP(ace, hidden=[16]))
    history = fitting.fit_network(
        potential,
        FRAMES[6:],
        validation=FRAMES[:6],
        weights=Weights(0, 1, 0),
        epochs=25,
        learning_rate=0.02,
    )
    best = min(epoch["validation"] for epoch in history)
    assert fitting.errors(potential, FRAMES[:6]).rmse("forces") ** 2 == pytest.approx(best)
    assert best < 0.2 * np.mean(np.concatenate([atoms.get_forces() for atoms in FRAMES[:6]]) ** 2)
    structures = ts.from_ase(FRAMES[6:])
    inputs = ((ace(*structures) - potential.model.offset[0]) / potential.model.scale[0])[
        structures.numbers == 29
    ]
    assert (
        inputs.mean(0).abs().max() < 1e-9 and (inputs.std(0, correction=0) - 1).abs().max() < 1e-9
    )


def test_other_keys_and_a_dataloader(tmp_path):
    frames = [atoms.copy() for atoms in FRAMES[:3]]
    for atoms, source in zip(frames, FRAMES, strict=False):
        atoms.info["dft_energy"] = source.get_potential_energy()
    frames[1].arrays["dft_forces"] = FRAMES[1].get_forces()
    for name in ("data.extxyz.gz", "data.db"):
        ase.io.write(tmp_path / name, frames if "xyz" in name else FRAMES[:3])
    data = fitting.read_dataset(
        tmp_path / "data.extxyz.gz", energy_key="dft_energy", forces_key="dft_forces"
    )
    (batch,) = torch.utils.data.DataLoader(data, batch_size=3, collate_fn=fitting.collate)
    assert batch.has_forces.tolist() == [False, True, False] and batch.sizes.tolist() == [4, 8, 4]
    assert_near(batch.forces[4:12], FRAMES[1].get_forces(), 1e-7)
    assert_near(
        batch.energy,
        fitting.collate(fitting.read_dataset(tmp_path / "data.db").samples).energy,
        1e-12,
    )
    assert [sample.group for sample in data] == ["small", "large", "small"]
    with pytest.raises(ValueError, match="no structure has that key"):
        fitting.read_dataset(tmp_path / "data.extxyz.gz", energy_key="free")


FITSNAP_XYZ = """1
Lattice = "3.0 0.0 0.0 0.0 3.0 0.0 0.0 0.0 3.0" Properties=species:S:1:pos:R:3:forces:R:3 \
energy=-1.5 stress="{0} 0.0 0.0 0.0 {0} 0.0 0.0 0.0 {0}"{1}
Ta 0.0 0.0 0.0 0.25 0.0 0.5
"""


@pytest.mark.parametrize(("bar", "tail"), [(1.5, ""), (16000.0, ' pbc="T T T"')])
def test_fitsnap_stress_is_never_taken_for_ases(bar, tail, tmp_path):
    path = tmp_path / "Bulk.xyz"
    path.write_text(FITSNAP_XYZ.format(bar, tail))
    with pytest.raises(ValueError, match="Bulk.xyz, line 1.*stress_units"):
        fitting.read_dataset(path)
    for _, content in as_users_save(path.read_text(), comments=False):
        path.write_bytes(content)
        (sample,) = fitting.read_dataset(tmp_path, stress_units="fitsnap")
        assert (sample.group, sample.energy, sample.forces[0, 2]) == ("Bulk", -1.5, 0.5)
        assert_near(sample.stress, -bar / 1.6021765e6 * np.eye(3), 1e-14)


def test_fitsnap_json(tmp_path):
    entry = {
        "NumAtoms": 1,
        "AtomTypes": ["Ta"],
        "Lattice": np.eye(3).tolist(),
        "Positions": [[0, 0, 0]],
        "Energy": -2,
        "Stress": np.eye(3).tolist(),
    }
    text = "# a {comment}\n" + json.dumps(
        {"Dataset": {"Data": [entry], "StressStyle": "kB"}}, indent=1
    )
    path = tmp_path / "one.json"
    for content in (
        text.encode(),
        text.encode("utf-16"),
        text.replace("\n", "\r\n").encode("utf-8-sig"),
    ):
        path.write_bytes(content)
        (sample,) = fitting.read_dataset(path)
        assert (sample.group, sample.energy, sample.forces) == (tmp_path.name, -2, None)
        assert_near(sample.stress, -1000 / 1.6021765e6 * np.eye(3), 1e-14)
    for content, cause in (
        (text[:-20], r"line \d+: invalid"),
        (text.replace("kB", "psi"), "psi"),
        (text.replace("-2", "NaN"), "NaN"),
    ):
        path.write_text(content)
        with pytest.raises(ValueError, match=f"one.json.*{cause}"):
            fitting.read_dataset(path)


def test_fitsnaps_json_and_xyz_agree(public):
    folder = public / "fitsnap-ta"
    sets = (
        fitting.read_dataset(folder / "JSON/Surface"),
        fitting.read_dataset(folder / "XYZ/Surface.xyz", stress_units="fitsnap"),
    )
    first, second = (
        fitting.collate(sorted(data, key=lambda sample: sample.energy)) for data in sets
    )
    assert_same_outputs(
        *({"energies": batch.sizes, **batch._asdict()} for batch in (first, second)), 1e-9
    )


def test_a_groups_name_stays_text_in_the_table():
    sample = Sample(FRAMES[0], 1.0, group="a|b <script>\n[x](y)")
    table = str(fitting.errors(random_potential(COPPER_GOLD), [sample, FRAMES[1]]))
    assert r"a\|b \<script\> \[x\](y)" in table and len(table.splitlines()) == 5
