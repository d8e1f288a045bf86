"""The one meaning of `trusted_steps`: for how long held-out forecasts were clearly better than every naive one."""

import numpy as np

_ROUNDING, _BLOWN_UP = 1e-24, 25.0
_CLEAR_LEAD, _DOUBTED_STARTS = 0.85, 8


def trusted_steps(own: np.ndarray, naive: list[np.ndarray]) -> tuple[int, int]:
    """That many steps, and which naive forecast is best after them; from NMSEs `(starts, steps, columns)` or NaN."""
    errors = np.stack([own, *naive]).clip(0, _BLOWN_UP)
    curves = np.nansum(errors, (1, 3)) / np.maximum(np.count_nonzero(~np.isnan(errors), (1, 3)), 1)
    steps, sums = np.arange(curves.shape[1]), np.pad(curves.cumsum(1), [(0, 0), (1, 0)])
    # Near its period a repetition is briefly as good as anything, so neighbouring steps count too.
    first, last = steps - steps // 4, np.minimum(steps + steps // 4 + 1, len(steps))
    near = (sums[:, last] - sums[:, first]) / (last - first) + _ROUNDING
    ratios = np.where(near[0] < 1e-12, 0, near[0] / near[1:].min(0))
    wins = ratios < _CLEAR_LEAD * len(own) / (len(own) + _DOUBTED_STARTS)
    # One step of a smooth, noisy series is hard to gain on, which is no reason to doubt the later ones.
    starts_well = wins[: 3 + len(wins) // 4].any() and ratios[: wins.argmax()].max(initial=0) < 1.2
    begins = int(wins.argmax()) if starts_well else 0
    lead = begins + int(wins[begins:].cumprod().sum())
    return lead, int(near[1:, min(lead, len(steps) - 1)].argmin())
