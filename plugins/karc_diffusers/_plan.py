"""What a forecaster gives the hooks: a plan for each run, and a memory for each guidance branch."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from karc_diffusers._scheduler import Course

Observer = Callable[[int, Tensor, Tensor], None]
"""Is shown each step: its number, the latent before it, and the guided output."""


class Memory(Protocol):
    """What one branch keeps of its hidden states, each `(batch, tokens, width)`."""

    def record(self, step: int, hidden: Tensor) -> None:
        """Take in a full step. The memory may keep `hidden`, and must not change it."""

    def forecast(self, step: int) -> Tensor:
        """The hidden state at a step later than all those recorded."""


@dataclass(frozen=True)
class Plan:
    """How to carry out one pipeline call: with a memory of hidden states for each branch, with weights, or in full."""

    full_steps: Collection[int]
    new_memory: Callable[[], Memory] | None = None
    min_history: int = 1
    """A branch runs in full until it has this many records, even if it starts in the middle of a run."""
    states_held: int = 0
    """The most hidden states that a memory holds."""
    weights: np.ndarray | None = None
    """`(steps, 1 + full steps)`: what the scheduler is given on each step, from the first latent and the guided outputs
    of the full steps so far. On the other steps the model does not run at all."""
    observer: Observer | None = None


Planner = Callable[[Course], Plan]


def weighted_sum(weights: Sequence[float], tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Σ weight · tensor over tensors of one shape, summed in at least float32 and returned in `dtype`.

    Numbers travel as kernel arguments, so nothing is copied between host and device.
    """
    total = torch.zeros_like(tensors[0], dtype=torch.promote_types(dtype, torch.float32))
    for weight, tensor in zip(weights, tensors, strict=True):
        total.add_(tensor, alpha=weight)
    if dtype == torch.float16:
        # FLUX's activations reach float16's limit, so an extrapolation can pass it.
        total.clamp_(torch.finfo(dtype).min, torch.finfo(dtype).max)
    return total.to(dtype)
