"""A GPU that is an interpreter for nvcc's PTX. CPU tensors reach it through the ops."""

import contextlib
import ctypes
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import torch
from filelock import FileLock

from torchsnap._native import build, loader, toolchain

HERE = Path(__file__).parent
CSRC = HERE.parents[1] / "csrc"
FOLDER = HERE.parents[1] / "build/ptx"
H100 = {"processors": 132, "shared_bytes": 227 << 10, "cache_bytes": 50 << 20}

Before = ctypes.CFUNCTYPE(
    ctypes.c_size_t, ctypes.c_char_p, *[ctypes.c_int] * 3, ctypes.POINTER(ctypes.c_int64)
)
After = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double))
_PTXAS_ENTRY = re.compile(
    r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers",
    re.DOTALL,
)


class Settings(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in (*H100, "block_order", "ignores_races")),
        ("before", Before),
        ("after", After),
    )


class Counts(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_int64) for name in ("launches", "copies", "waits"))


class Resources(NamedTuple):
    """What ptxas reports of a kernel for sm_90."""

    stack_bytes: int
    spilled_bytes: int
    registers: int


def has_compiler():
    return shutil.which("nvcc") is not None


def build_library():
    """nvcc's objects linked to the interpreter. Beside each are its PTX and ptxas's report."""
    plan = build.Plan(FOLDER)
    nvcc = toolchain.Cuda("nvcc", toolchain.toolkit_root("nvcc"), ("-arch=sm_90",))
    command = ["sh", str(HERE / "keep_ptx.sh"), *build.nvcc_command(plan, nvcc)]
    objects = build.add_cuda_kernels(plan, CSRC, command)
    objects.append(plan.compile(HERE / "faulty_kernels.cu", [*command, f"-I{CSRC}"]))
    compiling, linking = build.torch_flags()
    flags = ["-O3", "-march=native", "-ffp-contract=off", "-fno-math-errno", f"-I{CSRC}"]
    host = [*plan.compiler, *build.COMMON_FLAGS, *flags, f"-isystem{nvcc.root}/include", *compiling]
    objects += [plan.compile(source, host) for source in sorted(HERE.glob("*.cpp"))]
    # A CUDA build of torch has loaded the real runtime, whose functions have the same names.
    plan.link("device.so", objects, [*linking, "-Wl,-Bsymbolic"])
    FOLDER.mkdir(parents=True, exist_ok=True)
    with FileLock(FOLDER / "lock"):
        plan.run()
    return FOLDER / "device.so"


def resources():
    """Of every kernel of the library, by symbol."""
    return {
        symbol: Resources(*map(int, numbers))
        for report in FOLDER.glob("cuda_*.o.log")
        for symbol, *numbers in _PTXAS_ENTRY.findall(report.read_text())
    }


def readable(symbol):
    name = subprocess.run(["c++filt", symbol], capture_output=True, text=True, check=True).stdout
    return re.sub(r"void |torchsnap::|gpu::|\(anonymous namespace\)::|\s", "", name).partition("(")[
        0
    ]


class Device:
    """Once this exists, only what torch allocates from then on is device memory."""

    def __init__(self):
        self.library = library = ctypes.CDLL(str(build_library()))
        library.backend.restype = ctypes.c_void_p
        library.load_ptx.restype = library.run_reversal.restype = ctypes.c_char_p
        library.launches_of.restype = ctypes.c_int64
        library.settings.restype = ctypes.POINTER(Settings)
        library.counts.restype = ctypes.POINTER(Counts)
        for path in FOLDER.glob("*.o.ptx"):
            if error := library.load_ptx(bytes(path)):
                raise RuntimeError(error.decode())
        self.settings, self.counts = library.settings().contents, library.counts().contents
        self.configure(**H100)
        self._backend = ctypes.c_void_p(library.backend())
        loader.library().torchsnap_substitute_backend(self._backend)
        # An array of numpy's is host memory, which a user would move to the device.
        from_numpy = torch.from_numpy
        torch.from_numpy = lambda array: from_numpy(array).clone()

    def configure(self, **settings):
        for name, value in settings.items():
            setattr(self.settings, name, value)

    @contextlib.contextmanager
    def switched_off(self):
        """Meanwhile the ops run the CPU's kernels."""
        loader.library().torchsnap_substitute_backend(None)
        try:
            yield
        finally:
            loader.library().torchsnap_substitute_backend(self._backend)

    def launches(self):
        """How often each kernel has been launched, by symbol."""
        return {symbol: self.library.launches_of(symbol.encode()) for symbol in resources()}
