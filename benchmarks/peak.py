"""The core's multiply-add peak, and the multiply-adds that SNAP at J = 8 cannot do without."""

from __future__ import annotations

import functools
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import torchsnap as ts
from torchsnap._native import build, loader, toolchain

from .cases import RCUTFAC_W

_NEIGHBORS = 26


class Counts(NamedTuple):
    peak: float  # a second
    forward: int  # an atom of case W: the moments and the products
    backward: int  # the moments, the products, and two for each moment of an edge's gradient


@functools.cache
def counts() -> Counts:
    archive = loader.PACKAGE / "lib" / build.KERNEL_ARCHIVE
    definition = ts.SNAPDescriptor(["W"], RCUTFAC_W, 8)._definition.numpy().tobytes()
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "core_peak")
        flags = ["-std=c++20", "-O2", "-march=native", "-ffp-contract=fast", f"-I{loader.CSRC}"]
        source = Path(__file__).with_name("core_peak.cpp")
        subprocess.run(
            [*toolchain.find_compiler().split(), *flags, source, archive, "-o", program], check=True
        )
        peak, *rest = subprocess.run(
            [program], input=definition, capture_output=True, check=True
        ).stdout.split()
    for_b, for_y, moments = map(int, rest)
    return Counts(float(peak), for_b + _NEIGHBORS * moments, for_y + 3 * _NEIGHBORS * moments)
