"""Counts the launches and bytes of the CUDA kernels from their executed PTX, and models their rate.

It needs nvcc, but no GPU. One group of 32 atoms is run on its share of the multiprocessors, and
stands for the whole system. The rates rest on assumed latencies: they compare two versions of a
kernel, and are no measurement.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from ase import Atoms
from ase.build import bulk

import torchsnap as ts
from tests.ptx import device as ptx
from tests.support.lammps_reference import POTENTIALS
from torchsnap._descriptors.design_rows import linear_rows
from torchsnap.fitting._training.edge_model import EdgeModel
from torchsnap.fitting._training.objective import Objective

from .cases import learned_alloy

# An H100.
PROCESSORS = ptx.H100["processors"]
SHARED_BYTES = ptx.H100["shared_bytes"]
HERTZ = 1.98e9
DEVICE_BYTES_PER_SECOND = 3.0e12
L2_BYTES = 40  # for each multiprocessor in a cycle
FLOAT64_WARPS = 2  # instructions that a multiprocessor starts in a cycle
FIRST_CACHE_KB = 256  # with shared memory
LAUNCH_SECONDS = 3e-6  # assumed, for each launch
_SHARED_KB_CHOICES = (8, 16, 32, 64, 100, 132, 164, 196, 228)
_WORKSPACE_BYTES = 512 << 20
_SECTOR = 32  # bytes
_GROUP = 32  # atoms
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
    busy: int  # multiprocessors that have a block
    device_bytes: float

    @property
    def bound(self) -> float:
        return max(self.bounds.values()) * PROCESSORS / self.busy


def resident_blocks(registers: int, threads: int, shared_bytes: int) -> int:
    """How many blocks share a multiprocessor."""
    warps = math.ceil(threads / 32)
    by_registers = 4 * (16384 // (math.ceil(registers / 8) * 8 * 32)) // warps
    return min(32, 64 // warps, by_registers, (SHARED_BYTES + 1024) // (shared_bytes + 1024))


class Recorder:
    """Turns the interpreter's counts into costs, for a system of so many copies of the case."""

    def __init__(self, copies: int) -> None:
        self.costs: list[KernelCost] = []
        self._all_groups = copies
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
            "float64": float64 / FLOAT64_WARPS,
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
        busy = min(self._groups * self._blocks, PROCESSORS)
        self.costs.append(KernelCost(self._symbol, bounds, latency, busy, device * _SECTOR))


def _crystal(symbol: str, side: float, cells: tuple[int, int, int]) -> Atoms:
    atoms = bulk(symbol, a=side, cubic=True) * cells
    atoms.rattle(0.03)
    return atoms


def _training_step(potential: ts.Potential, atoms: Atoms) -> Callable[[], object]:
    """The gradient of the data's loss in float32, from edges that are on the device."""
    sample = ts.fitting.Sample(
        atoms, 0.0, atoms.positions, atoms.cell.array, weights=ts.fitting.Weights()
    )
    objective = Objective(EdgeModel(potential, torch.float32, {}), [sample])
    batch, parameters = next(objective.load([[sample]])), list(potential.parameters())
    return torch.enable_grad()(
        lambda: torch.autograd.grad(objective.total(batch, object()), parameters)
    )


class Case(NamedTuple):
    """Some work from positions, in which each launch has one full group."""

    work: Callable[[], object]
    atoms: int = _GROUP


def _fixed_ace_of_two_elements() -> Case:
    """Each element has kernels of its own, and so a group."""
    atoms = bulk("Cu", a=3.8, cubic=True) * (2, 2, 4)
    atoms.symbols[::2] = "Au"
    atoms.rattle(0.03)
    ace = ts.ACEDescriptor(["Cu", "Au"], 5.0, [8, 4, 3], [0, 3, 2])
    potential, structures = ts.Potential(ace, ts.models.Linear(ace)), ts.from_ase(atoms)
    return Case(lambda: potential(*structures), len(atoms))


def cases() -> dict[str, Case]:
    tungsten = ts.from_ase(_crystal("W", 3.1803, (2, 2, 4)))
    copper = ts.from_ase(_crystal("Cu", 3.6, (2, 2, 2)))
    snap, pace = (
        ts.load(POTENTIALS / name) for name in ("W_2940_2017_2.snapcoeff", "Cu-PBE-core-rep.ace")
    )
    with_zbl = ts.Potential(snap.descriptor, snap.model, zbl=(4.0, 4.8))
    core = ts.models.CoreRepulsion(snap.descriptor, 1.8)
    with_core = ts.Potential(snap.descriptor, snap.model, core=core)
    with_core.validate = False  # as in an MD engine, which does not wait to ask about the core
    # The lone atoms that a core and a training step need take the group's last lanes.
    with_vacancy = ts.from_ase(_crystal("W", 3.1803, (2, 2, 4))[1:])
    learned, alloy = learned_alloy(2)
    of_alloy = ts.from_ase(alloy)
    return {
        "SNAP": Case(lambda: snap(*tungsten)),
        "SNAP with ZBL": Case(lambda: with_zbl(*tungsten)),
        "SNAP with a core": Case(lambda: with_core(*with_vacancy), _GROUP - 1),
        "Cu-PBE": Case(lambda: pace(*copper)),
        "fixed ACE of Cu-Au": _fixed_ace_of_two_elements(),
        "SNAP rows": Case(lambda: linear_rows(snap.descriptor, tungsten)),
        "learned ACE of Cu-Au": Case(lambda: learned(*of_alloy)),
        "its training step": Case(_training_step(learned, alloy[2:]), _GROUP - 2),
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


@torch.no_grad()
def report(device: ptx.Device, name: str, case: Case, atoms: int, each_kernel: bool) -> None:
    repeats = math.ceil(atoms / case.atoms)
    device.configure(processors=max(1, PROCESSORS // repeats))
    case.work()  # builds the tables
    device.library.forget_writes()
    recorder, copies = Recorder(repeats), device.counts.copies
    device.configure(before=ptx.Before(recorder.before), after=ptx.After(recorder.after))
    of_torch = torch_launches(case.work)
    device.configure(before=ptx.Before(), after=ptx.After())
    costs = recorder.costs
    launches = len(costs) + device.counts.copies - copies + len(of_torch)

    def rate(cycles: float) -> float:
        seconds = cycles * repeats / PROCESSORS / HERTZ + launches * LAUNCH_SECONDS
        return repeats * case.atoms / seconds / 1e6

    shares = [cost.bound + cost.latency for cost in costs]
    slow, fast = rate(sum(shares)), rate(sum(max(cost.bound, cost.latency) for cost in costs))
    work = [max(cost.bounds.values()) for cost in costs]
    busy = sum(work) / sum(cost.bound for cost in costs)
    traffic = sum(cost.device_bytes for cost in costs) / case.atoms / 1000
    print(
        f"| {name} | {launches} | {traffic:.0f} | {busy:.0%} | {slow:.2f} to {fast:.2f} |",
        flush=True,
    )
    for cost, share in zip(costs, shares, strict=True) if each_kernel else ():
        cycles = " ".join(f"{key} {value:.0f}" for key, value in cost.bounds.items())
        cycles = f"{share / sum(shares):3.0%} on {cost.busy:3}; {cycles}"
        kilobytes = cost.device_bytes / case.atoms / 1000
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
    print("| case | launches | traffic, kB/atom | multiprocessors in use | modelled M atoms/s |")
    print("|---|---|---|---|---|")
    for name, case in cases().items():
        if name in options.names or not options.names:
            report(device, name, case, options.atoms, options.kernels)


if __name__ == "__main__":
    main()
