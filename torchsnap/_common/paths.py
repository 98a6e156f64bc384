"""Paths as users give them."""

import os
from collections.abc import Iterable
from pathlib import Path

FilePath = str | os.PathLike[str]
Paths = FilePath | Iterable[FilePath]


def as_paths(paths: Paths) -> list[Path]:
    """One path or several, as a list."""
    return [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
