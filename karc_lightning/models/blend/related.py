"""Which columns form a system of their own, beside others that would only add noise to it."""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

_LAGS, _MOST_FRAMES, _FEWEST_FRAMES = 3, 1500, 100
_LEAST_GAIN, _FAR_BETTER = 0.1, 10.0


def related_columns(frames: np.ndarray) -> list[int]:
    """The most predictable column of `frames` `(T, columns)` and all that are linked with it, if the rest are far
    less predictable; otherwise none. Two are linked if one's past helps to predict the other, as in Granger's test.
    """
    frames = frames[-_MOST_FRAMES:]
    varying = np.flatnonzero(frames.std(0) > 0)
    if len(frames) < _FEWEST_FRAMES or len(varying) < 2:
        return []
    values = ((frames - frames.mean(0))[:, varying] / frames.std(0)[varying]).T
    past = np.stack([values[:, _LAGS - lag : -lag] for lag in range(1, _LAGS + 1)], 2)

    def log_error(own: int, other: int) -> float:
        design = np.c_[np.ones(past.shape[1]), past[own], past[other], past[own] * past[other, :, :1]]
        weights = np.linalg.lstsq(design, values[own, _LAGS:], rcond=None)[0]
        return math.log(np.square(design @ weights - values[own, _LAGS:]).mean() + 1e-20)

    errors = np.array([[log_error(own, other) for other in range(len(values))] for own in range(len(values))])
    by_chance = 2 * _LAGS * math.log(len(frames)) / len(frames)  # Schwarz's criterion
    groups = connected_components(errors.diagonal()[:, None] - errors > _LEAST_GAIN + by_chance, directed=False)[1]
    best = errors.min(1) - np.log(np.diff(values).var(1) + 1e-20)  # Against persistence, which a random walk equals.
    is_far_better = best < best.max() - math.log(_FAR_BETTER)
    is_related = np.isin(groups, groups[is_far_better])
    return [] if is_related.all() else varying[is_related].tolist()
