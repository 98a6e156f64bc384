"""CIF files. ASE parses them and applies their symmetry, but would keep one atom of a shared site."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import get_distances

from ..._common.errors import FormatError
from ..text import read_text
from .base import Labels, ParsedTrajectory, Record
from .sites import Kind, sites_of

_LEAST_OCCUPANCY = 0.995  # of a site that counts as full
_SAME_SITE = 0.05  # Angstrom
_LISTED = 12  # the most sites that a message names


def _column(block: Any, tag: str) -> list[Any]:
    values = block.get(tag, [])
    return values if isinstance(values, list) else [values]


def _require_one_atom_a_site(
    block: Any, atoms: Atoms, names: list[str], places: np.ndarray
) -> None:
    labels = list(map(str, _column(block, "_atom_site_label"))) or names
    shared = [
        f"{label} ({share:g})"
        for label, share in zip(labels, _column(block, "_atom_site_occupancy"), strict=False)
        if not isinstance(share, str) and share < _LEAST_OCCUPANCY
    ]
    listed = block.get_unsymmetrized_structure()
    for site in [] if shared else np.setdiff1d(range(len(listed)), places):
        gaps = get_distances(listed.positions[site], atoms.positions, atoms.cell, True)[1][0]
        if gaps.min() < _SAME_SITE and atoms.numbers[gaps.argmin()] != listed.numbers[site]:
            shared += [labels[places[gaps.argmin()]], labels[site]]
    if shared:
        raise ValueError(
            f"the sites {', '.join(shared[:_LISTED])} are shared or partly occupied. A descriptor "
            "needs one atom on each site, so make an ordered supercell of this disordered crystal"
        )


def _record(block: Any) -> Record:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "scaled_positions .* are equivalent")
        atoms = block.get_atoms(fractional_occupancies=False)
    symbols = _column(block, "_atom_site_type_symbol")
    names = list(map(str, symbols or _column(block, "_atom_site_label")))
    places = atoms.arrays.get("spacegroup_kinds", np.arange(len(atoms)))
    _require_one_atom_a_site(block, atoms, names, places)
    sites = sites_of(Kind if symbols else lambda name: Kind(name=name), np.array(names)[places])
    labels = Labels(has_own_units=True)
    return Record(atoms.positions, sites, atoms.cell.array, atoms.pbc, labels)


class CifTrajectory(ParsedTrajectory):
    def _parse(self, content: Path) -> None:
        from ase.io.cif import parse_cif

        text = read_text(content).encode("latin-1", "replace")
        try:
            for block in parse_cif(io.BytesIO(text)):
                if block.has_structure():
                    self._append(f"{self.path}, frame {len(self._records)}", _record(block))
        except Exception as error:  # ASE's readers raise many kinds
            cause = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
            raise FormatError(f"{self.path}, frame {len(self._records)}: {cause}") from error
