"""Refuses arrays that would not fit, before the system kills the process for them."""

import os
import resource


def require_memory(what: str, entries: int, advice: str) -> None:
    """Refuses a float64 array that would take more than half the memory this process may use."""
    available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        limit = resource.getrlimit(kind)[0]
        available = available if limit == resource.RLIM_INFINITY else min(available, limit)
    if 8 * entries > available / 2:
        raise MemoryError(
            f"{what} would take {8 * entries / 1e9:.3g} GB, more than half of the "
            f"{available / 1e9:.3g} GB of memory. {advice}"
        )
