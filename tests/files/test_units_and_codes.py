"""Labels as other programs store them: in other units, unconverged, or under other names."""

from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest
from ase import units

import torchsnap as ts
from tests.support import sample_files
from tests.support.helpers import assert_near, command, emt_frames
from tests.support.sample_files import FORCES, STRESS, electronic_steps, outcar
from torchsnap.fitting import collate, read_dataset

KCAL = 0.04336410  # eV, for each kcal/mol
FRAME = emt_frames(1)[0]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, name="data.xyz", **options):
    Path(name).write_text(text)
    return read_dataset(name, **options).samples


def xyz(keys="", species=("Cu", "Cu"), length=1.0, force=1.0):
    edge, middle = 3 * length, 1.5 * length
    head = f'Lattice="{edge} 0 0 0 {edge} 0 0 0 {edge}" Properties=species:S:1:pos:R:3:forces:R:3'
    rows = f"{species[0]} 0 0 0 {force} 0 0\n{species[1]} {middle} {middle} {middle} {-force} 0 0"
    return f"2\n{head} energy=-2 {keys}\n{rows}\n"


@pytest.mark.parametrize(
    ("keys", "options", "energy", "force", "length"),
    [
        ("energy_unit=hartree forces_unit=hartree/bohr", {}, 27.211386, 51.422067, 1),
        ("energy-unit=kcal/mol", {}, KCAL, KCAL, 1),
        ("", {"energy_unit": "kcal/mol"}, KCAL, KCAL, 1),
        ("", {"energy_unit": "rydberg", "length_unit": "bohr"}, 13.605693, 25.711034, 0.5291772),
        ("energy_unit=eV", {"energy_unit": "hartree"}, 1, 1, 1),
    ],
)
def test_units(keys, options, energy, force, length):
    (sample,) = read(xyz(keys), **options)
    found = sample.energy / -2, sample.forces[0, 0], sample.atoms.cell[0, 0] / 3
    assert found == pytest.approx((energy, force, length), rel=1e-6)


def test_an_unknown_unit_is_refused():
    with pytest.raises(ValueError, match=r"data.xyz, line \d.*'furlong' is no unit"):
        read(xyz("energy_unit=furlong"))
    with pytest.raises(ValueError, match="'inch' is no unit of length"):
        read(xyz(), length_unit="inch")


@pytest.mark.parametrize("scales", [{"length": 0.1}, {"length": 100}, {"force": 900}])
def test_absurd_numbers_name_the_flags(scales):
    Path("data.xyz").write_text(xyz(**scales))
    atoms = ase.io.read("data.xyz")
    bigger = atoms.repeat(2)
    bigger.arrays["forces"] = np.tile(atoms.get_forces(), (8, 1))
    ase.io.write("data.xyz", bigger)
    with pytest.warns(UserWarning, match="--energy-unit and --length-unit"):
        read_dataset("data.xyz")


@pytest.mark.parametrize(("energy", "length"), [(1.0, 1.0), (units.Hartree, units.Bohr)])
def test_n2p2(energy, length):
    rows = [f"lattice {x} {y} {z}" for x, y, z in FRAME.cell / length]
    rows += [
        "atom {} {} {} {} 0 0 {} {} {}".format(*place / length, symbol, *force * length / energy)
        for place, symbol, force in zip(
            FRAME.positions, FRAME.symbols, FRAME.get_forces(), strict=True
        )
    ]
    text = "\n".join(["begin", *rows, f"energy {-3 / energy}", "charge 0", "end", ""])
    named = {"energy_unit": "eV", "length_unit": "angstrom"}
    named = named if energy == 1 else {"energy_unit": "hartree", "length_unit": "bohr"}
    for given in ({}, {"energy_unit": "eV"}, {"length_unit": "bohr"}):
        with pytest.raises(ts.FormatError, match=r"states no units.*--energy-unit"):
            read(text, "input.data", **given)
    (sample,) = read(text, "input.data", **named)
    assert sample.energy == pytest.approx(-3)
    assert_near(sample.forces, FRAME.get_forces(), 1e-9)
    assert_near(sample.atoms.cell, FRAME.cell, 1e-9)
    snap = ts.SNAPDescriptor(sorted(FRAME.symbols.species()), 4, 2)
    with pytest.raises(ts.FormatError, match="--length-unit"):
        list(ts.featurize("input.data", snap))
    (found,) = ts.featurize("input.data", snap, length_unit=named["length_unit"])
    assert_near(found, snap(*ts.from_ase(FRAME)), 1e-9)


def outcar_of(*steps):
    """From each step's electronic loop, energy, and whether VASP's force field predicted it."""
    head = outcar().partition(" -----")[0] + "   NELM   =     20;   NELMIN=  2; NELMDL= -5\n"
    text = head + "   EDIFF  = 0.1E-05   stopping-criterion for ELM\n"
    for loop, energy in steps:
        results = "  in kB" + outcar(energy=energy).partition("  in kB")[2]
        if loop is None:
            results = results.replace("(eV/Angst)", "(eV/Angst) (ML)").replace("FREE", "ML FREE")
            results = results.replace("   TOTEN", " ML TOTEN").replace(
                "  energy  w", "  ML energy  w"
            )
        text += ("" if loop is None else electronic_steps(*loop)) + results
    return text


def test_vasp_steps_that_are_no_labels_are_left_out():
    text = outcar_of(
        (None, 9), ((11, 1e-7), -1), ((20, -0.4), 9), (None, 9), ((20, 1e-8), -2), ((3, 1e-7), -3)
    )
    with pytest.warns(UserWarning) as caught:
        samples = read(text, "OUTCAR")
    assert [sample.energy for sample in samples] == [-1, -2, -3]
    said = " ".join(str(warning.message) for warning in caught)
    assert "left out 1 of 4 steps" in said and "left out 2 steps that VASP's own" in said


@pytest.mark.parametrize("runs", [1, 2])
def test_steps_of_a_vasprun_that_did_not_converge_are_left_out(runs):
    text = sample_files.vasprun((3, 1e-7, -1), (4, -0.4, 9), (4, 1e-8, -2), (2, 1e-7, -3))
    with pytest.warns(UserWarning, match="left out 1 of 4 steps"):
        samples = read(text * runs, "vasprun.xml")
    assert [sample.energy for sample in samples] == [-1, -2, -3] * runs
    assert_near(samples[1].forces, FORCES, 0)
    assert_near(collate(samples).stress[1], STRESS, 1e-7)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_vasprun_with_a_title_in_any_code_page(encoding):
    title = '<incar><i type="string" name="SYSTEM">a = 3 Å</i></incar>\n<kpoints>'
    text = sample_files.vasprun((3, 1e-7, -1)).replace("<kpoints>", title)
    Path("vasprun.xml").write_text(text, encoding)
    assert [sample.energy for sample in read_dataset("vasprun.xml").samples] == [-1]


def test_vasps_training_data():
    samples = read(sample_files.ML_AB, "ML_ABN")
    assert [(str(x.atoms.symbols), x.energy) for x in samples] == [("BeW", -1.5)] * 2
    assert_near(samples[1].forces, FORCES, 0)
    assert_near(collate(samples).stress[1], STRESS, 1e-7)
    with pytest.raises(ValueError, match=r"ML_AB, line \d+: the frame is cut off"):
        read(sample_files.ML_AB[:-200], "ML_AB")


@pytest.mark.parametrize("name", ["data.db", "data.json"])
def test_labels_in_the_data_of_a_database(name):
    labels = {"energy": np.array([-1.5]), "forces": FRAME.get_forces()}
    ase.db.connect(name).write(FRAME.copy(), data=labels, config_type="rattled")
    (sample,) = read_dataset(name)
    assert (sample.energy, sample.group) == (-1.5, "rattled")
    assert_near(sample.forces, labels["forces"], 0)


def test_a_data_file_under_any_spacing_and_with_misleading_comments():
    text = sample_files.DATA_FILE.replace("xlo xhi", "xlo \t xhi").replace(
        " atom types", "  atom  types"
    )
    text = text.replace("183.84", "183.84 # in amu").replace("9.012", "12.011 # CA")
    with pytest.raises(ts.FormatError, match=r"'Au' of mass 183.84.*--elements"):
        read(text.replace("in amu", "Au"), "in.data")
    (sample,) = read(text, "in.data")
    assert str(sample.atoms.symbols) == "CW" and sample.atoms.cell.lengths().tolist() == [3, 3, 3]
    assert str(read(text, "in.data", elements=["Mo", "N"])[0].atoms.symbols) == "NMo"


def test_numbered_species_are_their_element():
    assert str(read(xyz(species=("Fe1", "Fe2")))[0].atoms.symbols) == "Fe2"
    assert str(read(sample_files.poscar("Fe1 Fe2"), "POSCAR")[0].atoms.symbols) == "Fe2"


def test_an_empty_value_leaves_the_next_key():
    (sample,) = read(xyz().replace("Lattice", "comment= Lattice"))
    assert sample.atoms.cell.lengths().tolist() == [3, 3, 3]


def test_a_count_in_quotes_is_a_count():
    frame = '"AtomTypes": ["W"], "Lattice": [[3,0,0],[0,3,0],[0,0,3]], "Positions": [[0,0,0]]'
    text = '{"Dataset": {"Data": [{"NumAtoms": "1", "Energy": 1, ' + frame + "}]}}"
    assert read(text, "a.json")[0].energy == 1


def test_a_cutoff_in_picometres_is_refused_quickly(capsys):
    Path("data.xyz").write_text(xyz())
    assert command("featurize", "data.xyz", "--twojmax", 2, "--rcutfac", 470, "-o", "a.npz") == 1
    assert "in Angstrom?" in capsys.readouterr().err
