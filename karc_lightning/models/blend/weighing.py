"""From held-out errors to each member's share of the forecast, and from those to the forecast."""

from typing import Any

import numpy as np

from karc_lightning.models.blend import members

Weights = dict[str, np.ndarray]
"""For each member, its share `(knots, columns)` of the forecast. The knots are the steps 1, 2, 4, ..."""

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
    stacked = np.stack([one * optimism ** (name == members.DYNAMICS) for name, one in errors.items()])
    steps, firsts = np.arange(1, stacked.shape[2] + 1), np.flatnonzero(np.diff(groups, prepend=-1))
    stacked, knots = stacked.clip(_ROUNDING, _BLOWN_UP), 2 ** np.arange((len(steps) - 1).bit_length() + 1)[:, None]
    near = (steps >= knots // 2) & (steps <= 2 * knots)
    sums = near @ np.add.reduceat(np.nan_to_num(stacked), firsts, 1)
    counts = near @ np.add.reduceat(1.0 * ~np.isnan(stacked), firsts, 1)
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


def by_step(weights: np.ndarray, steps: int, state_shape: tuple[int, ...]) -> np.ndarray:
    """`(knots, columns)` in a shape that broadcasts with `(steps, *state)`."""
    places = np.log2(np.arange(1, steps + 1))
    columns = [np.interp(places, np.arange(len(column)), column) for column in weights.T]
    return members.spread_columns(np.stack(columns, 1), state_shape)


def mixed(forecasts: dict[str, np.ndarray], weights: list[Weights], groups: Any, fallback: np.ndarray) -> np.ndarray:
    """The mean of the `forecasts` that exist, by the `weights` of each start's group; `fallback` where none does."""
    total, present, none = np.zeros_like(fallback), np.zeros_like(fallback), 0 * next(iter(weights[0].values()))
    for name, values in forecasts.items():
        shares = np.stack([by_step(one.get(name, none), values.shape[1], values.shape[2:]) for one in weights])[groups]
        counts = ~np.isnan(values) & (shares > 0)
        total += np.where(counts, values, 0) * shares
        present += counts * shares
    return np.where(present > 0, total / np.where(present > 0, present, 1), fallback)
