import codecs
import re
from pathlib import Path

import numpy as np
import torch
from ase.build import bulk
from ase.calculators.emt import EMT

import torchsnap as ts
from torchsnap._cli.main import main

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
ELEMENTS = ["W", "Be"]
ALLOY = {"elements": ELEMENTS, "rcutfac": 4.6, "radii": [0.5, 0.42], "weights": [1.0, -0.7]}
INNER = {"switchinnerflag": 1, "sinner": [2.7, 2.5], "dinner": [0.4, 0.3]}


def to_numpy(values):
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def assert_near(found, expected, tolerance):
    """The largest difference is within `tolerance` of the largest expected entry."""
    found, expected = to_numpy(found), to_numpy(expected)
    assert found.shape == expected.shape
    assert np.abs(expected).max() > 0, "the comparison would be empty"
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def assert_same_outputs(found, expected, tolerance):
    for name in ("energy", "energies", "forces", "stress"):
        assert_near(found[name], expected[name], tolerance)


def crystal(
    elements=ELEMENTS, repeat=(2, 2, 1), triclinic=True, constant=3.2, seed=0, lattice="bcc"
):
    """A rattled crystal in LAMMPS's frame, with the elements in turn."""
    atoms = bulk(elements[0], lattice, a=constant, cubic=True).repeat(repeat)
    atoms.symbols = [elements[index * 2 // 3 % len(elements)] for index in range(len(atoms))]
    if triclinic:
        atoms.set_cell(
            atoms.cell @ np.array([[1, 0, 0], [0.11, 1, 0], [-0.07, 0.13, 1]]), scale_atoms=True
        )
    atoms.rattle(0.1, seed=seed)
    atoms.wrap()
    return atoms


def rotation(seed):
    matrix = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    return matrix * np.linalg.det(matrix)


def transformed(atoms, matrix):
    moved = atoms.copy()
    moved.positions, moved.cell = atoms.positions @ matrix, atoms.cell @ matrix
    return moved


def small_descriptor(kind, **keywords):
    if kind == "ace":
        return ts.ACEDescriptor(
            ELEMENTS, [[4.4, 4.0], [4.2, 3.8]], [3, 2, 1], [0, 2, 2], **keywords
        )
    return ts.SNAPDescriptor(**ALLOY, **{"twojmax": 3, **keywords})


def learned_ace(embed=False, **keywords):
    """With radial weights that are far from their start."""
    descriptor = small_descriptor("ace", trainable=True, embed=embed, **keywords)
    for parameter in descriptor.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return descriptor


def random_potential(descriptor, model="Linear", zbl=None, **keywords):
    model = getattr(ts.models, model)(descriptor, **keywords)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.normal_(std=0.05)
    return ts.Potential(descriptor, model, zbl)


def emt_frames(count, elements=("Cu", "Au"), seed=0):
    """Strained and rattled cells of 4 or 8 atoms, labelled by EMT."""
    generator = np.random.default_rng(seed)
    frames = []
    for index in range(count):
        atoms = crystal(elements, (1 + index % 2, 1, 1), False, 3.8, seed * 1000 + index, "fcc")
        atoms.symbols = generator.choice(elements, len(atoms))
        atoms = transformed(atoms, np.eye(3) + generator.normal(0, 0.02, (3, 3)))
        atoms.calc = EMT()
        atoms.get_stress()
        atoms.info["group"] = ("small", "large")[index % 2]
        frames.append(atoms)
    return frames


def command(*arguments):
    """The exit code of the command line, run in this process."""
    return main([str(argument) for argument in arguments])


def as_users_save(text, comments=True):
    """The same content in other encodings, line ends, spacing and spellings of numbers."""
    plain = text.encode()
    yield "crlf", plain.replace(b"\n", b"\r\n")
    yield "cr", plain.replace(b"\n", b"\r")
    yield "byte-order mark", codecs.BOM_UTF8 + plain
    yield "utf-16", text.replace("\n", "\r\n").encode("utf-16")
    yield "no last newline", plain.rstrip()
    yield "trailing blanks", plain.replace(b"\n", b"  \n") + b"\n\n"
    yield "tabs", re.sub(rb"(?<=\d) (?=[-\d])", b"\t", plain)
    yield "fortran", re.sub(rb"(?<![\w.])(\d+\.\d+)(?![\w.])", rb"\1D+00", plain)
    yield "exponents", re.sub(rb"(?<![\w.])(\d+\.\d+)(?![\w.])", rb"\1E0", plain)
    if comments:
        yield "blank lines", plain.replace(b"\n", b"\n\n")
        yield "latin-1 comment", "# Ångström\n".encode("latin-1") + plain


def labelled(atoms, calculator=None, energy_shift=0.0):
    """A sample with EMT's labels, or with another calculator's."""
    atoms = atoms.copy()
    atoms.calc = calculator or EMT()
    stress = atoms.get_stress() if atoms.pbc.all() else None
    energy = atoms.get_potential_energy() + energy_shift
    return ts.fitting.Sample(atoms.copy(), energy, atoms.get_forces(), stress)


def energy_of(potential, atoms):
    return potential(*ts.from_ase(atoms))["energy"].item()
