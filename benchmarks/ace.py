"""ACE against PACE, in conda-forge's LAMMPS."""

from __future__ import annotations

import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ase import Atoms

import torchsnap as ts
from tests.support.conda_lammps import MISSING, CondaLammps, find_program
from tests.support.lammps_reference import POTENTIALS

from .cases import forces_of, rattled
from .timing import Amount, Figure, interleave, over_lammps, require_equal, typical


def _potential(name: str, path: Path, atoms: Atoms, folder: Path, options: Namespace) -> Figure:
    """Against the faster of PACE's two evaluators."""
    work = forces_of(ts.load(path).to(options.device), atoms, options.device)
    element, peers = atoms.symbols[0], {}
    for algorithm in ("recursive", "product"):
        pair = [f"pair_style pace {algorithm}", f"pair_coeff * * {path.resolve()} {element}"]
        peers[algorithm] = CondaLammps(folder / algorithm, atoms, [element], pair)
        require_equal(work(), peers[algorithm].energy_and_forces()[1], 1e-9)
    faster = min(peers, key=lambda algorithm: peers[algorithm].seconds(2))
    ours, theirs = interleave(
        options.rounds, partial(typical, work, 0.3), partial(peers[faster].seconds, 3)
    )
    return over_lammps(f"ACE potential, {name}", ours, theirs, len(atoms), f"`pace {faster}`")


def _array(path: Path, atoms: Atoms, folder: Path, options: Namespace) -> Figure:
    descriptor = ts.ACEDescriptor.from_file(path).to(options.device)
    commands = [f"pair_style zero {descriptor.cutoff}", "pair_coeff * *"]
    peer = CondaLammps(
        folder, atoms, descriptor.elements, [*commands, f"compute it all pace {path.resolve()} 0 0"]
    )
    work = partial(ts.computes.pace, descriptor, atoms)
    require_equal(work(), peer.global_array("it"), 1e-9)
    ours, theirs = interleave(
        options.rounds, partial(typical, work, 0.3), partial(peer.seconds, 2, "pe c_it[1][1]")
    )
    return over_lammps(
        "`computes.pace`, Ta coupling file", ours, theirs, len(atoms), "`compute pace`"
    )


def ace(options: Namespace) -> Iterator[Figure]:
    if find_program() is None:
        print(f"ACE is left out: {MISSING}", file=sys.stderr)
        return
    tantalum, copper = rattled("Ta", "bcc", 3.316, 10), rattled("Cu", "fcc", 3.6, 8)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield _potential("Cu-PBE", POTENTIALS / "Cu-PBE-core-rep.ace", copper, folder, options)
        if files := options.ace_files:
            yield _potential(
                "`Ta_ridge_pot`", files / "Ta_ridge_pot.yace", tantalum, folder, options
            )
            yield _array(files / "Ta_coupling_coefficients.yace", tantalum, folder, options)


def ace_set_up(options: Namespace) -> Iterator[Figure]:
    """These times include the first call, which builds the kernels' tables. Repeats would be cached."""
    structures = ts.from_ase(rattled("W", "bcc", 3.18, 2), device=options.device)

    start = time.perf_counter()
    basis = ts.ACEDescriptor(["W"], 4.5, [8, 6, 5, 3], [0, 4, 3, 2]).to(options.device)
    basis(*structures)
    seconds = time.perf_counter() - start
    detail = f"{basis.num_features} functions"
    yield Amount(f"generating an ACE basis of {detail}", seconds, "seconds")

    large = ts.ACEDescriptor(["W"], 4.5, [8, 6, 5, 4, 2], [0, 4, 4, 4, 3])
    with tempfile.TemporaryDirectory() as folder:
        (path,) = ts.save(large, Path(folder, "large.yace"))
        start = time.perf_counter()
        ts.ACEDescriptor.from_file(path).to(options.device)(*structures)
        seconds = time.perf_counter() - start
        detail = f"{path.stat().st_size / 1e6:.0f} MB"
    yield Amount(f"loading a `.yace` of {detail}", seconds, "seconds")
