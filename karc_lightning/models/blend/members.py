"""The forecasts that compete, from any origins within one series."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from karc_lightning.evaluation.rollouts import quietly
from karc_lightning.models.blend.calendar import calendar_terms
from karc_lightning.models.blend.structural import structural_forecast
from karc_lightning.models.karc import KARC

DYNAMICS, LINEAR, CALENDAR = "KARC", "linear autoregression", "seasonal autoregression"
STRUCTURAL = "level, trend and season"
PERSISTENCE, REPETITION, DRIFT, AVERAGE = "persistence", "seasonal repetition", "drift", "the average"
NAIVE = (PERSISTENCE, REPETITION, AVERAGE)
MOST_COLUMNS = 16
"""A wider state counts as one column, and gets no `STRUCTURAL` forecast."""


@dataclass
class Stretch:
    """Frames `(T, *state)`, with the `inputs` `(any, n_inputs)` and dates that start with them and may go on."""

    states: np.ndarray
    inputs: np.ndarray | None = None
    dates: np.ndarray | None = None
    label: str = ""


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

    def scale(self, states: np.ndarray) -> tuple[Any, Any]:
        if not self.has_own_scale:
            return 0.0, 1.0
        centre, spread = states.mean(0), states.std(0)
        return centre, np.where(spread > 1e-12 * np.abs(centre), spread, np.where(centre, np.abs(centre), 1.0))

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


def knots(steps: int) -> np.ndarray:
    """The steps 1, 2, 4, ... at which weights are given, up to the first that reaches `steps`."""
    return 2 ** np.arange((steps - 1).bit_length() + 1)


def by_step(weights: np.ndarray, steps: int, state_shape: tuple[int, ...]) -> np.ndarray:
    """`(knots, columns)` in a shape that broadcasts with `(steps, *state)`."""
    places = np.log2(np.arange(1, steps + 1))
    columns = [np.interp(places, np.arange(len(column)), column) for column in weights.T]
    return spread_columns(np.stack(columns, 1), state_shape)


def _by_model(model: KARC, recipe: Recipe, name: str, stretch: Stretch, origins: np.ndarray, steps: int) -> np.ndarray:
    states, usable = stretch.states, origins >= model.history_length
    future = np.full((len(origins), steps, *states.shape[1:]), np.nan)
    if usable.any():
        lead_in, (centre, spread) = (
            min(model._method.lead_in, origins[usable].min()),
            recipe.scale(states[: origins.min()]),
        )
        rows = origins[usable, None] + np.arange(-lead_in, steps)
        history = torch.from_numpy((states[rows[:, :lead_in]] - centre) / spread)
        known = recipe.known(stretch, with_calendar=name == CALENDAR)
        inputs = None if known is None else torch.from_numpy(known[rows.clip(max=len(known) - 1)])
        values = quietly(_Alone(model))(history.reshape(len(rows), lead_in, *model.state_shape), steps, inputs).numpy()
        future[usable] = (
            np.nan_to_num(values, nan=1e100, posinf=1e100, neginf=-1e100).reshape(future[usable].shape) * spread
            + centre
        )
    return future


class _Alone:
    def __init__(self, model: KARC) -> None:
        self.forecast = partial(KARC.forecast, model)


def structural(stretch: Stretch, origins: np.ndarray, steps: int, period: int | None) -> np.ndarray:
    """`(2, origins, steps, *state)`: the forecasts and their standard errors."""
    columns = stretch.states.reshape(len(stretch.states), -1).T
    parts = np.stack(structural_forecast([column[:origin] for origin in origins for column in columns], steps, period))
    return (
        parts.reshape(2, len(origins), -1, steps)
        .swapaxes(2, 3)
        .reshape(2, len(origins), steps, *stretch.states.shape[1:])
    )


def _simple(name: str, states: np.ndarray, origins: np.ndarray, steps: int, period: int | None) -> np.ndarray:
    ahead, shape = np.arange(steps), (-1, *[1] * (states.ndim - 1))
    if name == AVERAGE:
        return (states[: origins.max()].cumsum(0)[origins - 1] / origins.reshape(shape))[:, None].repeat(steps, 1)
    if name == REPETITION:
        lag = np.where(origins >= (period or 1), period or 1, 1)[:, None]
        return states[origins[:, None] - lag + ahead % lag]
    last = states[origins - 1][:, None]
    slope = (last - states[0]) / np.maximum(origins - 1, 1).reshape(shape)[:, None] * (name == DRIFT)
    return last + slope * (ahead + 1).reshape(shape)


def member_forecast(
    name: str, models: dict[str, KARC], recipe: Recipe, stretch: Stretch, origins: np.ndarray, steps: int
) -> np.ndarray:
    """`(origins, steps, *state)`, each from the frames before its origin; NaN where those are too few."""
    if name in models:
        values = _by_model(models[name], recipe, name, stretch, origins, steps)
    elif name == STRUCTURAL:
        values = structural(stretch, origins, steps, recipe.period)[0]
    else:
        values = _simple(name, stretch.states, origins, steps, recipe.period)
    return np.maximum(values, floor_of(stretch.states[: origins.min()], recipe))


def mixed(forecasts: dict[str, np.ndarray], weights: dict[str, np.ndarray], fallback: np.ndarray) -> np.ndarray:
    """The weighted mean of the `forecasts` that exist, and `fallback` where none does. The weights broadcast."""
    total, present = np.zeros_like(fallback), np.zeros_like(fallback)
    for name, values in forecasts.items():
        counts = ~np.isnan(values) & (weights[name] > 0)
        total += np.where(counts, values, 0) * weights[name]
        present += counts * weights[name]
    return np.where(present > 0, total / np.where(present > 0, present, 1), fallback)
