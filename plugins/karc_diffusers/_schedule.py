"""Which steps run in full."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from karc_lightning.support import real_number, whole_number


class Schedule:
    """Spectrum's widening window, an even spread, or a list. The arguments are those of `enable_karc`.

    If none of them chooses, `spread` says whether as many steps as Spectrum's are spread evenly.
    """

    def __init__(
        self,
        *,
        spread: bool = False,
        alpha: float | None = None,
        warmup: int | None = None,
        window: float | None = None,
        full_steps: int | Iterable[int] | None = None,
        final_steps: int | None = None,
    ) -> None:
        self._alpha = real_number("alpha", 0.75 if alpha is None else alpha, allow_zero=True)
        self._warmup = whole_number("warmup", 5 if warmup is None else warmup)
        self._window = real_number("window", 2 if window is None else window)
        self._final_steps = whole_number("final_steps", 0 if final_steps is None else final_steps, minimum=0)
        if self._window < 1:
            raise ValueError(f"window is a number of steps and must be at least 1, not {window!r}.")
        widens = (alpha, warmup, window) != (None, None, None)
        if full_steps is not None and widens:
            raise ValueError("full_steps sets the whole schedule. Leave out alpha, warmup and window, or full_steps.")
        self._count = whole_number("full_steps", full_steps) if isinstance(full_steps, numbers.Real) else None
        self._listed = None if full_steps is None or self._count else _listed_steps(full_steps)
        self._spread = bool(self._count) or (spread and not widens and full_steps is None)

    def full_steps(self, steps: int) -> list[int]:
        """The steps, counted from 0, that run in full in a run of `steps`."""
        chosen = self._listed or self._widening(steps)
        if self._spread:
            chosen = _spread_steps(min(self._count or len(chosen), steps), steps)
        return [step for step in range(steps) if step in chosen or step >= steps - self._final_steps]

    def _widening(self, steps: int) -> set[int]:
        chosen = set(range(min(self._warmup, steps)))
        step, widenings = self._warmup - 1, 0
        while step < steps:
            # The margin keeps a window such as 2 + 10 × 0.7 from rounding down to 8.
            step += math.floor(self._window + widenings * self._alpha + 1e-9)
            widenings += 1
            chosen.add(step)
        return {step for step in chosen if step < steps}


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
