"""Write the sample files that the manual's examples use.

They are of copper and gold, labelled by ASE's EMT: good for trying things out, not for research.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet

from .._common.atomic_write import write_texts
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._potentials.zbl import ZBL
from .._storage.load_save import save
from ..fitting import fit_linear

_ELEMENTS = ["Cu", "Au"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path(),
        help="the folder to write into (default: the current one)",
    )


def _alloy(gold_share: float, cells: tuple[int, int, int], generator: np.random.Generator) -> Atoms:
    is_gold = generator.random(4 * np.prod(cells)) < gold_share
    atoms = bulk("Cu", a=3.6 + 0.46 * is_gold.mean(), cubic=True).repeat(cells)
    atoms.symbols[is_gold] = "Au"
    atoms.calc = EMT()
    return atoms


def _labelled(count: int, generator: np.random.Generator) -> list[Atoms]:
    """Strained and rattled cells of any composition."""
    frames = []
    for index in range(count):
        atoms = _alloy(generator.uniform(-0.1, 1.1), (2, 2, 1), generator)
        strain = generator.normal(0, 0.015, (3, 3)) + generator.normal(0, 0.015) * np.eye(3)
        atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
        atoms.info["group"], displacement = (("cold", 0.05), ("hot", 0.11))[index % 2]
        atoms.rattle(displacement, rng=generator)
        labels = {
            name: atoms.calc.get_property(name, atoms) for name in ("energy", "forces", "stress")
        }
        atoms.calc = SinglePointCalculator(atoms, **labels)
        frames.append(atoms)
    return frames


def _trajectory(generator: np.random.Generator) -> list[Atoms]:
    atoms = _alloy(0.25, (3, 3, 3), generator)
    thermalize_momenta(atoms, temperature_K=1200, rng=generator)
    frames = []
    for _ in range(6):
        VelocityVerlet(atoms, 5 * units.fs).run(5)
        frames.append(Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True))
    return frames


def _dump_frame(step: int, atoms: Atoms) -> str:
    lines = [
        "ITEM: TIMESTEP",
        str(step),
        "ITEM: NUMBER OF ATOMS",
        str(len(atoms)),
        "ITEM: BOX BOUNDS pp pp pp",
    ]
    lines += [f"0 {length:.8f}" for length in atoms.cell.lengths()]
    lines.append("ITEM: ATOMS id type xu yu zu")
    for index, (symbol, (x, y, z)) in enumerate(
        zip(atoms.symbols, atoms.positions, strict=True), 1
    ):
        lines.append(f"{index} {1 + _ELEMENTS.index(symbol)} {x:.8f} {y:.8f} {z:.8f}")
    return "\n".join(lines) + "\n"


def _write_all(folder: Path) -> None:
    generator = np.random.default_rng(0)
    training, trajectory = _labelled(80, generator), _trajectory(generator)
    ase.io.write(folder / "train.extxyz", training)
    ase.io.write(folder / "test.extxyz", _labelled(20, generator))
    ase.io.write(folder / "md.extxyz", trajectory)
    (folder / "md.dump").write_text(
        "".join(_dump_frame(5 * step, atoms) for step, atoms in enumerate(trajectory))
    )
    snap = SNAPDescriptor(_ELEMENTS, 4.8, 6, radii=[0.47, 0.53], weights=[0.7, 1.0])
    fit = fit_linear(snap, training, reference=ZBL(_ELEMENTS, 1.5, 2.2), ridge=1e-10)
    save(fit.potential, folder / "CuAu.snap")


def run(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        _write_all(Path(scratch))
        texts = {
            options.output / path.name: path.read_text()
            for path in sorted(Path(scratch).glob("[!.]*"))
        }
    for path, text in texts.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise FileExistsError(f"{path} exists with other content; name another folder with -o")
    options.output.mkdir(parents=True, exist_ok=True)
    print("wrote", *write_texts(texts))
