"""The direct readout: every step ahead has its own weights, so no error feeds back.

A row describes one origin and one lead: recent values and means, and what earlier cycles did at the lead's phase, all
less the present level and over the present spread. The weights are piecewise linear in the logarithm of the lead.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = np.ndarray
_ROWS_AT_ONCE, _FEWEST_FRAMES = 20_000, 8
_CYCLES, _KNOTS, _KNOT_SPREAD = (1, 3, 8), 4, 0.5
_RIDGE, _HUBER, _REWEIGHTINGS = 30.0, 0.1, 6


def _mean(sums: Array, stops: Array, count: int) -> Array:
    """Of up to `count` values before each of `stops`, from their cumulative `sums`, which begin with 0."""
    stops = stops.clip(1, len(sums) - 1)
    starts = (stops - count).clip(0)
    return ((sums[stops] - sums[starts]).T / (stops - starts)).T


def _sums(values: Array) -> Array:
    return np.concatenate([np.zeros_like(values[:1]), values.cumsum(0)])


def _profile(values: Array, period: int, cycles: int) -> Array:
    """At each time, the median of the value there and at the same phase of up to `cycles` - 1 earlier cycles."""
    back = np.arange(len(values))[:, None] - period * np.arange(cycles)
    ordered, count = np.sort(np.where(back >= 0, values[back.clip(0)], np.inf)), (back >= 0).sum(1, keepdims=True)
    return np.take_along_axis(ordered, np.c_[(count - 1) // 2, count // 2], 1).mean(1)


@dataclass
class Direct:
    """For one column. `weights` has a row for the values themselves, and perhaps one for their logarithms."""

    periods: list[int]
    horizon: int
    weights: Any = None

    def _rows(self, values: Array, waves: Array, origins: Array, leads: Array) -> tuple[Array, Array, Array]:
        """The features, level and spread of each pair of `origins` and `leads`, which count from 0."""
        cycle, sums, times = min(self.periods, default=4), _sums(values), np.arange(1, len(values) + 1)
        moves = _sums(np.abs(values - _mean(sums, times, cycle)))
        recent, usual = (_mean(moves, origins, count) for count in (max(4 * cycle, 24), 2000))
        level = _mean(sums, origins, cycle)
        spread = (recent + usual) / 2 + 1e-9 * np.abs(level) + 1e-300
        parts = [values[(origins - back).clip(0)] - level for back in (1, 2, 3)]
        parts += [
            _mean(sums, origins, count) - level for count in (cycle // 2 + 1, *(cycle << k for k in (1, 2, 3, 5)))
        ]
        for period in self.periods:
            same_phase, is_known = origins + leads % period - period, origins >= period + cycle
            for cycles in _CYCLES:
                profile = _profile(values, period, cycles)
                own = _sums(profile)
                base = _mean(own, origins - period, cycle)
                shape = [profile[same_phase.clip(0)], profile[(origins - 1 - period).clip(0)], level]
                if period > 2 * cycle:
                    shape.append(_mean(own, np.minimum(same_phase + cycle // 2 + 1, origins), cycle))
                parts += [(one - base) * is_known for one in shape]
        features = np.c_[(np.stack(parts, 1) / spread[:, None]).clip(-30, 30), np.ones(len(origins))]
        place = np.log(np.minimum(leads + 1, self.horizon)) / math.log(max(self.horizon, 2)) * (_KNOTS - 1)
        hats = (1 - np.abs(place[:, None] - np.arange(_KNOTS))).clip(0)
        hats = 1 / _KNOTS + (hats - 1 / _KNOTS) * _KNOT_SPREAD  # Weights that are alike across leads cost less.
        before = _mean(_sums(waves), origins, cycle)
        calendar = np.c_[waves[origins + leads] - before, before * place[:, None] / _KNOTS] * (usual / spread)[:, None]
        return np.c_[(features[:, :, None] * hats[:, None]).reshape(len(hats), -1), calendar], level, spread

    def _versions(self, values: Array, known: int, count: int) -> Iterator[tuple[Array, Any]]:
        """The values as each row of the weights reads them, and the way back. asinh is a logarithm that takes 0."""
        unit = 0.1 * np.abs(values[:known]).mean() + 1e-300
        yield values, lambda forecast: forecast
        if count > 1:
            yield np.arcsinh(values / unit), lambda forecast: unit * np.sinh(forecast.clip(-100, 100))

    def fit(self, series: list[tuple[Array, Array, Array]], column: int, n_rows: int, *, is_positive: bool) -> "Direct":
        """On about `n_rows` rows of a `column` of `series`: frames, the calendar's waves, and which were measured."""
        series = [
            (one.reshape(len(one), -1)[:, column], waves, seen.reshape(len(one), -1)[:, column])
            for one, waves, seen in series
        ]
        random, total = np.random.default_rng(0), sum(int(usable.sum()) for *_, usable in series)
        blocks: list[list[Array]] = [[] for _ in range(1 + is_positive)]
        for values, waves, usable in series:
            targets = np.flatnonzero(usable)
            pairs = len(targets) * self.horizon
            picked = random.choice(pairs, min(pairs, math.ceil(n_rows * len(targets) / max(total, 1))), replace=False)
            targets, leads = targets[picked // self.horizon], picked % self.horizon
            kept = targets - leads >= min(max(_FEWEST_FRAMES, 2 * min(self.periods, default=0)), len(values) // 2)
            for rows, (version, _) in zip(blocks, self._versions(values, len(values), len(blocks)), strict=True):
                if kept.any():
                    features, level, spread = self._rows(version, waves, (targets - leads)[kept], leads[kept])
                    rows.append(np.c_[features, ((version[targets[kept]] - level) / spread).clip(-1e3, 1e3)])
        self.weights = np.stack([_robust_ridge(np.concatenate(rows), total) for rows in blocks]) if blocks[0] else None
        return self

    def forecast(self, values: Array, waves: Array, origins: Array, steps: int) -> Array:
        """`(origins, steps)`. `waves` go on for `steps` rows past the last origin."""
        future = np.zeros(len(origins) * steps)
        for weights, (version, back) in zip(
            self.weights, self._versions(values, origins.min(), len(self.weights)), strict=True
        ):
            for first in range(0, len(future), _ROWS_AT_ONCE):
                pairs = np.arange(first, min(first + _ROWS_AT_ONCE, len(future)))
                features, level, spread = self._rows(version, waves, origins[pairs // steps], pairs % steps)
                future[pairs] += back(level + spread * (features @ weights)) / len(self.weights)
        return future.reshape(len(origins), steps)


def _robust_ridge(rows: Array, n_frames: int) -> Array:
    """The last column on the others, under Huber's loss. Rows that share frames are worth only `n_frames` samples."""
    features, targets = rows[:, :-1], rows[:, -1]
    weights, residuals = np.zeros(features.shape[1]), targets
    for _ in range(_REWEIGHTINGS + 1):
        size = np.median(np.abs(residuals)) + 1e-9
        emphasis = np.maximum(np.abs(residuals) / size, _HUBER) ** -0.5
        scaled = features * emphasis[:, None]
        ridge = _RIDGE * size**2 * len(rows) / n_frames + 1e-12 * len(rows)
        gram = scaled.T @ scaled + ridge * np.eye(len(weights))
        weights = np.linalg.solve(gram, scaled.T @ (targets * emphasis))
        residuals = targets - features @ weights
    return weights
