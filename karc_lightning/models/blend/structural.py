"""Forecasts from a wandering level, a trend and a slowly changing season, which may add or multiply.

Each guess at how fast those parts change is a kernel, and gives one ridge regression in the dual form. Their forecasts
are averaged by how well each has predicted the history, one step at a time. Nothing is kept between histories.
"""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

MEMORY = 360
"""The most frames that are read."""
LONGEST_PERIOD = MEMORY // 4

_FREE = 1e4
_DAMPING = 0.95
_TEMPERING = 0.3
_SLIGHT_WEIGHT = 0.01
_MANY_HISTORIES, _SHORTLIST = 128, 6


class _Kernel(NamedTuple):
    """Variances, in units of that of one step's noise and change of level together."""

    level: float
    drift: float
    slope: float
    season: float
    season_change: float

    def __call__(self, later: np.ndarray, times: np.ndarray, period: int) -> np.ndarray:
        first, apart = np.minimum(later, times), np.abs(later - times)
        total = _FREE + self.level * first + self.drift * later * times + (1 - self.level) * (apart == 0)
        if self.slope:  # The sum of a slope that forgets itself.
            lags = np.arange(max(later.max(), times.max()) + 1)
            spread = (lags * (1 + _DAMPING) - 2 * _DAMPING * (1 - _DAMPING**lags) / (1 - _DAMPING)) / (1 - _DAMPING)
            total += self.slope / 2 * (spread[later] + spread[times] - spread[apart])
        if self.season:
            total += (self.season + self.season_change * first / period) * _echo(period)[apart % period]
        return total


@lru_cache(maxsize=4)
def _echo(period: int) -> np.ndarray:
    """The correlation of a season with itself at each lag. Slow harmonics are the stronger."""
    harmonics = np.arange(1, period // 2 + 1)
    return np.cos(2 * np.pi / period * np.outer(np.arange(period), harmonics)) @ (1 / harmonics) / (1 / harmonics).sum()


@lru_cache(maxsize=1)
def _factors(size: int, period: int) -> list[tuple[_Kernel, np.ndarray]]:
    trends = [(0.0, 0.0), (0.1, 0.0), (0.1, 0.05), (100.0, 0.0)]
    seasons = [(0.0, 0.0), *[(0.3, 0.0), (5.0, 0.0), (5.0, 0.1), (20.0, 0.6)] * (period > 1)]
    guesses = itertools.product((0.0, 0.02, 0.08, 0.25, 0.6, 1.0), trends, seasons)
    kernels, times = [_Kernel(level, *trend, *season) for level, trend, season in guesses], np.arange(size)
    return [(kernel, cholesky(kernel(times[:, None], times, period), True, check_finite=False)) for kernel in kernels]


def _surprises(factor: np.ndarray, values: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whitened one-step errors of each column, their variance, and the log likelihood of all but the first."""
    errors, count = solve_triangular(factor, values, lower=True, check_finite=False) * seen, seen[1:].sum(0)
    variance = np.square(errors[1:]).sum(0) / np.maximum(count, 1) + 1e-300
    return errors, variance, -count * np.log(variance) / 2 - np.log(factor.diagonal()[1:]) @ seen[1:]


def structural_forecast(histories: list[np.ndarray], steps: int, period: int | None) -> tuple[np.ndarray, np.ndarray]:
    """For each series `(T,)`, the forecast and its standard error, each `(len(histories), steps)`."""
    histories, count = [history[-MEMORY:] for history in histories], len(histories)
    lengths = np.tile([len(history) for history in histories], 2)
    size, period = -(-lengths.max() // 24) * 24, period if period and period <= LONGEST_PERIOD else 1
    seen = np.arange(size)[:, None] < lengths
    plain = np.stack([np.pad(history, (0, size - len(history)), "edge") for history in histories], 1)
    is_positive = (plain > 0).all(0)
    logs = np.log(np.where(is_positive, plain, 1.0))
    origins = np.r_[plain[0], logs[0]]
    values, factors = np.c_[plain, logs] - origins, _factors(size, period)
    if count > _MANY_HISTORIES:
        some = np.linspace(0, 2 * count - 1, 16).astype(int)
        ranks = np.argsort([-_surprises(factor, values[:, some], seen[:, some])[2] for _, factor in factors], 0)
        factors = [factors[index] for index in np.unique(ranks[:_SHORTLIST])]

    fits = [_surprises(factor, values, seen)[1:] for _, factor in factors]
    likelihoods = np.array([likelihood for _, likelihood in fits]).reshape(-1, 2, count)
    likelihoods[:, 1] = np.where(is_positive, likelihoods[:, 1] - (logs * seen[:, :count])[1:].sum(0), -np.inf)
    weights = np.exp(_TEMPERING * (likelihoods - likelihoods.max((0, 1))))
    weights *= weights > _SLIGHT_WEIGHT
    weights /= weights.sum((0, 1))

    times, ahead = np.arange(size + steps), lengths + np.arange(steps)[:, None]
    mean, square = np.zeros((2, steps, count))
    last = plain[-1]
    for (kernel, factor), (variance, _), weight in zip(factors, fits, weights, strict=True):
        if not weight.any():
            continue
        effects = solve_triangular(factor, kernel(times[:size, None], times, period), lower=True, check_finite=False)
        moved = np.take_along_axis(effects.T @ _surprises(factor, values, seen)[0], ahead, 0) + origins
        unknown = kernel(times, times, period)[ahead] - np.square(effects).cumsum(0)[lengths - 1, ahead]
        doubt = np.maximum(unknown, 0) * variance
        grown = np.exp(np.minimum(moved[:, count:], logs.max(0) + 30))
        for share, centre, spread in zip(
            weight, (moved[:, :count], grown), (doubt[:, :count], doubt[:, count:] * grown**2), strict=True
        ):
            mean += share * (centre - last)
            square += share * (spread + (centre - last) ** 2)
    return (mean + last).T, np.sqrt(np.maximum(square - mean**2, 0)).T
