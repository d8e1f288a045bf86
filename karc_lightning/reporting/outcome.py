"""The picture of a forecast: above, the data and its continuation; below, how such forecasts did on held-out data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from karc_lightning.reporting.canvas import colour, literal, logarithmic
from karc_lightning.reporting.forecasts import field_style

if TYPE_CHECKING:
    from karc_datamodules.files import Recording

_MOST_CURVES = 6
_FEWEST_GRID_POINTS = 12
_DATA = "0.25"


@dataclass
class Outcome:
    """`values` are `(series, steps, *state)` and `bounds` `(2, series, steps, *state)`. The last series is drawn."""

    recording: Recording
    history: np.ndarray
    values: np.ndarray
    bounds: np.ndarray | None
    coverage: float | None
    trusted_steps: int | None
    errors: dict[str, np.ndarray]
    """The held-out NMSE `(starts, horizon)` of the blend, of its leading member and of the best naive forecast."""
    examples: dict[str, np.ndarray]
    """The "truth" `(horizon, *state)` after a typical held-out start, and their forecasts of it."""

    @property
    def forecast(self) -> np.ndarray:
        return self.values[-1]


class _View:
    """What is drawn of a state: a few curves, or the first channel of a field on its one or two longest axes."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        state = recording.file_shape
        axes = [axis for axis in range(len(recording.names) > 1, len(state)) if state[axis] > 3]
        if recording.columns and len(recording.names) > 4 * _MOST_CURVES:
            axes = [0]
        is_field = math.prod(state[axis] for axis in axes) >= _FEWEST_GRID_POINTS
        self.grid = sorted(sorted(axes, key=lambda axis: state[axis])[-2:]) if is_field else []
        middle = [size // 2 if axis in axes else 0 for axis, size in enumerate(state)]
        self._index = (..., *(slice(None) if axis in self.grid else at for axis, at in enumerate(middle)))
        self._rank = len(state)
        if is_field:
            self.names = recording.names[:1] if recording.names and not recording.columns else ["value"]
            self.is_partial = math.prod(state[axis] for axis in self.grid) < math.prod(state)
        else:
            self.names = recording.value_names[:_MOST_CURVES]
            self.is_partial = math.prod(state) > _MOST_CURVES

    def __call__(self, states: np.ndarray) -> np.ndarray:
        states = self._recording.restore(states)
        if self.grid:
            return states[self._index]
        return states.reshape(*states.shape[: states.ndim - self._rank], -1)[..., :_MOST_CURVES]


def draw(picture: Outcome) -> Figure:
    view = _View(picture.recording)
    height = 3.4 if view.grid else max(3.0, 1.4 * len(view.names))
    heights = [height, 2.9] if picture.errors else [height]
    figure = Figure(figsize=(11, sum(heights) + 0.4), dpi=100, layout="constrained")
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    title = f"{picture.recording.path.name}: the next {len(picture.forecast):,} steps"
    if picture.recording.labels:
        title += f" of series {picture.recording.labels[-1]}"
    if view.is_partial:
        title += f" (a slice of {view.names[0]})" if view.grid else f" (the first {_MOST_CURVES} variables)"
    parts[0].suptitle(literal(title))
    (_draw_curves, _draw_space_time, _draw_snapshots)[len(view.grid)](parts[0], picture, view)
    if picture.errors:
        example, errors = parts[1].subplots(1, 2, width_ratios=[3, 2])
        _draw_example(example, picture.examples, view)
        _draw_errors(errors, picture.errors)
    return figure


def _time_axis(panel: Any, picture: Outcome, shown: int) -> np.ndarray:
    """Label `panel`, and return the times of the last `shown` frames and of the forecast."""
    steps, timeline = len(picture.forecast), picture.recording.timelines[-1]
    if timeline is None:
        panel.set_xlabel("step")
        return len(picture.recording.trajectories[-1]) + np.arange(-shown, steps)
    panel.set_xlabel(literal(next(iter(timeline.spellings)) if len(timeline.spellings) == 1 else "time"))
    times = np.r_[timeline.stamps[-shown:], timeline.future(steps)]
    if times.dtype.kind == "M":
        panel.xaxis_date()
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(panel.xaxis.get_major_locator()))
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times


def _mark_trusted(panel: Any, picture: Outcome, times: np.ndarray) -> None:
    """`times` are those of the last frame of the data and then the forecast."""
    steps = picture.trusted_steps
    if steps is not None and steps < len(picture.forecast):
        panel.axvline(times[steps], color="black", lw=1, ls="--", label=f"trusted for {steps:,} steps")


def _draw_curves(figure: Any, picture: Outcome, view: _View) -> None:
    shown = min(len(picture.history), max(100, 6 * len(picture.forecast)))
    history, forecast = view(picture.history[-shown:]), view(picture.forecast)
    panels = figure.subplots(len(view.names), 1, sharex=True, squeeze=False)[:, 0]
    times = _time_axis(panels[-1], picture, shown)
    past, onwards = times[:shown], times[shown - 1 :]
    for at, (panel, name) in enumerate(zip(panels, view.names, strict=True)):
        last = history[-1, at]
        panel.plot(past, history[:, at], color=_DATA, lw=1, label="data")
        panel.plot(onwards, np.r_[last, forecast[:, at]], color=colour(0), lw=1.5, label="forecast")
        if picture.bounds is not None:
            _draw_band(panel, onwards, np.c_[[last, last], view(picture.bounds[:, -1])[..., at]], picture)
        _mark_trusted(panel, picture, onwards)
        panel.set_ylabel(literal(name))
        panel.margins(x=0.01)
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)


def _draw_band(panel: Any, where: np.ndarray, bounds: np.ndarray, picture: Outcome) -> None:
    """Shade between `bounds` `(2, len(where))` where they are finite, without letting them flatten the curves."""
    if not np.isfinite(bounds[:, 1:]).any():
        return
    low, high = panel.get_ylim()
    lower, upper = np.where(np.isfinite(bounds), bounds, np.nan)
    panel.fill_between(where, lower, upper, color=colour(0), alpha=0.2, lw=0, label=f"{picture.coverage:.0%} interval")
    reach = (high - low) / 2
    panel.set_ylim(np.clip(np.nanmin(lower), low - reach, low), np.clip(np.nanmax(upper), high, high + reach))


def _draw_space_time(figure: Any, picture: Outcome, view: _View) -> None:
    steps = len(picture.forecast)
    shown = min(len(picture.history), max(200, 3 * steps))
    history, forecast = view(picture.history[-shown:]), view(picture.forecast)
    field, profile = figure.subplots(1, 2, width_ratios=[3, 2])
    times, points = _time_axis(field, picture, shown), np.arange(history.shape[1])
    stride = max(1, len(times) // 1500)
    frames = np.concatenate([history, forecast])[::stride]
    figure.colorbar(field.pcolormesh(times[::stride], points, frames.T, **field_style(history)), pad=0.01)
    field.axvline(times[shown - 1], color="black", lw=1.5, label="end of the data")
    _mark_trusted(field, picture, times[shown - 1 :])
    field.set_ylabel("grid point")
    field.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)

    step = min(picture.trusted_steps or steps, steps)
    profile.plot(points, history[-1], color=_DATA, lw=1, label="end of the data")
    profile.plot(points, forecast[step - 1], color=colour(0), lw=1.5, label=f"step {step:,}")
    if picture.bounds is not None:
        _draw_band(profile, points, view(picture.bounds[:, -1, step - 1]), picture)
    profile.set(xlabel="grid point", ylabel=literal(view.names[0]))
    profile.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0, fontsize=9)


def _draw_snapshots(figure: Any, picture: Outcome, view: _View) -> None:
    steps = np.unique(np.linspace(0, len(picture.forecast), 4).round().astype(int).clip(1))
    frames = {"end of the data": view(picture.history[-1])}
    for step in steps:
        doubt = " (not trusted)" if picture.trusted_steps is not None and step > picture.trusted_steps else ""
        frames[f"step {step:,}{doubt}"] = view(picture.forecast[step - 1])
    panels, scale = figure.subplots(1, len(frames)), field_style(view(picture.history[-20:]))
    for panel, (title, frame) in zip(panels, frames.items(), strict=True):
        image = panel.imshow(frame, origin="lower", **scale)
        panel.set(xticks=[], yticks=[])
        panel.set_title(title, fontsize=10)
    figure.colorbar(image, ax=panels, pad=0.01, shrink=0.7, label=literal(view.names[0]))


def _draw_example(panel: Any, examples: dict[str, np.ndarray], view: _View) -> None:
    def line(states: np.ndarray) -> np.ndarray:
        shown = view(states)
        return shown[-1, shown.shape[1] // 2] if len(view.grid) == 2 else shown[-1] if view.grid else shown[:, 0]

    truth = line(examples["truth"])
    where = np.arange(len(truth)) + (not view.grid)
    marker = "o" if len(truth) < 10 else None
    panel.plot(where, truth, color=_DATA, lw=2.2, marker=marker, label="truth")
    low, high = panel.get_ylim()
    for index, (name, forecast) in enumerate(list(examples.items())[1:]):
        panel.plot(where, line(forecast), color=colour(index), lw=1.2, marker=marker, label=name, zorder=4 - index)
    lowest, highest = panel.get_ylim()  # A forecast that runs away leaves the picture.
    low, high = max(lowest, 2 * low - high), min(highest, 2 * high - low)
    title = "A typical held-out forecast" + (f", at step {len(examples['truth']):,}" if view.grid else "")
    panel.set_title(title, fontsize=10, loc="left")
    panel.set(xlabel="grid point" if view.grid else "steps ahead", ylabel=literal(view.names[0]))
    panel.set_ylim(low, high + 0.15 * (high - low))  # room for the legend
    panel.legend(loc="upper center", fontsize=8, ncols=3, frameon=False)


def _draw_errors(panel: Any, by_name: dict[str, np.ndarray]) -> None:
    for index, (name, errors) in enumerate(by_name.items()):
        steps = np.arange(1, errors.shape[1] + 1)
        curve = np.median(np.cumsum(errors, axis=1) / steps, axis=0).clip(1e-30, 1e6)
        panel.plot(
            steps, curve, color=colour(index), marker="o" if len(steps) < 10 else None, label=name, zorder=4 - index
        )
    logarithmic(panel, "y")
    panel.set_title(f"Held-out error, median of {len(errors)} starts", fontsize=10, loc="left")
    panel.set(xlabel="steps ahead", ylabel="NMSE up to this step")
    panel.locator_params(axis="x", integer=True)
    panel.legend(fontsize=8)
