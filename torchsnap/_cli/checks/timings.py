"""Times a job on a device beside the host's cores, with each kernel's share."""

from __future__ import annotations

import collections
import re
import statistics
import time

import torch
from torch.profiler import ProfilerActivity

from .comparison import name_of
from .jobs import JOBS, Setting, Work, precisions_of

_CALLS = 5  # that are timed, after one that builds the tables
_SECONDS = 1.0  # after which no further call is started
_LEAST_SHARE = 0.02  # of a kernel that is listed
_NAME_WIDTH = 70  # characters of a kernel's name, which fit a line


def _finish(work: Work, device: torch.device) -> None:
    work()
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def _median_seconds(work: Work, device: torch.device) -> float:
    _finish(work, device)
    times: list[float] = []
    while len(times) < _CALLS and sum(times) < _SECONDS:
        start = time.perf_counter()
        _finish(work, device)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _short_name(kernel: str) -> str:
    """Without namespaces, and without the long list of the stages that can be fused."""
    name = re.sub(r"void |\w+::|\(anonymous namespace\)::| ", "", kernel)
    return re.sub(r"Sequence<.*", "Sequence>", name).partition("(")[0][:_NAME_WIDTH]


def _shares(work: Work, device: torch.device, seconds: float) -> list[str]:
    """Of a GPU's kernels and copies, or of the CPU's ops, in the time of a call."""
    is_gpu = device.type == "cuda"
    activity = ProfilerActivity.CUDA if is_gpu else ProfilerActivity.CPU
    with torch.profiler.profile(activities=[activity]) as profile:
        _finish(work, device)
    shares, counts = collections.defaultdict[str, float](float), collections.Counter[str]()
    for event in profile.events():
        if event.device_type.name.lower() == device.type:
            microseconds = event.device_time_total if is_gpu else event.self_cpu_time_total
            name = _short_name(event.name)
            shares[name] += microseconds * 1e-6 / seconds
            counts[name] += 1
    listed = sorted(shares.items(), key=lambda item: -item[1])
    return [
        f"    {share:4.0%} {counts[name]:4} x {name}"
        for name, share in listed
        if share >= _LEAST_SHARE
    ] + [f"    {sum(shares.values()):4.0%} {counts.total():4} in all"]


def time_job(job: str, atoms: int, device: torch.device) -> list[str]:
    """For each precision, the rates and the shares."""
    lines = []
    for dtype in precisions_of(job):
        work = JOBS[job](Setting(atoms, dtype, device))
        seconds = _median_seconds(work, device)
        lines.append(f"{name_of(dtype)} {atoms / seconds:14,.0f} atoms/s on {device.type}")
        if device.type != "cpu":
            host = torch.device("cpu")
            rate = atoms / _median_seconds(JOBS[job](Setting(atoms, dtype, host)), host)
            lines[-1] += f", {rate:,.0f} on {torch.get_num_threads()} threads of the host"
        lines += _shares(work, device, seconds)
    return lines
