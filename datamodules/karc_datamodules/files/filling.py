"""Missing values, estimated from the series' own dynamics.

A vector autoregression is fitted, and the holes get the values that make its errors least, forwards and backwards in
time; then both steps are repeated (Janssen, Veldhuis and Vries, 1986). So a hole continues the oscillations and seasons
around it, and follows the other columns.
"""

from typing import Any

import numpy as np
import scipy

_MOST_VALUES, _COLUMNS_AT_ONCE = 2**18, 8
_MOST_LAGS, _SEASONS = 32, 3
_ROWS_PER_WEIGHT, _MOST_ROUNDS = 5, 12


def resampled(values: np.ndarray, positions: np.ndarray, grid: np.ndarray, *, smooth: bool) -> tuple[Any, Any]:
    """`values` at the `grid`, as `(grid, columns)`, and whether a measurement lies within a step of each.

    The lines between measurements are straight, or if `smooth` a cubic spline where that predicts them better.
    """
    table = values.reshape(len(values), -1)
    result, observed = np.empty((len(grid), table.shape[1])), np.empty((len(grid), table.shape[1]), bool)
    for at, column in enumerate(table.T):
        x, y = positions[~np.isnan(column)], column[~np.isnan(column)]
        after = np.searchsorted(x, grid).clip(max=len(x) - 1)
        width = np.diff(x, prepend=-np.inf)[after]
        observed[:, at] = (x[after] == grid) | ((x[after] > grid) & (width < 2))
        result[:, at] = np.interp(grid, x, y)
        if smooth and len(x) > 8 and np.any(x % 1) and np.all(np.diff(x)):
            spline, inner = scipy.interpolate.CubicSpline, slice(1, -1, 2)
            curved, straight = spline(x[::2], y[::2])(x[inner]), np.interp(x[inner], x[::2], y[::2])
            if np.mean((curved - y[inner]) ** 2) < np.mean((straight - y[inner]) ** 2):
                result[:, at] = np.where(observed[:, at], spline(x, y)(grid), result[:, at])
    return result, observed


def filled(table: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """`(T, columns)` with better values where they are not `observed`; of a very large table, in its newest rows."""
    result, newest = table.copy(), slice(-max(1, _MOST_VALUES // table.shape[1]), None)
    varying = np.flatnonzero(np.ptp(result[newest], axis=0))
    for start in range(0, len(varying), _COLUMNS_AT_ONCE):
        columns = varying[start : start + _COLUMNS_AT_ONCE]
        part, holes = result[newest, columns], ~observed[newest, columns]
        if holes.any() and len(part) >= 2 * _ROWS_PER_WEIGHT * (len(columns) + 1):
            mean, spread, low, high = part.mean(0), part.std(0), part.min(0), part.max(0)
            estimate = mean + spread * _estimate((part - mean) / spread, holes)
            floor = np.where(low >= 0, np.maximum(1.5 * low - high / 2, 0), 1.5 * low - high / 2)
            result[newest, columns] = np.where(holes, estimate.clip(floor, 1.5 * high - low / 2), part)
    return result


def _estimate(values: np.ndarray, holes: np.ndarray) -> np.ndarray:
    lags = _lags(values)
    for _ in range(_MOST_ROUNDS):
        forwards, backwards = _errors(values, holes, lags), _errors(values[::-1], holes[::-1], lags)
        order = np.lexsort((np.nonzero(holes[::-1])[1], -np.nonzero(holes[::-1])[0]))
        slopes = scipy.sparse.vstack([forwards[0], backwards[0][:, order]]).tocsc()
        normal = slopes.T @ slopes + 1e-6 * scipy.sparse.identity(len(order))
        change = scipy.sparse.linalg.spsolve(normal.tocsc(), slopes.T @ np.r_[forwards[1], backwards[1]])
        values[holes] -= change
        if np.sqrt(np.mean(change**2)) < 0.05 / np.sqrt(normal.diagonal().mean()):
            break
    return values


def _lags(values: np.ndarray) -> np.ndarray:
    """The recent lags that the data can afford, and those around the peaks of its changes' autocorrelation."""
    most = len(values) // (_ROWS_PER_WEIGHT * values.shape[1])
    recent = np.arange(1, min(_MOST_LAGS // int(np.sqrt(values.shape[1])), most) + 1)
    power = np.abs(np.fft.rfft(np.diff(values, axis=0), 2 * len(values), axis=0)) ** 2
    correlation = np.fft.irfft((power / power.sum(0)).sum(1))[: min(len(values) // 3, 2000)]
    correlation[: len(recent) + 2] = 0
    peaks = np.flatnonzero((correlation[1:-1] > correlation[:-2]) & (correlation[1:-1] >= correlation[2:])) + 1
    seasons = peaks[np.argsort(-correlation[peaks])][:_SEASONS]
    return np.array(list(dict.fromkeys([*recent[:3], *(seasons[:, None] + [0, 1, -1]).ravel(), *recent]))[:most])


def _errors(values: np.ndarray, holes: np.ndarray, lags: np.ndarray) -> tuple[Any, np.ndarray]:
    """The whitened errors of an autoregression on `values`, and before them their derivatives by the holes."""
    (length, width), reach = values.shape, lags.max()
    past = np.hstack([np.ones((length - reach, 1)), *(values[reach - lag : length - lag] for lag in lags)])
    measured = ~holes[reach:].any(axis=1)
    rows = measured if 2 * measured.sum() > len(measured) else slice(None)
    design, targets = past[rows], values[reach:][rows]
    gram = design.T @ design
    weights = np.linalg.solve(gram + 1e-10 * len(design) * np.eye(len(gram)), design.T @ targets)
    errors = values[reach:] - past @ weights
    covariance = errors[rows].T @ errors[rows] / len(design)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(1e-3 * covariance.diagonal() + 1e-14))).T
    responses = np.r_[np.eye(width)[None], -weights[1:].reshape(-1, width, width)] @ whitening
    times, columns = np.nonzero(holes)
    later = times[:, None] + np.r_[0, lags] - reach
    hole, lag = np.nonzero((later >= 0) & (later < len(errors)))
    places = (later[hole, lag, None] * width + np.arange(width)).ravel(), hole.repeat(width)
    slopes = scipy.sparse.csc_matrix((responses[lag, columns[hole]].ravel(), places), (errors.size, len(times)))
    return slopes, (errors @ whitening).ravel()
