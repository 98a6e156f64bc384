"""Loads the op library, and rebuilds it first if it was made for another torch."""

from __future__ import annotations

import ctypes
import functools
import glob
import os
import shutil
import sys
from pathlib import Path

import torch
from filelock import FileLock

from . import build
from .toolchain import BuildError, find_cuda, runs_on, visible_capabilities

PACKAGE = Path(__file__).resolve().parents[1]
# An installed package carries the sources; a checkout has them beside it.
CSRC = PACKAGE / "csrc" if (PACKAGE / "csrc").is_dir() else PACKAGE.parent / "csrc"


def _cache_root() -> Path:
    if chosen := os.environ.get("TORCHSNAP_CACHE"):
        return Path(chosen).resolve()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchsnap"


def _stamp_of(folder: Path) -> str:
    stamp = folder / build.STAMP
    return stamp.read_text() if stamp.is_file() and (folder / build.LIBRARY).is_file() else ""


def _rebuild(wanted: str, shipped: Path) -> Path:
    cuda = find_cuda()
    # The nodes of a cluster share this cache, whatever their GPUs.
    folder = _cache_root() / "-".join([wanted, *(["cuda", *cuda.targets] if cuda else ["cpu"])])
    if _stamp_of(folder) == wanted:
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"):
        if _stamp_of(folder) != wanted:
            had = _stamp_of(shipped)
            print(
                f"torchsnap: the library was built for {had or 'nothing yet'}, and this is "
                f"{wanted}. Compiling it once, into {folder}; this takes a few minutes.",
                file=sys.stderr,
                flush=True,
            )
            same_sources = had.split("-")[-2:] == wanted.split("-")[-2:]
            kernels = shipped / build.KERNEL_ARCHIVE if same_sources else None
            build.build_library(CSRC, folder, cuda, kernels)
            shutil.copy(CSRC / "torch" / "torchsnapConfig.cmake", folder)
    return folder


def _cached_cuda_build(wanted: str) -> Path | None:
    """One for this machine's GPUs, made where there was a toolkit, which a compute node may lack."""
    if os.environ.get("TORCHSNAP_CUDA") == "0":
        return None
    prefix = f"{wanted}-cuda-"
    for folder in sorted(_cache_root().glob(f"{glob.escape(prefix)}*")):
        targets = folder.name.removeprefix(prefix).split("-")
        if _stamp_of(folder) == wanted and all(
            runs_on(targets, gpu) for gpu in visible_capabilities()
        ):
            return folder
    return None


@functools.cache
def library_path() -> Path:
    """The op library that suits the running torch."""
    wanted = build.fingerprint(CSRC)
    shipped = PACKAGE / "lib"
    if _stamp_of(shipped) == wanted:
        return shipped / build.LIBRARY
    try:
        return (_cached_cuda_build(wanted) or _rebuild(wanted, shipped)) / build.LIBRARY
    except (BuildError, OSError) as error:
        raise ImportError(
            f"torchsnap has to be compiled for torch {torch.__version__}, but {error}\n"
            "TORCHSNAP_CACHE sets the folder to build in."
        ) from error


@functools.cache
def library() -> ctypes.CDLL:
    """Registers the ops, and returns the library's few plain C functions."""
    torch.ops.load_library(str(library_path()))
    handle = ctypes.CDLL(str(library_path()))
    handle.torchsnap_built_with_cuda.restype = ctypes.c_bool
    handle.torchsnap_instruction_set_name.restype = ctypes.c_char_p
    return handle


def built_with_cuda() -> bool:
    """Whether the library has CUDA kernels."""
    return bool(library().torchsnap_built_with_cuda())


def instruction_sets() -> list[str]:
    """The CPU code paths that this machine can run, best last."""
    names: list[str] = []
    while name := library().torchsnap_instruction_set_name(len(names)):
        names.append(name.decode())
    return names


def instruction_set() -> str:
    """The CPU code path in use."""
    return instruction_sets()[int(library().torchsnap_instruction_set(-1))]


def use_instruction_set(name: str) -> None:
    """Switches the CPU code path of this process."""
    names = instruction_sets()
    if name not in names:
        raise ValueError(f"TORCHSNAP_ISA: this machine has {', '.join(names)}, but not '{name}'")
    library().torchsnap_instruction_set(names.index(name))
