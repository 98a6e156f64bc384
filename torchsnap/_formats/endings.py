"""What the ending of a file's name says about a potential or descriptor in it."""

from __future__ import annotations

from pathlib import Path
from typing import Literal, NamedTuple

from .._common.paths import FilePath

Family = Literal["snap", "mliap", "pace", "checkpoint", "exported", "compiled"]
# An include file has the LAMMPS commands that name the other files of its family.
Role = Literal["include", "coefficients", "settings", "whole", "legacy"]


class FileType(NamedTuple):
    """An ending, with the family of files that it belongs to and its role among them."""

    ending: str
    family: Family | None  # None where only the content tells
    role: Role
    is_written: bool = True  # by ts.save


# An ending stands before any that it ends with.
FILE_TYPES = (
    FileType(".npz", "checkpoint", "whole"),
    FileType(".snap", "snap", "include"),
    FileType(".snapcoeff", "snap", "coefficients"),
    FileType(".snapparam", "snap", "settings"),
    FileType(".mliap", "mliap", "include"),
    FileType(".mliap.model", "mliap", "coefficients"),
    FileType(".mliap.descriptor", "mliap", "settings"),
    FileType(".model", "mliap", "coefficients", is_written=False),
    FileType(".descriptor", "mliap", "settings", is_written=False),
    FileType(".pace", "pace", "include"),
    FileType(".yace", "pace", "whole"),
    FileType(".yaml", "pace", "whole", is_written=False),
    FileType(".ace", "pace", "legacy", is_written=False),
    FileType(".mod", None, "include", is_written=False),
    FileType(".pt", "exported", "whole", is_written=False),
    FileType(".pt2", "compiled", "whole", is_written=False),
)


def file_type(path: FilePath) -> FileType | None:
    """The type that a name has, in any letter case."""
    name = str(path).lower()
    return next((known for known in FILE_TYPES if name.endswith(known.ending)), None)


def ending_of(family: Family, role: Role) -> str:
    """The ending that such a file is written with."""
    return next(
        known.ending for known in FILE_TYPES if (known.family, known.role) == (family, role)
    )


def coefficients_and_settings(path: FilePath, other: FilePath | None) -> tuple[Path, Path]:
    """The two files of a pair, given one of them. Without `other`, its partner has the same stem."""
    known = file_type(path)
    assert known is not None and known.family is not None
    is_coefficients = known.role == "coefficients"
    if other is None:
        partner = ending_of(known.family, "settings" if is_coefficients else "coefficients")
        ending = partner[partner.rindex(".") :]
        other = Path(path).with_suffix(ending.upper() if Path(path).suffix.isupper() else ending)
    return (Path(path), Path(other)) if is_coefficients else (Path(other), Path(path))
