"""Builds the LAMMPS plugin against the user's LAMMPS, torch and op library."""

from __future__ import annotations

import importlib.util
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch

from .._common.atomic_write import atomic_path
from .._native import build, loader
from .._native.toolchain import BuildError

PLUGIN = "torchsnapplugin.so"


def _lammps_headers(given: Sequence[Path]) -> list[Path]:
    if any((folder / "pair.h").is_file() for folder in given):
        return []
    package = importlib.util.find_spec("lammps")
    folder = (
        Path(package.origin).parent / "include" / "lammps" if package and package.origin else None
    )
    if given or folder is None or not (folder / "pair.h").is_file():
        raise BuildError(
            "LAMMPS's pair.h was not found; pass its folder with -I, or run: pip install 'lammps[mpi]'"
        )
    return [folder]


def _mpi_headers(given: Sequence[Path]) -> list[Path]:
    """The plugin must see the MPI that LAMMPS was built with, since its types are in LAMMPS's classes."""
    if any((folder / "mpi.h").is_file() for folder in given):
        return []
    bundled = Path(sys.prefix, "include")
    if not given and (bundled / "mpi.h").is_file():
        return [bundled]
    if (wrapper := shutil.which("mpicxx")) is None:
        raise BuildError(
            "mpi.h was not found; pass its folder with -I (for a serial LAMMPS, src/STUBS)"
        )
    shown = subprocess.run([wrapper, "-show"], capture_output=True, text=True, check=False).stdout
    return [Path(word[2:]) for word in shlex.split(shown) if word.startswith("-I")]


def build_plugin(output: Path, includes: Sequence[Path], defines: Sequence[str]) -> Path:
    """Compiles the plugin. LAMMPS itself provides its own symbols and MPI's when it loads it."""
    output = (output / PLUGIN if output.is_dir() else output).resolve()
    folders = [*includes, *_lammps_headers(includes), *_mpi_headers(includes)]
    compiling, linking = build.torch_flags()
    compiling += [f"-isystem{folder.resolve()}" for folder in folders] + [
        f"-D{name}" for name in defines
    ]
    library = loader.library_path()
    paths = f"{library.parent}:{Path(torch.__file__).parent / 'lib'}"
    # Nothing refers to the op library or to libtorch's CUDA part by symbol, yet both must load.
    linking = ["-Wl,--no-as-needed", *linking, "-ltorch", str(library), f"-Wl,-rpath,{paths}"]
    with atomic_path(output) as scratch, tempfile.TemporaryDirectory() as folder:
        plan = build.Plan(Path(folder))
        command = [
            *plan.compiler,
            "-std=c++20",
            "-fPIC",
            "-O2",
            "-DMPICH_SKIP_MPICXX",
            "-DOMPI_SKIP_MPICXX",
            *compiling,
        ]
        plan.link(
            PLUGIN,
            [plan.compile(source, command) for source in sorted(loader.CSRC.glob("lammps/*.cpp"))],
            linking,
        )
        plan.run()
        shutil.copy(Path(folder, PLUGIN), scratch)
    return output
