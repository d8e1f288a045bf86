"""How much memory a computation may take, so that an impossible one is refused before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

GB = 10**9


def free_memory() -> int:
    """In bytes, within the container's and the process's limits."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for cgroup_file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(cgroup_file).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        limits.append(cap - used.vms)
    return max(0, min(limits))


def refuse_if_larger(needed: int, limit: int, what: str, fix: str) -> None:
    """Raise MemoryError if `what` needs more than `limit` bytes."""
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {min(needed, 10**300) / GB:,.3g} GB, but only {limit / GB:,.3g} GB may be used. {fix}"
        )
