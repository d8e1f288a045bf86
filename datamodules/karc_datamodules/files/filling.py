"""Missing values, estimated from the series' own dynamics.

Each column is regressed on the values before it, and on those after it. The holes then get the values that make all of
these errors least, and both steps are repeated. So a hole continues the oscillations and seasons around it, and
follows the other columns.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy

_MOST_VALUES, _COLUMNS_AT_ONCE, _FEWEST_ROWS, _MOST_FITTED_ROWS = 2**17, 8, 12, 4000
_RECENT_LAGS, _SEASONS, _FACTORS = 24, 4, 5
_ROUNDS, _MOST_TERMS, _DEGREES_OF_FREEDOM = 8, 30, 4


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
        if holes.any() and len(part) >= _FEWEST_ROWS:
            mean, spread = part.mean(0), part.std(0)
            estimate = mean + spread * _estimate((part - mean) / spread, holes)
            result[newest, columns] = np.where(holes, estimate.clip(np.where(part.min(0) < 0, -np.inf, 0)), part)
    return result


def _estimate(values: np.ndarray, holes: np.ndarray) -> np.ndarray:
    flat, width, margin = values.flatten(), values.shape[1], np.ptp(values, axis=0) / 4
    low, high = (np.broadcast_to(end, values.shape)[holes] for end in (values.min(0) - margin, values.max(0) + margin))
    unknown, pool = np.flatnonzero(holes), _terms(values)
    numbers = np.where(holes.ravel(), np.cumsum(holes) - 1, -1)
    equations = [_Equation(flat[::way], numbers[::way], pool, at, width) for way in (1, -1) for at in range(width)]
    for turn in range(_ROUNDS):
        slopes, errors = zip(*(one.linearised(turn) for one in equations), strict=True)
        jacobian = scipy.sparse.vstack(slopes)
        normal = jacobian.T @ jacobian + 0.1 * scipy.sparse.identity(len(unknown))
        change = scipy.sparse.linalg.spsolve(normal.tocsc(), jacobian.T @ np.concatenate(errors))
        flat[unknown] = (flat[unknown] - change).clip(low, high)
    return flat.reshape(values.shape)


def _terms(values: np.ndarray) -> np.ndarray:
    """`(terms, 3)`: how far back in the flattened table each factor lies, with 0 for a factor of one.

    They are the recent rows, those near peaks of the changes' autocorrelation, and products of the nearest values.
    """
    (length, width), most = values.shape, min(len(values) // 3 + 1, 2000)
    power = np.abs(np.fft.rfft(np.diff(values, axis=0), 2 * length, axis=0)) ** 2
    correlation = np.fft.irfft((power / power.sum(0)).sum(1))[: most + 1]
    peaks = np.flatnonzero((correlation[1:-1] > correlation[:-2]) & (correlation[1:-1] >= correlation[2:])) + 1
    seasons = peaks[np.argsort(-correlation[peaks])][:_SEASONS]
    lags = np.r_[1 : min(_RECENT_LAGS, most) + 1, seasons - 1, seasons, seasons + 1]
    singles = [(0, 0, back) for back in np.union1d(lags * width, np.arange(4 * width))]
    products = combinations_with_replacement(range(_FACTORS + 1), 3) if length >= 200 and width <= _FACTORS else ()
    return np.unique([*singles, *products], axis=0)


class _Equation:
    """One column as a sum of a few terms. `numbers` counts the holes of `flat`, and is -1 elsewhere."""

    def __init__(self, flat: np.ndarray, numbers: np.ndarray, pool: np.ndarray, column: int, width: int) -> None:
        self._flat, self._numbers, self._pool, self._terms = flat, numbers, pool, pool[:1]
        self._targets = np.arange(column, len(flat), width)
        # A row's weight in the fit: at first low just after a hole, and then for a large error, as in Student's t.
        self._trust = np.where(np.convolve(numbers >= 0, np.ones(4))[: len(flat)] > 0, 0.01, 1.0)

    def _factors(self, targets: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return np.where(terms > 0, self._flat[targets[:, None, None] - terms], 1.0)

    def _choose(self, targets: np.ndarray) -> None:
        """Forward selection, for as long as the extended Bayesian information criterion falls."""
        design = np.c_[self._factors(targets, self._pool).prod(2), self._flat[targets]]
        gram = design.T @ (design * self._trust[targets, None])
        chosen, floor = [0], 1e-11 * gram.diagonal() + 1e-300
        while len(chosen) <= min(_MOST_TERMS, len(targets) // 4):
            gram = gram - np.outer(gram[chosen[-1]], gram[chosen[-1]]) / gram[chosen[-1], chosen[-1]]
            gains = np.where(gram.diagonal() > floor, gram[-1] ** 2 / np.maximum(gram.diagonal(), floor), 0)[:-1]
            if gains.max() <= max(gram[-1, -1], floor[-1]) * (1 - (len(targets) * len(gains)) ** (-1 / len(targets))):
                break
            chosen.append(int(gains.argmax()))
        self._terms = self._pool[chosen]

    def linearised(self, turn: int) -> tuple[Any, np.ndarray]:
        """After a new fit: the derivatives of the standardised errors by the holes, and those errors."""
        measured = self._targets[(self._targets >= self._pool.max()) & (self._numbers[self._targets] < 0)]
        if turn in (0, 1, 3) and len(measured):
            self._choose(measured[:: len(measured) // _MOST_FITTED_ROWS + 1])
        targets = self._targets[self._targets >= self._terms.max()]
        factors, trust = self._factors(targets, self._terms), self._trust[targets] * (self._numbers[targets] < 0)
        design, root = factors.prod(2), np.sqrt(trust)
        weights = np.linalg.lstsq(design * root[:, None], self._flat[targets] * root, rcond=None)[0]
        errors = self._flat[targets] - design @ weights
        variance = trust @ errors**2 / max(np.count_nonzero(trust) - len(weights), 1) + 1e-14
        self._trust[targets] = (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + errors**2 / variance)
        row, term, at = np.nonzero((self._numbers[targets[:, None, None] - self._terms] >= 0) & (self._terms > 0))
        slopes = -weights[term] * factors[row, term, at - 1] * factors[row, term, at - 2]
        scales = np.full(len(targets), variance**-0.5)
        if turn < 2:  # Products of a bad first guess would lead to a false minimum.
            scales[row[self._terms[term, 1] > 0]] *= 0.01
        own = np.flatnonzero(self._numbers[targets] >= 0)
        rows, holes = np.r_[row, own], self._numbers[np.r_[targets[row] - self._terms[term, at], targets[own]]]
        entries, shape = np.r_[slopes, np.ones(len(own))] * scales[rows], (len(targets), self._numbers.max() + 1)
        return scipy.sparse.csr_matrix((entries, (rows, holes)), shape), errors * scales
