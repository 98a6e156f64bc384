"""Which element each site of a file is. OpenMM's topologies and LAMMPS's runs say what is right."""

import gzip
import json
import warnings
from pathlib import Path

import ase.io
import h5py
import MDAnalysis
import netCDF4
import numpy as np
import openmm.app
import pytest
from ase import Atoms
from ase.data import chemical_symbols

import torchsnap as ts
from tests.support.helpers import ELEMENTS, assert_near, command, crystal
from tests.support.lammps_reference import run_program
from tests.support.sample_files import DATA_FILE, cif, gro, pdb_atom
from torchsnap.fitting import read_dataset

OF_OPENMM = Path(openmm.app.__file__).parent / "data"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def symbols_in(text, **keywords):
    Path("any.name").write_text(text)
    return " ".join(read_dataset("any.name", **keywords)[0].atoms.symbols)


def xyz(names):
    rows = [f"{name} {1.5 * index} 0 0" for index, name in enumerate(names.split())]
    return "\n".join([str(len(rows)), "", *rows, ""])


def dump(*frames, columns="type"):
    text = ""
    for step, words in enumerate(frames):
        rows = [f"{i + 1} {word} {1.5 * i} 0 {i}" for i, word in enumerate(words.split(","))]
        text += f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(rows)}\n"
        text += "ITEM: BOX BOUNDS pp pp pp\n" + "0 20\n" * 3 + f"ITEM: ATOMS id {columns} x y z\n"
        text += "".join(f"{row}\n" for row in rows)
    return text


def psf(sites):
    """From words such as OH2:15.999."""
    pairs = [site.split(":") for site in sites.split()]
    rows = [
        f"{index:8d} A    1    LIG  {name:<4} {name:<4} {0:14.6f}{float(mass):14.4f}{0:8d}"
        for index, (name, mass) in enumerate(pairs, 1)
    ]
    head = ["PSF", "", "       1 !NTITLE", " REMARKS", "", f"{len(rows):8d} !NATOM"]
    return "\n".join([*head, *rows, "", "       0 !NBOND: bonds", "", ""])


def by_topology(text, count, **keywords):
    Path("topology").write_text(text)
    return symbols_in(xyz("H " * count), topology="topology", **keywords)


@pytest.mark.parametrize("name", ["test.pdb", "tip4pew.pdb", "tip5p.pdb"])
@pytest.mark.parametrize("form", ["pdb", "gro"])
def test_a_protein_and_water_without_their_elements(name, form):
    lines = (OF_OPENMM / name).read_text().splitlines()
    lines = [line[:66] for line in lines if line.startswith(("ATOM", "HETATM"))][:1200]
    Path("in.pdb").write_text("\n".join([*lines, "END", ""]))
    whole = openmm.app.PDBFile(str(OF_OPENMM / name))
    sites = list(whole.topology.atoms())[: len(lines)]
    if form == "gro":
        with warnings.catch_warnings(action="ignore"):
            MDAnalysis.Universe("in.pdb").atoms.write("in.gro")
    atoms = read_dataset(f"in.{form}")[0].atoms
    assert list(atoms.symbols) == [site.element.symbol for site in sites if site.element]
    places = 10 * whole.getPositions(asNumpy=True)._value[[x.index for x in sites if x.element]]
    assert np.abs(atoms.positions - places).max() < (1e-12 if form == "pdb" else 0.0051)
    snap = ts.SNAPDescriptor(chemical_symbols[1:], 3, 0)
    assert [len(features) for features in ts.featurize(f"in.{form}", snap)] == [len(atoms)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (gro(["1NA:NA", "2CL:CL", "3SOD:SOD", "4CA:CA", "5GLY:CA"]), "Na Cl Na Ca C"),
        (gro(["1NLE:N", "1NLE:CA", "1NLE:HE1", "1NLE:C", "2ION:NA"]), "N C H C Na"),
        (gro(["1CU:CU", "1CU:CU", "2MOL:Si1", "2MOL:O1", "2MOL:ZN"]), "Cu Cu Si O Zn"),
        (gro(["1TIP4:OH2", "1TIP4:H1", "1TIP4:OM", "2LIG:OM", "2LIG:C1"]), "O H O C"),
        ("".join(map(pdb_atom, [" CA", " HG1", "HG11", "CL1", "CA", " NE"])), "C H H Cl Ca N"),
        (pdb_atom(" CA", "ALA", element="ZN") + pdb_atom(" D1", "DOD", element="D"), "Zn H"),
        (xyz("CU AU SI O D X"), "Cu Au Si O H"),
        (cif("FE1 FE2+ 0 0 0 1", "O1 O2- 0.5 0.5 0.5 1"), "Fe Fe Fe Fe O O O O"),
        (dump("Cu,Au", columns="type"), "Cu Au"),
        (dump("1 OW,2 HW", columns="type typelabel"), "O H"),
        (dump("1 C,1 C", columns="type element"), "C C"),
    ],
)
def test_names_that_say_enough(text, expected):
    assert symbols_in(text) == expected


@pytest.mark.parametrize(
    ("text", "cause", "elements", "expected"),
    [
        (gro(["1SIO:SI", "1SIO:O1"]), "'SI' could be S or Si", "Si O", "Si O"),
        (gro(["1CLY:ST", "1CLY:OB"]), "'ST' could be S or Si", "Si O", "Si O"),
        (gro(["1CLY:Ho", "1CLY:Oh"]), "'Ho' could be H or Ho", "H O", "H O"),
        (gro(["1ADE:CA", "2GUA:CA"]), "'CA' could be C or Ca", "C", "C C"),
        (gro(["1CNT:CA", "1CNT:CA"]), "'CA' could be C or Ca", "C", "C C"),
        (pdb_atom(" SI") + pdb_atom(" O"), "'SI' could be", "Si O", "Si O"),
        (xyz("N CA HG1 C"), "'CA' could be C or Ca", "C H N", "N C H C"),
        (dump("1 C,2 C", columns="type element"), "placeholder C", "W Be", "W Be"),
        (dump("1 A,2 B", columns="type typelabel"), "'A' is no element", "Ni P", "Ni P"),
        (DATA_FILE.replace("183.84", "14.027"), "mass 14.027 is no element", "C H", "H C"),
        (DATA_FILE.replace("183.84", "40"), "could be Ar or Ca", "Ca O", "O Ca"),
    ],
)
def test_names_that_leave_doubt_are_refused_until_the_flag_settles_it(
    text, cause, elements, expected
):
    with pytest.raises(ts.FormatError, match=rf"any\.name.*{cause}.*--elements"):
        symbols_in(text)
    assert symbols_in(text, elements=elements.split()) == expected


@pytest.mark.parametrize(
    ("sites", "expected"),
    [
        ("C:9.995 HC:3.024 N:11.991 OH:13.983 CT3:5.963 SG:30.044", "C H N O C S"),
        ("CA:12.011 CA:40.08 SI:28.086 SOD:22.99 CLA:35.45 HE:1.008", "C Ca Si Na Cl H"),
        ("OH2:15.6 DOH2:0.4 OM:0 H1:1.008", "O H"),
        ("LI:6.015 H:2.014 O:17.999", "Li H O"),
        ("Fe:0 O:0", "Fe O"),
    ],
)
def test_names_with_masses(sites, expected):
    assert by_topology(psf(sites), len(sites.split())) == expected


@pytest.mark.parametrize("sites", ["N:12.011 H:1.008", "CH3:15.035 O:15.999", "O:35.45 H:3.024"])
def test_a_name_and_a_mass_that_disagree(sites):
    with pytest.raises(ts.FormatError, match=rf"topology: '{sites.split(':')[0]}' of mass"):
        by_topology(psf(sites), 2)


def test_the_topology_of_gromacs_under_any_name_and_with_includes():
    Path("field").mkdir()
    Path("field/water.itp").write_text(
        "[ moleculetype ]\nSOL 2\n[ atoms ]\n1 opls_113 1 SOL OW 1 0 15.9994\n"
        "2 opls_114 1 SOL HW1 1 0.5 1.008\n3 opls_115 1 SOL MW 1 -1 0\n"
    )
    text = '; water\n#include "water.itp"\n[ system ]\nit\n[ molecules ]\nSOL 2\n'
    Path("field/all").write_bytes(gzip.compress(text.encode()))
    assert symbols_in(xyz("H " * 6), topology="field/all") == "O H O H"


@pytest.mark.parametrize("name", ["a.extxyz", "a.traj", "a.pdb", "POSCAR", "a.cif", "a.nc"])
def test_a_topology_always_counts(name):
    wrong = crystal(["Cu"])
    ase.io.write(name, wrong, "netcdftrajectory" if name == "a.nc" else None)
    ase.io.write("right.xyz", crystal())
    assert (read_dataset(name, topology="right.xyz")[0].atoms.numbers == crystal().numbers).all()


def test_a_numeric_type_can_be_named_as_no_atom():
    Path("run.dump").write_text(dump("1,2,3", "1,3,3"))
    flags = "run.dump --elements O H X --twojmax 2 --rcutfac 4 -o out.npz".split()
    assert command("featurize", *flags) == 0
    assert np.load("out.npz")["numbers"].tolist() == [8, 1, 8]


def test_forces_of_massless_sites_are_left_out_with_them():
    atoms = Atoms("OXH", np.eye(3), info={"energy": 1.0})
    atoms.arrays["REF_forces"] = np.diag([1.0, 2, 3])
    ase.io.write("a.xyz", [atoms, atoms[[0, 2, 1, 1]]])
    for sample in read_dataset("a.xyz"):
        assert sample.forces.tolist() == [[1, 0, 0], [0, 0, 3]]
    snap = ts.SNAPDescriptor(["O", "H"], 3, 0)
    assert [len(features) for features in ts.featurize("a.xyz", snap)] == [2, 2]


@pytest.mark.parametrize("topology", ["start.data", "start.xyz"])
def test_the_swaps_of_a_monte_carlo_run_are_followed(topology, tmp_path):
    start = crystal(repeat=2)
    ase.io.write("start.data", start, "lammps-data", specorder=ELEMENTS, masses=True)
    ase.io.write("start.xyz", start)
    script = ["units metal", "read_data start.data", "pair_style morse 4", "pair_coeff * * 0.5 1 3"]
    script += ["fix mc all atom/swap 1 5 1 900 ke no types 1 2"]
    run_program([*script, "dump d all custom 1 run.dump id type x y z", "run 3"], tmp_path)
    expected = ase.io.read("run.dump", ":", "lammps-dump-text", specorder=ELEMENTS)
    assert (expected[0].numbers != expected[-1].numbers).any()
    for sample, atoms in zip(read_dataset("run.dump", topology=topology), expected, strict=True):
        assert (sample.atoms.numbers == atoms.numbers).all()


def test_types_that_a_topology_does_not_explain():
    Path("start.xyz").write_text(xyz("Cu Cu Au"))
    with pytest.raises(ts.FormatError, match="as if atoms had been swapped"):
        symbols_in(dump("1,2,1"), topology="start.xyz")
    assert symbols_in(dump("1,1,1"), topology="start.xyz") == "Cu Cu Au"
    Path("run.dump").write_text(dump("1,1,2", "1,3,2"))
    with pytest.raises(ts.FormatError, match=r"frame 1.*does not explain.*--elements"):
        read_dataset("run.dump", topology="start.xyz")
    data = read_dataset("run.dump", topology="start.xyz", elements=["Cu", "Au", "Ag"])
    assert str(data[1].atoms.symbols) == "CuAgAu"


@pytest.mark.parametrize("style", ["atomic", "charge", "molecular", "full", "sphere", "spin"])
@pytest.mark.parametrize("has_hint", [True, False])
def test_data_files_as_lammps_writes_them(style, has_hint, tmp_path):
    script = ["units metal", f"atom_style {style}", "atom_modify map array", "lattice bcc 3"]
    script += ["region box prism -1 1 0 1 0 1 0.2 0 0", "create_box 2 box", "create_atoms 1 box"]
    script += ["labelmap atom 1 W 2 Be", "set atom 2 type 2", "mass * 1" * (style != "sphere")]
    script += ["displace_atoms all random 4 4 4 1", "set atom 1 charge 0.5" * (style == "charge")]
    script += ["write_data it types labels", "write_dump all custom it.dump id type xu yu zu"]
    run_program(script, tmp_path)
    if not has_hint:
        Path("it").write_text(Path("it").read_text().replace(f"Atoms # {style}", "Atoms"))
    if style == "spin" and not has_hint:
        with pytest.raises(ts.FormatError, match="could be spin or dipole"):
            read_dataset("it")
        return
    found, expected = read_dataset("it")[0].atoms, ase.io.read("it.dump", specorder=ELEMENTS)
    assert (found.numbers == expected.numbers).all()
    assert_near(found.positions, expected.positions - [-3, 0, 0], 1e-5)
    assert_near(found.cell, expected.cell, 1e-12)


def test_an_atom_style_that_could_be_two_is_refused():
    text = DATA_FILE.replace(" # atomic", "").replace("1 2 1.0", "1 2 1 1.0")
    with pytest.raises(ts.FormatError, match=r"charge or molecular.*'Atoms # charge'"):
        symbols_in(text.replace("2 1 2.5", "2 1 2 2.5"))


def test_gpumd_counts_types_from_zero():
    with netCDF4.Dataset("movie.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.program = "GPUMD"
        for name, size in {"frame": None, "spatial": 3, "atom": 2}.items():
            file.createDimension(name, size)
        file.createVariable("coordinates", "f", ("frame", "atom", "spatial"))[0] = np.eye(3)[:2]
        file.createVariable("type", "i", ("frame", "atom"))[0] = [1, 1]
    assert str(read_dataset("movie.nc", elements=["Cu", "Au"])[0].atoms.symbols) == "Au2"


@pytest.mark.parametrize(
    ("creator", "species", "elements"),
    [
        ("ZnH5MD", np.array([79.0, 29.0, np.nan]), None),
        ("espresso", np.array([1, 0]), ["Cu", "Au"]),
        ("", np.array([7, 3], h5py.enum_dtype({"Cu": 3, "Au": 7}, "i")), None),
    ],
)
def test_the_species_of_h5md(creator, species, elements):
    with h5py.File("run.h5", "w") as file:
        file.create_group("h5md/creator").attrs["name"] = creator
        file["particles/all/position/value"] = [np.eye(3)[: len(species)]]
        file["particles/all/species"] = species
    assert str(read_dataset("run.h5", elements=elements)[0].atoms.symbols) == "AuCu"


def test_mdtraj_has_its_topology_and_nanometres():
    atoms = [{"index": i, "element": symbol} for i, symbol in enumerate(["O", "VS", "H"])]
    with h5py.File("run.h5", "w") as file:
        file.attrs["conventions"] = np.bytes_("Pande")
        file["topology"] = [json.dumps({"chains": [{"residues": [{"atoms": atoms}]}]}).encode()]
        file["coordinates"] = [0.1 * np.eye(3)]
        file["cell_lengths"], file["cell_angles"] = [[0.5, 0.6, 0.7]], [[90.0, 90, 90]]
    assert command("select", "--diverse", "run.h5", "-o", "out.xyz") == 0
    found = ase.io.read("out.xyz")
    assert found == Atoms("OH", [(1, 0, 0), (0, 0, 1)], cell=[5, 6, 7], pbc=True)


def test_a_tpr_is_known_by_its_first_bytes():
    """Only GROMACS writes one, so this is a start without the rest."""
    Path("topology").write_bytes(b"\0\0\0\x0d\0\0\0\x0cVERSION 2024" + bytes(4))
    with pytest.raises(ts.FormatError, match="cannot be read as tpr"):
        symbols_in(xyz("H"), topology="topology")
