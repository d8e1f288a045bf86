"""What a forecaster gives the hooks: a plan for each run, and a memory for each guidance branch."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class Memory(Protocol):
    """What one branch keeps of its hidden states, each `(batch, tokens, width)`."""

    def record(self, step: int, hidden: Tensor) -> None:
        """Take in a full step. The memory may keep `hidden`, and must not change it."""

    def forecast(self, step: int) -> Tensor:
        """The hidden state at a step later than all those recorded."""


@dataclass(frozen=True)
class Plan:
    """How to carry out one pipeline call."""

    full_steps: Collection[int]
    new_memory: Callable[[], Memory]
    min_history: int = 1
    """A branch runs in full until it has this many records, even if it starts in the middle of a run."""
    record_all: bool = False
    """Whether to record the full steps that no forecast follows."""


Planner = Callable[[Sequence[float]], Plan]
"""Makes the plan from a run's sigmas: one for each step, and the one it ends at."""


def weighted_sum(weights: Sequence[float], tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Σ weight · tensor over tensors of one shape, summed in at least float32 and returned in `dtype`.

    The weights travel as kernel arguments, so nothing is copied between host and device.
    """
    total = torch.zeros_like(tensors[0], dtype=torch.promote_types(dtype, torch.float32))
    for weight, tensor in zip(weights, tensors, strict=True):
        total.add_(tensor, alpha=weight)
    if dtype == torch.float16:
        # FLUX's activations reach float16's limit, so an extrapolation can pass it.
        total.clamp_(torch.finfo(dtype).min, torch.finfo(dtype).max)
    return total.to(dtype)
