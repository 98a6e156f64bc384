"""The container of checkpoints and training states: a `.npz` of a JSON header and plain arrays."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from .._common.arguments import require_finite
from .._common.atomic_write import atomic_path
from .._common.errors import FormatError
from .._common.paths import FilePath

FORMAT_VERSION = 3  # the newest
MAX_BYTES = 4 << 30  # of an archive's arrays, so that a damaged one cannot fill the memory


def write_archive(
    path: FilePath,
    kind: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, torch.Tensor],
    version: int,
) -> None:
    """Writes a header and tensors, whole or not at all."""
    require_finite(arrays, path)
    text = json.dumps({"format": f"torchsnap {kind}", "version": version, **header})
    content: dict[str, Any] = {
        name: tensor.detach().cpu().numpy() for name, tensor in arrays.items()
    }
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        np.savez_compressed(file, header=np.frombuffer(text.encode(), np.uint8), **content)


def read_archive(path: FilePath, *expected: str) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    """The inverse of `write_archive`, for a file of one of the expected kinds."""
    with open(path, "rb") as file:
        try:
            if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GB")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                arrays = {
                    name: torch.from_numpy(archive[name]) for name in archive if name != "header"
                }
            kind, version = header["format"], int(header["version"])
        except (
            ValueError,
            KeyError,
            OverflowError,
            TypeError,
            OSError,
            EOFError,
            RuntimeError,
            MemoryError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise FormatError(
                f"{path}: this is no torchsnap checkpoint, or a damaged one: {error}"
            ) from error
    if kind not in [f"torchsnap {name}" for name in expected]:
        raise FormatError(f"{path}: expected a {expected[0]}, but this is a {kind}")
    if version > FORMAT_VERSION:
        raise FormatError(f"{path}: format version {version} needs a newer torchsnap")
    return header, arrays
