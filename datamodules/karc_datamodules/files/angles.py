"""Columns that wrap around, such as a wind direction. They are worked on as a cosine and a sine, which do not."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

_NAME = re.compile(r"dir|heading|azimuth|bearing|angle|phase|yaw|\bwd|deg", re.IGNORECASE)


class Angles:
    """Those columns of `values` `(T,)` or `(T, columns)` that have `periods`. Columns without `names` go by number."""

    def __init__(self, values: Any, names: list[str], periods: Mapping[str, float]) -> None:
        self._shape = values.shape[1:]
        if periods and not isinstance(values, np.ndarray):
            raise ValueError("--angle is for data in memory. In Python, pass stream=False.")
        table = values.reshape(len(values), -1) if periods else np.empty((0, 0))
        self.names = names or [str(at) for at in range(table.shape[1])]
        self.periods = np.array([periods.get(name, 0.0) for name in self.names])
        self.columns = np.flatnonzero(self.periods)
        # After `opened`, each column is at `firsts`, and an angle's sine is next to it.
        self._owners = np.repeat(np.arange(len(self.names)), 1 + (self.periods > 0))
        self.firsts = np.searchsorted(self._owners, np.arange(len(self.names)))
        self._lows = -self.periods[self.columns] / 2 * (table[:, self.columns] < 0).any(axis=0)

    @property
    def open_names(self) -> list[str]:
        pairs = zip(self.names, self.periods, strict=True)
        return [one for name, period in pairs for one in ([f"cos({name})", f"sin({name})"] if period else [name])]

    def opened(self, values: Any) -> Any:
        """`(T, *state)` with a cosine and a sine in place of each angle. A mask is only repeated."""
        if not len(self.columns) or values is None:
            return values
        wide, at = values.reshape(len(values), -1)[:, self._owners], self.firsts[self.columns]
        if values.dtype != bool:
            radians = wide[:, at] * 2 * np.pi / self.periods[self.columns]
            wide[:, at], wide[:, at + 1] = np.cos(radians), np.sin(radians)
        return wide

    def pairs(self, wide: np.ndarray) -> np.ndarray:
        """`(..., angles)`: each cosine and sine as one complex number."""
        return wide[..., self.firsts[self.columns]] + 1j * wide[..., self.firsts[self.columns] + 1]

    def closed(self, wide: np.ndarray) -> np.ndarray:
        """The reverse of `opened`, along the last axis."""
        if not len(self.columns):
            return wide if wide.shape[-len(self._shape) :] == self._shape else wide.reshape(-1, *self._shape)
        values, pairs = wide[..., self.firsts], self.pairs(wide)
        if wide.dtype == bool:
            values[..., self.columns] = pairs != 0
            return values.reshape(*wide.shape[:-1], *self._shape)
        values[..., self.columns] = np.angle(pairs) * self.periods[self.columns] / (2 * np.pi)
        return self.wrapped(values)

    def wrapped(self, table: np.ndarray) -> np.ndarray:
        """`(..., columns)` as `(..., *state)`, with each angle in the data's range: from zero, or around it."""
        table, periods = table.copy(), self.periods[self.columns]
        turns = np.floor((table[..., self.columns] - self._lows) / periods + 1e-13)
        table[..., self.columns] = np.round(table[..., self.columns] - turns * periods, 11).clip(self._lows)
        return table.reshape(*table.shape[:-1], *self._shape)


def note_undeclared(values: np.ndarray, names: list[str], declared: Mapping[str, float], notes: list[str]) -> None:
    """Name the columns that fill a circle's range and jump between its ends."""
    for name, column in zip(names, values.T, strict=True):
        low, high = np.fmin.reduce(column), np.fmax.reduce(column)
        period = 360 if high - low > 7 else round(2 * np.pi, 9)
        start = -period / 2 * (low < 0)
        if name not in declared and high - low > 0.9 * period and start - 0.01 <= low and high <= start + period + 0.01:
            jumps = np.abs(np.diff(column[~np.isnan(column)])) / period
            wraps, others = np.sum(jumps > 0.8), np.sum((jumps > 0.3) & (jumps <= 0.8))
            if wraps > (0 if _NAME.search(name) else 2 * others + 1):
                notes.append(
                    f"Warning: {name!r} wraps around like an angle. If it is one, pass --angle '{name}:{period}'."
                )
