"""Refuses arrays that would not fit, before the system kills the process for them."""

import contextlib
import os
import resource
from pathlib import Path

import torch
from torch import Tensor

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_ALWAYS_FITS = 1 << 24  # bytes; so small a request is not worth reading the limits for


def _cgroup_limits() -> list[int]:
    """Those of this process's control group and its ancestors, as SLURM and Docker set them."""
    limits = []
    try:
        entries = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return []
    for _, controllers, group in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (
            (_CGROUPS / "memory", "memory.limit_in_bytes")
            if controllers
            else (_CGROUPS, "memory.max")
        )
        leaf = Path(group.lstrip("/"))
        for folder in (leaf, *leaf.parents):
            # A container sees only its own part of the tree, and "max" means no limit.
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((root / folder / name).read_text()))
    return limits


def usable_memory() -> int:
    """The bytes that this process may use."""
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *_cgroup_limits(), *(n for n in limits if n != resource.RLIM_INFINITY)])


def require_memory(what: str, entries: int, advice: str, entry_bytes: int = 8) -> None:
    """Refuses an array that would take more than half the memory this process may use."""
    needed = entry_bytes * entries
    if needed > _ALWAYS_FITS and needed > (available := usable_memory()) / 2:
        raise MemoryError(
            f"{what} would take {needed / 1e9:.3g} GB, more than half of the "
            f"{available / 1e9:.3g} GB of memory. {advice}"
        )


def require_room(what: str, entries: int, like: Tensor, advice: str) -> None:
    """`require_memory` for a tensor like this one. A GPU refuses by itself, and tracing makes none."""
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips only a bare test)
        if not torch.compiler.is_compiling() and like.device.type == "cpu":
            require_memory(what, entries, advice, like.element_size())
