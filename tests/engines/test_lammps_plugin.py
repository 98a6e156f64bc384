"""pair_style torchsnap, in the real lmp program."""

import os
import re
import subprocess

import ase.io
import numpy as np
import pytest
import torch
from ase import units

import torchsnap as ts
from tests.support.fitted import far_reaching
from tests.support.helpers import (
    DATA,
    ROOT,
    assert_near,
    command,
    crystal,
    emt_frames,
    random_potential,
    small_descriptor,
)
from tests.support.lammps_reference import BAR, POTENTIALS, Lammps, included, run_program
from tests.support.own_models import Messages, TwoLayers, with_terms

# One worker builds the plugin for all of these.
pytestmark = pytest.mark.xdist_group("plugin")


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugin")
    assert command("build-plugin", "-o", folder) == 0
    return f"plugin load {folder}/torchsnapplugin.so"


def simulate(folder, atoms, elements, pair, steps=0, ranks=1):
    """Thermo rows of (pe, etotal, press), and the last id, x, f, energy and stress of each atom."""
    ase.io.write(folder / "start.data", atoms, "lammps-data", specorder=elements, masses=True)
    script = [
        "units metal",
        "processors * 1 1",
        "read_data start.data",
        *pair,
        "velocity all create 600 1 loop geom" * (steps > 0),
    ]
    script += [
        "compute e all pe/atom",
        "compute s all stress/atom NULL virial",
        "fix md all nve",
        "timestep 0.0005",
    ]
    script += [
        "thermo 10",
        "thermo_style custom step pe etotal press",
        "thermo_modify format float %.16g",
        f"run {steps}",
    ]
    script += [
        "dump last all custom 1 last.dump id xu yu zu fx fy fz c_e c_s[*]",
        "dump_modify last sort id format float %.16g",
        "run 0",
    ]
    output = run_program(script, folder, ranks).stdout
    thermo = np.array(re.findall(r"^ +\d+ +(\S+) +(\S+) +(\S+) *$", output, re.MULTILINE), float)
    return thermo, np.loadtxt(folder / "last.dump", skiprows=9)


def test_it_follows_the_trajectory_of_pair_style_snap(plugin, tmp_path):
    assert command("export", POTENTIALS / "WBe_Wood_PRB2019.snap", "-o", tmp_path / "model.pt") == 0
    atoms, elements = crystal(["W", "W", "W", "Be"], (4, 3, 2)), ["W", "Be"]
    thermo, last = simulate(tmp_path, atoms, elements, included("WBe_Wood_PRB2019.snap"), 100)
    assert len(thermo) == 12
    for ranks in (1, 2):
        found = simulate(
            tmp_path,
            atoms,
            elements,
            [plugin, "pair_style torchsnap", "pair_coeff * * model.pt W Be"],
            100,
            ranks,
        )
        for column in range(3):
            assert_near(found[0][:, column], thermo[:, column], 1e-10)
        for columns in (slice(1, 4), slice(4, 7), slice(7, 8), slice(8, 14)):
            assert_near(found[1][:, columns], last[:, columns], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "model", "elements"),
    [("ace", "Linear", ["Be", "W"]), ("ace", "MLP", ["W", "Be"]), ("snap", "MLP", ["Be"])],
)
def test_overlay_any_element_order_and_a_rank_without_atoms(
    kind, model, elements, plugin, tmp_path
):
    potential = random_potential(small_descriptor(kind), model)
    ts.export(potential, tmp_path / "model.pt")
    atoms = crystal(elements, triclinic=False, constant=2.5)
    atoms.positions[:, 0] += 10
    atoms.cell[0, 0] = 60
    pair = [
        plugin,
        "pair_style hybrid/overlay zbl 2.0 5.5 torchsnap",
        "pair_coeff * * zbl 9 9",
        f"pair_coeff * * torchsnap model.pt {' '.join(elements)}",
    ]
    thermo, last = simulate(tmp_path, atoms, elements, pair, ranks=2)

    potential.zbl = ts.models.ZBL(
        potential.elements, 2.0, 5.5, dict.fromkeys([("W", "W"), ("W", "Be"), ("Be", "Be")], (9, 9))
    )
    expected = potential(*ts.from_ase(atoms))
    assert_near(last[:, 4:7], expected["forces"], 1e-10)
    assert_near(last[:, 7], expected["energies"], 1e-10)
    assert_near(
        last[:, 8:].sum(0) / atoms.get_volume(),
        expected["stress"][0, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] * BAR,
        1e-10,
    )
    assert_near(thermo[0, 2], -expected["stress"][0].trace() / 3 * BAR, 1e-10)


def test_a_trained_network_conserves_energy(plugin, tmp_path):
    snap = ts.SNAPDescriptor(["Cu"], 4.4, 4)
    potential = ts.Potential(snap, ts.models.MLP(snap, hidden=[8]))
    ts.fitting.fit_network(potential, emt_frames(20, ["Cu"]), epochs=30, learning_rate=0.02)
    ts.export(potential, tmp_path / "model.pt")
    atoms = crystal(["Cu"], 2, False, 3.8, lattice="fcc")
    thermo, _ = simulate(
        tmp_path, atoms, ["Cu"], [plugin, "pair_style torchsnap", "pair_coeff * * model.pt Cu"], 400
    )
    assert thermo[:, 1].std() < 1e-3 * thermo[:, 0].std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit_style", "style", "coefficients", "cause"),
    [
        ("real", "", "model.pt W", "needs units metal"),
        ("metal", "", "model.pt Cu", "unknown element Cu; the model has W Be"),
        ("metal", "", "model.pt W Be", "each of the 1 atom types"),
        ("metal", "", "in.lammps W", "cannot load in.lammps"),
        ("metal", "device nowhere", "model.pt W", "nowhere"),
        ("metal", "speed 11", "model.pt W", "not: speed 11"),
    ],
)
def test_mistakes_are_lammps_errors(unit_style, style, coefficients, cause, plugin, tmp_path):
    ts.export(random_potential(small_descriptor("snap")), tmp_path / "model.pt")
    script = [f"units {unit_style}", "region box block 0 9 0 9 0 9", "create_box 1 box", plugin]
    done = run_program(
        [*script, f"pair_style torchsnap {style}", f"pair_coeff * * {coefficients}"],
        tmp_path,
        check=False,
    )
    assert done.returncode == 1 and re.search(f"ERROR: .*{cause}", done.stdout)


def energies_printed(commands, folder, *flags, ranks=1):
    """Runs commands on a crystal; each `run` is followed by its energy."""
    ase.io.write(
        folder / "start.data", crystal(), "lammps-data", specorder=["W", "Be"], masses=True
    )
    script = ["units metal", "read_data start.data"]
    for line in commands:
        script += [line, 'print "ENERGY $(pe:%.16g)"'] if line.startswith("run") else [line]
    output = run_program(script, folder, ranks, flags=flags).stdout
    return [float(word) for word in re.findall(r"(?m)^ENERGY (\S+)", output)]


@pytest.fixture
def exported(tmp_path):
    potential = random_potential(small_descriptor("snap"))
    ts.export(potential, tmp_path / "model.pt")
    return potential


@pytest.mark.slow
@pytest.mark.parametrize(("ours", "theirs"), [(1, 2), (2, 1)])
def test_the_openmp_styles_keep_their_threads(ours, theirs, exported, plugin, tmp_path):
    commands = [
        plugin,
        f"pair_style hybrid/overlay zbl 3 4 torchsnap threads {ours}",
        "pair_coeff * * zbl 74 74",
        "pair_coeff * * torchsnap model.pt W Be",
        "fix md all nve",
        "run 2",
    ]
    found = energies_printed(commands, tmp_path, "-sf", "omp", "-pk", "omp", str(theirs))
    assert_near(found, energies_printed(commands, tmp_path), 1e-12)


def test_a_second_style_line_and_fix_adapt(exported, plugin, tmp_path):
    commands = [
        plugin,
        "pair_style torchsnap precision single",
        "pair_coeff * * model.pt W Be",
        "run 0",
    ]
    commands += ["pair_style torchsnap precision double", "run 0", "variable s equal 0.25"]
    commands += ["fix a all adapt 1 pair torchsnap scale * * v_s", "run 0"]
    commands += [
        "dump d all custom 1 forces.dump id fx fy fz",
        "dump_modify d sort id format float %.16g",
        "run 0",
    ]
    single, double, scaled, _ = energies_printed(commands, tmp_path)
    expected = exported(*ts.from_ase(crystal()))
    assert abs(single / double - 1) > 1e-10
    assert_near([double, 4 * scaled], expected["energy"].repeat(2), 1e-12)
    assert_near(
        4 * np.loadtxt(tmp_path / "forces.dump", skiprows=9)[:, 1:], expected["forces"], 1e-10
    )


def test_the_centroid_stress_gives_the_heat_flux(exported, plugin, tmp_path):
    """In a cluster, the flux of potential energy is the sum of (r_i - r_j) dE_i/dr_j . v_j."""
    atoms = crystal(triclinic=False)
    atoms.center(vacuum=6)
    pair = [plugin, "pair_style torchsnap", "pair_coeff * * model.pt W Be"]
    pair += [
        "compute c all centroid/stress/atom NULL virial",
        "dump c all custom 1 centroid.dump id c_c[*]",
    ]
    simulate(tmp_path, atoms, ["W", "Be"], [*pair, "dump_modify c sort id format float %.16g"])
    found = np.loadtxt(tmp_path / "centroid.dump", skiprows=9, max_rows=len(atoms))[:, 1:]

    positions, *rest = ts.from_ase(atoms)
    slopes = torch.autograd.functional.jacobian(lambda x: exported(x, *rest)["energies"], positions)
    expected = torch.einsum("ija,ijb->jab", positions[:, None] - positions, slopes)
    assert_near(
        found, -BAR * expected[:, [0, 1, 2, 0, 0, 1, 1, 2, 2], [0, 1, 2, 1, 2, 2, 0, 0, 1]], 1e-10
    )


def test_ases_stresses_are_those_of_lammps(exported, plugin, tmp_path):
    atoms = crystal()
    _, last = simulate(
        tmp_path,
        atoms,
        ["W", "Be"],
        [plugin, "pair_style torchsnap", "pair_coeff * * model.pt W Be"],
    )
    found = ts.Calculator(exported).get_property("stresses", atoms) * atoms.get_volume() * BAR
    assert_near(found[:, :3], last[:, 8:11], 1e-10)


def test_partitions_share_the_cores(exported, plugin, tmp_path):
    commands = [plugin, "pair_style torchsnap", "pair_coeff * * model.pt W Be", "run 0"]
    energies_printed(commands, tmp_path, "-partition", "2x1", "-pscreen", "screen", ranks=2)
    requested = os.environ.get("OMP_NUM_THREADS")
    cores = len(os.sched_getaffinity(0))
    threads = min(int(requested), cores) if requested else max(cores // 2, 1)
    for partition in (0, 1):
        assert (
            f"threads {threads}, local rank {partition}"
            in (tmp_path / f"screen.{partition}").read_text()
        )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "format"), [("model.pt", "torchscript"), ("model.pt2", "aoti")])
def test_fix_halt_stops_on_the_grade(name, format, plugin, tmp_path):
    frames = [crystal(seed=seed) for seed in range(5)]
    samples = [ts.fitting.Sample(atoms, -1.0, 0 * atoms.positions) for atoms in frames]
    potential = ts.fitting.fit_linear(small_descriptor("ace", embed=True), samples).potential
    ts.export(potential, tmp_path / name, format)
    commands = [
        plugin,
        "pair_style torchsnap",
        f"pair_coeff * * {name} W Be",
        "fix grade all pair 1 torchsnap grade 1",
    ]
    commands += [
        "compute worst all reduce max f_grade",
        "variable worst equal c_worst",
        "fix stop all halt 1 v_worst > 50 error continue",
    ]
    commands += [
        "velocity all create 3000 1 loop geom",
        "fix md all nve",
        "dump d all custom 1 grades.dump id type x y z f_grade",
    ]
    commands += ["dump_modify d sort id format float %.16g", "run 1000"]
    (energy,) = energies_printed(commands, tmp_path, ranks=2)
    run = ase.io.read(tmp_path / "grades.dump", ":", "lammps-dump-text", specorder=["W", "Be"])
    assert_near([energy], potential(*ts.from_ase(run[-1]))["energy"], 1e-6)
    largest = [atoms.arrays["f_grade"].max() for atoms in run]
    assert largest[0] < 1.02 and max(largest[:-1]) <= 50 < largest[-1] and len(run) < 1000
    assert_near(run[-1].arrays["f_grade"].ravel(), potential.grade(*ts.from_ase(run[-1])), 1e-5)


def published_and_ours(plugin, tmp_path, commands):
    """The energies that the same commands give with W-Be, from pair_style snap and from ours."""
    ts.export(ts.load(POTENTIALS / "WBe_Wood_PRB2019.snap"), tmp_path / "model.pt")
    pairs = (
        included("WBe_Wood_PRB2019.snap"),
        [plugin, "pair_style torchsnap", "pair_coeff * * model.pt W Be"],
    )
    return [energies_printed([*pair, *commands], tmp_path) for pair in pairs]


def test_the_kept_list_follows_rebuilds_and_a_changing_cell(plugin, tmp_path):
    commands = ["neighbor 0.3 bin", "neigh_modify delay 0", "velocity all create 3000 1 loop geom"]
    commands += ["fix md all nph tri 0 0 0.2", "run 60", "run 5 pre no"]
    assert_near(*published_and_ours(plugin, tmp_path, commands), 1e-9)


def test_it_follows_types_that_change_without_a_new_list(exported, plugin, tmp_path):
    commands = [
        plugin,
        "pair_style torchsnap",
        "pair_coeff * * model.pt W Be",
        "neigh_modify once yes",
    ]
    commands += [
        "fix swap all atom/swap 1 1 5 1e9 types 1 2",
        "dump d all custom 7 last.dump id type x y z",
    ]
    (energy,) = energies_printed(
        [*commands, "dump_modify d sort id format float %.16g", "run 7"], tmp_path
    )
    last = ase.io.read(tmp_path / "last.dump", format="lammps-dump-text", specorder=["W", "Be"])
    assert (last.numbers != crystal().numbers).any()
    assert_near([energy], exported(*ts.from_ase(last))["energy"], 1e-10)


def test_a_scale_for_each_type(exported, plugin, tmp_path):
    commands = [
        plugin,
        "pair_style torchsnap",
        "pair_coeff * * model.pt W Be",
        "variable s equal 0.25",
    ]
    found = energies_printed(
        [*commands, "fix a all adapt 1 pair torchsnap scale 2 2 v_s", "run 0"], tmp_path
    )
    structures = ts.from_ase(crystal())
    scales = torch.where(structures.numbers == 4, 0.25, 1.0)
    assert_near(found, (exported(*structures)["energies"] * scales).sum(0, keepdim=True), 1e-12)


def test_a_model_of_format_version_1(plugin, tmp_path):
    path, atoms = next(DATA.glob("formats/v1/*.pt")), crystal()
    thermo, last = simulate(
        tmp_path,
        atoms,
        ["W", "Be"],
        [plugin, "pair_style torchsnap", f"pair_coeff * * {path} W Be"],
    )
    expected = ts.load(path)(*ts.from_ase(atoms))
    assert_near(last[:, 4:7], expected["forces"], 1e-10)
    assert_near(thermo[0, 2], -expected["stress"][0].trace() / 3 * BAR, 1e-10)


def test_ranks_that_are_bound_keep_their_own_cores(tmp_path):
    """The rule itself, since a machine with two cores cannot show it in LAMMPS."""
    cases = {
        (8, 1, 32, 4): 8,
        (32, 4, 32, 4): 8,
        (16, 2, 32, 4): 8,
        (32, 1, 32, 4): 8,
        (2, 4, 2, 4): 1,
    }
    checks = [
        f"static_assert(torchsnap::cores_for_rank{given} == {cores});"
        for given, cores in cases.items()
    ]
    (tmp_path / "check.cpp").write_text("\n".join(['#include "lammps/cores.h"', *checks]))
    subprocess.run(
        ["c++", "-std=c++20", "-fsyntax-only", f"-I{ROOT / 'csrc'}", tmp_path / "check.cpp"],
        check=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("constant", [0.0, -0.3])
def test_fix_gcmc_samples_an_ideal_gas_whatever_the_lone_energy(constant, plugin, tmp_path):
    snap = ts.SNAPDescriptor(["Ar"], rcutfac=3.0, twojmax=0)
    potential = ts.Potential(snap, ts.models.Linear(snap))
    potential.model.bias.data += constant
    ts.export(potential, tmp_path / "model.pt")
    thermal = units.kB * 1000
    wavelength = units._hplanck * units.J * units.s / np.sqrt(2 * np.pi * 39.948 * thermal)
    chemical = constant + thermal * np.log(20 * wavelength**3 / 30**3)
    script = [
        "units metal",
        "region all block 0 30 0 30 0 30",
        "create_box 1 all",
        "create_atoms 1 random 20 5 NULL",
        "mass 1 39.948",
        plugin,
        "pair_style torchsnap",
        "pair_coeff * * model.pt Ar",
        "compute_modify thermo_temp dynamic/dof yes",
        f"fix mc all gcmc 1 10 0 1 29 1000 {chemical} 0 min 1 max 150",
        "variable count equal atoms",
        "fix mean all ave/time 1 1000 1000 v_count",
        "run 1000",
        'print "MEAN $(f_mean)"',
    ]
    mean = float(re.search(r"(?m)^MEAN (\S+)", run_program(script, tmp_path).stdout)[1])
    assert mean == pytest.approx(20, abs=1.5)


@pytest.fixture(scope="module", params=["layers.pt", "messages.pt", "layers.pt2", "messages.pt2"])
def own_model(request, tmp_path_factory):
    """A model that passes values between atoms, and its file."""
    model = with_terms(TwoLayers) if "layers" in request.param else Messages(hops=3)
    path = tmp_path_factory.mktemp("own") / request.param
    ts.export(model, path, "aoti" if path.suffix == ".pt2" else "torchscript")
    return model, path


def slab_in_one_half():
    atoms = crystal(triclinic=False)
    atoms.positions[:, 0] += 0.2
    atoms.cell[0, 0] = 60
    return atoms


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    "atoms",
    [crystal(repeat=(5, 2, 2)), crystal(repeat=1), slab_in_one_half()],
    ids=["crystal", "cell within the cutoff", "rank without atoms"],
)
def test_messages_cross_ranks(own_model, atoms, ranks, plugin, tmp_path):
    model, path = own_model
    pair = [plugin, "pair_style torchsnap", f"pair_coeff * * {path} W Be"]
    thermo, last = simulate(tmp_path, atoms, ["W", "Be"], pair, 20, ranks)
    moved = atoms.copy()
    moved.positions = last[:, 1:4]
    start, end = (model(*ts.from_ase(frame)) for frame in (atoms, moved))
    assert_near(thermo[0, 0], start["energy"][0], 1e-10)
    assert_near(thermo[2, 0], end["energy"][0], 1e-10)
    assert_near(last[:, 4:7], end["forces"], 1e-10)
    assert_near(last[:, 7], end["energies"], 1e-10)
    stress = end["stress"][0, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] * BAR
    assert_near(last[:, 8:].sum(0) / atoms.get_volume(), stress, 1e-10)

    # Without per-atom virials the pair style takes another route.
    script = ["units metal", "processors * 1 1", "read_data start.data", *pair]
    script += [
        "thermo_style custom step pxx pyy pzz pxy pxz pyz",
        "thermo_modify format float %.16g",
    ]
    script += [
        "run 0",
        "write_dump all custom forces.dump id fx fy fz modify sort id format float %.16g",
    ]
    output = run_program(script, tmp_path, ranks).stdout
    pressures = np.array(re.search(r"Pyz *\n +0 (.*)", output)[1].split(), float)
    assert_near(-pressures, start["stress"][0, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] * BAR, 1e-10)
    assert_near(np.loadtxt(tmp_path / "forces.dump", skiprows=9)[:, 1:], start["forces"], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name"),
    [("two layers", "it.pt"), ("two layers", "it.pt2"), ("two-body term", "it.pt")],
)
def test_automatic_fits_that_reach_beyond_their_cutoff(kind, name, plugin, tmp_path):
    potential, elements = far_reaching(kind), ["Cu", "Au"]
    ts.export(potential, tmp_path / name, "aoti" if name.endswith("2") else "torchscript")
    atoms = crystal(elements, (4, 1, 1), constant=3.8, lattice="fcc")
    atoms.positions[1] = atoms.positions[0] + (1.2, 0.2, 0.1)  # inside the core
    expected, grades = potential(*ts.from_ase(atoms)), potential.grade(*ts.from_ase(atoms))
    pair = [plugin, "pair_style torchsnap", f"pair_coeff * * {name} Cu Au"]
    pair += ["fix grade all pair 1 torchsnap grade 1", "dump g all custom 1 grades.dump id f_grade"]
    pair += ["dump_modify g sort id format float %.16g"]
    for ranks in (1, 2):
        _, last = simulate(tmp_path, atoms, elements, pair, 0, ranks)
        assert_near(last[:, 4:7], expected["forces"], 1e-10)
        assert_near(last[:, 7], expected["energies"], 1e-10)
        stress = expected["stress"][0, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] * BAR
        assert_near(last[:, 8:].sum(0) / atoms.get_volume(), stress, 1e-10)
        found = np.loadtxt(tmp_path / "grades.dump", skiprows=9, max_rows=len(atoms))
        assert_near(found[:, 1], grades, 1e-7)


def test_on_one_rank_messages_stay_on_the_models_device(plugin, tmp_path):
    """Through LAMMPS, a hop would take copies to and from the host."""
    ts.export(with_terms(TwoLayers), tmp_path / "it.pt")
    pair = [plugin, "pair_style torchsnap", f"pair_coeff * * {tmp_path / 'it.pt'} W Be"]
    with Lammps(crystal(), ["W", "Be"], pair) as lammps, torch.profiler.profile() as profile:
        lammps.do("run 0")
    inside = {
        event.name: {child.name for child in event.cpu_children}
        for event in profile.events()
        if event.name.startswith("torchsnap::ghost_values")
    }
    assert "aten::index_select" in inside["torchsnap::ghost_values"]
    assert "aten::index_add_" in inside["torchsnap::ghost_values_backward"]
    assert not any("aten::to" in children for children in inside.values())


class Moody(ts.EnergyModel):
    """It talks to the neighbours except on a rank with eight atoms."""

    def __init__(self):
        super().__init__(["W", "Be"], 4.0)

    def atomic_energies(self, edges: ts.Edges) -> torch.Tensor:
        energies = edges.sum(edges.vectors.square().sum(1))
        if len(energies) != 8:
            energies = energies + edges.sum(edges.of_neighbors(energies))
        return energies


def test_ranks_that_disagree_stop_with_the_reason(plugin, tmp_path):
    ts.export(Moody(), tmp_path / "model.pt")
    ase.io.write(tmp_path / "start.data", slab_in_one_half(), "lammps-data", masses=True)
    script = ["units metal", "processors * 1 1", "read_data start.data", plugin]
    script += ["pair_style torchsnap", "pair_coeff * * model.pt Be W", "run 0"]
    done = run_program(script, tmp_path, 2, check=False)
    assert done.returncode != 0 and "the ranks differ in their calls" in done.stdout + done.stderr
