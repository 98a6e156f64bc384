"""Reads a topology: any file of structures, or a force field's file without positions."""

from __future__ import annotations

import contextlib
from pathlib import Path

from ..._common.errors import blamed_on
from .detect import index_path, plain_copy, read_start
from .elements import Elements, Topology
from .force_fields import read_atoms, sites_of_atoms
from .signatures import ONLY_TOPOLOGIES
from .sites import Sites


def _read_sites(path: Path, spool: Path) -> Sites:
    start = read_start(path)
    if start.kind not in ONLY_TOPOLOGIES:
        with contextlib.closing(index_path(path, spool)[0]) as structures:
            return structures.read(0).sites
    content, is_of_gromacs = str(plain_copy(path, start, spool)), start.kind == "itp"
    options = {"include_dir": str(path.parent)} if is_of_gromacs else {}
    atoms = read_atoms(path, content, start.kind, topology_format=start.kind, **options)
    # From an itp, MDAnalysis guesses elements by the first letter of the type.
    return sites_of_atoms(atoms, has_elements=not is_of_gromacs)


def read_topology(path: Path, elements: Elements, spool: Path) -> Topology:
    """Copies go beside `spool`."""
    if not path.is_file():
        raise FileNotFoundError(f"topology: {path}: there is no such file")
    with blamed_on(str(path)):
        return Topology(_read_sites(path, spool), elements)
