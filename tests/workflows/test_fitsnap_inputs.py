"""FitSNAP's input files."""

import re

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms

import torchsnap as ts
from tests.support import sample_files
from tests.support.helpers import (
    as_users_save,
    assert_near,
    assert_same_outputs,
    command,
    emt_frames,
    rotation,
    transformed,
)
from tests.support.lammps_reference import BAR
from torchsnap.fitting._fitsnap.job import read_job

FRAMES = emt_frames(21)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


FITSNAP_INPUT = """[BISPECTRUM]
numTypes = 2
type = Cu Au
twojmax = 2 2
rcutfac = 4.4
radelem = 0.5 0.52
wj = 1.0 1.5
quadraticflag = 1

[ESHIFT]
Au = 0.5

[SCRAPER]
scraper = XYZ

[PATH]
dataPath = .

[OUTFILE]
potential = CuAu

[GROUPS]
smartweights = 1
Alloy = 0.8 0.2 10.0 1.0 1e-6
"""


def write_fitsnap_data(frames):
    copies = [Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True) for atoms in frames]
    for index, (copy, atoms) in enumerate(zip(copies, frames, strict=True)):
        turn = rotation(index)
        copy.positions, copy.cell = atoms.positions @ turn, atoms.cell @ turn
        stress = -BAR * turn.T @ atoms.get_stress(voigt=False) @ turn
        copy.info = {"energy": atoms.get_potential_energy(), "stress": stress}
        copy.arrays["forces"] = atoms.get_forces() @ turn
    ase.io.write("Alloy.xyz", copies)


def test_a_fitsnap_input_is_the_fit_that_it_describes(tmp_path):
    write_fitsnap_data(FRAMES[:20])
    samples = []
    for atoms in FRAMES[:16]:
        turn = atoms.cell.standard_form()[1].T
        energy = atoms.get_potential_energy() + 0.5 * atoms.symbols.count("Au")
        stress = turn.T @ atoms.get_stress(voigt=False) @ turn
        weights = ts.fitting.Weights(10, 1 / (3 * len(atoms)), 1e-6 * BAR / 6)
        samples.append(
            ts.fitting.Sample(
                transformed(atoms, turn), energy, atoms.get_forces() @ turn, stress, weights=weights
            )
        )
    snap = ts.SNAPDescriptor(["Cu", "Au"], 4.4, 2, radii=[0.5, 0.52], weights=[1, 1.5], bzeroflag=0)
    expected = ts.fitting.fit_linear(snap, samples, quadratic=True).potential(*ts.from_ase(FRAMES))

    (tmp_path / "fit.in").write_text(FITSNAP_INPUT)
    assert command("fit", "fit.in", "-o", "out") == 0
    assert_same_outputs(ts.load("out/CuAu.snapcoeff")(*ts.from_ase(FRAMES)), expected, 1e-4)
    assert "test data" in (tmp_path / "out/errors.md").read_text()


def test_a_fitsnap_input_as_users_save_it(tmp_path):
    from torchsnap._formats.fitsnap.job import read_fitsnap_input

    def essence(content):
        (tmp_path / "fit.in").write_bytes(content)
        read = read_fitsnap_input(tmp_path / "fit.in")
        return (
            read.descriptor.settings.arguments,
            read.data.shifts,
            read.descriptor.quadratic,
            [(g.training_size, g.vweight) for g in read.data.groups.values()],
        )

    expected = essence(FITSNAP_INPUT.encode())
    for name, content in (
        *as_users_save(FITSNAP_INPUT),
        ("lower case", FITSNAP_INPUT.lower().encode()),
    ):
        assert essence(content) == expected, name


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[PATH]", "[SOLVER]\nsolver = LASSO\n[PATH]", "solver = LASSO is not supported"),
        ("[PATH]", "[CALCULATOR]\ncalculator = LAMMPSCUSTOM\n[PATH]", "neither SNAP nor ACE"),
        ("[PATH]", "[REFERENCE]\npair_style = lj/cut 4\n[PATH]", "'lj/cut' is not supported"),
        ("[PATH]", "[SOLVER]\nspeed = 1\n[PATH]", "[SOLVER] speed is not a key"),
        ("smartweights = 1", "BOLTZT = 300", "BOLTZT = 300 is not supported"),
        ("twojmax = 2 2", "twojmax = 2 4\nchemflag = 1", "the same twojmax"),
        ("Alloy", "Other", "group Other"),
    ],
)
def test_an_unsupported_fitsnap_setting_is_refused_by_name(old, new, cause, tmp_path, capsys):
    write_fitsnap_data(FRAMES[:5])
    (tmp_path / "fit.in").write_text(FITSNAP_INPUT.replace(old, new))
    assert command("fit", "fit.in", "-o", "out") == 1
    message = capsys.readouterr().err
    assert cause in message and "fit.in, line " in message and not (tmp_path / "out").exists()


LINEAR = FITSNAP_INPUT.replace("quadraticflag = 1", "")


def written(text):
    write_fitsnap_data(FRAMES[:20])
    with open("fit.in", "w") as file:
        file.write(text)
    return "fit.in"


def test_the_tantalum_ace_example(public, tmp_path):
    folder = public / "fitsnap-ta"
    text = (folder / "Ta-ace-ridge.in").read_text().replace("= JSON", "= XYZ")
    assert (
        command(
            "fit", written(re.sub("dataPath = .*", f"dataPath = {folder}/XYZ", text)), "-o", "out"
        )
        == 0
    )
    found, expected = (
        [float(line.split()[0]) for line in path.read_text().splitlines() if "B[" in line]
        for path in (tmp_path / "out/Ta_pot.acecoeff", folder / "Ta_ridge_pot.acecoeff")
    )
    assert len(found) == 142
    assert_near(found, expected, 1e-6)
    structures = ts.from_ase(
        ts.fitting.read_dataset(folder / "XYZ/Liquid.xyz", stress_units="fitsnap")[0].atoms
    )
    assert_same_outputs(
        ts.load("out/Ta_pot.mod")(*structures),
        ts.load(public / "ace/Ta_ridge_pot.yace")(*structures),
        1e-5,
    )
    assert {"coupling_coefficients.yace", "Ta_metrics.md"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }


def test_up_to_rank_three_the_basis_of_two_elements_is_fitsnaps(public):
    expected = ts.ACEDescriptor.from_file(
        public / "ace/InP_coupling_coefficients.yace", elements=["Cu", "Au"]
    )
    bonds = [bond for row in expected.spec.bonds for bond in row]
    section = "[ACE]\ntype = Cu Au\nranks = 1 2 3\nnmax = 22 3 2\nlmax = 1 2 2\nlmin = 0 0 1\n"
    for key, name in (("rcutfac", "rcut"), ("lambda", "radparameter"), ("rcinner", "rcut_in")):
        section += f"{key} = {' '.join(str(getattr(bond, name)) for bond in bonds)}\n"
    text = section + "[CALCULATOR]\ncalculator = LAMMPSPACE\n" + LINEAR[LINEAR.index("[ESHIFT]") :]
    structures = ts.from_ase(FRAMES)
    assert_near(
        read_job(written(text)).descriptor(*structures), expected(*structures)[:, :167], 1e-12
    )


@pytest.mark.parametrize(
    "solver", ["RIDGE\n[RIDGE]\nalpha = 1e-3", "ANL\ncov_nugget = 1e-3\nnsam = 2"]
)
def test_a_penalised_solver_against_the_arrays_that_it_saves(solver):
    text = (
        LINEAR.replace("0.8 0.2", "1.0 0.0")
        + "[EXTRAS]\ndump_descriptors = 1\ndump_truth = 1\ndump_weights = 1\n"
    )
    assert command("fit", written(f"{text}[SOLVER]\nsolver = {solver}\n"), "-o", "out") == 0
    rows, targets, weights = (
        np.load(f"out/{name}.npy") for name in ("Descriptors", "Truth-Ref", "Weights")
    )
    assert_near(
        targets[0],
        (FRAMES[0].get_potential_energy() + 0.5 * FRAMES[0].symbols.count("Au")) / 4,
        1e-7,
    )
    rows, targets = rows * weights[:, None], targets * weights
    inverse = np.linalg.inv(rows.T @ rows + 1e-3 * np.eye(rows.shape[1]))
    expected, model = inverse @ rows.T @ targets, ts.load("out/CuAu.mod").model
    assert_near(torch.column_stack([model.bias, model.weight]).flatten(), expected, 1e-6)
    if solver.startswith("ANL"):
        variance = ((rows @ expected - targets) ** 2).sum() / (len(rows) - len(expected) - 2)
        assert_near(np.load("out/covariance.npy"), variance * inverse, 1e-6)
        assert not ts.load("out/CuAu_001.snapcoeff").model.weight.equal(model.weight)


def test_a_twojmax_for_each_element():
    potential = read_job(written(LINEAR.replace("twojmax = 2 2", "twojmax = 2 4"))).fit()
    is_used = [
        max(map(int, re.findall(r"\d", label))) <= 2 for label in potential.descriptor.labels
    ]
    assert (potential.model.weight[0] != 0).tolist() == is_used and potential.model.weight[1].all()


@pytest.mark.parametrize(
    ("groups", "counts"),
    [
        ("Alloy = 0.7 10 1 0", (14, 6)),
        (
            "group_sections = name training_size testing_size\n  note\n"
            "group_types = str int int str\nAlloy = 1 2 x",
            (1, 2),
        ),
        ("Alloy = 15 9 10 1 0", (15, 5)),
        ("random_sampling = 1\nrandom_seed = 3\nAlloy = 0.5 0.25 10 1 0", (10, 5)),
        ("[PATH]\ngroupFile = groups.txt", (4, 16)),
    ],
)
def test_groups(groups, counts, tmp_path):
    (tmp_path / "groups.txt").write_text("# name size eweight fweight vweight\nAlloy 0.2 10 1 0\n")
    job = read_job(
        written(LINEAR[: LINEAR.index("smartweights")] + groups + "\n[SOLVER]\nnormratio = 0.5\n")
    )
    assert (len(job.training), len(job.testing)) == counts
    in_order = np.allclose(
        [s.atoms.get_volume() for s in job.training], [a.get_volume() for a in FRAMES[: counts[0]]]
    )
    assert in_order != ("random" in groups)


@pytest.mark.parametrize(("setting", "energy"), [("", -1.25), ("vasp_use_TOTEN = 1", -1.5)])
def test_the_vasp_scraper(setting, energy, tmp_path):
    text = re.sub(r"entropy= +\S+", "entropy= -1.25", sample_files.outcar("Cu", "Au"))
    (tmp_path / "Alloy/deep").mkdir(parents=True)
    (tmp_path / "Alloy/OUTCAR").write_text(text)
    (tmp_path / "Alloy/deep/run.OUTCAR").write_text(
        text + " ------- Iteration      2(   1)  -----\n"
    )
    with pytest.warns(UserWarning, match="cut off"):
        job = read_job(written(LINEAR.replace("XYZ", "VASP") + setting))
    assert [sample.energy for sample in job.training + job.testing] == [energy + 0.5] * 2
    assert len(job.testing) == 1
    assert_near(job.training[0].stress, sample_files.STRESS, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("option", [1, 2])
def test_a_network(option):
    section = "[SOLVER]\nsolver = PYTORCH\n[PYTORCH]\nlayer_sizes = num_desc 8 1\nnum_epochs = 40\n"
    section += f"multi_element_option = {option}\n"
    assert (
        command(
            "fit",
            written(LINEAR + section + "energy_weight = 1e-2\nforce_weight = 1\n"),
            "-o",
            "out",
        )
        == 0
    )
    weight = ts.load("out").model.layers[0].weight
    assert weight.shape == (2, 8, 5) and weight[0].equal(weight[1]) == (option == 1)
    errors = ts.fitting.errors(ts.load("out/FitTorch_Pytorch.pt"), FRAMES)
    assert (
        errors.rmse("forces") < 0.5 * np.concatenate([atoms.get_forces() for atoms in FRAMES]).std()
    )
