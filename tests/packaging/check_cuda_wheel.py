"""The wheel that `make test-cuda-build` made against a CUDA build of another torch version."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor

import torch

from tests.support.helpers import ROOT
from tests.support.processes import python

CUDA_PYTHON = ROOT / ".venv-cuda/bin/python"
USE = """
import torch, torchsnap as ts
positions = torch.tensor([[0, 0, 0], [1, 1.5, 0.5], [-1, 0.5, 2]]).double().requires_grad_()
value = ts.SNAPDescriptor(["W"], 4, 2, bzeroflag=0)(positions, torch.tensor([74] * 3))[0, 0]
value.backward()
assert abs(value.item() - 7.270324634874172) < 1e-12 and positions.grad.any()
print(torch.__version__, ts.__file__)
"""


def with_cuda_torch(*arguments, cwd):
    done = subprocess.run([CUDA_PYTHON, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-6000:]
    return done


def test_the_wheel_is_rebuilt_once_for_another_torch(tmp_path):
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--target",
        tmp_path / "site",
        *ROOT.glob("build/wheel/*.whl"),
    )
    env = {"PYTHONPATH": str(tmp_path / "site"), "TORCHSNAP_CACHE": str(tmp_path / "cache")}
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda _: python("-c", USE, cwd=tmp_path, env=env), range(2)))
    runs.append(python("-c", USE, cwd=tmp_path, env=env))
    assert sum("Compiling it once" in run.stderr for run in runs) == 1
    assert all(run.stdout.startswith(f"{torch.__version__} {tmp_path}/site") for run in runs)


def test_every_op_has_a_cuda_kernel_for_each_architecture(tmp_path):
    program = """
from torchsnap._native import loader
ops = [name for name in torch._C._dispatch_get_all_op_names() if name.startswith("torchsnap::")]
ops.remove("torchsnap::set_inference_mode")  # it takes no tensor
assert loader.built_with_cuda() and len(ops) == 27, ops
missing = [name for name in ops if not torch._C._dispatch_has_kernel_for_dispatch_key(name, "CUDA")]
assert not missing, missing
"""
    done = with_cuda_torch("-c", USE + program, cwd=tmp_path)
    assert (
        "Compiling" not in done.stderr
        and ".venv-cuda" in done.stdout
        and not done.stdout.startswith(torch.__version__)
    )
    library = (ROOT / "build/cuda/libtorchsnap.so").read_bytes()
    assert set(re.findall(rb"-arch (sm_\d+)", library)) == {b"sm_75", b"sm_80", b"sm_90", b"sm_100"}


def test_the_kernels_tests_pass_with_that_torch(tmp_path):
    # A copy, so that the installed package is imported and not the checkout.
    shutil.copytree(ROOT / "tests", tmp_path / "tests")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    names = (
        "snap",
        "autograd",
        "ops",
        "neighbors",
        "public_surface",
        "stored_formats",
        "stored_modules",
    )
    with_cuda_torch(
        "-m",
        "pytest",
        "-q",
        "-k",
        "not store_of",
        *(next(tmp_path.glob(f"tests/**/test_{name}.py")) for name in names),
        cwd=tmp_path,
    )


def test_the_sdist_has_every_source(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--sdist", "--no-isolation", "-o", tmp_path, ROOT],
        check=True,
    )
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        packed = {name.partition("/")[2] for name in archive.getnames()}
    assert {
        os.path.relpath(path, ROOT)
        for path in (*ROOT.glob("csrc/*/*"), *ROOT.glob("torchsnap/**/*.py"))
    } <= packed
    assert not [name for name in packed if name.endswith(".so")]
