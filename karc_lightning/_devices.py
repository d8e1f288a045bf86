"""Which device a fit runs on, and how much memory it has."""

from typing import Any

import torch

from karc_lightning._memory import free_memory

WITHOUT_FLOAT64 = {"mps"}


def available_bytes(device: torch.device) -> int:
    if device.type != "cuda":
        return free_memory()
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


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
