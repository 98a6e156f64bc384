"""The real LAMMPS, in process, as a black box. The benchmarks use it too."""

import ctypes
import importlib.util
import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers

# A GPU host may lack it, and then runs only the tests that are not marked `lammps`.
_INSTALLED = importlib.util.find_spec("lammps")
PACKAGE = Path(_INSTALLED.origin).parent if _INSTALLED else Path("lammps")
POTENTIALS = PACKAGE / "share" / "lammps" / "potentials"
BAR = 1.6021765e6  # in one eV per cubic Angstrom


def start(*arguments):
    # The wheel finds its MPI only if that is loaded first.
    ctypes.CDLL(str(next(Path(sys.prefix, "lib").glob("libmpi.so.*"))), ctypes.RTLD_GLOBAL)
    import lammps

    return lammps.lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite", *arguments])


def compute_arguments(
    elements, rcutfac, twojmax, radii=0.5, weights=1.0, rfac0=0.99363, **keywords
):
    """What follows the style in a SNAP compute, from the arguments of SNAPDescriptor."""
    count = len(elements)
    words = [
        rcutfac,
        rfac0,
        twojmax,
        *np.broadcast_to(radii, count),
        *np.broadcast_to(weights, count),
    ]
    for key, value in keywords.items():
        if key == "chem" and isinstance(value, bool):
            words += ["chem", count, *range(count)] if value else []
        elif key in ("chem", "sinner", "dinner"):
            words += [key, *value]
        else:
            words += [key, int(value) if isinstance(value, bool) else value]
    return " ".join(map(str, words))


def box_commands(atoms, elements):
    """Commands that make the box of a structure whose cell is lower triangular."""
    (ax, ay, az), (bx, by, bz), (cx, cy, cz) = atoms.cell.array.tolist()
    assert ay == az == bz == 0, "LAMMPS needs a lower-triangular cell"
    tilted = bx or cx or cy
    shape = (
        f"prism 0 {ax} 0 {by} 0 {cz} {bx} {cx} {cy}" if tilted else f"block 0 {ax} 0 {by} 0 {cz}"
    )
    return [
        "units metal",
        "atom_modify map array sort 0 0",
        "boundary " + " ".join("p" if periodic else "f" for periodic in atoms.pbc),
        f"region box {shape}",
        f"create_box {len(elements)} box",
        *(f"mass {t + 1} {atomic_masses[atomic_numbers[e]]}" for t, e in enumerate(elements)),
    ]


class Lammps:
    """One structure in LAMMPS. `pair` is a cutoff for `pair_style zero`, or commands."""

    def __init__(self, atoms: Atoms, elements, pair, neighbor="0.3 nsq"):
        self.count = len(atoms)
        self._names = itertools.count()
        self.engine = start()
        self.do(*box_commands(atoms, elements))
        types = [elements.index(symbol) + 1 for symbol in atoms.get_chemical_symbols()]
        positions = atoms.get_positions(wrap=True, eps=0).ravel().tolist()
        self.engine.create_atoms(self.count, list(range(1, self.count + 1)), types, positions)
        assert self.engine.get_natoms() == self.count
        self.do(f"neighbor {neighbor}", "neigh_modify one 10000 page 200000")
        if not isinstance(pair, list):
            pair = [f"pair_style zero {pair}", "pair_coeff * *"]
        self.do(*pair)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.engine.close()

    def do(self, *commands):
        self.engine.commands_string("\n".join(commands))

    def _by_id(self, rows):
        ids = self.engine.numpy.extract_atom("id")[: self.count]
        return np.array(rows[: self.count])[np.argsort(ids)]

    def per_atom(self, name):
        return self._by_id(self.engine.numpy.extract_atom(name))

    def read(self, name, kind):
        """The array of a compute: 0 is global, 1 per atom, 2 local."""
        if kind != 1:
            return np.array(self.engine.numpy.extract_compute(name, kind, 2))
        columns = self.engine.extract_compute(name, 1, 5)
        first = self.engine.extract_compute(name, 1, 2)[0]
        return self._by_id(np.ctypeslib.as_array(first, (self.count, columns)))

    def compute(self, definition, kind=1, group="all"):
        # Some computes leave helpers named after them, so each gets a new name.
        name = f"it{next(self._names)}"
        self.do(f"compute {name} {group} {definition}")
        self.do(f"thermo_style custom step pe {f'c_{name}[1][1]' if kind == 0 else ''}", "run 0")
        array = self.read(name, kind)
        self.do("thermo_style custom step pe", f"uncompute {name}")
        return array

    def evaluate(self):
        """Energy, per-atom energies, forces and stress, in ASE's conventions."""
        self.do(
            "compute virial all pressure NULL virial",
            "compute each all pe/atom",
            "compute total all reduce sum c_each",
            "thermo_style custom step pe c_virial[1] c_total",
            "run 0",
        )
        xx, yy, zz, xy, xz, yz = self.engine.numpy.extract_compute("virial", 0, 1)
        return {
            "energy": np.array([self.engine.get_thermo("pe")]),
            "energies": self._by_id(self.engine.numpy.extract_compute("each", 1, 1)),
            "forces": self.per_atom("f"),
            "stress": -np.array([[[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]]) / BAR,
        }


def included(name):
    """The commands that set up a potential which the lammps package ships."""
    return [f"shell putenv LAMMPS_POTENTIALS={POTENTIALS}", f"include {POTENTIALS / name}"]


def run_program(
    commands, folder, ranks=1, env=None, check=True, timeout=600, flags=(), program=None
):
    """Runs the lmp program on a script, under MPI. By default it is that of the lammps package."""
    Path(folder, "in.lammps").write_text("\n".join(commands) + "\n")
    tools = Path(sys.prefix, "bin")
    launcher = [tools / "mpiexec", "-launcher", "fork", "-hosts", "127.0.0.1", "-n", str(ranks)] * (
        ranks > 1
    )
    done = subprocess.run(
        [
            *launcher,
            program or tools / "lmp",
            "-in",
            "in.lammps",
            "-log",
            "none",
            "-nocite",
            *flags,
        ],
        cwd=folder,
        env=env or os.environ,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done
