"""Which steps run in full."""

import math
from collections.abc import Iterable

from karc_lightning.support import real_number, whole_number


class Schedule:
    """Spectrum's widening window, or an explicit list. The arguments are those of `enable_karc`."""

    def __init__(
        self,
        *,
        alpha: float | None = None,
        warmup: int | None = None,
        window: float | None = None,
        full_steps: Iterable[int] | None = None,
        final_steps: int | None = None,
    ) -> None:
        self._alpha = real_number("alpha", 0.75 if alpha is None else alpha, allow_zero=True)
        self._warmup = whole_number("warmup", 5 if warmup is None else warmup)
        self._window = real_number("window", 2 if window is None else window)
        self._final_steps = whole_number("final_steps", 0 if final_steps is None else final_steps, minimum=0)
        if self._window < 1:
            raise ValueError(f"window is a number of steps and must be at least 1, not {window!r}.")
        if full_steps is not None and (alpha, warmup, window) != (None, None, None):
            raise ValueError("full_steps lists the whole schedule. Leave out alpha, warmup and window, or full_steps.")
        self._listed = None if full_steps is None else _listed_steps(full_steps)

    def full_steps(self, steps: int) -> list[int]:
        """The steps, counted from 0, that run in full in a run of `steps`."""
        chosen = self._widening(steps) if self._listed is None else self._listed
        return [step for step in range(steps) if step in chosen or step >= steps - self._final_steps]

    def _widening(self, steps: int) -> set[int]:
        chosen = set(range(min(self._warmup, steps)))
        step, widenings = self._warmup - 1, 0
        while step < steps:
            # The margin keeps a window such as 2 + 10 × 0.7 from rounding down to 8.
            step += math.floor(self._window + widenings * self._alpha + 1e-9)
            widenings += 1
            chosen.add(step)
        return chosen


def _listed_steps(full_steps: Iterable[int]) -> set[int]:
    full_steps = full_steps.tolist() if hasattr(full_steps, "tolist") else full_steps
    if not isinstance(full_steps, Iterable) or isinstance(full_steps, str):
        raise ValueError(
            f"full_steps is a list of steps such as [0, 1, 2, 5, 9], not {full_steps!r}. "
            "For the best schedule with a given number of full steps, use calibrate(pipe, calls, full_steps=N)."
        )
    steps = {whole_number("Each of full_steps", step, minimum=0) for step in full_steps}
    if 0 not in steps:
        raise ValueError("full_steps must include step 0: there is nothing to forecast it from.")
    return steps
