"""Forecasts from a wandering level, a trend and a slowly changing season, which may add or multiply.

Each guess at how fast those parts change is a kernel, and gives one ridge regression in the dual form. Their forecasts
are averaged by how well each has predicted the history, one step at a time. Nothing is kept between histories.
"""

import itertools
from functools import lru_cache

import numpy as np
from scipy.linalg import cholesky, solve_triangular

MEMORY = 360
"""The most frames that are read."""
LONGEST_PERIOD = MEMORY // 4

_FREE = 1e4
_DAMPING = 0.95
_TEMPERING = 0.3
_SLIGHT_WEIGHT = 0.01
_EXACT_STEPS = 2048


def _parts(later: np.ndarray, times: np.ndarray, period: int) -> np.ndarray:
    """`(7, ...)`: the covariances of a constant, noise, a random walk, a drift, a slope, a season and its change."""
    first, apart = np.minimum(later, times), np.abs(later - times)
    lags, harmonics = np.arange(max(later.max(), times.max()) + 1), np.arange(1, max(period // 2, 1) + 1)
    spread = (lags * (1 + _DAMPING) - 2 * _DAMPING * (1 - _DAMPING**lags) / (1 - _DAMPING)) / (1 - _DAMPING)
    slope = (spread[later] + spread[times] - spread[apart]) / 2  # The sum of a slope that forgets itself.
    waves = np.cos(2 * np.pi / period * np.outer(np.arange(period), harmonics))
    season = (waves @ (1 / harmonics) / (1 / harmonics).sum())[apart % period]  # Slow harmonics are the stronger.
    return np.stack([np.ones_like(slope), apart == 0, first, later * times, slope, season, season * first / period])


@lru_cache(maxsize=1)
def _factors(size: int, period: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each kernel's variances of the `_parts`, in units of one step's noise and change of level; and its factor."""
    trends = [(0.0, 0.0), (0.1, 0.0), (0.1, 0.05), (100.0, 0.0)]
    seasons = [(0.0, 0.0), *[(0.3, 0.0), (5.0, 0.0), (5.0, 0.1), (20.0, 0.6)] * (period > 1)]
    guesses = itertools.product((0.0, 0.02, 0.08, 0.25, 0.6, 1.0), trends, seasons)
    kernels = np.array([(_FREE, 1 - level, level, *trend, *season) for level, trend, season in guesses])
    matrices = np.tensordot(kernels, _parts(np.arange(size)[:, None], np.arange(size), period), 1)
    return kernels, [cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False) for matrix in matrices]


def _solved(factor: np.ndarray, values: np.ndarray, trans: int = 0) -> np.ndarray:
    return solve_triangular(factor, values, trans, lower=True, check_finite=False)


def _likelihoods(factor: np.ndarray, values: np.ndarray, columns: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Of the first `lengths` rows of those `columns`: the one-step variance, and the log likelihood past the first."""
    squares, count = np.square(_solved(factor, values)), lengths - 1
    squares[0] = 0
    variance = squares.cumsum(0)[count, columns] / np.maximum(count, 1) + 1e-300
    sizes = np.log(factor.diagonal()).cumsum()
    return np.stack([variance, -count * np.log(variance) / 2 - sizes[count] + sizes[0]])


def structural_forecast(
    series: list[np.ndarray], ends: list[np.ndarray], steps: int, period: int | None, *, with_spread: bool = False
) -> np.ndarray:
    """`(1, starts, steps)`: the forecasts after the first `ends` values of each series; `with_spread`, a second row of
    their standard errors, for up to 2,048 steps. One triangular solve serves every start within a series.
    """
    lengths, owners = np.concatenate(ends), np.repeat(np.arange(len(series)), list(map(len, ends)))
    size, period = -(-lengths.max() // 24) * 24, period if period and period <= LONGEST_PERIOD else 1
    plain = np.stack([np.pad(one, (0, size), "edge")[:size] for one in series], 1)
    logs, last, count = np.log(np.where(plain > 0, plain, 1.0)), plain[lengths - 1, owners], len(lengths)
    origins, (kernels, factors) = np.r_[plain[0], logs[0]], _factors(size, period)
    values, columns, lengths = np.c_[plain, logs] - origins, np.r_[owners, owners + len(series)], np.tile(lengths, 2)
    variances, likelihoods = np.stack([_likelihoods(factor, values, columns, lengths) for factor in factors], 1)
    seen = lengths[:count] - 1, owners
    likelihoods[:, count:] -= (logs.cumsum(0) - logs[0])[seen]
    likelihoods[:, count:][:, np.minimum.accumulate(plain)[seen] <= 0] = -np.inf
    weights = np.exp(_TEMPERING * (likelihoods - np.tile(likelihoods.reshape(-1, count).max(0), 2)))
    weights *= weights > _SLIGHT_WEIGHT
    weights /= np.tile(weights.reshape(-1, count).sum(0), 2)

    near, (mean, square) = min(steps, _EXACT_STEPS), np.zeros((2, count, steps))
    times, cycles = np.arange(lengths.min(), lengths.max() + near), np.arange(steps - near) // period + 1
    parts, own_parts = _parts(times[:, None], np.arange(size), period), _parts(times, times, period)
    for at in np.flatnonzero(weights.any(1)):
        used, factor, cross = np.flatnonzero(weights[at]), factors[at], np.tensordot(kernels[at], parts, 1).T
        own, places = np.unique(columns[used], return_inverse=True)
        errors = _solved(factor, values[:, own])[:, places] * (np.arange(size)[:, None] < lengths[used])
        rows, is_log, starts = lengths[used, None] - times[0] + np.arange(near), used[:, None] >= count, used % count
        centre = np.take_along_axis(_solved(factor, errors, 1).T @ cross, rows, 1) + origins[columns[used], None]
        if steps > near:  # By then the slope has faded, and each cycle is the last one plus the drift.
            later = centre[:, near - period + np.arange(steps - near) % period]
            centre = np.c_[centre, later + cycles * (centre[:, -1] - centre[:, -1 - period])[:, None]]
        grown = np.exp(np.minimum(centre, logs.max() + 30))
        moved, share = np.where(is_log, grown, centre) - last[starts, None], weights[at, used, None]
        np.add.at(mean, starts, share * moved)
        if with_spread:
            explained = np.square(_solved(factor, cross)).cumsum(0)[lengths[used, None] - 1, rows]
            unknown = np.maximum((kernels[at] @ own_parts)[rows] - explained, 0) * variances[at, used, None]
            np.add.at(square, starts, share * (unknown * np.where(is_log, grown, 1) ** 2 + moved**2))
    return np.stack([mean + last[:, None], *[np.sqrt(np.maximum(square - mean**2, 0))] * with_spread])
