"""Counts the launches and bytes of the CUDA kernels from their executed PTX, and models their rate.

It needs nvcc, but no GPU. One group of 32 atoms is run, and stands for a large system. The rates
rest on assumed latencies: they compare two versions of a kernel, and are no measurement.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from ase import Atoms
from ase.build import bulk

import torchsnap as ts
from tests.ptx import device as ptx
from tests.support.lammps_reference import POTENTIALS
from torchsnap._descriptors.design_rows import linear_rows
from torchsnap.fitting._training.edge_model import EdgeModel
from torchsnap.fitting._training.edge_objective import EdgeObjective

from .cases import learned_alloy

# An A100. L2 gives each multiprocessor so many bytes in a cycle.
PROCESSORS, SHARED_BYTES = ptx.A100["processors"], ptx.A100["shared_bytes"]
HERTZ, DEVICE_BYTES_PER_SECOND, L2_BYTES, FIRST_CACHE_KB = 1.41e9, 0.9 * 1555e9, 40, 192
_SHARED_KB_CHOICES = (8, 16, 32, 64, 100, 132, 164)
_WORKSPACE_BYTES = 512 << 20
_SECTOR, _GROUP = 32, 32
_WITHOUT_KERNEL = {
    "empty",
    "as_strided",
    "view",
    "select",
    "slice",
    "transpose",
    "to",
    "detach",
    "resolve_conj",
    "resolve_neg",
}


@dataclass
class KernelCost:
    """Of one group. `bounds` and `latency` are in cycles of one multiprocessor."""

    symbol: str
    bounds: dict[str, float]
    latency: float
    device_bytes: float

    @property
    def bound(self) -> float:
        return max(self.bounds.values())


def resident_blocks(registers: int, threads: int, shared_bytes: int) -> int:
    """How many blocks share a multiprocessor."""
    warps = math.ceil(threads / 32)
    by_registers = 4 * (16384 // (math.ceil(registers / 8) * 8 * 32)) // warps
    return min(32, 64 // warps, by_registers, (SHARED_BYTES + 1024) // (shared_bytes + 1024))


class Recorder:
    """Turns the interpreter's counts into costs, for a system of so many atoms."""

    def __init__(self, atoms: int) -> None:
        self.costs: list[KernelCost] = []
        self._all_groups = math.ceil(atoms / _GROUP)
        self._resources = ptx.resources()

    def before(self, symbol: bytes, blocks: int, threads: int, shared: int, chunk: Any) -> int:
        self._symbol = symbol.decode()
        self._blocks = blocks
        self._groups = self._all_groups
        if "stage_kernel" in self._symbol:
            self._groups = min(max(_WORKSPACE_BYTES // (chunk[1] * _GROUP * 8), 1), self._groups)
        self._resident = resident_blocks(self._resources[self._symbol].registers, threads, shared)
        shared_kb = min(
            kb for kb in _SHARED_KB_CHOICES if kb >= self._resident * (shared + 1024) // 1024
        )
        sharing = min(math.ceil(self._groups * blocks / PROCESSORS), self._resident)
        return (FIRST_CACHE_KB - shared_kb) * 1024 // _SECTOR // sharing

    def after(self, counts: Any) -> None:
        instructions, float64, lines, l2, device, block_cycles, longest = counts[:7]
        bounds = {
            "issue": instructions / 4,
            "float64": float64,
            "L1": lines,
            "L2": l2 * _SECTOR / L2_BYTES,
            "memory": device * _SECTOR * HERTZ * PROCESSORS / DEVICE_BYTES_PER_SECOND,
        }
        latency = 0.0  # small kernels have enough blocks to hide theirs
        if "stage_kernel" in self._symbol or "edge_kernel" in self._symbol:
            latency = max(block_cycles / self._resident, longest * PROCESSORS / self._groups)
            waves = math.ceil(self._groups * self._blocks / (PROCESSORS * self._resident))
            if waves <= 4:  # the last one may be nearly empty
                latency = max(
                    latency, waves * block_cycles / self._blocks * PROCESSORS / self._groups
                )
        self.costs.append(KernelCost(self._symbol, bounds, latency, device * _SECTOR))


def _crystal(symbol: str, side: float, cells: tuple[int, int, int]) -> ts.Structures:
    atoms = bulk(symbol, a=side, cubic=True) * cells
    atoms.rattle(0.03)
    return ts.from_ase(atoms)


def _training_step(potential: ts.Potential, atoms: Atoms) -> Callable[[], object]:
    """The gradient of the data's loss in float32, from edges that are on the device."""
    sample = ts.fitting.Sample(
        atoms, 0.0, atoms.positions, atoms.cell.array, weights=ts.fitting.Weights()
    )
    objective = EdgeObjective(EdgeModel(potential, torch.float32, {}), [sample])
    batch, parameters = next(objective.load([[sample]])), list(potential.parameters())
    return torch.enable_grad()(
        lambda: torch.autograd.grad(objective.total(batch, object()), parameters)
    )


def cases() -> dict[str, Callable[[], object]]:
    """Each on 32 atoms, from positions."""
    tungsten = _crystal("W", 3.1803, (2, 2, 4))
    copper = _crystal("Cu", 3.6, (2, 2, 2))
    snap, pace = (
        ts.load(POTENTIALS / name) for name in ("W_2940_2017_2.snapcoeff", "Cu-PBE-core-rep.ace")
    )
    with_zbl = ts.Potential(snap.descriptor, snap.model, zbl=(4.0, 4.8))
    learned, alloy = learned_alloy(2)
    of_alloy = ts.from_ase(alloy)
    return {
        "SNAP": lambda: snap(*tungsten),
        "SNAP with ZBL": lambda: with_zbl(*tungsten),
        "Cu-PBE": lambda: pace(*copper),
        "SNAP rows": lambda: linear_rows(snap.descriptor, tungsten),
        "learned ACE": lambda: learned(*of_alloy),
        "its training step": _training_step(learned, alloy),
    }


def torch_launches(work: Callable[[], object]) -> list[str]:
    """The ops of torch's own in a call that would each launch a kernel, within ours too."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        work()
    return [
        event.name
        for event in profile.events()
        if _launches(event) and not _launches(event.cpu_parent)
    ]


def _launches(event: Any) -> bool:
    return (
        event is not None
        and event.name.startswith("aten::")
        and event.name[6:] not in _WITHOUT_KERNEL
    )


def _rate(cycles: float) -> float:
    return _GROUP * PROCESSORS * HERTZ / cycles / 1e6


@torch.no_grad()
def report(
    device: ptx.Device, name: str, work: Callable[[], object], atoms: int, each_kernel: bool
) -> None:
    work()  # builds the tables
    device.library.forget_writes()
    recorder, copies = Recorder(atoms), device.counts.copies
    device.configure(before=ptx.Before(recorder.before), after=ptx.After(recorder.after))
    of_torch = torch_launches(work)
    device.configure(before=ptx.Before(), after=ptx.After())
    costs = recorder.costs
    launches = len(costs) + device.counts.copies - copies + len(of_torch)
    slow = _rate(sum(cost.bound + cost.latency for cost in costs))
    fast = _rate(sum(max(cost.bound, cost.latency) for cost in costs))
    traffic = sum(cost.device_bytes for cost in costs) / _GROUP / 1000
    print(f"| {name} | {launches} | {traffic:.0f} | {slow:.2f} to {fast:.2f} |", flush=True)
    for cost in costs if each_kernel else ():
        cycles = " ".join(f"{key} {value:.0f}" for key, value in cost.bounds.items())
        kilobytes = cost.device_bytes / _GROUP / 1000
        print(
            f"    {ptx.readable(cost.symbol)[:60]:60} {kilobytes:5.1f} kB; {cycles} latency {cost.latency:.0f}"
        )
    if each_kernel:
        print("    torch:", *of_torch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases to run; by default all")
    parser.add_argument(
        "--atoms", type=int, default=128_000, help="the size of the modelled system"
    )
    parser.add_argument("--kernels", action="store_true", help="also print each kernel's costs")
    options = parser.parse_args()
    torch.set_num_threads(1)
    device = ptx.Device()
    print(
        "| case | launches | device memory traffic, kB/atom | modelled M atoms/s |\n|---|---|---|---|"
    )
    for name, work in cases().items():
        if name in options.names or not options.names:
            report(device, name, work, options.atoms, options.kernels)


if __name__ == "__main__":
    main()
