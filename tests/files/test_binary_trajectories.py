"""Binary trajectories as LAMMPS, ASE and MDAnalysis write them, against LAMMPS's text dump of the same run."""

import gzip
import re
import sys
import warnings
from pathlib import Path

import ase.io
import h5py
import MDAnalysis
import numpy as np
import pytest
import torch
from xopen import zstd

import torchsnap as ts
from tests.support.helpers import ELEMENTS, assert_near, command, crystal, small_descriptor
from tests.support.lammps_reference import run_program
from tests.support.processes import torchrun

SNAP, FRAMES = small_descriptor("snap"), 6
FLAGS = "--twojmax 2 --rcutfac 4 --elements W Be".split()
# The dump's style, and the tolerance that its precision allows.
OF_LAMMPS = {
    "run.bin": ("custom 5 run.bin id type x y z", 1e-11),
    "scaled.bin": ("atom 5 scaled.bin", 1e-11),
    "run.yaml": ("yaml 5 run.yaml id type x y z", 1e-4),
}
OF_CONDA = {
    "run.nc": ("netcdf 5 run.nc id type x y z", 1e-5),
    "run.h5": ("h5md 5 run.h5 position species", 1e-11),
    "lammps.dcd": ("dcd 5 lammps.dcd", 1e-5),
    "lammps.xtc": ("xtc 5 lammps.xtc", 1e-2),
}
OF_MDANALYSIS = {"run.xtc": 1e-2, "run.trr": 1e-5, "run.dcd": 1e-5, "run.ncdf": 1e-5}
EVERY_FORMAT = ["run.bin", "run.yaml", *OF_MDANALYSIS]


def simulate(folder, dumps, triclinic=True, **how):
    """Runs LAMMPS. Returns the features of its text dump, as ASE reads that."""
    start = crystal(repeat=(3, 2, 2), triclinic=triclinic)
    ase.io.write(folder / "start.data", start, "lammps-data", specorder=ELEMENTS, masses=True)
    ase.io.write(folder / "start.xyz", start)
    script = ["units metal", "read_data start.data", "change_box all x delta -1 -1 remap"]
    script += ["pair_style morse 4.5", "pair_coeff * * 0.5 1.4 2.9", "velocity all create 900 1"]
    script += ["fix md all npt temp 900 900 0.1 iso 0 0 1"]
    script += ["dump text all custom 5 run.dump id type x y z"]
    script += ["dump_modify text format float %.16g"]
    script += [f"dump d{index} all {style}" for index, (style, _) in enumerate(dumps.values())]
    run_program([*script, f"run {5 * (FRAMES - 1)}"], folder, **how)
    frames = ase.io.read(folder / "run.dump", ":", "lammps-dump-text", specorder=ELEMENTS)
    return frames, SNAP(*ts.from_ase(frames))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Two processes write the dumps, so the atoms come in blocks and out of order."""
    folder = tmp_path_factory.mktemp("run")
    frames, features = simulate(folder, OF_LAMMPS, ranks=2)
    universe = MDAnalysis.Universe.empty(len(frames[0]), trajectory=True)
    for name in OF_MDANALYSIS:
        with (
            warnings.catch_warnings(action="ignore"),
            MDAnalysis.Writer(str(folder / name), len(frames[0])) as writer,
        ):
            for atoms in frames:
                universe.atoms.positions, universe.dimensions = (
                    atoms.positions,
                    atoms.cell.cellpar(),
                )
                writer.write(universe.atoms)
    return folder, features


def features_of(path, folder, **keywords):
    return torch.cat(list(ts.featurize(path, SNAP, topology=folder / "start.xyz", **keywords)))


@pytest.mark.parametrize("name", OF_LAMMPS)
def test_lammps_dumps(name, run):
    folder, expected = run
    found = torch.cat(list(ts.featurize(folder / name, SNAP, elements=ELEMENTS)))
    assert_near(found, expected, OF_LAMMPS[name][1])


def test_a_yaml_dump_may_start_with_comments(run, tmp_path):
    folder, expected = run
    (path := tmp_path / "run.yaml").write_text(
        "# 900 K\n\n# W-Be\n" + (folder / "run.yaml").read_text()
    )
    assert_near(features_of(path, folder), expected, OF_LAMMPS["run.yaml"][1])


def test_a_yaml_dump_may_quote_its_numbers(run, tmp_path):
    folder, expected = run
    text = re.sub(r"(?<= )(-?\d[-+.e\d]*)", r'"\1"', (folder / "run.yaml").read_text())
    assert 'natoms: "' in text
    (path := tmp_path / "run.yaml").write_text(text)
    assert_near(features_of(path, folder), expected, OF_LAMMPS["run.yaml"][1])


def test_a_yaml_dump_without_positions_is_told_its_own_columns(run, tmp_path):
    folder, _ = run
    text = (folder / "run.yaml").read_text().replace("x, y, z", "vx, vy, vz")
    (path := tmp_path / "run.yaml").write_text(text)
    with pytest.raises(ts.FormatError, match=r"but has \['id', 'type', 'vx', 'vy', 'vz'\]"):
        features_of(path, folder)


def test_a_yaml_row_may_have_any_spacing_but_needs_its_dash(run, tmp_path):
    folder, expected = run
    text = (folder / "run.yaml").read_text()
    (path := tmp_path / "run.yaml").write_text(text.replace("  - [ ", "-[").replace(" , ", ","))
    assert_near(features_of(path, folder), expected, OF_LAMMPS["run.yaml"][1])
    # With a column to spare, a row without its dash would be read one column off.
    path.write_text(re.sub(r"- \[ 2 ,.*\]", "[ 2 , 1 , 1 , 0.5 , 0.5 , 0.5 , ]", text))
    with pytest.raises(ts.FormatError, match=r"run.yaml, line \d+.*must start with '- \['"):
        features_of(path, folder)


@pytest.mark.parametrize("name", OF_MDANALYSIS)
def test_formats_without_elements_need_a_topology(name, run):
    folder, expected = run
    assert_near(features_of(folder / name, folder), expected, OF_MDANALYSIS[name])
    with pytest.raises(ValueError, match=f"{name}.*--topology"):
        list(ts.featurize(folder / name, SNAP))
    assert not list(folder.glob(".*")), "an index was left beside the user's file"


@pytest.mark.parametrize("triclinic", [False, True])
def test_the_formats_of_lammps_packages(triclinic, conda_lammps, tmp_path):
    dumps = {name: x for name, x in OF_CONDA.items() if not (triclinic and name == "run.h5")}
    _, expected = simulate(tmp_path, dumps, triclinic, program=conda_lammps)
    for name, (_, tolerance) in dumps.items():
        assert_near(features_of(tmp_path / name, tmp_path), expected, tolerance)
        if name.startswith("run"):  # these have the types
            found = torch.cat(list(ts.featurize(tmp_path / name, SNAP, elements=ELEMENTS)))
            assert_near(found, expected, tolerance)


def test_ases_netcdf_has_its_own_elements(tmp_path):
    frames = [crystal(seed=seed) for seed in range(3)]
    ase.io.write(tmp_path / "run.nc", frames, "netcdftrajectory")
    found = torch.cat(list(ts.featurize(tmp_path / "run.nc", SNAP)))
    assert_near(found, SNAP(*ts.from_ase(frames)), 1e-5)  # ASE writes float32


@pytest.mark.parametrize("name", EVERY_FORMAT)
def test_frames_compression_and_a_cut_end(name, run, tmp_path):
    folder, _ = run
    whole, data = features_of(folder / name, folder), (folder / name).read_bytes()
    by_frame = whole.unflatten(0, (FRAMES, -1))
    found = features_of(folder / name, folder, frames=slice(1, None, 2))
    assert torch.equal(found, by_frame[1::2].flatten(0, 1))
    for ending, compress in ((".gz", gzip.compress), (".zst", zstd.compress)):
        (path := tmp_path / (name + ending)).write_bytes(compress(data))
        assert torch.equal(features_of(path, folder), whole)
    (path := tmp_path / name).write_bytes(data[:-70])
    with pytest.warns(UserWarning, match="cut off"):
        assert torch.equal(features_of(path, folder), by_frame[:-1].flatten(0, 1))


def test_processes_share_binary_files(run, tmp_path):
    folder, _ = run
    flags = [*(folder / name for name in EVERY_FORMAT), *FLAGS, "--topology", folder / "start.xyz"]
    assert command("featurize", *flags, "-o", tmp_path / "one.npz") == 0
    torchrun(2, "-m", "torchsnap", "featurize", *flags, "-o", tmp_path / "two.zarr")
    import zarr

    shared = zarr.open_group(tmp_path / "two.zarr", mode="r")["descriptors"][:]
    assert_near(shared, np.load(tmp_path / "one.npz")["descriptors"], 1e-12)


def test_a_topology_of_other_atoms_is_refused(run, tmp_path):
    ase.io.write(tmp_path / "start.xyz", crystal())
    with pytest.raises(ValueError, match=r"\b8\b.*\b24\b|\b24\b.*\b8\b"):
        features_of(run[0] / "run.xtc", tmp_path)


def test_atom_names_of_a_force_field_are_no_symbols(tmp_path):
    """CA is a carbon in a protein and calcium by itself, and HG is no mercury."""
    atoms = [("1ALA", "CA"), ("1ALA", "HG1"), ("1ALA", "N"), ("2CA", "CA"), ("3SOL", "OW")]
    atoms += [("3SOL", "HW1"), ("4CL", "CL")]
    lines = [
        f"{residue[0]:>5}{residue[1:]:<5}{name:>5}{index + 1:5d}{0.15 * index:8.3f}{0:8.3f}{0:8.3f}"
        for index, (residue, name) in enumerate(atoms)
    ]
    Path(gro := tmp_path / "a.gro").write_text("\n".join(["title", "7", *lines, "2 2 2", ""]))
    with warnings.catch_warnings(action="ignore"):
        MDAnalysis.Universe(str(gro)).atoms.write(str(tmp_path / "run.xtc"))
    flags = ["--diverse", tmp_path / "run.xtc", "--topology", gro, "-o", tmp_path / "out.xyz"]
    assert command("select", *flags) == 0
    symbols = ase.io.read(tmp_path / "out.xyz").get_chemical_symbols()
    assert symbols == ["C", "H", "N", "Ca", "O", "H", "Cl"]


def test_a_missing_library_gets_its_install_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "MDAnalysis.lib.formats.libmdaxdr", None)
    with pytest.raises(ModuleNotFoundError, match="pip install MDAnalysis"):
        features_of(run[0] / "run.xtc", run[0])


def test_other_binary_files_are_not_quoted(tmp_path):
    (path := tmp_path / "run.dat").write_bytes(bytes(range(256)) * 4)
    with pytest.raises(ValueError, match="binary file") as caught:
        list(ts.featurize(path, SNAP))
    assert "\\x" not in str(caught.value) and str(caught.value).isprintable()


def test_h5md_with_its_own_units_order_and_steps(tmp_path):
    """The box is in nm and stored less often, and the atoms are stored backwards."""
    frames = [crystal(seed=seed) for seed in range(3)]
    frames[2].set_cell(1.1 * frames[2].cell, scale_atoms=True)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        group = file.create_group("particles/all")
        group["position/value"] = [atoms.positions[::-1] / 10 for atoms in frames]
        group["box/edges/value"] = [atoms.cell / 10 for atoms in frames[::2]]
        group["position/step"], group["box/edges/step"] = [0, 5, 10], [0, 10]
        group["position/value"].attrs["unit"] = group["box/edges/value"].attrs["unit"] = "nm"
        group["id"] = np.arange(8)[::-1]
        group["species"] = 1 + (frames[0].numbers[::-1] == 4)
    found = torch.cat(list(ts.featurize(tmp_path / "run.h5", SNAP, elements=ELEMENTS)))
    assert_near(found, SNAP(*ts.from_ase(frames)), 1e-12)
