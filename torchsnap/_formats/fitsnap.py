"""FitSNAP's input files, as far as linear and quadratic SNAP fits use them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from .._common.errors import FormatError
from .._common.paths import FilePath
from .lammps.pair_commands import PairSetup, read_pair_setup
from .lammps.snap_keywords import SCALARS
from .lammps.snap_settings import SnapSettings
from .text import Line, parse_real, read_text

_TRUTH = dict.fromkeys(("1", "true", "yes", "on"), True)
_TRUTH |= dict.fromkeys(("0", "false", "no", "off"), False)
# Keys that only choose FitSNAP's own reports and resources.
_HARMLESS = {
    "solver": r"compute_testerrs|detailed_errors|multinode_testing",
    "scraper": r"save_group_scrape",
    "outfile": r"metrics|metrics_style|configs|peratom|perconfig",
    "groups": r"group_types|random_seed",
    "extras": r"dump_\w+|multinode_testing",
    "memory": r"\w+",
}
# Keys that change the result unless they have this value.
_FIXED = {
    "bispectrum": {"bikflag": "0", "dgradflag": "0"},
    "calculator": {"calculator": "lammpssnap", "per_atom_energy": "0", "nonlinear": "0"},
    "solver": {"solver": "svd", "apply_transpose": "0"},
    "outfile": {"output_style": "snap"},
    "reference": {"units": "metal", "atom_style": "atomic"},
    "groups": {"boltzt": "0", "boltz": "0"},
    "extras": {"only_test": "0", "apply_transpose": "0"},
}
_GROUP_COLUMNS = ("name", "training_size", "testing_size", "eweight", "fweight", "vweight")


@dataclass
class Group:
    """A line of `[GROUPS]`. Sizes up to 1 are fractions, and others are counts."""

    line: Line
    training_size: float = 1.0
    testing_size: float = 0.0
    eweight: float = 1.0
    fweight: float = 1.0
    vweight: float = 1.0


@dataclass
class FitsnapInput:
    """What an input file asks for."""

    descriptor: SnapSettings
    quadratic: bool
    uses: tuple[bool, ...]  # energy, force, stress
    shifts: dict[str, float]
    reference: PairSetup | None
    data: Path
    is_json: bool
    groups: dict[str, Group]
    smart_weights: bool
    random_sampling: Line | None
    potential_name: str


class _Sections:
    """Each `key = values` line, as a Line whose first word is the key. Reading a key removes it."""

    def __init__(self, path: FilePath) -> None:
        self.path = path
        self.unread: dict[str, dict[str, Line]] = {}
        section = None
        for number, raw in enumerate(read_text(path).split("\n"), start=1):
            text = re.split(r"#|^\s*;", raw)[0].strip()
            key, *values = re.split(r"[=:]", text, maxsplit=1)
            line = Line(
                str(path), number, [key.strip(), *(w.strip("\"'") for w in "".join(values).split())]
            )
            if heading := re.fullmatch(r"\[\s*(\w+)\s*\]", text):
                section = self.unread.setdefault(heading[1].lower(), {})
            elif text:
                if section is None or not values:
                    raise line.error(f"expected [SECTION] or key = value, got '{text[:60]}'")
                if section.setdefault(line.words[0].lower(), line) is not line:
                    raise line.error(f"{line.words[0]} is set twice")

    def take(self, section: str, key: str) -> Line | None:
        return self.unread.get(section, {}).pop(key.lower(), None)

    def need(self, section: str, key: str) -> Line:
        line = self.take(section, key)
        if line is None:
            raise FormatError(f"{self.path}: [{section.upper()}] needs the key {key}")
        return line

    def take_rest(self, section: str) -> list[Line]:
        return list(self.unread.pop(section, {}).values())

    def flag(self, section: str, key: str, default: bool) -> bool:
        line = self.take(section, key)
        if line is not None and line.word(1, key).lower() not in _TRUTH:
            raise line.error(f"{key} must be 0 or 1, got '{line.words[1][:40]}'")
        return default if line is None else _TRUTH[line.words[1].lower()]

    def settle_fixed(self) -> None:
        for section, keys in _FIXED.items():
            for key, only in keys.items():
                line = self.take(section, key)
                value = only if line is None else line.word(1, key).lower()
                is_off = only == "0" and (parse_real(value) == 0 or _TRUTH.get(value) is False)
                if line is not None and value != only and not is_off:
                    raise line.error(
                        f"{line.words[0]} = {line.words[1]} is not supported; only {only.upper()} is"
                    )
        for section, pattern in _HARMLESS.items():
            for key in [key for key in self.unread.get(section, {}) if re.fullmatch(pattern, key)]:
                self.take(section, key)

    def refuse_rest(self) -> None:
        for section, lines in self.unread.items():
            for line in lines.values():
                raise line.error(f"[{section.upper()}] {line.words[0]} is not supported")


def _reals(line: Line) -> list[float]:
    return [line.real(index, line.words[0]) for index in range(1, max(len(line.words), 2))]


def _read_descriptor(sections: _Sections) -> SnapSettings:
    settings = SnapSettings(str(sections.path))
    types = sections.need("bispectrum", "type")
    settings.name_elements(types.words[1:], types, None)
    count = sections.take("bispectrum", "numTypes")
    if count is not None and count.integer(1, "numTypes") != len(settings.names):
        raise count.error(f"numTypes is {count.words[1]}, but type lists {len(settings.names)}")
    twojmax = sections.need("bispectrum", "twojmax")
    if len(set(twojmax.words[1:])) > 1:
        raise twojmax.error("a twojmax that differs between types is not supported")
    settings.set("twojmax", twojmax.integer(1, "twojmax"), twojmax)
    for key, name in {"radelem": "radii", "wj": "weights"}.items():
        line = sections.need("bispectrum", key)
        settings.set(name, _reals(line), line)
    for key in ("rcutfac", "rfac0", "rmin0"):
        if given := (sections.need if key == "rcutfac" else sections.take)("bispectrum", key):
            given.expect(2, f"{key} and one value")
            settings.set(key, given.real(1, key), given)
    for keyword in SCALARS.values():
        # The model takes quadraticflag. Of the other flags, FitSNAP sets only one by default.
        if keyword.kind == "flag" and keyword.name != "quadraticflag":
            default = keyword.name == "switchflag"
            settings.arguments[keyword.name] = sections.flag(
                "bispectrum", keyword.file_name, default
            )
    for key in ("sinner", "dinner"):
        if (given := sections.take("bispectrum", key)) and settings.arguments["switchinnerflag"]:
            settings.set(key, _reals(given), given)
    return settings


def _read_reference(sections: _Sections) -> PairSetup | None:
    lines = sorted(
        sections.take_rest("reference"), key=lambda line: line.words[0].lower() != "pair_style"
    )
    commands = [
        Line(line.source, line.number, [re.sub(r"\d+$", "", line.words[0]), *line.words[1:]])
        for line in lines
    ]
    setup = read_pair_setup(commands) if commands else None
    if setup is not None and (others := set(setup.styles) - {"zbl", "zero"}):
        raise setup.line.error(
            f"the reference style {others.pop()} is not supported; only zbl and zero are"
        )
    return setup


def _read_groups(sections: _Sections) -> dict[str, Group]:
    heading = sections.take("groups", "group_sections")
    columns = (
        list(_GROUP_COLUMNS) if heading is None else [word.lower() for word in heading.words[1:]]
    )
    if heading is not None and (
        columns[:1] != ["name"] or not set(columns[1:]) <= set(_GROUP_COLUMNS[1:])
    ):
        raise heading.error(f"group_sections can only have {' '.join(_GROUP_COLUMNS)}")
    groups = {}
    for line in sections.take_rest("groups"):
        line.expect(len(columns), f"a supported setting, or a group's {' '.join(columns)}")
        values = dict(zip(columns[1:], _reals(line), strict=False))
        if min(values.values(), default=0) < 0:
            raise line.error("sizes and weights must not be negative")
        groups[line.words[0]] = Group(line, **values)
    if not groups:
        raise FormatError(f"{sections.path}: [GROUPS] lists no group")
    return groups


def read_fitsnap_input(path: FilePath) -> FitsnapInput:
    """Reads an input file. A setting that would change the result and is unsupported is refused."""
    sections = _Sections(path)
    sections.settle_fixed()
    descriptor = _read_descriptor(sections)
    scraper, name = sections.take("scraper", "scraper"), sections.take("outfile", "potential")
    if scraper is not None and scraper.word(1, "scraper").lower() not in ("json", "xyz"):
        raise scraper.error(f"scraper = {scraper.words[1]} is not supported; only JSON and XYZ are")
    shifts = sections.take_rest("eshift")
    for line in shifts:
        if line.words[0].capitalize() not in descriptor.arguments["elements"]:
            raise line.error(f"[ESHIFT] names {line.words[0]}, which is not one of the types")
    sampling = sections.unread.get("groups", {}).get("random_sampling")
    result = FitsnapInput(
        descriptor,
        quadratic=sections.flag("bispectrum", "quadraticflag", False),
        uses=tuple(sections.flag("calculator", key, True) for key in ("energy", "force", "stress")),
        shifts={line.words[0].capitalize(): line.real(1, "the shift") for line in shifts},
        reference=_read_reference(sections),
        data=Path(path).parent
        / " ".join(sections.need("path", "dataPath").words[1:]).replace("\\", "/"),
        is_json=scraper is None or scraper.words[1].lower() == "json",
        smart_weights=sections.flag("groups", "smartweights", False),
        random_sampling=sampling if sections.flag("groups", "random_sampling", False) else None,
        groups=_read_groups(sections),
        potential_name="fitsnap_potential" if name is None else Path(name.word(1, "the name")).name,
    )
    sections.refuse_rest()
    return result
