"""What a build is told, and which cached build a machine gets. Nothing is compiled."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from torchsnap._native import build, loader, toolchain


@pytest.mark.parametrize(
    ("target", "runs_on"),
    [
        ("sm_80", [(8, 0), (8, 6)]),
        ("sm_86", [(8, 6)]),
        ("compute_86", [(8, 6), (9, 0), (10, 0)]),
        ("sm_90a", [(9, 0)]),
    ],
)
def test_which_gpus_run_a_target(target, runs_on):
    gpus = [(7, 5), (8, 0), (8, 6), (9, 0), (10, 0)]
    assert [gpu for gpu in gpus if toolchain.runs_on([target], gpu)] == runs_on


def test_unlike_nodes_share_one_cache(tmp_path, monkeypatch):
    built = []

    def pretend_to_build(csrc, folder, cuda, kernels):
        built.append(folder)
        (folder / build.LIBRARY).touch()
        (folder / build.STAMP).write_text(build.fingerprint(csrc))

    def folder_on(major, has_toolkit=True):
        cuda = toolchain.Cuda("nvcc", Path(), tuple(toolchain.architecture_flags(f"{major}.0+PTX")))
        monkeypatch.setattr(loader, "find_cuda", lambda: cuda if has_toolkit else None)
        monkeypatch.setattr(loader, "visible_capabilities", lambda: [(major, 0)])
        return loader.library_path.__wrapped__().parent

    monkeypatch.delenv("TORCHSNAP_CUDA", raising=False)
    monkeypatch.setenv("TORCHSNAP_CACHE", str(tmp_path))
    monkeypatch.setattr(torch, "__version__", "9.9.9")
    monkeypatch.setattr(build, "build_library", pretend_to_build)
    assert "sm_90" in folder_on(9).name
    assert "sm_80" in folder_on(8).name
    assert folder_on(8, has_toolkit=False) == built[1] and len(built) == 2


@pytest.mark.parametrize("before", ["", "env "], ids=["plain", "launcher"])
def test_nvcc_is_given_the_chosen_compiler(before, tmp_path, monkeypatch):
    (tmp_path / "chosen").symlink_to(shutil.which("c++"))
    monkeypatch.setenv("CXX", f"{before}{tmp_path}/chosen -g")
    command = build.nvcc_command(build.Plan(tmp_path), toolchain.Cuda("nvcc", Path(), ()))
    assert command[:3] == ["nvcc", "-ccbin", f"{tmp_path}/chosen"]


def test_asking_for_the_gpus_does_not_initialise_cuda(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\nprintf '9.0\\n8.6\\n9.0\\n'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    for name in ("_lazy_init", "is_available", "device_count", "get_device_capability"):
        monkeypatch.setattr(torch.cuda, name, lambda *_: pytest.fail("this process called CUDA"))
    assert toolchain.visible_capabilities() == [(8, 6), (9, 0)]


def test_a_gpu_that_is_too_old_is_refused_before_compiling():
    with pytest.raises(toolchain.BuildError, match="capability 7.0 or later, not 6.1"):
        toolchain.architecture_flags("6.1;8.0")


def test_a_toolkit_in_usr_leaves_the_standard_headers_usable(tmp_path, monkeypatch):
    commands = {}

    def note(self, source, command, variant=""):
        commands[source.parent.name] = command
        return source.name

    monkeypatch.setattr(build.Plan, "compile", note)
    monkeypatch.setattr(build.Plan, "run", lambda self: None)
    build.build_library(loader.CSRC, tmp_path, toolchain.Cuda("/usr/bin/nvcc", Path("/usr"), ()))
    assert "-DTS_WITH_CUDA" in commands["torch"]
    check = [*commands["torch"], "-fsyntax-only", "-x", "c++", "-"]
    subprocess.run(check, input="#include <cstdlib>\n", text=True, check=True)


@pytest.mark.parametrize(
    ("macros", "cause"),
    [
        ("__GNUC__ 8", "g[+][+] 8, which is too old"),
        ("__GNUC__ 4\n__clang_major__ 14", "clang 14, which is too old"),
        ("__GNUC__ 13\n__NVCOMPILER 1", "neither g[+][+] nor clang"),
    ],
)
def test_an_unsupported_compiler_is_refused_before_it_compiles(
    macros, cause, tmp_path, monkeypatch
):
    lines = "".join(f"echo '#define {line}'\n" for line in macros.splitlines())
    (compiler := tmp_path / "c++").write_text(f"#!/bin/sh\n{lines}")
    compiler.chmod(0o755)
    monkeypatch.setenv("CXX", str(compiler))
    with pytest.raises(toolchain.BuildError, match=cause):
        build.build_library(Path("csrc"), tmp_path / "build", None)
    assert not (tmp_path / "build").exists()


@pytest.mark.parametrize(("system", "machine"), [("Darwin", "arm64"), ("Linux", "i686")])
def test_an_unsupported_system_is_named(system, machine, monkeypatch):
    monkeypatch.setattr("platform.system", lambda: system)
    monkeypatch.setattr("platform.machine", lambda: machine)
    with pytest.raises(toolchain.BuildError, match=f"needs Linux .* {system} on {machine}"):
        toolchain.find_compiler()
