"""The comment in which i-PI states the cell and the units of an xyz or PDB frame."""

from __future__ import annotations

import re

import numpy as np

from ..text import parse_real
from ..units import length_factor
from .base import Record
from .cells import cell_of_parameters

_CELL = re.compile(r"CELL[(\[{](abcABC|H|GENH)[)\]}]:((?:\s*[-+.\d][-+.\deE]*)*)")
_UNIT = re.compile(r"(\w+)\{(\w*)\}")
_POSITIONS = ("positions", "x_centroid")


def _factor(unit: str) -> float:
    return 1.0 if unit == "ase" else length_factor(unit or "atomic_unit")


def _cell(form: str, words: list[str]) -> np.ndarray:
    values, count = list(map(parse_real, words)), 6 if form == "abcABC" else 9
    if len(values) != count or None in values:
        raise ValueError(f"CELL({form}) needs {count} finite numbers")
    if form == "abcABC":
        return cell_of_parameters(values[:3], values[3:])
    matrix = np.array(values).reshape(3, 3)
    return matrix.T if form == "H" else matrix


def with_comment(record: Record, comment: str) -> Record:
    """The record as this comment describes it, if it is i-PI's."""
    stated_cell = _CELL.search(comment)
    if stated_cell is None and "cell{" not in comment:
        return record
    if stated_cell is not None:
        cell = _cell(stated_cell[1], stated_cell[2].split())
        record = record._replace(cell=cell, pbc=np.array(cell.any(1)))
    units = dict(_UNIT.findall(_CELL.sub("", comment)))
    of_cell = units.pop("cell", "")
    if others := [name for name in units if name not in _POSITIONS]:
        raise ValueError(f"this output of i-PI has {others[0]}, and not positions")
    if not units:  # the input file of i-PI may have them
        record.labels.needs_units = True
        return record
    factor = record.labels.units["length"] = _factor(units.popitem()[1])
    return record._replace(cell=record.cell * (_factor(of_cell) / factor))
