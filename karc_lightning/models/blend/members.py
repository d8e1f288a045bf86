"""The forecasts that compete, from any origins within one series."""

from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from karc_lightning.evaluation.rollouts import quietly
from karc_lightning.models.blend.calendar import calendar_terms
from karc_lightning.models.blend.direct import Direct
from karc_lightning.models.blend.structural import MEMORY, structural_forecast
from karc_lightning.models.karc import KARC

DYNAMICS, LINEAR, CALENDAR = "KARC", "linear autoregression", "seasonal autoregression"
RELATED, DIRECT, STRUCTURAL = "KARC on related columns", "direct readout", "level, trend and season"
PERSISTENCE, REPETITION, DRIFT, AVERAGE = "persistence", "seasonal repetition", "drift", "the average"
LAST_WEEK = "last week"
NAIVE = (PERSISTENCE, REPETITION, LAST_WEEK, AVERAGE)
MOST_COLUMNS = 16
"""A wider state counts as one column, and gets no `STRUCTURAL` or `DIRECT` forecast."""
_YEARLY_HARMONICS, _SHORTEST_WAVED_YEAR = 10, 30
_LONGEST_PERIOD, _RECENT_FRAMES, _MOST_VALUES = 1100, 4000, 2**22


@dataclass
class Stretch:
    """Frames `(T, *state)`, with the `inputs` `(any, n_inputs)` and dates that start with them and may go on."""

    states: np.ndarray
    inputs: np.ndarray | None = None
    dates: np.ndarray | None = None
    label: str = ""
    observed: Any = None
    """Whether each value was measured, and not filled in."""

    def newest(self, frames: int) -> "Stretch":
        first = max(0, len(self.states) - frames)
        inputs, dates = (None if part is None else part[first:] for part in (self.inputs, self.dates))
        return Stretch(self.states[first:], inputs, dates, self.label)


Starts = list[tuple[Stretch, np.ndarray]]
"""Stretches, each with the origins of its forecasts. A forecast reads only the frames before its origin."""


def after_each(ends: list[Stretch]) -> Starts:
    return [(end, np.array([len(end.states)])) for end in ends]


def recent_length(size: int) -> int:
    """How many of a series' newest frames, of `size` values each, the members read."""
    return min(_RECENT_FRAMES, _MOST_VALUES // size)


def standard_scale(states: np.ndarray) -> tuple[Any, Any]:
    centre, spread = states.mean(0), states.std(0)
    return centre, np.where(spread > 1e-12 * np.abs(centre), spread, np.where(centre, np.abs(centre), 1.0))


@dataclass
class Recipe:
    """How the fitted members read a series. These are plain values, which a checkpoint stores."""

    period: int | None
    has_own_scale: bool
    """Whether each series is standardised by its own history."""
    harmonics: dict[str, int]
    is_monthly: bool
    floors: list[bool]
    """For each column, whether the data never fell below zero."""
    cycles: dict[str, int] = field(default_factory=dict)
    """The frames in a day, a week and a year, where the training data covered two."""
    related: list[int] = field(default_factory=list)
    """The columns of the `RELATED` member."""
    follows_steps: bool = False
    recent_frames: int = 2000
    """The most that the members read. The defaults of these four are those of format version 1."""

    @property
    def periods(self) -> list[int]:
        """The direct readout's. A year is a whole number of weeks, and counts only if it fits into the history."""
        periods = sorted({one for one in (*self.cycles.values(), self.period) if one})
        return [period // periods[0] * periods[0] for period in periods if period <= _LONGEST_PERIOD]

    def waves(self, stretch: Stretch, length: int) -> np.ndarray:
        """The time of year for the direct readout, whose history may be shorter than a few years."""
        if not self.needs_dates(DIRECT):
            return np.zeros((length, 0))
        assert stretch.dates is not None
        return calendar_terms(stretch.dates, {"year": _YEARLY_HARMONICS}, is_monthly=False)

    def needs_dates(self, name: str) -> bool:
        return name == CALENDAR or (name == DIRECT and self.cycles.get("year", 0) >= _SHORTEST_WAVED_YEAR)

    def known(self, stretch: Stretch, *, with_calendar: bool) -> np.ndarray | None:
        """Row t has the values of frame t + 1, since an input may act on its own frame."""
        parts = [] if stretch.inputs is None else [stretch.inputs]
        if with_calendar:
            assert stretch.dates is not None
            parts.insert(0, calendar_terms(stretch.dates, self.harmonics, is_monthly=self.is_monthly))
        rows = np.arange(1, min(map(len, parts), default=0) + 1)
        return np.hstack([part[rows.clip(max=len(part) - 1)] for part in parts]) if parts else None


def floor_of(history: np.ndarray, recipe: Recipe | None) -> np.ndarray:
    """For each value of a frame, 0 if its column has never been negative, and otherwise -inf."""
    stays = (as_columns(history, history.ndim - 1) >= 0).all((0, 2)) & np.array(recipe.floors if recipe else True)
    return spread_columns(np.where(stays, 0.0, -np.inf), history.shape[1:])


def as_columns(values: np.ndarray, state_dims: int) -> np.ndarray:
    """`(..., *state)` as `(..., columns, values in a column)`."""
    flat = values.reshape(*values.shape[: values.ndim - state_dims], -1)
    return flat[..., None] if flat.shape[-1] <= MOST_COLUMNS else flat[..., None, :]


def spread_columns(values: np.ndarray, state_shape: tuple[int, ...]) -> np.ndarray:
    """`(..., columns)` in a shape that broadcasts with `(..., *state)`."""
    return values.reshape((*values.shape[:-1], *(state_shape if values.shape[-1] > 1 else [1] * len(state_shape))))


def late_step(states: np.ndarray) -> np.ndarray:
    """How far each value is raised by a lasting step in the last fifth that is twice as large as any other change.

    No member can have learnt from such a step, so they forecast without it, and it is added back.
    """
    changes, length = np.diff(states, axis=0), len(states)
    if length < 20 or states[0].size > MOST_COLUMNS:
        return np.zeros((1, *states.shape[1:]))
    sizes, at = np.sort(np.abs(changes), 0), np.abs(changes).argmax(0)
    is_step = (sizes[-1] > 2 * sizes[-2]) & (at >= 0.8 * length) & (at < length - 2)
    height = np.take_along_axis(changes, at[None], 0)[0] - np.median(changes, 0)
    is_after = np.arange(length).reshape(-1, *[1] * (states.ndim - 1)) > at
    # A push that dies away is the system's own doing.
    lasts = (states[-1] - np.take_along_axis(states, at[None], 0)[0]) * np.sign(height) > 0.75 * np.abs(height)
    return is_after * height * (is_step & lasts)


def structural(starts: Starts, steps: int, period: int | None, *, with_spread: bool = False) -> np.ndarray:
    """`(1, origins, steps, *state)`; `with_spread`, the standard errors are a second row."""
    series: list[np.ndarray] = []
    ends: list[np.ndarray] = []
    counts, shape = [], starts[0][0].states.shape[1:]
    for stretch, origins in starts:
        # Origins that are close together share a window, and with it the solves.
        groups = (origins.max() - origins) // (MEMORY // 3) * (origins.max() > MEMORY)
        for some in np.split(origins, np.flatnonzero(np.diff(groups)) + 1):
            first = max(0, some.max() - MEMORY)
            columns = stretch.states[first : some.max()].reshape(some.max() - first, -1).T
            series, ends = series + list(columns), ends + [some - first] * len(columns)
            counts.append(len(some) * len(columns))
    rows = structural_forecast(series, ends, steps, period, with_spread=with_spread)
    parts = [part.reshape(len(rows), len(columns), -1, steps) for part in np.split(rows, np.cumsum(counts)[:-1], 1)]
    return np.moveaxis(np.concatenate(parts, 2), 1, -1).reshape(len(rows), -1, steps, *shape)


def _simple(name: str, states: np.ndarray, origins: np.ndarray, steps: int, period: int | None) -> np.ndarray:
    ahead, shape = np.arange(steps), (-1, *[1] * (states.ndim - 1))
    if name == AVERAGE:
        return (states[: origins.max()].cumsum(0)[origins - 1] / origins.reshape(shape))[:, None].repeat(steps, 1)
    if name in (REPETITION, LAST_WEEK):
        lag = np.where(origins >= (period or 1), period or 1, 1)[:, None]
        return states[origins[:, None] - lag + ahead % lag]
    last = states[origins - 1][:, None]
    slope = (last - states[0]) / np.maximum(origins - 1, 1).reshape(shape)[:, None] * (name == DRIFT)
    return last + slope * (ahead + 1).reshape(shape)


@dataclass
class Members:
    """The fitted ones. The others need only the `recipe`."""

    recipe: Recipe
    models: dict[str, KARC] = field(default_factory=dict)
    direct: list[Direct] = field(default_factory=list)
    """One for each column."""

    def forecast(self, name: str, starts: Starts, steps: int, *, warns: bool = False) -> np.ndarray:
        """`(all origins, steps, *state)`, with NaN where the member has none. Only if it `warns` is divergence told."""
        if name in self.models:
            values = self._by_model(name, starts, steps, warns)
        elif name == STRUCTURAL:
            values = structural(starts, steps, self.recipe.period)[0]
        elif name == DIRECT:
            values = np.concatenate([self._directly(stretch, origins, steps) for stretch, origins in starts])
        else:
            period = self.recipe.cycles["week"] if name == LAST_WEEK else self.recipe.period
            values = np.concatenate([_simple(name, one.states, origins, steps, period) for one, origins in starts])
        floors = [floor_of(stretch.states[: origins.min()], self.recipe) for stretch, origins in starts]
        return np.maximum(values, np.repeat(floors, [len(origins) for _, origins in starts], 0)[:, None])

    def _directly(self, stretch: Stretch, origins: np.ndarray, steps: int) -> np.ndarray:
        columns = stretch.states[: origins.max()].reshape(origins.max(), -1).T
        waves = self.recipe.waves(stretch, origins.max() + steps)
        values = [one.forecast(column, waves, origins, steps) for one, column in zip(self.direct, columns, strict=True)]
        return np.stack(values, -1).reshape(len(origins), steps, *stretch.states.shape[1:])

    def _by_model(self, name: str, starts: Starts, steps: int, warns: bool) -> np.ndarray:
        model, columns = self.models[name], (..., self.recipe.related) if name == RELATED else ...
        futures = [np.full((len(origins), steps, *one.states.shape[1:]), np.nan) for one, origins in starts]
        by_length: dict[int, list[Any]] = {}
        for (stretch, origins), own in zip(starts, futures, strict=True):
            states, known = stretch.states[columns], self.recipe.known(stretch, with_calendar=name == CALENDAR)
            centre, spread = standard_scale(states[: origins.min()]) if self.recipe.has_own_scale else (0.0, 1.0)
            for at in (usable := np.flatnonzero(origins >= model.history_length)):
                origin, length = origins[at], min(model._committee_lead_in, origins[usable].min())
                inputs = None if known is None else known.take(np.arange(-length, steps) + origin, 0, mode="clip")
                past = ((states[origin - length : origin] - centre) / spread).reshape(length, *model.state_shape)
                by_length.setdefault(length, []).append((past, inputs, own[at], centre, spread))
        forecasting = quietly(SimpleNamespace(forecast=partial(KARC.forecast, model)), warns=warns)
        for length, windows in by_length.items():
            at_once = max(1, _MOST_VALUES // ((length + steps) * futures[0][0, 0].size))
            for first in range(0, len(windows), at_once):
                pasts, given, *targets = zip(*windows[first : first + at_once], strict=True)
                driving = None if given[0] is None else torch.from_numpy(np.stack(given))
                runs = forecasting(torch.from_numpy(np.stack(pasts)), steps, driving).nan_to_num(1e100, 1e100, -1e100)
                for run, future, centre, spread in zip(runs.cpu().numpy(), *targets, strict=True):
                    future[columns] = run.reshape(future[columns].shape) * spread + centre
        return np.concatenate(futures)
