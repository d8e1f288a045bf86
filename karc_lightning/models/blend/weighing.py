"""From held-out errors to each member's share of the forecast."""

import numpy as np

from karc_lightning.models.blend import members
from karc_lightning.models.blend.module import Weights

# They decide where few values were held out. Flexible members come last, since they do well on few by chance.
_PRIORS = {
    members.STRUCTURAL: 1.0,
    members.DIRECT: 0.3,
    members.CALENDAR: 0.1,
    members.REPETITION: 0.1,
    members.DRIFT: 0.05,
    members.DYNAMICS: 0.03,
}
_OTHER_PRIOR, _FEW_VALUES = 0.01, 60
_VALUES_PER_POWER, _LONGEST_OVERLAP = 8, 8
_LEAST_SHARE = 0.05
_ROUNDING, _BLOWN_UP = 1e-24, 25.0


def weigh(
    errors: dict[str, np.ndarray],
    groups: np.ndarray,
    frames: np.ndarray,
    priors: dict[str, float] = _PRIORS,
    optimism: float = 1.25,
) -> list[Weights]:
    """The weights of each group of starts, which also learns from the others, and last those of any series.

    Args:
        errors: Each member's normalised squared errors `(starts, steps, columns)`, with NaN where it has none.
        groups: The group of each start, in rising order.
        frames: How many frames each group had held out.
        priors: Each member's share before any evidence.
        optimism: By which KARC's errors are raised, since it was chosen from many candidates on the same frames.
    """
    stacked = np.stack([one * optimism ** (name == members.DYNAMICS) for name, one in errors.items()]).clip(
        _ROUNDING, _BLOWN_UP
    )
    steps, firsts = np.arange(1, stacked.shape[2] + 1), np.flatnonzero(np.diff(groups, prepend=-1))
    knots = members.knots(len(steps))[:, None]
    near = (steps >= knots // 2) & (steps <= 2 * knots)
    sums, counts = (
        near @ np.add.reduceat(one, firsts, 1) for one in (np.nan_to_num(stacked), 1.0 * ~np.isnan(stacked))
    )
    losses = np.log(np.where(counts > 0, sums, np.nan) / np.maximum(counts, 1))
    for knot in range(1, len(knots)):  # Steps that were not reached go by those before.
        losses[:, :, knot] = np.where(np.isnan(losses[:, :, knot]), losses[:, :, knot - 1], losses[:, :, knot])
    is_absent = np.isnan(losses) & ~np.isnan(losses).all(0)  # A member may forecast only some columns.
    losses = np.nan_to_num(np.where(is_absent, np.fmin.reduce(losses), losses))
    # Columns learn from each other. Errors h steps ahead overlap for up to h frames, so they count for less.
    losses, values = (losses + losses.mean(3, keepdims=True)) / 2, frames[:, None, None] * losses.shape[3]
    powers = 1 + values / _VALUES_PER_POWER / np.minimum(2 + knots, _LONGEST_OVERLAP)
    before = np.log([priors.get(name, _OTHER_PRIOR) for name in errors]).reshape(-1, 1, 1, 1)
    logs = before / np.maximum(1, values / _FEW_VALUES) - losses * powers - 1e9 * is_absent
    shared = logs.mean(1, keepdims=True)
    logs = np.concatenate([(logs + shared) / 2, shared], 1)
    shares = np.exp(logs - logs.max(0))
    shares *= shares >= _LEAST_SHARE * shares.sum(0)
    return [dict(zip(errors, one, strict=True)) for one in (shares / shares.sum(0)).swapaxes(0, 1)]
