"""The structures that are labelled before MD has found any, and those that properties rest on."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from ase import Atoms, units

from ..._common.structures import from_ase
from ..._descriptors.edges import find_edges
from .._assess.dynamics import bare_copy, repeated_to
from .._data.geometry import REACH, bulk_axes
from .._properties import cells
from .._properties.evaluator import FINE, Evaluator
from .._properties.measure import SLAB_THICKNESS, lowest_slab

_SCALES = (0.97, 1.03, 0.93, 1.08, 0.89, 1.16)  # of a crystal's lengths, the most useful first
# The standard deviation of a displacement, as a share of the distance between nearest neighbours.
_GENTLE = 0.015
_WARM = 0.04  # the same, as at moderate temperatures
_HOT = 0.1  # the same, as near melting
_CLOSEST = 0.76  # no pair is brought nearer than this share of its atoms' nearest distances
_STRAIN = 0.02  # the standard deviation of a rattled cell's strain
_ELASTIC_STRAIN = 0.012  # of the cells for elastic constants, which stay nearly harmonic
_SMALL_CELL = 36  # atoms; these first cells need not be as large as those of MD
_THIN_SLAB = 8.0  # Angstrom
_MOST_PLANES = 4  # kinds of surface, which keeps their labels few
_MOST_SITES = 4  # kinds of vacancy, for the same reason
_SWAPPED = (0.1, 0.3, 1.0)  # the shares of an alloy's atoms that are shuffled
# eV/Angstrom^2: about the stiffness with which a molecule holds an atom, which sets its rattle.
_BOND_STIFFNESS = 25.0
# Factors on the weights of the structures that properties rest on. A vacancy's energy is that of
# one atom among a hundred, and elastic constants are small differences of stress.
_PROPERTY_WEIGHTS = {"energy": 20.0, "stress": 100.0}


def _nearest(atoms: Atoms) -> np.ndarray:
    edges = find_edges(REACH, *from_ase(atoms, device="cpu"))
    nearest = np.full(len(atoms), REACH)
    np.minimum.at(nearest, edges.centres.numpy(), edges.vectors.norm(dim=1).numpy())
    return nearest


def rattled(atoms: Atoms, share: float, generator: np.random.Generator) -> Atoms:
    """Displaces every atom. Those that come too near a neighbour are drawn again, or else stay."""
    nearest, moved = _nearest(atoms), bare_copy(atoms)
    is_redrawn = np.ones(len(atoms), bool)
    for scale in np.linspace(1, 0, 30):
        steps = generator.normal(0, scale * share * np.median(nearest), (len(atoms), 3))
        moved.positions[is_redrawn] = (atoms.positions + steps)[is_redrawn]
        if not (is_redrawn := _nearest(moved) < _CLOSEST * nearest).any():
            break
    return moved


def swapped(atoms: Atoms, share: float, generator: np.random.Generator) -> Atoms:
    """Shuffles the elements of this share of the atoms."""
    copy = bare_copy(atoms)
    sites = generator.permutation(len(atoms))[: max(2, round(share * len(atoms)))]
    copy.numbers[sites] = copy.numbers[np.roll(sites, 1)]
    return copy


def _named(atoms: Atoms, group: str) -> Atoms:
    named = bare_copy(atoms)
    named.info["group"] = group
    return named


def _random_strain(atoms: Atoms, generator: np.random.Generator) -> Atoms:
    strain, is_bulk = generator.normal(0, _STRAIN, (3, 3)), bulk_axes(atoms)
    cell = atoms.cell.array.copy()
    cell[is_bulk] += ((strain + strain.T) / 2 * np.outer(is_bulk, is_bulk) @ cell)[is_bulk]
    copy = bare_copy(atoms)
    copy.set_cell(cell, scale_atoms=True)
    return copy


def _of_crystal(
    crystal: Atoms, is_alloy: bool, most_atoms: int, generator: np.random.Generator
) -> list[Iterator[Atoms]]:
    unit, small = cells.primitive(crystal), cells.supercell(crystal, min(_SMALL_CELL, most_atoms))

    def shaken(atoms: Atoms, share: float, group: str) -> Atoms:
        return _named(rattled(_random_strain(atoms, generator), share, generator), group)

    def thin_slabs() -> Iterator[Atoms]:
        for plane in cells.low_index_planes(crystal)[:_MOST_PLANES]:
            cuts = cells.slabs(crystal, plane, _THIN_SLAB)
            slab = cuts[generator.integers(len(cuts))]
            slab.pbc[2] = False  # so that it is repeated only within its plane
            slab = repeated_to(slab, _SMALL_CELL // 2, most_atoms)
            slab.pbc = True
            yield _named(rattled(slab, _WARM, generator), "surface")

    defective = [atoms for _, atoms in cells.vacancies(small) if len(atoms)][:_MOST_SITES]
    return [
        (shaken(small, share, "rattled") for share in (_WARM, _HOT, _GENTLE, _HOT, _WARM, _HOT)),
        (
            _named(
                rattled(cells.strained(unit, (scale - 1) * np.eye(3)), _GENTLE, generator), "scaled"
            )
            for scale in _SCALES
        ),
        (shaken(atoms, _WARM, "vacancy") for atoms in defective),
        thin_slabs(),
        (shaken(swapped(small, x, generator), _WARM, "swapped") for x in _SWAPPED * is_alloy),
    ]


def _of_molecule(
    molecule: Atoms, kelvin: float, generator: np.random.Generator
) -> list[Iterator[Atoms]]:
    """Also for a sheet or a wire, which is strained too. The bonds only stretch, and none is cut."""
    thermal = np.sqrt(units.kB * kelvin / _BOND_STIFFNESS) / np.median(_nearest(molecule))
    start = _random_strain if bulk_axes(molecule).any() else lambda atoms, _: atoms
    return [
        iter([_named(molecule, "given")]),
        (
            _named(rattled(start(molecule, generator), x * thermal, generator), "rattled")
            for x in np.tile([1.0, 1.5, 0.5, 2.0], 4)
        ),
    ]


def first_structures(
    structures: Sequence[Atoms],
    are_alloys: Sequence[bool],
    kelvin: float,
    count: int,
    most_atoms: int,
    generator: np.random.Generator,
) -> list[Atoms]:
    """Up to `count` for each structure's kinds of cell in turn, so that a small budget has some of each."""
    kinds: list[Iterator[Atoms]] = []
    for atoms, is_alloy in zip(structures, are_alloys, strict=True):
        if bulk_axes(atoms).all():
            kinds += _of_crystal(atoms, is_alloy, most_atoms, generator)
        else:
            kinds += _of_molecule(md_cell(atoms, min(_SMALL_CELL, most_atoms)), kelvin, generator)
    chosen: list[Atoms] = []
    while len(chosen) < count and (drawn := [x for kind in kinds if (x := next(kind, None))]):
        chosen += [atoms for atoms in drawn if len(atoms) <= most_atoms]
    return chosen[:count]


def md_cell(structure: Atoms, most_atoms: int) -> Atoms:
    """The cell that MD runs in."""
    is_bulk = bulk_axes(structure)
    if is_bulk.all():
        return cells.supercell(structure, most_atoms)
    open_cell = bare_copy(structure)
    open_cell.pbc = is_bulk
    repeated = repeated_to(open_cell, most_atoms, most_atoms)
    repeated.pbc = structure.pbc
    return repeated


def property_structures(evaluator: Evaluator, crystal: Atoms, most_atoms: int) -> list[Atoms]:
    """The crystal as this potential relaxes it, strained, with vacancies and with surfaces.

    They come in the order of their importance. What the potential cannot relax yet is left out.
    """
    found: list[Atoms] = []
    with contextlib.suppress(ArithmeticError):
        relaxed = evaluator.relaxed(crystal, FINE, 0.0)
        unit, perfect = cells.primitive(relaxed), cells.supercell(relaxed, most_atoms)
        found.append(_named(unit, "relaxed"))
        strains = cells.voigt_strains()
        # A stretch and a shear in each cell, with both signs.
        for strain in (sign * (strains[i] + strains[3 + i]) for i in range(3) for sign in (1, -1)):
            start = cells.strained(unit, _ELASTIC_STRAIN * strain)
            found.append(_named(evaluator.relaxed(start), "elastic"))
        for _, atoms in list(cells.vacancies(perfect))[: _MOST_SITES * (len(perfect) > 1)]:
            with contextlib.suppress(ArithmeticError):
                found.append(_named(evaluator.relaxed(atoms), "relaxed_vacancy"))
        for plane in cells.low_index_planes(relaxed)[:_MOST_PLANES]:
            with contextlib.suppress(ArithmeticError):
                slab = lowest_slab(evaluator, relaxed, plane, SLAB_THICKNESS)
                found.append(_named(slab, "relaxed_surface"))
    for atoms in found:
        # These keys multiply squared errors.
        atoms.info |= {f"config_{x}_weight": factor**2 for x, factor in _PROPERTY_WEIGHTS.items()}
    return [atoms for atoms in found if len(atoms) <= most_atoms]
