"""How formats of structures are told by their content. The names are ASE's, where it has one."""

from __future__ import annotations

import re
from pathlib import Path

_NUMBER = r"[-+]?[\d.]+(?:[eEdD][-+]?\d+)?"
_COMMENT = r"[ \t]*(?:[#!].*)?\n"
_VECTOR = rf"[ \t]*{_NUMBER}[ \t]+{_NUMBER}[ \t]+{_NUMBER}{_COMMENT}"
_DATA_KEYWORD = r"(?:atoms|bonds|angles|(?:atom|bond|angle)[ \t]+types|[xyz]lo[ \t]+[xyz]hi)"

# The start of a file, in the formats whose headers ASE does not expect to recur.
HEADERS = {
    "vasp-out": r"(?m)^ ?vasp\.\d",
    "vasp-xml": r"<\?xml[^>]*>\s*<modeling>",
    "vasp": rf"(?m)^.*\n[ \t]*{_NUMBER}{_COMMENT}(?:{_VECTOR}){{3}}[ \t]*[A-Z].*\n[ \t]*\d[\d \t]*\n",
    "lammps-data": rf"(?m)^(?!.*\d[ \t]+{_DATA_KEYWORD}[ \t]*(?:#.*)?$).+\n(?:{_COMMENT})*[ \t]*\d+[ \t]+atoms\b",
}
# The same for binary formats. Their libraries would read only the first of the files that were joined.
BINARY_HEADERS = {
    "traj": rb"- of UlmASE-Trajectory",
    "db": rb"SQLite format 3\0",
    "dcd": rb"T\0\0\0CORD",
    "hdf5": rb"\x89HDF\r\n\x1a\n",
    # The version, the number of records, and the tag and length of the list of dimensions.
    "netcdf": rb"(?s)CDF(?:[\x01\x02].{4}|\x05.{8})\0\0\0\x0a\0\0\0",
}
_FIRST_BYTES = {
    b"- of Ulm": "traj",
    b"SQLite format 3": "db",
    b"\x00\x00\x07\xcb": "xtc",
    b"\x00\x00\x07\xe7": "xtc",
    b"\x00\x00\x07\xc9": "trr",
    b"T\x00\x00\x00CORD": "dcd",
    b"\x00\x00\x00TCORD": "dcd",
    **{b"CDF" + bytes([version]): "netcdf" for version in (1, 2, 5)},
    b"\x89HDF\r\n\x1a\n": "hdf5",
    **{
        (-len(name)).to_bytes(8, "little", signed=True) + name: "lammps-dump-binary"
        for name in (b"DUMPATOM", b"DUMPCUSTOM")
    },
    **{b"\x80" + bytes([protocol]): "pickle" for protocol in (2, 3, 4, 5)},
}
_PATTERNS = {
    "lammps-dump-text": r"(?i)\A\s*ITEM:",
    "lammps-dump-yaml": r"(?is)\A\s*(?:#[^\n]*\n\s*)*---\s(?:\s*creator\s*:\s*LAMMPS|.*\nnatoms\s*:)",
    "ml-ab": r"(?is)\A\s*[\d.]+\s+Version\s.*The\s+number\s+of\s+configurations",
    "runnerdata": r"\A\s*begin\b.*\n\s*(?:comment|lattice|atom)\b",
    "mtp": r"(?im)\A(?:\s*#.*\n)*\s*BEGIN_CFG",
    "vasp-xdatcar": r"(?im)^\s*direct\s+configuration",
    "xyz": r"(?i)\A\s*\d+[ \t]*\n(?:.*(?:lattice|properties)\s*=|.*\n[ \t]*\w+(?:[ \t]+-?[\d.]\S*){3}.*(?:\n|\Z))",
    "lammps-data": r"(?ms)^[ \t]*\d+[ \t]+atoms\b.*(?:xlo[ \t]+xhi|\bavec\b)",
    "vasp-out": HEADERS["vasp-out"],
    "vasp-xml": HEADERS["vasp-xml"],
    "vasp": r"\A" + HEADERS["vasp"].removeprefix("(?m)^"),
    "cif": r"(?ms)^data_.*^[ \t]*_cell_length_a",
    "gro": r"\A.*\n[ \t]*\d+[ \t]*\n[ \d]{4}\d.{10}[ \d*]{5}(?: *-?\d+\.\d+){3}",
    "pdb": r"(?m)^(?:ATOM  |HETATM).{24}(?: *-?\d+\.\d+){3}|\A(?:HEADER|TITLE|REMARK|CRYST1) ",
    # These are only topologies, and have MDAnalysis's names.
    "psf": r"\A\s*PSF\b",
    "prmtop": r"\A%VERSION",
    "mol2": r"(?m)^@<TRIPOS>",
    "itp": r"(?m)^[ \t]*\[\s*(?:defaults|atomtypes|moleculetype|system)\s*\]|^#include .*\.itp",
}
ONLY_TOPOLOGIES = ("psf", "prmtop", "mol2", "itp", "tpr")
# For a file whose first lines are all comments, or damaged.
_BY_ENDING = {
    ".cif": "cif",
    ".gro": "gro",
    ".pdb": "pdb",
    ".lammps-data": "lammps-data",
    ".itp": "itp",
    ".top": "itp",
    ".mol2": "mol2",
}


def format_of(path: Path, start: bytes, text: str) -> str | None:
    """The format of a file that begins with these bytes, or this text. None leaves it to ASE."""
    for first, kind in _FIRST_BYTES.items():
        if start.startswith(first):
            return kind
    if re.match(rb"(?s)\0\0\0.\0\0\0.VERSION", start):  # a text's length comes twice before it
        return "tpr"
    text = re.sub(r"\r\n?", "\n", text)
    by_content = next((kind for kind, sign in _PATTERNS.items() if re.search(sign, text)), None)
    if by_content in ("lammps-dump-text", "mtp"):
        return by_content
    # The name makes a damaged file get the messages of its own reader.
    endings = [suffix.lower() for suffix in path.suffixes]
    if {".xyz", ".extxyz"} & set(endings):
        return "xyz"
    if "XDATCAR" in path.name.upper():
        return "vasp-xdatcar"
    return by_content or next((_BY_ENDING[end] for end in endings if end in _BY_ENDING), None)
