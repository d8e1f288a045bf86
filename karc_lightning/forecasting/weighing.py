"""From held-out errors to each member's share of the forecast. Little evidence leaves the lead with the simple."""

import warnings
from dataclasses import dataclass

import numpy as np

from karc_lightning.models.blend import members
from karc_lightning.models.blend.module import Weights

# Chosen on monthly series of the M3 and Tourism competitions, other than those of the benchmark.
_PRIORS = {
    members.STRUCTURAL: 1.0,
    members.CALENDAR: 0.1,
    members.REPETITION: 0.1,
    members.DRIFT: 0.05,
    members.DYNAMICS: 0.03,
}
_OTHER_PRIOR, _SHORT = 0.01, 60
_FRAMES_PER_POWER, _LONGEST_ECHO = 8.0, 8.0
_LEAST_SHARE = 0.05
_ROUNDING, _BLOWN_UP = 1e-24, 25.0
_CLEAR_LEAD, _DOUBTED_STARTS = 0.85, 8


def _mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # No start reaches that far.
        return np.nanmean(values, axis)


def around_each_knot(errors: np.ndarray) -> np.ndarray:
    """`(knots, columns)`: the mean of `errors` `(starts, steps, columns)` from half of each knot to twice it."""
    by_step = _mean(errors.clip(_ROUNDING, _BLOWN_UP), 0)
    return np.stack([_mean(by_step[max(0, knot // 2 - 1) : 2 * knot], 0) for knot in members.knots(len(by_step))])


@dataclass
class Evidence:
    """For each member, the log of its probability `(knots, columns)`, up to a constant."""

    names: list[str]
    logs: np.ndarray

    @classmethod
    def of(cls, errors: dict[str, np.ndarray], frames: float) -> "Evidence":
        losses = np.log(np.stack([around_each_knot(values) for values in errors.values()]))
        for knot in range(1, losses.shape[1]):  # Steps that were not reached go by those before.
            losses[:, knot] = np.where(np.isnan(losses[:, knot]), losses[:, knot - 1], losses[:, knot])
        losses = np.where(np.isnan(losses).all(0), 0, np.nan_to_num(losses, nan=np.log(_BLOWN_UP)))
        # Errors h steps ahead last for up to h frames, so they are that many fewer observations.
        powers = 1 + frames / _FRAMES_PER_POWER / np.minimum(2 + 2.0 ** np.arange(losses.shape[1]), _LONGEST_ECHO)
        priors = np.log([_PRIORS.get(name, _OTHER_PRIOR) for name in errors]) / max(1, frames / _SHORT)
        return cls(list(errors), priors[:, None, None] - losses * powers[:, None])


def weigh(evidence: dict[str, Evidence], barred: list[str]) -> dict[str, Weights]:
    """The weights of each series, which also learns from the others, and under "" those of any series."""
    names, shared = next(iter(evidence.values())).names, np.mean([one.logs for one in evidence.values()], 0)
    bars = np.array([-np.inf if name in barred else 0 for name in names])
    weights = {}
    for label, logs in ({"": shared} | {label: (one.logs + shared) / 2 for label, one in evidence.items()}).items():
        logs = logs + bars[:, None, None]
        shares = np.exp(logs - logs.max(0))
        shares *= shares >= _LEAST_SHARE * shares.sum(0)
        weights[label] = dict(zip(names, shares / shares.sum(0), strict=True))
    return weights


def lead_over_naive(own: np.ndarray, errors: dict[str, np.ndarray]) -> tuple[int, str]:
    """For how many steps the `own` errors are clearly below every naive member's, and the best of those beyond."""
    names = [name for name in members.NAIVE if name in errors]
    curves = np.stack(
        [_mean(values.clip(0, _BLOWN_UP), 0) for values in (own, *(errors[name] for name in names))]
    ).mean(2)
    steps, sums = np.arange(curves.shape[1]), np.pad(np.nan_to_num(curves).cumsum(1), [(0, 0), (1, 0)])
    # Near its period a repetition is briefly as good as anything, so neighbouring steps count too.
    first, last = steps - steps // 4, np.minimum(steps + steps // 4 + 1, len(steps))
    near = (sums[:, last] - sums[:, first]) / (last - first) + _ROUNDING
    ratios = np.where(near[0] < 1e-12, 0, near[0] / near[1:].min(0))
    wins = ratios < _CLEAR_LEAD * len(own) / (len(own) + _DOUBTED_STARTS)
    # One step of a smooth, noisy series is hard to gain on, which is no reason to doubt the later ones.
    begins = (
        int(wins.argmax()) if wins[: 3 + len(wins) // 4].any() and ratios[: wins.argmax()].max(initial=0) < 1.2 else 0
    )
    lead = begins + int(wins[begins:].cumprod().sum())
    return lead, names[int(near[1:, min(lead, len(steps) - 1)].argmin())]
