"""What a build is told, and which cached build a machine gets. Nothing is compiled."""

import shutil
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
