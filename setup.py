"""Builds the native library. Everything else about the package is in pyproject.toml."""

import importlib
import os
import shutil
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent


class BuildLibrary(build_ext):
    """Puts the library, and the sources to rebuild it from, into the package."""

    def run(self) -> None:
        # Importing torchsnap itself would try to load the library.
        sys.path.insert(0, str(ROOT / "torchsnap"))
        build = importlib.import_module("_native.build")
        toolchain = importlib.import_module("_native.toolchain")
        sys.path.pop(0)

        try:
            toolchain.find_compiler()
            cuda = toolchain.find_cuda()
        except toolchain.BuildError as error:
            raise SystemExit(f"error: {error}") from None
        print(f"torchsnap: building {'with' if cuda else 'without'} CUDA")
        work = Path(os.environ.get("TORCHSNAP_BUILD_DIR") or ROOT / "build" / "native").resolve()
        build.build_library(ROOT / "csrc", work, cuda)

        in_place = self.inplace or self.editable_mode
        package = (ROOT if in_place else Path(self.build_lib)) / "torchsnap"
        # A new file rather than an overwritten one: a running program may have the old one mapped.
        shutil.rmtree(package / "lib", ignore_errors=True)
        (package / "lib").mkdir(parents=True)
        for name in (build.LIBRARY, build.KERNEL_ARCHIVE, build.STAMP):
            shutil.copy(work / name, package / "lib")
        shutil.copy(ROOT / "csrc" / "torch" / "torchsnapConfig.cmake", package / "lib")
        if not in_place:
            shutil.rmtree(package / "csrc", ignore_errors=True)
            shutil.copytree(ROOT / "csrc", package / "csrc")

    def get_outputs(self) -> list[str]:
        return []

    def get_output_mapping(self) -> dict[str, str]:
        return {}


class AnyPythonWheel(bdist_wheel):
    """The library is not linked to Python, so one wheel serves every version."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[Extension("torchsnap.lib.libtorchsnap", sources=[])],
    cmdclass={"build_ext": BuildLibrary, "bdist_wheel": AnyPythonWheel},
)
