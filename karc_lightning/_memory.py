"""How much memory a computation may take, so that an impossible one is refused before it starts."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch

GB = 10**9
WITHOUT_FLOAT64 = {"mps"}


def available_bytes(device: torch.device) -> int:
    """Free memory on `device`, within the container's and the process's limits."""
    if device.type == "cuda":
        return (
            torch.cuda.mem_get_info(device)[0]
            + torch.cuda.memory_reserved(device)
            - torch.cuda.memory_allocated(device)
        )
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


def with_float64(device: torch.device) -> torch.device:
    """`device`, or the CPU in place of an Apple GPU."""
    return torch.device("cpu") if device.type in WITHOUT_FLOAT64 else device


def usable_device(name: Any) -> torch.device:
    """The device to fit on, by default the CPU."""
    try:
        device = torch.device(name or "cpu")
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(f"The device {name!r} cannot be used: {reason} Choose another, or leave it out.") from None
    return with_float64(device)
