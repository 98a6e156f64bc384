"""A program that steps just past each limit of docs/reference/limits.md, with its data capped at 2 GB."""

import resource
import tempfile
from pathlib import Path

import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.data import chemical_symbols

import torchsnap as ts


def requests(folder):
    snap, atom = ts.SNAPDescriptor(["W"], 4.7, 8), torch.tensor([74])
    with open(folder / "huge.snapcoeff", "wb") as file:
        file.truncate((256 << 20) + 1)
    (folder / "deep.yace").write_text("[" * 34 + "]" * 34)
    (folder / "wide.xyz").write_text("1\n" + "x" * 2**20 + "\nW 0 0 0\n")
    return [
        ("twojmax", lambda: ts.SNAPDescriptor(["W"], 4.7, 21)),
        ("55000 features", lambda: ts.SNAPDescriptor(chemical_symbols[1:11], 4.7, 8, chem=True)),
        (
            "limit of 1000000",
            lambda: ts.SNAPDescriptor(["H", "C", "O"], 4.7, 8, chem=True, quadraticflag=True),
        ),
        ("periodic images", lambda: snap(*ts.from_ase(Atoms("W", cell=[0.094] * 3, pbc=True)))),
        ("1e8 cells or cutoffs", lambda: snap(torch.tensor([[4.8e8, 0, 0]]), atom)),
        ("fit in memory", lambda: snap(torch.rand(8000, 3), atom.repeat(8000))),
        ("rank", lambda: ts.ACEDescriptor(["W"], 5, [1] * 13, 0)),
        ("lmax", lambda: ts.ACEDescriptor(["W"], 5, [1, 1], 25)),
        ("nmax", lambda: ts.ACEDescriptor(["W"], 5, [256], 0)),
        ("50000 functions", lambda: ts.ACEDescriptor(["W"], 5, [1, 224], 1)),
        ("rows of m", lambda: ts.ACEDescriptor(["W"], 5, [1] + [0] * 6 + [1], 4, lmin=4)),
        ("limit", lambda: ts.ACEDescriptor(chemical_symbols[1:6], 5, [40] * 12, 24)),
        ("deltaSplineBins", lambda: ts.ACEDescriptor(["W"], 5, [1], 0, spline_step=4.9e-6)),
        ("spline tables", lambda: ts.ACEDescriptor(["W"], 5, [50], 0, spline_step=1e-5)),
        ("points", lambda: ts.GridDescriptor(snap, (2048, 1024, 1024))),
        ("jacobian", lambda: ts.computes.snap(snap, bulk("W").repeat(10), bikflag=1, dgradflag=1)),
        (
            "20000",
            lambda: ts.fitting.fit_linear(ts.SNAPDescriptor(["W"], 4.7, 14), [], quadratic=True),
        ),
        ("256 MB", lambda: ts.load(folder / "huge.snapcoeff")),
        ("nested deeper", lambda: ts.load(folder / "deep.yace")),
        ("longer than the limit", lambda: list(ts.featurize(folder / "wide.xyz", snap))),
    ]


if __name__ == "__main__":
    torch.set_num_threads(1)
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    with tempfile.TemporaryDirectory() as folder:
        for cause, request in requests(Path(folder)):
            with pytest.raises((ValueError, MemoryError), match=cause):
                request()
    print("all refused")
