"""Which steps run in full: by a rule, or by a search for the cheapest schedule."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from karc_lightning.support import real_number, whole_number

Costs = Callable[[list[list[int]]], list[float]]
"""Gives the cost of each of several schedules."""
MAX_STEPS = 200
"""The search for a schedule takes seconds at this length, and grows with its fourth power."""


class Schedule:
    """Spectrum's widening window, an even spread, or a list. The arguments are those of `enable_karc`."""

    def __init__(
        self, *, alpha: float = 0.75, warmup: int = 5, window: float = 2, full_steps: Any = None, final_steps: int = 0
    ) -> None:
        self._alpha = real_number("alpha", alpha, allow_zero=True)
        self._warmup, self._window = whole_number("warmup", warmup), real_number("window", window)
        self._final_steps = whole_number("final_steps", final_steps, minimum=0)
        if self._window < 1:
            raise ValueError(f"window is a number of steps and must be at least 1, not {window!r}.")
        self._count = whole_number("full_steps", full_steps) if isinstance(full_steps, numbers.Real) else None
        self._listed = None if full_steps is None or self._count else _listed_steps(full_steps)

    def full_steps(self, steps: int, *, spread: bool = False) -> list[int]:
        """The steps, counted from 0, that run in full in a run of `steps`. `spread` evens out Spectrum's."""
        chosen = self._listed or self._widening(steps)
        if self._count or (spread and not self._listed):
            chosen = _spread_steps(min(self._count or len(chosen), steps), steps)
        return [step for step in range(steps) if step in chosen or step >= steps - self._final_steps]

    def _widening(self, steps: int) -> set[int]:
        chosen = list(range(min(self._warmup, steps)))
        while chosen[-1] < steps:
            # The margin keeps a window such as 2 + 10 × 0.7 from rounding down to 8.
            window = self._window + max(len(chosen) - self._warmup, 0) * self._alpha + 1e-9
            chosen.append(chosen[-1] + math.floor(window))
        return set(chosen[:-1])


def _spread_steps(count: int, steps: int) -> set[int]:
    """Nearly even, with short gaps at both ends: the first has no slope to go by, and nothing corrects the last."""
    ranks = np.arange(count)
    places = np.round(steps * ((ranks - 0.5).clip(0) / (count - 0.8)) ** 0.85).astype(int)
    return set((ranks + np.maximum.accumulate((places - ranks).clip(0, steps - count))).tolist())


def _listed_steps(full_steps: Any) -> set[int]:
    full_steps = full_steps.tolist() if hasattr(full_steps, "tolist") else full_steps
    if not isinstance(full_steps, Iterable) or isinstance(full_steps, str):
        raise ValueError(f"full_steps is a number of steps, or a list such as [0, 1, 2, 5, 9], not {full_steps!r}.")
    steps = {whole_number("Each of full_steps", step, minimum=0) for step in full_steps}
    if 0 not in steps:
        raise ValueError("full_steps must include step 0: there is nothing to forecast it from.")
    return steps


def check_length(steps: int) -> None:
    if steps > MAX_STEPS:
        raise ValueError(f"Calibration handles up to {MAX_STEPS} steps, not {steps}. Leave out passes and profile.")


def check_budget(name: str, budget: int, steps: int) -> None:
    """Refuse to calibrate a run of `steps` for a `budget` of full steps, which the option `name` gave."""
    check_length(steps)
    if budget >= steps:
        raise ValueError(
            f"{name}={budget} leaves nothing to skip in a call of {steps} steps. "
            "Lower it, or raise num_inference_steps."
        )


def search(costs: Costs, steps: int, budget: int, warmup: int) -> list[int]:
    """The `budget` full steps of least cost that a local search finds, the first `warmup` steps among them."""

    def least(schedules: list[list[int]]) -> tuple[float, list[int]]:
        return min(zip(costs(schedules), schedules, strict=True))

    def descend(schedule: list[int]) -> tuple[float, list[int]]:
        best, previous = least([schedule]), None
        while best != previous:
            previous = best
            for rank in range(warmup, budget):
                best = min(best, least(moves(best[1], rank, steps)))
        return best

    # Starts that crowd the full steps early, spread them evenly, and crowd them late.
    ranks = np.arange(budget)
    progress = np.maximum(ranks - warmup + 1, 0) / (budget - warmup + 1)
    starts = (ranks + ((steps - budget) * progress**power).astype(int) for power in (2, 1, 0.5))
    return min(descend(start.tolist()) for start in starts)[1]


def moves(schedule: list[int], rank: int, steps: int) -> list[list[int]]:
    """Schedules with the full step at `rank` anywhere else, or with it and those after it shifted by one."""
    others = schedule[:rank] + schedule[rank + 1 :]
    moved = [sorted([*others, step]) for step in range(steps) if step not in schedule]
    for shift in (-1, 1):
        if schedule[rank] + shift > schedule[rank - 1] and schedule[-1] + shift < steps:
            moved.append(schedule[:rank] + [step + shift for step in schedule[rank:]])
    return moved
