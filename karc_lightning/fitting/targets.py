"""Noticing `fit(x, y)`, the habit from libraries in which the second argument is the targets."""

import math
import warnings

import numpy as np

from karc_lightning._trajectories import Trajectories

_FRAMES, _COLUMNS, _REACH, _LONGEST_SHIFT = 2000, 4, 4, 100


def _unexplained(target: np.ndarray, columns: list[np.ndarray]) -> float:
    features = np.column_stack([np.ones(len(target)), *columns])
    return float(np.square(target - features @ np.linalg.lstsq(features, target, rcond=None)[0]).mean())


def _follows(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether `y` is `x` a few frames on, or `x` tells much about it that its own past does not."""
    shifts = range(1, min(_LONGEST_SHIFT, len(x) // 4) + 1)
    if np.ptp(x) > 0 and any(np.array_equal(x[shift:], y[:-shift]) for shift in shifts):
        return True
    x, y = ((values - values.mean(0)) / (values.std(0) + 1e-300) for values in (x, y))
    rows = np.arange(_REACH, len(x) - 1)
    past = [y[rows - lag] for lag in range(1, _REACH + 1)]
    beside = [x[rows - lag] ** power for lag in range(-1, _REACH) for power in (1, 2)]
    if len(rows) < 4 * len(past + beside) * x.shape[1] or np.array_equal(x, y):
        return False
    return _unexplained(y[rows], past) > 2 * _unexplained(y[rows], past + beside) + 1e-6


def warn_if_targets(train: Trajectories, val: Trajectories) -> None:
    """Warn if `val` goes with `train` frame by frame, as validation data does not."""
    if train.lengths != val.lengths:
        return
    x, y = (
        data.read(0, 0, min(_FRAMES, 2**22 // math.prod(data.state_shape) + 2)).states.cpu().numpy()
        for data in (train, val)
    )
    if x.shape != y.shape or _follows(*(values.reshape(len(values), -1)[:, :_COLUMNS] for values in (x, y))):
        warnings.warn(
            "The second argument is taken as validation data, but it looks like targets for the first. The model makes "
            "its own targets: for a series y call fit(y), and if x drives it, fit(y, inputs=x).",
            stacklevel=5,
        )
