"""A frame is the whole system at one time, in the cell that its file or the user says."""

import gzip
import shutil
import struct
import warnings
from pathlib import Path

import ase.io
import h5py
import MDAnalysis
import numpy as np
import pytest
import torch
from ase import Atoms, units
from MDAnalysis.lib.formats.libdcd import DCDFile

import torchsnap as ts
from tests.support.helpers import ALLOY, ELEMENTS, assert_near, command, crystal, small_descriptor
from tests.support.lammps_reference import compute_arguments, run_program
from tests.support.sample_files import cif, cryst1, gro, pdb_atom
from torchsnap.fitting import read_dataset

SNAP = small_descriptor("snap")
ATOMS = pdb_atom(" W", element="W") + pdb_atom(" W", x=2.5, element="W")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def frames_of(text, **keywords):
    Path("any.name").write_text(text)
    return [sample.atoms for sample in read_dataset("any.name", **keywords)]


def features_of(paths, **keywords):
    return torch.stack(list(ts.featurize(paths, SNAP, elements=ELEMENTS, **keywords)))


@pytest.mark.parametrize(
    ("text", "lengths"),
    [
        (cryst1(5, 5, 5) + 2 * f"MODEL 1\n{ATOMS}ENDMDL\n" + "END\n", [5, 5]),
        (cryst1(5, 5, 5) + 3 * f"{ATOMS}END\n", [5, 5, 5]),
        ("".join(f"MODEL 1\n{cryst1(a, a, a)}{ATOMS}ENDMDL\n" for a in (5, 6)), [5, 6]),
        ("".join(f"{cryst1(a, a, a)}MODEL 1\n{ATOMS}ENDMDL\n" for a in (5, 6)), [5, 6]),
        (cryst1(5, 5, 5) + f"{ATOMS}END\n{pdb_atom(' W')}END\n", [5, 0]),
        (cryst1(1, 1, 1) + ATOMS, [0]),
        (cryst1(0, 0, 0, 0, 0, 0) + ATOMS, [0]),
        (gro(["1W:W"], box="0.5 0.5 0.5") + "\n" + gro(["1W:W"], box="0 0 0").strip(), [5, 0]),
    ],
)
def test_the_cell_of_each_model(text, lengths):
    frames = frames_of(text)
    assert [atoms.cell[0, 0] for atoms in frames] == lengths
    assert [atoms.pbc.all() for atoms in frames] == [length > 0 for length in lengths]


@pytest.mark.parametrize("name", ["a.pdb", "a.gro"])
def test_a_skewed_cell_and_a_cut_end(name):
    atoms = crystal()
    ase.io.write(name, atoms)
    whole = Path(name).read_text()
    (found,) = frames_of(whole)
    assert (found.numbers == atoms.numbers).all()
    assert (
        np.abs(np.vstack([found.cell - atoms.cell, found.positions - atoms.positions])).max() < 6e-3
    )
    Path("cut").write_text(whole + whole[:-150])
    with pytest.warns(UserWarning, match="cut off"):
        assert len(features_of("cut")) == 1


def test_the_most_occupied_location_of_each_residue_counts():
    rows = [(0.0, " ", 1.0, 1), (1.0, "A", 0.3, 1), (2.0, "B", 0.7, 1)]
    rows += [(3.0, "A", 0.5, 2), (4.0, "B", 0.5, 2)]
    text = "".join(pdb_atom(" W", "LIG", x, "W", *rest) for x, *rest in rows)
    assert frames_of(text)[0].positions[:, 0].tolist() == [0, 2, 3]
    assert features_of("any.name").shape[1] == 3


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (cif("Cu1 Cu 0 0 0 0.75", "Au1 Au 0 0 0 0.25"), r"Cu1 \(0.75\), Au1 \(0.25\)"),
        (cif("Fe1 Fe 0 0 0 0.92(1)", "O1 O 0.5 0.5 0.5 1"), r"Fe1 \(0.92\) are"),
        (cif("Cu1 0 0 0", "Au1 0.5 0.5 0", columns="label fract_x fract_y fract_z"), "Cu1, Au1"),
    ],
)
def test_shared_sites_of_a_cif_are_named(text, named):
    with pytest.raises(ts.FormatError, match=named):
        frames_of(text)


@pytest.mark.parametrize(
    ("version", "stored", "parameters"),
    [
        (24, [30, 0.5, 40, 0, 0, 50], [30, 40, 50, 90, 90, 60]),
        (24, [130, 60, 140, 90, 90, 150], [130, 140, 150, 90, 90, 60]),
        (24, [1, 0, 1, 0, 0, 1], None),
        (24, [30, -5, 30, -5, -5, 30], "matrix"),
        (36, [30, 0.5, 40, 0, 0, 50], "matrix"),
        (36, [130, 35, 130, 35, 35, 130], "matrix"),
        (36, [30, 90, 40, 90, 90, 50], [30, 40, 50, 90, 90, 90]),
    ],
)
def test_the_cells_of_dcd(version, stored, parameters):
    with DCDFile("run.dcd", "w") as file:
        file.write_header("it", 3, 0, 1, 1.0, 1)
        file.write(np.eye(3, dtype=np.float32), np.array(stored, float))
    with open("run.dcd", "r+b") as file:
        file.seek(84)
        file.write(struct.pack("<i", version))
    cell = read_dataset("run.dcd", elements=["W"])[0].atoms.cell
    if parameters == "matrix":
        assert cell[np.tril_indices(3)].tolist() == stored and (cell == cell.T).all()
    else:
        assert np.abs(cell.array - Atoms(cell=parameters).cell.array).max() < 1e-12


@pytest.mark.parametrize("form", ["xyz", "pdb"])
@pytest.mark.parametrize("unit", ["atomic_unit", "angstrom"])
def test_what_ipi_writes(form, unit):
    from ipi.engine.atoms import Atoms as IpiAtoms
    from ipi.engine.cell import Cell
    from ipi.utils.io import print_file

    atoms = crystal()
    theirs = IpiAtoms(len(atoms))
    theirs.q, theirs.names = atoms.positions.ravel() / units.Bohr, np.array(atoms.symbols)
    for key, dimension in (("positions", "length"), ("velocities", "length")):
        with open(key, "w") as file:
            cell = Cell(atoms.cell.T / units.Bohr)
            print_file(form, theirs, cell, file, "Step: 0 ", key, dimension, unit, "atomic_unit")
    found = read_dataset("positions")[0].atoms
    assert found.pbc.all()
    assert_near(np.vstack([found.cell, found.positions]), [*atoms.cell, *atoms.positions], 2e-4)
    with pytest.raises(ts.FormatError, match="velocities, and not positions"):
        read_dataset("velocities")


def test_a_comment_of_ipi_without_units():
    text = "1\n# CELL(H): 4 1 0 0 5 0 0 0 6\nW 0 0 0\n"
    with pytest.raises(ts.FormatError, match="--length-unit"):
        frames_of(text)
    assert frames_of(text, length_unit="nm")[0].cell[1].tolist() == [10, 50, 0]


def test_pbc_opens_an_axis():
    slab = crystal()
    ase.io.write("slab.data", slab, "lammps-data", specorder=ELEMENTS)
    slab.pbc = [True, True, False]
    expected = SNAP(*ts.from_ase(slab))
    assert_near(features_of("slab.data", pbc=slab.pbc)[0], expected, 1e-12)
    assert_near(features_of([crystal()], pbc=(1, 1, 0))[0], expected, 1e-12)
    ts.save(SNAP, "snap.npz")
    flags = "slab.data --elements W Be --descriptor snap.npz --pbc T T F -o out.npz".split()
    assert command("featurize", *flags) == 0
    assert_near(np.load("out.npz")["descriptors"], expected, 1e-12)
    for wrong in ("TTF", [True, False], [1, 1, 2]):
        with pytest.raises(ValueError, match="pbc must be"):
            features_of("slab.data", pbc=wrong)


@pytest.mark.parametrize("half", [0.1, 0.5])
def test_a_run_in_two_dimensions(half, tmp_path):
    script = ["units metal", "dimension 2", "lattice hex 2.7", "atom_modify map array"]
    script += [f"region box block 0 4 0 3 {-half} {half}", "create_box 2 box", "mass * 1"]
    script += ["create_atoms 1 box", "displace_atoms all random 0.1 0.1 0 1 units box"]
    script += ["pair_style zero 4.7", "pair_coeff * *", "write_data flat.data"]
    script += ["compute b all sna/atom " + compute_arguments(**ALLOY, twojmax=3)]
    script += ["dump x all atom 1 flat.dump", "dump b all custom 1 b c_b[*]"]
    script += ["dump_modify b sort id format float %.16g", "run 0"]
    run_program(script, tmp_path)
    for name in ("flat.dump", "flat.data"):
        pbc = None
        if half == 0.5:  # a crystal could be stacked so
            with pytest.raises(ts.FormatError, match=r"two-dimensional.*--pbc"):
                features_of(name)
            pbc = [True, True, False]
        assert_near(features_of(name, pbc=pbc)[0], np.loadtxt("b", skiprows=9), 1e-4)


@pytest.mark.parametrize("height", [0, 1.5])
def test_a_flat_layer_of_a_run_in_three_dimensions_stays_periodic(height):
    layer = Atoms("W2", [(0, 0, height), (1.5, 1.5, height)], cell=[3, 3, 3], pbc=True)
    ase.io.write("layer.data", layer, "lammps-data", masses=True)
    assert read_dataset("layer.data")[0].atoms.pbc.all()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Dumps of three processes, one of which has no atoms, and the features of the whole dump."""
    folder, start = tmp_path_factory.mktemp("pieces"), crystal(repeat=(3, 2, 2), triclinic=False)
    start.cell[0, 0] *= 2
    start.positions[:, 0] += 1
    ase.io.write(folder / "start.data", start, "lammps-data", specorder=ELEMENTS, masses=True)
    script = ["units metal", "processors 3 1 1", "read_data start.data", "pair_style morse 4.5"]
    script += ["pair_coeff * * 0.5 1.4 2.9", "velocity all create 900 1", "fix md all nve"]
    names = ["whole/d", "steps/d.*", "pieces/d.%", "both/d.*.%", "binary/d.%.bin"]
    for index, name in enumerate(names):
        (folder / name).parent.mkdir()
        script += [f"dump d{index} all custom 5 {name} id type x y z"]
        script += [f"dump_modify d{index} format float %.17g"]
    (folder / "nameless").mkdir()
    script += ["dump n all custom 5 nameless/d.% type x y z", "run 20"]
    run_program(script, folder, ranks=3)
    frames = ase.io.read(folder / "whole/d", ":", "lammps-dump-text", specorder=ELEMENTS)
    return folder, SNAP(*ts.from_ase(frames)).unflatten(0, (5, -1))


@pytest.mark.parametrize("name", ["steps", "pieces", "both", "binary"])
def test_dumps_become_whole_frames_in_the_order_of_time(name, run):
    folder, expected = run
    files = sorted((folder / name).iterdir())
    Path("joined").write_bytes(b"".join(path.read_bytes() for path in files))
    for paths in (folder / name, files, files[::-1], *["joined"] * (name != "both")):
        assert_near(features_of(paths), expected, 1e-12)
    assert_near(features_of(folder / name, topology=folder / "start.data"), expected, 1e-12)
    assert len(read_dataset(folder / name, elements=ELEMENTS)) == 5


def test_separate_runs_stay_apart(run):
    folder, expected = run
    for name in ("whole", "steps", "pieces"):
        for copy in "ab":
            shutil.copytree(folder / name, Path(name, copy))
        assert_near(features_of(name), torch.cat([expected] * 2), 1e-12)
    for name, step in (("1", 15), ("2", 5)):
        shutil.copy(folder / f"steps/d.{step}", f"relaxed.{name}")
    assert_near(features_of(["relaxed.1", "relaxed.2"]), expected[[3, 1]], 1e-12)


def test_missing_pieces(run):
    folder, expected = run
    shutil.copytree(folder / "both", "both")
    Path("both/d.20.1").unlink()
    with pytest.warns(UserWarning, match="timestep 20 has only 2 of the 3 pieces"):
        assert_near(features_of("both"), expected[:4], 1e-12)
    Path("both/d.5.0").unlink()
    with pytest.raises(ts.FormatError, match="timestep 5 has only 2"):
        features_of("both")
    with pytest.raises(ts.FormatError, match="no column id"):
        features_of(folder / "nameless")


def test_a_folder_goes_by_the_numbers_in_its_names():
    Path("run").mkdir()
    for count in (10, 2, 1):
        ase.io.write(f"run/frame{count}.xyz", Atoms(f"W{count}", np.diag([3, 0, 0])[[0] * count]))
    assert [len(sample.atoms) for sample in read_dataset("run")] == [1, 2, 10]


@pytest.mark.parametrize("name", ["a.nc", "a.ncdf", "a.dcd", "a.traj", "a.db", "a.h5md"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_binary_files_that_were_joined(name, pack):
    frames, data = [crystal(seed=seed, triclinic=False) for seed in range(3)], b""
    ase.io.write("start.xyz", frames[0])
    universe = MDAnalysis.Universe.empty(len(frames[0]), trajectory=True)
    for part in (frames[:2], frames[2:]):
        if name in ("a.nc", "a.traj", "a.db"):
            ase.io.write(name, part, "netcdftrajectory" if name == "a.nc" else None)
        elif name == "a.h5md":
            with h5py.File(name, "w") as file:
                file["particles/all/position/value"] = [atoms.positions for atoms in part]
                file["particles/all/box/edges"] = part[0].cell.lengths()
        else:
            with warnings.catch_warnings(action="ignore"), MDAnalysis.Writer(name, 8) as writer:
                for atoms in part:
                    universe.atoms.positions = atoms.positions
                    universe.dimensions = atoms.cell.cellpar()
                    writer.write(universe.atoms)
        data += pack(Path(name).read_bytes())
        Path(name).unlink()
    Path(name).write_bytes(data)
    found = features_of(name, topology="start.xyz").flatten(0, 1)
    assert_near(found, SNAP(*ts.from_ase(frames)), 1e-5)


@pytest.mark.parametrize(("fill", "counts"), [(-1, [3, 2]), (None, [3, 3])])
def test_absent_particles_of_h5md(fill, counts):
    with h5py.File("run.h5", "w") as file:
        file["particles/all/position/value"] = [2 * np.eye(3)] * 2
        file.create_dataset("particles/all/id/value", data=[[0, 1, 2], [0, -1, 2]], fillvalue=fill)
    assert [len(x) for x in ts.featurize("run.h5", SNAP, elements=["W"])] == counts


def test_scaled_positions_along_an_open_axis_of_netcdf_are_refused(conda_lammps, tmp_path):
    script = ["units metal", "boundary p p f", "lattice bcc 3", "region box block 0 2 0 2 0 2"]
    script += ["create_box 1 box", "create_atoms 1 box", "mass * 1"]
    script += ["dump d all netcdf 1 run.nc id type xs ys zs", "run 0"]
    run_program(script, tmp_path, program=conda_lammps)
    with pytest.raises(ts.FormatError, match="in place of xs ys zs"):
        features_of("run.nc")
