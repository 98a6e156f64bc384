"""Each way of installing, into an empty environment, with pip's isolated build. `make test-install`."""

import os
import subprocess
import venv

import pytest

from tests.packaging.check_cuda_wheel import USE
from tests.support.helpers import ROOT
from tests.support.processes import python


@pytest.mark.parametrize("route", ["checkout", "sdist", "wheel", "git"])
def test_the_package_works_outside_the_checkout(route, tmp_path):
    source = {"checkout": ROOT, "git": f"git+file://{ROOT}"}.get(route)
    if source is None:
        python("-m", "build", f"--{route}", "--no-isolation", "-o", tmp_path / "dist", ROOT)
        (source,) = (tmp_path / "dist").iterdir()
    venv.create(tmp_path / "env", with_pip=True)
    env = os.environ | {
        "TORCHSNAP_CACHE": str(tmp_path / "cache"),
        "TORCHSNAP_BUILD_DIR": str(tmp_path / "build"),
    }
    if route != "checkout":  # one route shows the CUDA build, which takes most of the time
        env["TORCHSNAP_CUDA"] = "0"

    def run(program, *arguments):
        return subprocess.run(
            [tmp_path / "env/bin" / program, *arguments],
            cwd=tmp_path,
            env=env,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        ).stdout

    run("pip", "install", os.environ["TORCH"])
    run("pip", "install", source)
    assert str(tmp_path / "env") in run("python", "-c", USE)
    assert "instruction set" in run("torchsnap", "info")
