"""Which keys are a structure's labels, and in which units."""

import re

import ase.io
import numpy as np
import pytest
from ase import units
from ase.calculators.emt import EMT

import torchsnap as ts
from tests.support.helpers import assert_near, command, crystal, emt_frames
from tests.support.sample_files import FORCES, STRESS, VIRIAL, outcar
from torchsnap.fitting import StructureDataset, read_dataset

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def quoted(tensor, voigt=False):
    values = tensor[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] if voigt else tensor.ravel()
    return f'"{" ".join(map(str, values))}"'


@pytest.fixture
def read(tmp_path):
    def read(header, columns=("forces",), **keys):
        rows = [" ".join(map(str, np.tile(row, len(columns)))) for row in FORCES]
        properties = "".join(f":{name}:R:3" for name in columns)
        (tmp_path / "a.xyz").write_text(
            f'2\nLattice="3 0 0 0 3 0 0 0 3" Properties=species:S:1:pos:R:3{properties} {header}\n'
            f"Cu 0 0 0 {rows[0]}\nCu 1.5 1.5 1.4 {rows[1]}\n"
        )
        return read_dataset(tmp_path / "a.xyz", **keys)

    return read


@pytest.mark.parametrize(
    ("energy", "forces"),
    [
        ("Energy", "force"),
        ("REF_energy", "REF_forces"),
        ("dft_energy", "DFT_Force"),
        ("free_energy", "FORCES"),
    ],
)
def test_spellings(energy, forces, read):
    sample = read(f"{energy}=-1.5", [forces])[0]
    assert sample.energy == -1.5
    assert_near(sample.forces, FORCES, 0)


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        (f"virial={quoted(VIRIAL)}", {}),
        (f"REF_Virials={quoted(VIRIAL, voigt=True)}", {}),
        (f"virial={quoted(VIRIAL)} dft_virial={quoted(0 * VIRIAL)}", {"stress_key": "virial"}),
        (f"virial={quoted(VIRIAL)} stress={quoted(-STRESS)}", {}),
        (f"virial={quoted(VIRIAL)} stress={quoted(STRESS)}", {}),
        (f"virial={quoted(VIRIAL)} stress={quoted(-STRESS / units.GPa)}", {}),
        (f"REF_stress={quoted(STRESS, voigt=True)}", {}),
        (f"stress={quoted(-10 * STRESS / units.GPa)}", {"stress_units": "kbar"}),
        (f"stress_kbar={quoted(-10 * STRESS / units.GPa)}", {}),
    ],
    ids=range(9),
)
def test_every_form_of_stress(header, keys, read):
    assert_near(read(header, **keys)[0].stress, STRESS, 1e-12)


def test_a_virial_that_marks_a_missing_label(read):
    assert read(f"virial={quoted(np.full((3, 3), -1e6))}")[0].stress is None


def test_a_stress_and_a_virial_that_disagree(read):
    with pytest.warns(UserWarning, match="disagree"):
        sample = read(f'pbc="T T T" virial={quoted(VIRIAL)} stress={quoted(3 * STRESS)}')[0]
    assert_near(sample.stress, 3 * STRESS, 1e-12)


def test_rivals_are_refused_unless_one_has_priority(read):
    with pytest.raises(ts.FormatError, match=r"a\.xyz.*'REF_energy' or 'dft_energy'"):
        read("REF_energy=1 dft_energy=2")
    with pytest.raises(ts.FormatError, match="'force' or 'REF_forces'"):
        read("", ["force", "REF_forces"])
    assert read("REF_energy=1 dft_energy=2", energy_key="dft_energy")[0].energy == 2
    data = read("REF_energy=1 energy=3 free_energy=4")
    assert data[0].energy == 3
    assert "not used: 'REF_energy' in 1 structures; 'free_energy'" in str(data)


def test_what_only_looks_like_a_label_is_reported(read):
    with pytest.warns(UserWarning, match="'kinetic_energy' is not used"):
        assert read("kinetic_energy=1")[0].energy is None


def test_a_per_atom_column_is_no_group(read):
    assert read("", ["forces", "group"])[0].group == "a"


@pytest.mark.parametrize(("first", "factor"), [("", 1), ("ITEM: UNITS\nreal\n", 0.0433641)])
def test_the_forces_of_a_dump(first, factor, tmp_path):
    frame = (
        "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 3\n0 3\n0 3\n"
        "ITEM: ATOMS id type x y z fx fy fz\n2 1 1 1 1 -0.1 -0.2 -0.3\n1 1 0 0 0 0.1 0.2 0.3\n"
    )
    (tmp_path / "a.dump").write_text(first + 2 * frame)
    for sample in read_dataset(tmp_path / "a.dump", elements=["Cu"]):
        assert_near(sample.forces, factor * FORCES, 1e-6)


def test_a_calculator_counts_only_for_its_own_atoms():
    shared, frames = EMT(), [crystal(["Cu"], seed=seed) for seed in range(2)]
    for atoms in frames:
        atoms.calc, atoms.info["energy"] = shared, 7.0
        last = atoms.get_potential_energy()
    frames[1].translate([4, 0, 0])
    frames[1].wrap()
    with pytest.warns(UserWarning, match="for other atoms"):
        assert [sample.energy for sample in StructureDataset(frames)] == [7.0, last]


def test_a_fit_says_what_it_found(tmp_path, capsys):
    frames = []
    for atoms in emt_frames(4):
        frames.append(bare := atoms.copy())
        bare.info |= {"REF_energy": atoms.get_potential_energy(), "gap_energy": 0.0}
        bare.arrays["force"] = atoms.get_forces()
    ase.io.write(tmp_path / "a.xyz", frames)
    assert command("fit", tmp_path / "a.xyz", "-o", tmp_path / "out", "--twojmax", 2) == 0
    assert capsys.readouterr().out.splitlines()[:5] == [
        "training data: 4 structures of 24 atoms in 2 groups; elements Au Cu",
        "  energy: 'REF_energy' in 4 structures (eV)",
        "  forces: 'force' in 4 structures (eV/Angstrom)",
        "  stress: none",
        "  not used: 'gap_energy' in 4 structures",
    ]


def test_the_energy_is_the_one_that_the_forces_belong_to(read, tmp_path):
    assert read("energy=-7.25 free_energy=-7.3")[0].energy == -7.3
    assert read("energy=-7.25 free_energy=-7.3", energy_key="energy")[0].energy == -7.25
    # So large a gap is no smearing in an edited file, but it is in VASP's own.
    assert read("energy=-1.5 free_energy=-7.3")[0].energy == -1.5
    text = outcar().replace("TOTEN  =       -1.5", "TOTEN  =       -7.3")
    (tmp_path / "OUTCAR").write_text(text)
    assert read_dataset(tmp_path / "OUTCAR")[0].energy == -7.3


def test_steps_of_an_outcar_without_positions_are_left_out(tmp_path):
    def step(energy):
        return " -----" + outcar(energy=energy).partition(" -----")[2]

    bare = re.sub(r"(?s) POSITION.*?(?=  FREE)", "", step(-2.5))
    (tmp_path / "OUTCAR").write_text(outcar() + bare + step(-3.5))
    with pytest.warns(UserWarning, match="left out 1 steps.*NWRITE"):
        assert [sample.energy for sample in read_dataset(tmp_path / "OUTCAR")] == [-1.5, -3.5]


def test_a_stress_of_exact_zeros_is_a_placeholder(tmp_path):
    rattled, perfect = emt_frames(2, ["Cu"])
    rattled.calc.results["stress"] = perfect.calc.results["stress"] = np.zeros(6)
    perfect.calc.results["forces"] *= 0
    assert [sample.stress is None for sample in StructureDataset([rattled, perfect])] == [
        True,
        False,
    ]
    ase.io.write(tmp_path / "a.xyz", [perfect, rattled])
    data = read_dataset(tmp_path / "a.xyz")
    assert [sample.stress for sample in data] == [None, None]
    assert "left out 2 of exact zeros" in str(data)


@pytest.mark.parametrize("name", ["007", "0.10", "T", "1 2", "1e3"])
def test_a_group_stays_text(name, read):
    assert read(f'group="{name}"')[0].group == name


def test_logical_labels(tmp_path):
    atoms = crystal()
    atoms.arrays["mask"], atoms.info["is_relaxed"] = atoms.numbers == 4, True
    ase.io.write(tmp_path / "a.xyz", atoms)
    (sample,) = read_dataset(tmp_path / "a.xyz", extra=["mask", "is_relaxed"])
    assert (sample.extra["mask"] == (atoms.numbers == 4)).all() and sample.extra["is_relaxed"] == 1
