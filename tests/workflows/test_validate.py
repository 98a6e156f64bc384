"""A crystal's properties, against closed forms for a pair potential that reaches only the nearest neighbours."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase import units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones

import torchsnap as ts
from tests.support.helpers import command, emt_frames, rotation, transformed
from torchsnap import fitting

DEPTH, BOND, STIFFNESS, REACH = 0.5, 2.5, 2.0, 3.1  # eV, Angstrom, eV/Angstrom^2, Angstrom
EDGE = BOND * 2**0.5


class Springs(ts.EnergyModel):
    def __init__(self):
        super().__init__(["Cu"], REACH)

    def atomic_energies(self, edges):
        lengths = torch.linalg.vector_norm(edges.vectors, dim=1)
        return edges.sum(STIFFNESS * (lengths - BOND) ** 2 / 2 - DEPTH) / 2


def test_fcc_of_springs():
    found = fitting.properties(Springs(), bulk("Cu", a=3.6, cubic=True))
    c44 = STIFFNESS / EDGE / units.GPa
    per_area = DEPTH / 2 / EDGE**2 / (units.J / units.m**2)  # of a broken bond
    highest = (8 * STIFFNESS / 63.546) ** 0.5 * units.s / (2e12 * np.pi)
    expected = {"a": EDGE, "volume": EDGE**3 / 4, "gamma": 90}
    expected |= {"cohesive_energy": 6 * DEPTH, "vacancy_Cu": 6 * DEPTH}
    expected |= {"C11": 2 * c44, "C12": c44, "C44": c44}
    expected |= {"surface_100": 8 * per_area, "surface_110": 6 * 2**0.5 * per_area}
    expected |= {"surface_111": 4 * 3**0.5 * per_area, "phonon_highest": highest}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=2e-3)
    # Birch and Murnaghan's cubic in the strain is not exact for springs.
    assert found["bulk_modulus"] == pytest.approx(4 * c44 / 3, rel=0.01)
    assert abs(found["C14"]) < 1e-3 and abs(found["phonon_lowest"]) < 0.05


def test_elastic_constants_of_a_turned_crystal():
    """Every constant is then other than zero, as in a triclinic crystal."""
    turn, c44 = rotation(1), STIFFNESS / EDGE / units.GPa
    found = fitting.properties(Springs(), transformed(bulk("Cu", a=EDGE), turn))
    eye = np.eye(3)
    cubic = sum(np.einsum(f"{x}->ijkl", eye, eye) for x in ("ij,kl", "ik,jl", "il,jk"))
    cubic -= np.einsum("ai,aj,ak,al->ijkl", *[turn] * 4)
    voigt = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    for i in range(6):
        for j in range(i, 6):
            expected = c44 * cubic[(*voigt[i], *voigt[j])]
            assert found[f"C{i + 1}{j + 1}"] == pytest.approx(expected, abs=2e-3 * c44)


def test_a_molecule_has_no_bulk_properties():
    pair = molecule("N2")
    found = fitting.properties(LennardJones(sigma=1.0, epsilon=3.0, rc=20.0), pair)
    assert set(found) == {"energy", "cohesive_energy", "nve_drift"}
    assert found["cohesive_energy"] == pytest.approx(1.5, abs=1e-4)


@pytest.mark.slow
def test_the_report_says_what_rests_on_data(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("POSCAR", bulk("Cu", cubic=True))
    data = emt_frames(30, ["Cu"])
    potential = fitting.fit_auto(data, nmax=[8, 3], cutoff=4.6, md_seconds=0).potential
    ts.export(potential, "model.pt")
    assert command("validate", "model.pt", "POSCAR", "--calculator", "ase.calculators.emt:EMT") == 0
    numbers = json.loads(Path("report/properties.json").read_text())
    crystal = bulk("Cu", a=numbers["reference"]["a"])
    crystal.calc = EMT()
    assert np.abs(crystal.get_stress()).max() < 1e-5
    report = Path("report/report.md").read_text()
    surface = next(line for line in report.splitlines() if line.startswith("| surface_111"))
    assert "outside" in surface and "extrapolated" in capsys.readouterr().err
    assert all(f"({name}.png)" in report for name in ("equation_of_state", "phonons", "nve_drift"))
