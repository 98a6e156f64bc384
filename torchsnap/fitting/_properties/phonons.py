"""Phonon bands, by phonopy's finite displacements."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms

from .cells import primitive
from .evaluator import Evaluator

_SUPERCELL_LENGTH = 12.0  # Angstrom along each axis, about twice a cutoff
_MOST_ATOMS = 250  # in the supercell, since the reference has to compute it too
_DISPLACEMENT = 0.01  # Angstrom
_PATH_POINTS = 150  # along the band path, for smooth curves


def phonon_bands(evaluator: Evaluator, crystal: Atoms) -> dict[str, Any]:
    """The frequencies [points, bands] in THz along ASE's path, with the places and names of its corners."""
    try:
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("phonons need phonopy; run: pip install phonopy") from error

    unit = primitive(crystal)
    repeats = np.ceil(_SUPERCELL_LENGTH / unit.cell.lengths()).astype(int)
    while len(unit) * repeats.prod() > _MOST_ATOMS and repeats.max() > 1:
        repeats[repeats == repeats.max()] -= 1
    cell = PhonopyAtoms(
        symbols=unit.get_chemical_symbols(),
        cell=unit.cell.array,
        scaled_positions=unit.get_scaled_positions(),
    )
    phonons: Any = Phonopy(cell, np.diag(repeats), primitive_matrix=np.eye(3), symprec=1e-3)
    phonons.generate_displacements(distance=_DISPLACEMENT)
    phonons.forces = [
        evaluator.attached(Atoms(x.symbols, x.positions, cell=x.cell, pbc=True)).get_forces()
        for x in phonons.supercells_with_displacements
    ]
    phonons.produce_force_constants()
    phonons.symmetrize_force_constants()
    path = unit.cell.bandpath(npoints=_PATH_POINTS, eps=1e-3)
    phonons.run_qpoints(path.kpts)
    places, corners, names = path.get_linear_kpoint_axis()
    return {
        "places": places / places[-1],
        "corners": corners / places[-1],
        "names": names,
        "frequencies": np.array(phonons.qpoints.frequencies),
    }
