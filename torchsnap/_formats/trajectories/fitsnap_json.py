"""FitSNAP's JSON files of training data."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ..._common.errors import FormatError
from ..._common.units import BAR
from ..text import parse_real, read_text
from .base import Labels, ParsedTrajectory, Record
from .sites import by_symbol

_JSON_UNITS = {
    "PositionsStyle": {"angstrom": 1.0},
    "LatticeStyle": {"angstrom": 1.0},
    "EnergyStyle": {"electronvolt": 1.0},
    "ForcesStyle": {"electronvoltperangstrom": 1.0},
    "StressStyle": {
        "bar": -1 / BAR,
        "kb": -1000 / BAR,
        "kbar": -1000 / BAR,
        "atm": -1.01325 / BAR,
        "pa": -1e-5 / BAR,
        "kpa": -1e-2 / BAR,
    },
}


def is_fitsnap_json(path: Path) -> bool:
    """Whether this is such a file, and not ASE's JSON."""
    return (
        path.suffix.lower() == ".json" and re.search(r'"Dataset"\s*:', read_text(path)) is not None
    )


def _read_entries(path: Path) -> Iterator[Record]:
    """Each structure, with its labels in ASE's units."""
    text = read_text(path)
    # What comes before the first line that opens a brace is a comment.
    start = re.search(r"^[ \t]*\{", text, re.MULTILINE)
    offset = start.start() if start else 0
    try:
        dataset = json.loads("\n" * text.count("\n", 0, offset) + text[offset:])["Dataset"]
        factors = {}
        for key, known in _JSON_UNITS.items():
            if key in dataset and str(dataset[key]).lower() not in known:
                raise ValueError(
                    f"{key} '{dataset[key]}' is not supported; known are {list(known)}"
                )
            factors[key] = known.get(str(dataset.get(key)).lower())
        for entry in dataset["Data"]:
            names = np.array(list(map(str, entry["AtomTypes"])), str)
            atoms = Atoms([0] * len(names), entry["Positions"], cell=entry["Lattice"], pbc=True)
            announced = entry.get("NumAtoms", len(atoms))
            if parse_real(str(announced).strip()) != len(atoms):
                raise ValueError(f"NumAtoms is {announced!r}, but there are {len(atoms)} atoms")
            stress = entry.get("Stress")
            if stress is not None:
                if (factor := factors["StressStyle"]) is None:
                    raise ValueError("there is a Stress, but no StressStyle to give its unit")
                stress = factor * np.array(stress, dtype=np.float64)
            of_structure = {"energy": entry.get("Energy"), "stress": stress}
            labels = Labels(of_structure, {"forces": entry.get("Forces")}, has_own_units=True)
            yield Record.from_ase(atoms, labels)._replace(sites=by_symbol(names))
    except json.JSONDecodeError as error:
        raise FormatError(
            f"{path}, line {error.lineno}: invalid or truncated JSON: {error.msg}"
        ) from None
    except KeyError as error:
        raise FormatError(f"{path}: the key {error} is missing") from None
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise FormatError(f"{path}: {error}") from None


class FitsnapTrajectory(ParsedTrajectory):
    def _parse(self, content: Path) -> None:
        for record in _read_entries(content):
            self._append(str(self.path), record)
