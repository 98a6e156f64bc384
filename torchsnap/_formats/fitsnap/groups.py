"""The sections that say which data there is: `[GROUPS]`, `[SCRAPER]`, `[PATH]` and the shifts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

from ..._common.errors import FormatError
from ..text import Line, read_lines
from .sections import Sections

_DEFAULT_COLUMNS = ["name", "size", "eweight", "fweight", "vweight"]
_SPLIT_COLUMNS = ["name", "training_size", "testing_size", "eweight", "fweight", "vweight"]


@dataclass
class Group:
    """A size is a count if it is an int, and otherwise a fraction. No testing size means the rest."""

    line: Line
    training_size: float
    testing_size: float | None
    eweight: float
    fweight: float
    vweight: float

    def split(self, available: int) -> tuple[int, int]:
        """The numbers of structures that train and that test."""

        def count(size: float) -> int:
            return (
                size if isinstance(size, int) else max(int(size * available + 0.5), math.ceil(size))
            )

        training = count(self.training_size)
        if training > available:
            raise self.line.error(
                f"group {self.line.words[0]} has {available} structures, not {training}"
            )
        rest = available - training
        return training, rest if self.testing_size is None else min(count(self.testing_size), rest)


@dataclass
class DataSettings:
    """Where the data is, and how it is shifted, split and weighted."""

    folder: Path
    scraper: str
    groups: dict[str, Group]
    shifts: dict[str, float]
    smart_weights: bool
    seed: int | None  # of the shuffle before the split, if there is one
    use_free_energy: bool
    allow_incomplete: bool


def _path(sections: Sections, line: Line) -> Path:
    return Path(sections.path).parent / " ".join(line.words[1:]).replace("\\", "/")


def _read_group(line: Line, columns: list[str] | None, types: list[str]) -> Group:
    if columns is None:
        columns = _SPLIT_COLUMNS if len(line.words) == len(_SPLIT_COLUMNS) else _DEFAULT_COLUMNS
    line.expect(len(columns), f"a known setting, or a group's {' '.join(columns)}")

    def value(name: str, default: float) -> float:
        number = line.real(columns.index(name), name) if name in columns else default
        if number < 0:
            raise line.error("sizes and weights must not be negative")
        return number

    def size(name: str, default: float) -> float:
        is_count = name in columns and types[columns.index(name) :][:1] == ["int"]
        return int(number) if (number := value(name, default)) > 1 or is_count else number

    weights = (value(name, 1.0) for name in ("eweight", "fweight", "vweight"))
    if "size" in columns and "training_size" not in columns:
        return Group(line, size("size", 1.0), None, *weights)
    return Group(line, size("training_size", 1.0), size("testing_size", 0.0), *weights)


def _read_groups(sections: Sections) -> dict[str, Group]:
    heading = sections.take("groups", "group_sections")
    columns = None if heading is None else [word.lower() for word in heading.words[1:]]
    if heading is not None and heading.word(1, "group_sections").lower() != "name":
        raise heading.error("group_sections must start with name")
    types = [word.lower() for word in sections.line("groups", "group_types", "").words[1:]]
    lines = sections.take_rest("groups")
    named = sections.take("path", "groupFile")
    if named and named.word(1, "groupFile").lower() != "none":
        if not (path := _path(sections, named)).is_file():
            raise named.error(f"there is no file {path}")
        lines = read_lines(path)
    if not lines:
        raise FormatError(f"{sections.path}: [GROUPS] lists no group")
    return {line.words[0]: _read_group(line, columns, types) for line in lines}


def read_data_settings(sections: Sections) -> DataSettings:
    """Every key has FitSNAP's default, except that a seed of 0 is not drawn anew."""
    scraper = sections.choice(
        "scraper", "scraper", ("json", "xyz", "vasp"), "FitSNAP has JSON, XYZ and VASP"
    )
    sections.take_rest("scraper", "(save|read)_group_scrape")
    sections.refuse("scraper", "property_array", "convert the data to eV, Angstrom and bar")
    for key in ("BOLTZ", "BOLTZT"):
        sections.refuse("groups", key, "FitSNAP itself cannot switch Boltzmann weights on")
    shifts: dict[str, float] = {}
    of_vasp = sections.take_rest("trainshift")
    for line in sections.take_rest("eshift") + (of_vasp if scraper == "vasp" else []):
        symbol = line.words[0].capitalize()
        shifts[symbol] = shifts.get(symbol, 0) + line.real(1, "the shift")
    seed = int(abs(sections.real("groups", "random_seed", 0)))
    sections.take_rest("groups", "vasp_(json_pathname|ignore_jsons|unconverged_label)")
    return DataSettings(
        _path(sections, sections.line("path", "dataPath", "JSON")),
        scraper,
        shifts=shifts,
        smart_weights=sections.flag("groups", "smartweights", False),
        seed=seed if sections.flag("groups", "random_sampling", False) else None,
        use_free_energy=sections.flag("groups", "vasp_use_TOTEN", False),
        allow_incomplete=sections.flag("groups", "vasp_ignore_incomplete", True),
        groups=_read_groups(sections),
    )
