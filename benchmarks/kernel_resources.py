"""Prints the registers, spills, stack, shared memory and occupancy of each CUDA kernel.

The figures come from `ptxas -v`, so this needs nvcc but no GPU. It exits with 1 if a kernel of
SNAP's forward or backward pass has spills or a stack frame, which a local array would need.
"""

from __future__ import annotations

import argparse
import itertools
import re
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CSRC = Path(__file__).parents[1] / "csrc"
# The kB of shared memory, and the warps, of one multiprocessor.
PROCESSORS = {"75": (64, 32), "80": (164, 64), "90": (228, 64), "100": (228, 64)}
# Rows of 32 numbers that the staged kernels ask for at twojmax 8: all of u, and 62 factors of 4 edges.
SHARED_ROWS = {"CoupleProducts": 570, "AccumulateMoments": 248}
_ENTRY = re.compile(
    r"Compiling entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers",
    re.DOTALL,
)


def compile_report(source: Path, architecture: str, real: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-std=c++20",
            "-O3",
            f"-I{CSRC}",
            f"-DTS_REAL={real}",
            f"-arch=sm_{architecture}",
            "-Xptxas=-v",
        ]
        command = ["nvcc", *flags, "-cubin", source, "-o", f"{folder}/out"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr


def readable(symbol: str) -> str:
    name = subprocess.run(["c++filt", symbol], capture_output=True, text=True, check=True).stdout
    short = re.sub(r"void |torchsnap::|gpu::|\(anonymous namespace\)::|\s", "", name)
    return short.partition("(")[0]


def occupancy(architecture: str, warps: int, registers: int, shared: int) -> float:
    shared_kb, most_warps = PROCESSORS[architecture]
    by_registers = 65536 // (-(-registers // 8) * 8 * 32 * warps)
    blocks = min(most_warps // warps, by_registers, shared_kb * 1024 // (shared + 1024), 32)
    return blocks * warps / most_warps


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--architectures", nargs="+", choices=PROCESSORS, default=["80", "90"])
    parser.add_argument(
        "--real", nargs="+", choices=["double", "float"], default=["double", "float"]
    )
    options = parser.parse_args()
    builds = [
        (source, architecture, real)
        for architecture, real, source in itertools.product(
            options.architectures, options.real, sorted(CSRC.glob("cuda/*.cu"))
        )
        if source.stem == "descriptors" or real == options.real[0]
    ]
    with ThreadPoolExecutor(2) as pool:
        reports = list(pool.map(compile_report, *zip(*builds, strict=True)))

    print(
        "| GPU | kernel | registers | spilled bytes | stack bytes | shared kB | occupancy |\n"
        + "|---" * 7
        + "|"
    )
    hot, faults = 0, 0
    for (_, architecture, real), report in zip(builds, reports, strict=True):
        for symbol, stack, spills, registers in _ENTRY.findall(report):
            name, warps, shared = (
                readable(symbol),
                4 if "edge_kernel" in symbol else 8,
                2048 * ("scan_blocks" in symbol),
            )
            if stage := re.fullmatch(r"stage_kernel<((\w+)<.*),(\d+),(true|false)>", name):
                name, warps = stage[1] + " staged" * (stage[4] == "true"), int(stage[3])
                row_bytes = 32 * (8 if real == "double" else 4) * (2 if "Dual" in name else 1)
                shared = (
                    SHARED_ROWS.get(stage[2], 0)
                    * row_bytes
                    * (stage[4] == "true")
                    * ("Ace" not in name)
                )
            if not re.search("Dual|Ace|Node|Function|Jacobian|Keep|Dot", name):
                hot, faults = hot + 1, faults + (stack != "0" or spills != "0")
            share = occupancy(architecture, warps, int(registers), shared)
            usage = f"{share:.0%}" if share else "does not fit; the unstaged kernel runs"
            print(
                f"| sm_{architecture} | `{name}` | {registers} | {spills} | {stack} | {shared / 1024:.0f} | {usage} |"
            )
    print(
        f"\nOf the {hot} kernels of SNAP's forward and backward passes, {faults} have spills or a stack frame."
    )
    return int(faults > 0 or hot == 0)


if __name__ == "__main__":
    raise SystemExit(main())
