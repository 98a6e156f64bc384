"""The CPU kernels, cross-compiled for aarch64 and emulated, against this machine's. `make test-arm` runs it.

Each op that a descriptor calls here is replayed there, on the same arguments.
"""

import subprocess

import numpy as np
import pytest
import torch
from ase import Atoms
from torch.utils._python_dispatch import TorchDispatchMode

import torchsnap as ts
from tests.support.helpers import ELEMENTS, INNER, ROOT, crystal, learned_ace, small_descriptor
from torchsnap._native import build

TOOLS, FOLDER, CSRC = "aarch64-linux-gnu", ROOT / "build/arm", ROOT / "csrc"
FRAMES = [crystal(), Atoms("W"), crystal(repeat=1), Atoms("WBe", [(0, 0, 0), (0, 0, 1.9)])]
REPLAYED = {"neighbors", "descriptor", "mixed_density", "mixed_jacobian"}
REPLAYED |= {f"descriptor_{x}" for x in ("backward", "linear", "tangent", "hessian", "jacobian")}
REPLAYED |= {"weighted_descriptor", "weighted_backward"}
DESCRIPTORS = {
    "snap": lambda: small_descriptor("snap", twojmax=8),
    "snap with chem": lambda: small_descriptor("snap", chem=True, **INNER),
    "ace": lambda: small_descriptor("ace"),
    "learned ace": learned_ace,
    "embedded ace": lambda: learned_ace(embed=True),
}


@pytest.fixture(scope="module")
def program():
    plan = build.Plan(FOLDER)
    plan.compiler = [f"{TOOLS}-g++"]
    command = [*plan.compiler, *build.COMMON_FLAGS, *build.KERNEL_FLAGS, f"-I{CSRC}"]
    objects = build.add_cpu_kernels(plan, CSRC, command, machine="aarch64")
    objects.append(plan.compile(ROOT / "tests/native/replay.cpp", command))
    plan.run()
    subprocess.run([*plan.compiler, "-static", *objects, "-o", "replay"], cwd=FOLDER, check=True)
    return FOLDER / "replay"


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
        results = op(*arguments, **(keywords or {}))
        space, _, name = op._schema.name.partition("::")
        if space == "torchsnap" and name in REPLAYED:
            named = dict(zip((x.name for x in op._schema.arguments), arguments, strict=True))
            self.calls.append((name, named, results if isinstance(results, tuple) else [results]))
        return results


def replay(program, folder, name, arguments, expected):
    folder.mkdir()
    if name == "neighbors":
        kind = name
        arguments |= {x: arguments[x].double() for x in ("positions", "cell")}
        arguments["cutoff"] = torch.tensor(arguments["cutoff"], dtype=torch.float64)
    else:
        kind = "float" if arguments["edges"].dtype == torch.float32 else "double"
    if (mixing := arguments.get("mixing")) is not None:
        arguments["mixing_stride"] = torch.tensor(0 if len(mixing) == 1 else mixing.size(1))
    if arguments.get("weight_tangents") is not None and arguments["tangents"] is None:
        arguments["tangents"] = torch.zeros_like(arguments["edges"])
    for key, value in arguments.items():
        if isinstance(value, torch.Tensor):
            value.detach().contiguous().numpy().tofile(folder / key)
    for ending, mark in (("linear", "wants_values"), ("jacobian", "wants_jacobian")):
        if name.endswith(ending):
            (folder / mark).touch()
    subprocess.run(["qemu-aarch64", program, folder, kind], check=True, timeout=120)
    for index, result in enumerate(x.detach().numpy() for x in expected):
        found = np.fromfile(folder / f"result{index}", result.dtype).reshape(result.shape)
        tolerance = {"neighbors": 0, "float": 2e-5, "double": 1e-12}[kind]
        assert np.abs(found - result).max() <= tolerance * np.abs(result).max(), name


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("kind", DESCRIPTORS)
def test_descriptors_and_their_derivatives(kind, dtype, program, tmp_path):
    descriptor, structures = DESCRIPTORS[kind](), ts.from_ase(FRAMES, dtype=dtype)
    with Recorder() as recorder:
        descriptor.jacobian(*structures)
        positions = structures.positions.requires_grad_()
        edges = ts.find_edges(descriptor.cutoff, positions, *structures[1:])
        weights = torch.rand(len(edges.vectors), descriptor.num_channels, dtype=dtype)
        for extra in ((), (weights.requires_grad_(),)):
            energy = descriptor.describe(edges, *extra).square().sum()
            slopes = torch.autograd.grad(energy, [positions, *extra], create_graph=True)
            loss = sum(slope.square().sum() for slope in slopes)
            torch.autograd.grad(loss, [positions, *extra], retain_graph=True)
    assert len({name for name, _, _ in recorder.calls}) >= 6
    for index, call in enumerate(recorder.calls):
        replay(program, tmp_path / str(index), *call)


def test_zbl(program, tmp_path):
    positions, *rest = ts.from_ase(FRAMES)
    with Recorder() as recorder:
        ts.models.ZBL(ELEMENTS, 2.0, 3.5)(positions.requires_grad_(), *rest)
    assert "descriptor_linear" in [name for name, _, _ in recorder.calls]
    for index, call in enumerate(recorder.calls):
        replay(program, tmp_path / str(index), *call)


def test_the_kernels_use_neon_vectors(program):
    for name, lanes in (("double", "2d"), ("float", "4s")):
        command = f"{TOOLS}-objdump", "-d", FOLDER / f"cpu_descriptors_16_{name}.o"
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        fused = [line for line in listing.splitlines() if "\tfmla\t" in line]
        assert sum(f".{lanes}" in line for line in fused) > 100
