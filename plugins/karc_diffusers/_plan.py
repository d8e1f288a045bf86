"""What a forecaster gives the hooks: a plan for each run, and a memory for each guidance branch."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from karc_diffusers._scheduler import Course


class Memory:
    """What one branch keeps of its hidden states h_t, each `(batch, tokens, width)`, and its forecasts from that.

    Args:
        design: `(steps, columns)`. For each column j it keeps the running sum Σ design[t, j] h_t.
        n_latest: It also keeps this many of the latest states.
        weigh: From the recorded steps and a later one, the weights of the sums and then of those states.
        min_history: It makes no forecast from fewer records, even for a branch that starts in the middle of a run.
    """

    def __init__(
        self, design: np.ndarray, n_latest: int, weigh: Callable[[list[int], int], np.ndarray], min_history: int = 1
    ) -> None:
        self._design, self._weigh, self._min_history = design, weigh, min_history
        self.most_states = design.shape[1] + n_latest
        self._steps: list[int] = []
        self._sums: list[Tensor] = []
        self._latest: deque[Tensor] = deque(maxlen=n_latest)

    def record(self, step: int, hidden: Tensor) -> None:
        """Take in a full step. The memory may keep `hidden`, and does not change it."""
        self._dtype, precise = hidden.dtype, torch.promote_types(hidden.dtype, torch.float32)
        self._steps.append(step)
        self._latest.append(hidden)
        self._sums = self._sums or [torch.zeros_like(hidden, dtype=precise) for _ in self._design[step]]
        for total, response in zip(self._sums, self._design[step].tolist(), strict=True):
            total.add_(hidden, alpha=response)

    def forecast(self, step: int) -> Tensor | None:
        """The hidden state at a step later than all those recorded, or None if they are too few."""
        if len(self._steps) < self._min_history:
            return None
        return weighted_sum(self._weigh(self._steps, step), [*self._sums, *self._latest], self._dtype)


@dataclass(frozen=True)
class Plan:
    """How to carry out one pipeline call: with a memory of hidden states for each branch, with weights, or in full."""

    full_steps: Collection[int] | None = None
    """By default, all of them."""
    new_memory: Callable[[], Memory] | None = None
    weights: np.ndarray | None = None
    """`(steps, 1 + full steps)`: what the scheduler is given on each step, from the first latent and the guided outputs
    of the full steps so far. On the other steps the model does not run at all."""
    observer: Callable[[int, list[np.ndarray]], None] | None = None
    """Is given each step's number, and a sample `(images, values)` of that latent and of each of those outputs."""

    def skips(self, step: int) -> bool:
        return self.full_steps is not None and step not in self.full_steps


Planner = Callable[[Course], Plan]


def weighted_sum(weights: Iterable[float], tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Σ weight · tensor over tensors of one shape, summed in at least float32 and returned in `dtype`.

    Numbers travel as kernel arguments, so nothing is copied between host and device.
    """
    total = torch.zeros_like(tensors[0], dtype=torch.promote_types(dtype, torch.float32))
    for weight, tensor in zip(weights, tensors, strict=True):
        total.add_(tensor, alpha=float(weight))
    if dtype == torch.float16:
        # FLUX's activations reach float16's limit, so an extrapolation can pass it.
        total.clamp_(torch.finfo(dtype).min, torch.finfo(dtype).max)
    return total.to(dtype)
