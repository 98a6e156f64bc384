"""Finds the compilers, and decides whether a build includes CUDA.

`setup.py` loads this file without the package, so it imports nothing from torchsnap.
"""

from __future__ import annotations

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import torch

DEFAULT_ARCHITECTURES = "7.5;8.0;9.0;10.0+PTX"
LEAST_CAPABILITY = (7, 0)  # the kernels' parameters are __grid_constant__
_MACHINES = ("x86_64", "aarch64")
_COMPILERS = (("__clang_major__", "clang", 16), ("__GNUC__", "g++", 12))  # and the least version
_OTHER_COMPILERS = r"#define (__INTEL_COMPILER|__NVCOMPILER|__PGI) "
_LIST_CAPABILITIES = """import torch
for index in range(torch.cuda.device_count()):
    print(*torch.cuda.get_device_capability(index), sep=".")
"""
_NAMED_ARCHITECTURES = {
    "turing": "7.5",
    "ampere": "8.0;8.6",
    "ada": "8.9",
    "hopper": "9.0",
    "blackwell": "10.0;12.0",
}


class BuildError(RuntimeError):
    """The native library could not be built."""


@dataclass(frozen=True)
class Cuda:
    """A usable toolkit."""

    nvcc: str
    root: Path
    flags: tuple[str, ...]

    @property
    def targets(self) -> list[str]:
        """What the flags ask for, such as sm_80 and compute_80."""
        return [flag.rpartition("=")[2] for flag in self.flags]


def find_program(name: str, advice: str) -> str:
    """The path of a program on PATH."""
    path = shutil.which(name)
    if path is None:
        raise BuildError(f"building torchsnap needs '{name}', which is not on PATH; {advice}")
    return path


def require_supported_system() -> None:
    """Raises on an operating system or a processor that the library cannot be built for."""
    if platform.system() != "Linux" or platform.machine() not in _MACHINES:
        raise BuildError(
            f"torchsnap needs Linux on {' or '.join(_MACHINES)}, but this is {platform.system()} on "
            f"{platform.machine()}. Use WSL on Windows, and a Linux container on macOS"
        )


def find_compiler() -> str:
    """The C++ compiler command, which `CXX` may set. One that cannot build the library is refused."""
    require_supported_system()
    command = os.environ.get("CXX") or "c++"
    advice = "install g++ 12 or clang++ 16, or newer, and set CXX to it"
    find_program(command.split()[0], advice)
    macros = _output_of(*shlex.split(command), "-dM", "-E", "-x", "c++", os.devnull)
    # Other compilers define GCC's macro too, but lack the vector types of the kernels.
    for macro, name, least in () if re.search(_OTHER_COMPILERS, macros) else _COMPILERS:
        if version := re.search(rf"#define {macro} (\d+)", macros):
            if int(version[1]) < least:
                raise BuildError(f"'{command}' is {name} {version[1]}, which is too old; {advice}")
            return command
    raise BuildError(f"'{command}' is neither g++ nor clang++; {advice}")


def architecture_flags(architectures: str) -> list[str]:
    """nvcc flags for a list in the form of `TORCH_CUDA_ARCH_LIST`."""
    flags: list[str] = []
    for word in re.split(r"[;,\s]+", architectures.strip()):
        name, plus, _ = word.lower().partition("+ptx")
        for version in filter(None, _NAMED_ARCHITECTURES.get(name, name).split(";")):
            if not re.fullmatch(r"\d+\.\d[af]?", version):
                raise BuildError(f"TORCH_CUDA_ARCH_LIST: '{word}' is not like 8.0 or 9.0+PTX")
            number = version.replace(".", "")
            if divmod(int(number.rstrip("af")), 10) < LEAST_CAPABILITY:
                least = ".".join(map(str, LEAST_CAPABILITY))
                raise BuildError(
                    f"the CUDA kernels need compute capability {least} or later, not {version}; "
                    "TORCHSNAP_CUDA=0 builds without them"
                )
            flags.append(f"-gencode=arch=compute_{number},code=sm_{number}")
            if plus:
                flags.append(f"-gencode=arch=compute_{number},code=compute_{number}")
    return list(dict.fromkeys(flags))


def _output_of(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.stdout + done.stderr


def visible_capabilities() -> list[tuple[int, int]]:
    """The compute capabilities of this machine's GPUs.

    Another process asks for them. This runs on import, and a process that has initialised CUDA
    can neither fork workers that use it nor change `CUDA_VISIBLE_DEVICES`.
    """
    if torch.version.cuda is None:
        return []
    if program := shutil.which("nvidia-smi"):
        listing = _output_of(program, "--query-gpu=compute_cap", "--format=csv,noheader")
    else:
        listing = _output_of(sys.executable, "-c", _LIST_CAPABILITIES)
    found = re.findall(r"(?m)^(\d+)\.(\d+)\s*$", listing)
    return sorted({(int(major), int(minor)) for major, minor in found})


def runs_on(targets: Iterable[str], capability: tuple[int, int]) -> bool:
    """Whether a GPU can load code for any of these, such as sm_80 or compute_80.

    Machine code runs on later GPUs of its major version, and PTX on all later ones.
    """
    for target in targets:
        kind, _, version = target.partition("_")
        built = divmod(int(version.rstrip("af")), 10)
        if version.endswith("a"):
            fits = built == capability
        else:
            is_portable = kind == "compute" and not version.endswith("f")
            fits = built <= capability and (is_portable or built[0] == capability[0])
        if fits:
            return True
    return False


def _default_architectures(nvcc: str) -> str:
    """The visible GPUs' architectures, or else the usual ones that this nvcc knows."""
    wanted = [
        f"{major}.{minor}"
        for major, minor in visible_capabilities()
        if (major, minor) >= LEAST_CAPABILITY
    ]
    known = re.findall(r"compute_(\d+)", _output_of(nvcc, "--list-gpu-arch"))
    usual = DEFAULT_ARCHITECTURES.removesuffix("+PTX").split(";")
    for versions in (wanted, usual):
        usable = [version for version in versions if version.replace(".", "") in known]
        if usable:
            return ";".join(usable) + "+PTX"
    return DEFAULT_ARCHITECTURES


def toolkit_root(nvcc: str) -> Path:
    """nvcc on PATH may be a wrapper script; a dry run names the true toolkit."""
    top = re.search(r"#\$ TOP=(.+)", _output_of(nvcc, "--dryrun", "-c", "probe.cu"))
    return Path(top[1].strip()).resolve() if top else Path(nvcc).resolve().parents[1]


def _locate_cuda() -> Cuda | str:
    """The toolkit, or the reason that there is none to use."""
    if torch.version.cuda is None:
        return f"torch {torch.__version__} has no CUDA"
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    nvcc = shutil.which("nvcc", path=f"{home}/bin" if home else None)
    if nvcc is None:
        return "nvcc is not in CUDA_HOME or on PATH"
    release = re.search(r"release (\d+)\.", _output_of(nvcc, "--version"))
    if release is None or release[1] != torch.version.cuda.split(".")[0]:
        return f"{nvcc} is not of the CUDA major version of torch ({torch.version.cuda})"
    architectures = os.environ.get("TORCH_CUDA_ARCH_LIST") or _default_architectures(nvcc)
    return Cuda(nvcc, toolkit_root(nvcc), tuple(architecture_flags(architectures)))


def find_cuda() -> Cuda | None:
    """The toolkit to build with. `TORCHSNAP_CUDA` is 1 to insist on one, and 0 to use none."""
    wish = os.environ.get("TORCHSNAP_CUDA", "")
    if wish not in ("", "0", "1"):
        raise BuildError(f"TORCHSNAP_CUDA must be 0 or 1, got '{wish}'")
    toolkit = "TORCHSNAP_CUDA=0" if wish == "0" else _locate_cuda()
    if isinstance(toolkit, Cuda):
        return toolkit
    if wish == "1":
        raise BuildError(f"TORCHSNAP_CUDA=1, but {toolkit}")
    return None
