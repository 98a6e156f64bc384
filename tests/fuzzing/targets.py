"""What is fuzzed: each file goes in by the public route, and what comes out is put to use."""

import json
import re
import shutil

import ase.io
import numpy as np
import torch
from ase import Atoms

import torchsnap as ts
from tests.support import sample_files
from tests.support.helpers import (
    DATA,
    ELEMENTS,
    INNER,
    crystal,
    emt_frames,
    random_potential,
    small_descriptor,
)
from tests.workflows.test_fitsnap_inputs import FITSNAP_INPUT
from torchsnap._descriptors.ace.two_layers import TwoLayerACE
from torchsnap._potentials.pair import PairTerm
from torchsnap.fitting._fitsnap.job import read_job

DUMP = """ITEM: TIMESTEP
0
ITEM: NUMBER OF ATOMS
2
ITEM: BOX BOUNDS xy xz yz pp pp ff
0 4 0.5
0 4 0
0 4 0
ITEM: ATOMS id type xs ys zs
2 1 0 0 0
1 2 0.5 0.5 0.5
"""
JSON = """# a comment
{"Dataset": {"StressStyle": "bar", "Data": [{
"AtomTypes": ["W"], "Lattice": [[3,0,0],[0,3,0],[0,0,3]], "Positions": [[0,0,0]],
"Energy": 1, "Forces": [[0,0,0]], "Stress": [1,2,3,4,5,6]}]}}
"""
PDB = sample_files.cryst1(4, 4, 4) + 2 * (
    "MODEL        1\n"
    + sample_files.pdb_atom(" W", element="W")
    + sample_files.pdb_atom("BE1", x=1.5, location="A", occupancy=0.6)
    + sample_files.pdb_atom("BE1", x=1.7, location="B", occupancy=0.4)
    + "ENDMDL\n"
)
IPI = """2
# CELL(abcABC): 7 7 7 90 80 90 Step: 0 Bead: 0 positions{angstrom} cell{atomic_unit}
W 0 0 0
Be 1.5 1.5 1.4
"""
COMPUTE = "compute b all sna/atom 4.6 0.9 3 0.5 0.4 1 2 chem 2 0 1 nnn 4 wmode 1 delta 0.1 rmin0 0"
REFERENCE = "[REFERENCE]\npair_style = zbl 4 5\npair_coeff1 = * * 9 9\n"
SNAP = small_descriptor("snap", twojmax=1)


def learned_ace():
    return ts.ACEDescriptor(ELEMENTS, 4, [1, 1], 1, spline_step=0.5, embed=True)


def write_seeds(folder):
    """Writes the file that each target starts from, and the files that those name."""
    snap = small_descriptor("snap", twojmax=1, **INNER)
    ace = ts.ACEDescriptor(ELEMENTS, 4, [1, 1], 1, spline_step=0.5)
    network = random_potential(snap, "MLP", (2.0, 3.0), hidden=[2])
    ts.save(random_potential(snap, zbl=(2.0, 3.0)), folder / "x.snap")
    ts.save(network, folder / "x.mliap")
    learned = random_potential(learned_ace())
    learned.core = ts.models.CoreRepulsion(learned.descriptor, 1.5)
    layers = random_potential(TwoLayerACE(learned_ace(), learned_ace()))
    layers.set_pair_term(PairTerm(ELEMENTS, 5, (2, 3), np.ones((2, 2, 1))))
    layers.provenance = {"size": "large"}
    for name, potential in (
        ("snap", network),
        ("ace", random_potential(ace)),
        ("learned", learned),
        ("layers", layers),
    ):
        ts.save(potential, folder / f"{name}.npz")
        (folder / f"{name}.header").write_bytes(np.load(folder / f"{name}.npz")["header"].tobytes())
        if potential is not layers:
            (folder / f"{name}.definition").write_bytes(potential.descriptor._definition.numpy())
    ase.io.write(folder / "Alloy.xyz", emt_frames(2))
    ase.io.write(folder / "x.extxyz", emt_frames(2, ("Cu", "Au")))
    ase.io.write(folder / "XDATCAR", [crystal(repeat=1)] * 2)
    ts.save(ace, folder / "x.yace")
    core = (folder / "x.yace").read_text().replace("prehc: 0.0", "prehc: 1.0")
    texts = {
        "x.yace": core,
        "x.ace": (DATA / "ace/one_text_format.ace").read_text(),
        "x.compute": COMPUTE,
        "x.in": FITSNAP_INPUT + REFERENCE,
        "x.json": JSON,
        "x.dump": DUMP,
        "x.cfg": sample_files.MTP,
        "x.data": sample_files.DATA_FILE,
        "OUTCAR": sample_files.outcar() * 2,
        "vasprun.xml": sample_files.vasprun((2, 1e-7, -1), (4, -0.4, 9)),
        "ML_AB": sample_files.ML_AB,
        "x.yaml": sample_files.YAML_DUMP,
        "x.gro": 2 * sample_files.gro(["1W:W", "2BE:BE"], box="1 1 1 0 0 0.1 0 0.2 0.3"),
        "x.pdb": PDB,
        "x.cif": sample_files.cif("W1 W 0 0 0 1", "Be1 Be 0.5 0.5 0.5 1"),
        "ipi.xyz": IPI,
        "pieces.dump": DUMP + DUMP.replace("2 1 0 0", "3 1 0.2 0").replace("1 2 0.5", "4 2 0.7"),
    }
    sample_files.write_deepmd(folder, raw=True)
    shutil.copy(DATA / "two_atoms.lammpsbin", folder / "x.bin")
    for name, text in texts.items():
        (folder / name).write_text(text)


def on_a_dimer(module):
    symbols = [module.elements[0], module.elements[-1]]
    with torch.no_grad():
        outputs = module(*ts.from_ase(Atoms(symbols, [[0, 0, 0], [1.5, 1, 2]])))
    return list(outputs.values()) if isinstance(outputs, dict) else [outputs]


def potential(name):
    return lambda path: on_a_dimer(ts.load(path.with_name(name)))


def checkpoint(path):
    with np.load(path.with_suffix(".npz")) as seed:
        arrays = dict(seed) | {"header": np.frombuffer(path.read_bytes(), np.uint8)}
    json.loads(path.read_bytes())  # most mutations end here, and need no archive
    np.savez(path.with_name("changed.npz"), **arrays)
    return on_a_dimer(ts.load(path.with_name("changed.npz")))


def definition(path):
    data = path.read_bytes()
    words = torch.tensor(np.frombuffer(data[: len(data) // 8 * 8], np.int64))
    edges, types = torch.tensor([[1.5, 1, 2], [-1.5, -1, -2]]).double(), torch.tensor([0, 1])
    graph = words, torch.arange(3), None, types.flip(0), types, types
    try:
        torch.ops.torchsnap.descriptor(edges, *graph, 0, True)
    except ValueError as error:
        counts = re.findall(r"the definition has (\d+)", str(error))
    for features in map(int, counts):
        if words[1] == 3:  # learned ACE; this is the shape of the seed's mixing
            torch.ops.torchsnap.mixed_jacobian(
                edges, edges.new_ones(2, 2, 1, 16), *graph, features, True
            )
            continue
        values, _ = torch.ops.torchsnap.descriptor_jacobian(edges, *graph, features, True)
        torch.ops.torchsnap.descriptor_hessian(edges, values, edges, *graph, features, True)
    return []


def compute_line(path):
    return on_a_dimer(ts.SNAPDescriptor.from_lammps(path.read_text(errors="replace"), ELEMENTS))


def fitsnap_input(path):
    job = read_job(path)
    return on_a_dimer(job.descriptor) + (on_a_dimer(job.reference) if job.reference else [])


def dataset(path):
    data = ts.fitting.read_dataset(
        path.parent if path.suffix == ".raw" else path, elements=ELEMENTS
    )
    return list(ts.fitting.collate(data.samples)[1:4]) if data.elements else []


def trajectory(path):
    return list(ts.featurize(path, SNAP, elements=ELEMENTS))


# The file that is changed, and the function that reads it and returns tensors.
TARGETS = {
    **{name: potential("x.snap") for name in ("x.snap", "x.snapcoeff", "x.snapparam")},
    **{name: potential("x.mliap") for name in ("x.mliap", "x.mliap.model", "x.mliap.descriptor")},
    **{name: potential(name) for name in ("x.yace", "x.ace")},
    **dict.fromkeys(("snap.header", "ace.header", "learned.header", "layers.header"), checkpoint),
    **dict.fromkeys(("snap.definition", "ace.definition", "learned.definition"), definition),
    "x.compute": compute_line,
    "x.in": fitsnap_input,
    **dict.fromkeys(("x.json", "x.extxyz", "x.cfg", "x.data", "OUTCAR", "type.raw"), dataset),
    **dict.fromkeys(("vasprun.xml", "ML_AB"), dataset),
    **dict.fromkeys(("XDATCAR", "x.dump", "x.yaml", "x.bin"), trajectory),
    **dict.fromkeys(("x.gro", "x.pdb", "x.cif", "ipi.xyz", "pieces.dump"), trajectory),
}
