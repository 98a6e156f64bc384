"""LAMMPS's compute arrays, in its layouts and signs, as float64 tensors.

Each function takes one `ase.Atoms` of N atoms. Rows are in the order of its atoms, the T types are
the descriptor's elements, K is its number of features, and vectors stay in the frame of the atoms.
docs/guide/migrating.md has the layouts.
"""

from ._atoms import sna_atom, snad_atom, snav_atom
from ._global import mliap, pace, snap
from ._grids import sna_grid, sna_grid_local

__all__ = [
    "mliap",
    "pace",
    "sna_atom",
    "sna_grid",
    "sna_grid_local",
    "snad_atom",
    "snap",
    "snav_atom",
]
