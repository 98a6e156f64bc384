"""Builds the op library with ninja.

The kernels know nothing of torch and go into an archive. Only the thin layer in `csrc/torch` is
tied to a torch version, so that is all a change of torch has to recompile.
"""

from __future__ import annotations

import hashlib
import io
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Container, Iterable, Sequence
from pathlib import Path

import torch
from ninja import BIN_DIR, ninja_syntax

from .toolchain import BuildError, Cuda, find_compiler

LIBRARY = "libtorchsnap.so"
KERNEL_ARCHIVE = "libtorchsnap_kernels.a"
STAMP = "built_for.txt"

COMMON_FLAGS = ("-std=c++20", "-fPIC", "-fvisibility=hidden", "-Wno-psabi")
KERNEL_FLAGS = ("-O3", "-fno-math-errno", "-ffp-contract=fast")
# The order matters. Inline functions are compiled into every object that uses them and the linker
# keeps the first copy, which must be the one that every CPU can run.
_SIMD_FLAGS: dict[str, dict[int, tuple[str, ...]]] = {
    "aarch64": {16: ()},  # NEON, which every such processor has
    "x86_64": {
        16: (),
        32: ("-mavx2", "-mfma", "-mtune=haswell"),
        64: (
            *("-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma", "-mbmi2"),
            *("-mtune=skylake-avx512", "-mprefer-vector-width=512"),
        ),
    },
}


class Plan:
    """The steps of one ninja build."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.compiler = shlex.split(find_compiler())
        self._text = io.StringIO()
        self._writer = writer = ninja_syntax.Writer(self._text)  # type: ignore[arg-type]
        compiling = "$run -MD -MF $out.d -c $in -o $out"
        writer.rule("compile", compiling, "compiling $out", depfile="$out.d", deps="gcc")
        writer.rule("link", "$run $in $libraries -o $out", "linking $out")
        writer.rule("archive", "rm -f $out && ar rcs $out $in", "packing $out")

    def _step(
        self, rule: str, output: str, inputs: Iterable[Path | str], **words: Sequence[str]
    ) -> str:
        variables = {name: ninja_syntax.escape(shlex.join(value)) for name, value in words.items()}
        self._writer.build([output], rule, list(map(str, inputs)), variables=dict(variables))
        return output

    def compile(self, source: Path, command: Sequence[str], variant: str = "") -> str:
        """Adds an object, and returns its name."""
        name = f"{source.parent.name}_{source.stem}{variant}.o"
        return self._step("compile", name, [source], run=command)

    def archive(self, output: str, objects: Iterable[str]) -> str:
        """Adds a static library."""
        return self._step("archive", output, objects)

    def link(self, output: str, objects: Iterable[Path | str], libraries: Sequence[str]) -> str:
        """Adds a shared library."""
        command = [*self.compiler, "-shared"]
        return self._step("link", output, objects, run=command, libraries=libraries)

    def run(self) -> None:
        """Builds whatever is out of date. `MAX_JOBS` limits the compilers that run at once."""
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "build.ninja").write_text(self._text.getvalue())
        jobs = os.environ.get("MAX_JOBS") or str(min(os.cpu_count() or 1, 16))
        command = [shutil.which("ninja", path=BIN_DIR) or "ninja", "-j", jobs]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise BuildError(f"the build in {self.folder} failed:\n{done.stdout}{done.stderr}")


def add_cpu_kernels(
    plan: Plan,
    csrc: Path,
    command: Sequence[str],
    widths: Container[int] = (16, 32, 64),
    machine: str | None = None,
) -> list[str]:
    """The objects of `core/` and `cpu/` in link order, with descriptors for these SIMD widths."""
    plain = [*sorted(csrc.glob("core/*.cpp")), csrc / "cpu/backend.cpp"]
    objects = [plan.compile(source, command) for source in plain]
    for size, extra in _SIMD_FLAGS[machine or platform.machine()].items():
        simd = [*command, *extra, f"-DTS_SIMD_BYTES={size}"]
        for name in ("small_kernels", "neighbor_search"):
            objects.append(plan.compile(csrc / f"cpu/{name}.cpp", simd, f"_{size}"))
        for real in ("float", "double") if size in widths else ():
            source = csrc / "cpu/descriptors.cpp"
            objects.append(plan.compile(source, [*simd, f"-DTS_REAL={real}"], f"_{size}_{real}"))
    return objects


def nvcc_command(plan: Plan, cuda: Cuda) -> list[str]:
    """nvcc ignores CXX, and takes one program: not a launcher such as ccache, and no flags."""
    programs = [word for word in plan.compiler if not word.startswith("-") and shutil.which(word)]
    host_flags = "-Xcompiler=-fPIC,-fvisibility=hidden"
    return [cuda.nvcc, "-ccbin", programs[-1], "-std=c++20", "-O3", host_flags, *cuda.flags]


def add_cuda_kernels(plan: Plan, csrc: Path, command: Sequence[str]) -> list[str]:
    """The objects of `cuda/`, compiled by `command`."""
    objects = []
    for source in sorted(csrc.glob("cuda/*.cu")):
        for real in ("float", "double") if source.stem == "descriptors" else ("double",):
            flags = [f"-I{csrc}", f"-DTS_REAL={real}"]
            objects.append(plan.compile(source, [*command, *flags], f"_{real}"))
    return objects


def torch_flags() -> tuple[list[str], list[str]]:
    """The flags that compile against, and link to, the running torch."""
    root = Path(torch.__file__).parent
    includes = [root / "include", root / "include/torch/csrc/api/include"]
    compiling = [f"-isystem{folder}" for folder in includes]
    linking = [f"-L{root / 'lib'}", "-lc10", "-ltorch_cpu"]
    return compiling, linking


def fingerprint(csrc: Path) -> str:
    """What a library must have been built for: this torch and these sources."""
    digest = hashlib.sha256()
    for source in sorted(csrc.glob("*/*")):
        if source.parent.name != "lammps":
            digest.update(source.read_bytes())
    return f"torch-{torch.__version__}-{platform.machine()}-{digest.hexdigest()[:16]}"


def build_library(csrc: Path, folder: Path, cuda: Cuda | None, kernels: Path | None = None) -> Path:
    """Builds the library in `folder`. `kernels` is a CPU kernel archive of the same sources."""
    plan = Plan(folder)
    common = [*plan.compiler, *COMMON_FLAGS, f"-I{csrc}"]
    archive = kernels or plan.archive(
        KERNEL_ARCHIVE, add_cpu_kernels(plan, csrc, [*common, *KERNEL_FLAGS])
    )
    compiling, linking = torch_flags()
    # at::parallel_for is serial without OpenMP.
    command = [*common, "-O2", "-fopenmp", *compiling]
    objects = []
    if cuda is not None:
        objects = add_cuda_kernels(plan, csrc, nvcc_command(plan, cuda))
        # A distribution's toolkit has its headers in /usr/include. As -isystem, that folder would
        # come before libstdc++'s own, whose #include_next then finds no C headers.
        headers = cuda.root / "include"
        is_system = headers == Path("/usr/include")
        command += ["-DTS_WITH_CUDA", *([] if is_system else [f"-isystem{headers}"])]
        linking += [f"-L{cuda.root / name}" for name in ("lib64", "lib")]
        linking += ["-lc10_cuda", "-lcudart_static", "-lrt"]
    objects += [plan.compile(source, command) for source in sorted(csrc.glob("torch/*.cpp"))]
    # Both run paths lead to torch: the first from an installed package, the second from a cache.
    paths = ["$ORIGIN/../../torch/lib", str(Path(torch.__file__).parent / "lib")]
    linking += ["-fopenmp", "-ldl", f"-Wl,-rpath,{':'.join(paths)}", f"-Wl,-soname,{LIBRARY}"]
    linking += ["-Wl,--exclude-libs,ALL"]
    plan.link(LIBRARY, [*objects, archive], linking)
    plan.run()
    (folder / STAMP).write_text(fingerprint(csrc))
    return folder / LIBRARY
