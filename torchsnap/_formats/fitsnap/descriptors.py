"""The sections `[BISPECTRUM]` and `[ACE]`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..lammps.snap_keywords import SCALARS
from ..lammps.snap_settings import SnapSettings
from ..pace.spec import MAX_RANK
from .sections import Sections, integers, reals


@dataclass
class Bispectrum:
    """`twojmax` is by element; the descriptor has the largest."""

    settings: SnapSettings
    twojmax: list[int]
    quadratic: bool


@dataclass
class Ace:
    """The arguments of `ACEDescriptor`, and how the functions are scaled."""

    place: str
    arguments: dict[str, Any]
    wigner: bool
    constants: bool


def _read_types(sections: Sections, section: str) -> SnapSettings:
    settings = SnapSettings(str(sections.path))
    types = sections.line(section, "type", "H")
    settings.name_elements(types.words[1:], types, None)
    count = sections.take(section, "numTypes")
    if count is not None and count.integer(1, "numTypes") != len(settings.names):
        raise count.error(f"numTypes is {count.words[1]}, but type lists {len(settings.names)}")
    # These choose the layout of FitSNAP's own arrays.
    sections.take_rest(section, "bikflag|dgradflag")
    return settings


def read_bispectrum(sections: Sections) -> Bispectrum:
    """Every key has FitSNAP's default."""
    settings = _read_types(sections, "bispectrum")
    count = len(settings.names)
    line = sections.line("bispectrum", "twojmax", "6")
    twojmax = integers(line)
    if len(twojmax) not in (1, count):
        raise line.error(f"twojmax needs one value, or one for each of the {count} types")
    settings.set("twojmax", max(twojmax), line)
    for key, default in (("rcutfac", "4.67637"), ("rfac0", "0.99363"), ("rmin0", "0")):
        given = sections.line("bispectrum", key, default)
        given.expect(2, f"{key} and one value")
        settings.set(key, given.real(1, key), given)
    for keyword in SCALARS.values():
        # The model takes quadraticflag. Of the other flags, FitSNAP sets only one by default.
        if keyword.kind == "flag" and keyword.name != "quadraticflag":
            default_on = keyword.name == "switchflag"
            settings.arguments[keyword.name] = sections.flag(
                "bispectrum", keyword.file_name, default_on
            )
    for key, name, default in (
        ("radelem", "radii", "0.5 "), ("wj", "weights", "1 "),
        ("sinner", "sinner", "0.9 "), ("dinner", "dinner", "0.1 "),
    ):  # fmt: skip
        given = sections.line("bispectrum", key, default * count)
        if "inner" not in key or settings.arguments["switchinnerflag"]:
            settings.set(name, reals(given), given)
    if len(set(twojmax)) > 1 and settings.arguments["chem"]:
        raise line.error("with chemflag, every type needs the same twojmax")
    return Bispectrum(
        settings, (twojmax * count)[:count], sections.flag("bispectrum", "quadraticflag", False)
    )


def read_ace(sections: Sections) -> Ace:
    """The same for ACE."""
    elements = _read_types(sections, "ace").arguments["elements"]
    heading = sections.line("ace", "ranks", "3")
    ranks = integers(heading, 1)
    if max(ranks) > MAX_RANK or len(set(ranks)) < len(ranks):
        raise heading.error(f"ranks must be distinct, and at most {MAX_RANK}")
    arguments: dict[str, Any] = {"elements": elements, "radial_basis": "ChebExpCos"}
    for key, default in (("nmax", "2"), ("lmax", "2"), ("lmin", "0")):
        line = sections.line("ace", key, default)
        values = integers(line)
        if len(values) not in (1, len(ranks)):
            raise line.error(f"{key} needs one value for each of the {len(ranks)} ranks")
        by_rank = dict(zip(ranks, values * len(ranks), strict=False))
        arguments[key] = [by_rank.get(rank, 0) for rank in range(1, max(ranks) + 1)]
    for key, name, default in (
        ("rcutfac", "cutoff", "4.5 "), ("lambda", "radial_decay", "1.35 "),
        ("rcinner", "inner_cutoff", "0 "), ("drcinner", "inner_width", "0.01 "),
    ):  # fmt: skip
        line = sections.line("ace", key, default * len(elements) ** 2)
        line.expect(
            1 + len(elements) ** 2, f"{key} with a value for each of the {len(elements) ** 2} bonds"
        )
        arguments[name] = np.reshape(reals(line), (len(elements), -1)).tolist()
    sections.take_rest("ace", "nmaxbase|mumax|erefs|rpi_heuristic")
    sections.choice(
        "ace", "b_basis", ("pa_tabulated", "minsub"), "FitSNAP has pa_tabulated and minsub"
    )
    sections.refuse(
        "ace", "manuallabs", "a list of functions is not read; pass its .yace to --descriptor"
    )
    return Ace(
        f"{heading.source}, line {heading.number}",
        arguments,
        sections.flag("ace", "wigner_flag", True),
        not sections.flag("ace", "bzeroflag", False),
    )
