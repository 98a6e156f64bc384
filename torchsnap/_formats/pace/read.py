"""Chooses the reader of an ACE file."""

from collections.abc import Iterable

from ..._common.paths import FilePath
from ..endings import file_type
from .legacy_ace import read_ace
from .spec import AceSpec
from .yace import read_yace


def read_ace_spec(path: FilePath, elements: Iterable[str] | None = None) -> AceSpec:
    """Reads a `.ace`, or else a `.yace`."""
    known = file_type(path)
    is_legacy = known is not None and known.role == "legacy"
    return read_ace(path, elements) if is_legacy else read_yace(path, elements)
