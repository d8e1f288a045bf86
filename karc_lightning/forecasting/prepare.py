"""A recording as the members read it: its series, its periods and its scales."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from karc_datamodules.files.recording import Recording, listing, series_labels
from karc_lightning._trajectories import Span, Trajectories
from karc_lightning.evaluation.backtest import Backtest
from karc_lightning.evaluation.holdout import n_frames, newest, share_for
from karc_lightning.evaluation.season import find_period
from karc_lightning.forecasting.sources import BY_TRAJECTORY, trajectories_of
from karc_lightning.models.blend.calendar import cycles_in
from karc_lightning.models.blend.members import MOST_COLUMNS, Recipe, Stretch, as_columns, recent_length, standard_scale
from karc_lightning.models.blend.structural import LONGEST_PERIOD
from karc_lightning.tuning.api import backtest_within
from karc_lightning.tuning.budget import Budget

Say = Callable[[str], None]

_FEWEST_FRAMES = 12
_UNLIKE_SPREAD, _SAMPLED_SERIES = 2.0, 50
_COMMON_PERIODS = (12, 7, 4, 24)


def stretch_of(recording: Recording, span: Span, ahead: int = 0) -> Stretch:
    """The frames of `span`, with the inputs and dates of those and of up to `ahead` more."""
    index, start, stop = span
    states, mask = np.asarray(recording.trajectories[index][start:stop]), recording.observed[index]
    inputs = recording.inputs[index][start : stop + ahead] if recording.inputs else None
    observed = np.broadcast_to(True if mask is None else mask[start:stop], states.shape)
    label = recording.labels[index] if recording.labels else ""
    return Stretch(states, inputs, recording.dates(index, start, stop + ahead), label, observed)


def end_of(recording: Recording, index: int, ahead: int, least: int) -> Stretch:
    """As much of the end of a trajectory as the members read, and at `least` that many frames if it has them."""
    length = len(recording.trajectories[index])
    wanted = max(least + 8, recent_length(math.prod(recording.state_shape)))
    return stretch_of(recording, Span(index, max(0, length - wanted), length), ahead)


class Task:
    """What a new fit is to do. Its `recording` is the `given` one without short series; `limits` are a race's."""

    def __init__(
        self, recording: Recording, steps: int, seconds: float, device: Any, limits: dict[str, Any], say: Say
    ) -> None:
        self.given, self.steps, self.device, self.limits, self.say = recording, steps, device, limits, say
        self.budget = Budget(seconds, time.perf_counter, repeatable=limits["max_trials"] is not None)
        self.recording = recording = _without_short_series(recording, say)
        self.size, self.labels = math.prod(recording.state_shape), series_labels(recording)
        self.spans = [Span(index, 0, len(frames)) for index, frames in enumerate(recording.trajectories)]
        self.is_narrow, self.recipe = self.size <= MOST_COLUMNS, _recipe(recording, steps)
        is_table = self.is_narrow and bool(recording.columns or self.recipe.has_own_scale)
        self.is_panel, self._scaled = len(recording.ends) > 1 and is_table, list(recording.trajectories)
        for index, frames in enumerate(self._scaled if self.recipe.has_own_scale else ()):
            centre, spread = standard_scale(frames[: max(len(frames) * 4 // 5, 1)])
            self._scaled[index] = (frames[:] - centre) / spread

    def data(self, harmonics: Any = None, spans: list[Span] | None = None, columns: Any = None) -> Trajectories:
        """The scaled states to fit on, or some of them. Any `harmonics` of the calendar lead the inputs."""
        recording, recipe = self.recording, replace(self.recipe, harmonics=harmonics or {})
        scaled = [self._scaled[index][start:stop] for index, start, stop in spans] if spans else self._scaled
        states: list[Any] = [frames[:, columns] if columns else frames for frames in scaled]
        driven = [stretch_of(recording, span, 1) for span in spans or self.spans if harmonics or recording.inputs]
        inputs: list[Any] = [recipe.known(one, with_calendar=bool(harmonics)) for one in driven]
        input_names = [] if harmonics else recording.input_names
        return trajectories_of(replace(recording, trajectories=states, inputs=inputs, input_names=input_names))

    def backtest(self, data: Trajectories) -> Backtest:
        """Series are tested on their own ends, as they will be continued. Driven runs are tested at every level."""
        recording, series = self.recording, len(self.recording.ends)
        has_room = n_frames(self.spans) >= 5 * (self.steps + 1) * series or series == 1
        in_time = self.is_panel or self.recipe.cycles or (has_room and not recording.inputs)
        options = {"horizon": self.steps, "device": self.device, "by_lead": not recording.inputs}
        options["max_history"] = max(len(self.given.trajectories[index]) for index in self.given.ends)
        options["labels"] = self.labels if in_time else None
        return backtest_within(self.budget.seconds, self.limits["max_memory_gb"], data, None, **options)


def _series(recording: Recording) -> dict[str, list[Span]]:
    """The pieces of each series."""
    series: dict[str, list[Span]] = {}
    for index, label in enumerate(series_labels(recording)):
        series.setdefault(label, []).append(Span(index, 0, len(recording.trajectories[index])))
    return series


def _without_short_series(recording: Recording, say: Say) -> Recording:
    if (longest := max(map(len, recording.trajectories))) < _FEWEST_FRAMES:
        is_wide = math.prod(recording.state_shape) >= _FEWEST_FRAMES
        advice = " If time runs along another axis, pass --time-axis." * is_wide
        if len(recording.trajectories) > len(recording.ends):
            advice = " Pass --gaps interpolate instead of split."
        raise ValueError(
            f"{recording.path.name} is too short: choosing and testing a model needs at least {_FEWEST_FRAMES} "
            f"consecutive frames, and it has {longest}.{advice}"
        )
    if short := [label for label, spans in _series(recording).items() if n_frames(spans) < _FEWEST_FRAMES]:
        say(
            f"Warning: series {listing([repr(label) for label in short])} has under {_FEWEST_FRAMES} frames, so it "
            "took no part in the fit, and its forecast was not tested."
        )
    is_kept = ~np.isin(series_labels(recording), short)
    kept: dict[str, Any] = {name: list(compress(getattr(recording, name), is_kept)) for name in BY_TRAJECTORY}
    return replace(recording, **kept)


def _recipe(recording: Recording, steps: int) -> Recipe:
    """From the longest piece of some of the series, without their held-out ends."""
    recent = recent_length(size := math.prod(recording.state_shape))
    spans = [max(pieces, key=lambda span: span.length) for pieces in _series(recording).values()]
    spans = [span._replace(stop=round(span.stop * (1 - share_for(steps, span.stop)))) for span in spans]
    count, reach = (_SAMPLED_SERIES, 5 * recent) if size <= MOST_COLUMNS else (1, max(recent, 8))
    samples = [stretch_of(recording, newest([span], reach)[0]) for span in spans[:: math.ceil(len(spans) / count)]]
    lowest = np.min([as_columns(one.states, len(recording.state_shape)).min((0, 2)) for one in samples], 0)
    longest = max(samples, key=lambda one: len(one.states))
    cycles = {} if longest.dates is None else cycles_in(longest.dates)
    is_monthly = longest.dates is not None and bool(np.diff(longest.dates).min() >= np.timedelta64(27, "D"))
    period, has_own_scale = _period(longest, sorted(cycles.values())), _need_own_scales(samples)
    return Recipe(period, has_own_scale, {}, is_monthly, (lowest >= 0).tolist(), cycles, [], True, recent_length(1))


def _period(longest: Stretch, cycles: list[int]) -> int | None:
    if cycles and cycles[0] <= LONGEST_PERIOD:
        return cycles[0]
    found, changes = find_period(longest.states), np.diff(longest.states.reshape(len(longest.states), -1)[:, 0])
    changes = changes - changes.mean()
    # A short record shows its period only faintly, so the common ones need less proof.
    sums = {lag: changes[lag:] @ changes[:-lag] for lag in _COMMON_PERIODS if len(changes) >= 2 * lag}
    best = max(sums, key=lambda lag: sums[lag], default=0)
    is_common = best and sums[best] > 1.3 * (changes @ changes) / math.sqrt(len(changes))
    return best if is_common and not cycles and not (found or 0) % best else found or min(cycles, default=None)


def _need_own_scales(samples: list[Stretch]) -> bool:
    """Whether they differ in level or size, and not as runs of one system from several starts do."""
    series = [one.states.reshape(len(one.states), -1) for one in samples if len(one.states) >= _FEWEST_FRAMES // 2]
    if len(series) < 2:
        return False
    means, spreads = np.array([one.mean(0) for one in series]), np.array([one.std(0) for one in series])
    if not np.any((means.std(0) > np.median(spreads, 0)) | (spreads.max(0) > _UNLIKE_SPREAD * spreads.min(0))):
        return False
    own, shared = list(map(standard_scale, series)), [standard_scale(np.concatenate(series))] * len(series)
    return _one_step_error(series, own) < _one_step_error(series, shared) + math.log(2)


def _one_step_error(series: list[np.ndarray], scales: list[Any]) -> float:
    """Of one cubic regression for all the scaled series, as the logarithm of a typical share of each one's variance."""
    series = [(one - centre) / spread for one, (centre, spread) in zip(series, scales, strict=True)]
    rows = [np.c_[np.ones(len(x) - 3), x[:-3], x[1:-2], x[2:-1], x[2:-1] ** 2, x[2:-1] ** 3] for x in series]
    weights = np.linalg.lstsq(np.concatenate(rows), np.concatenate([x[3:] for x in series]), rcond=None)[0]
    errors = np.array([np.square(row @ weights - x[3:]).mean(0) for row, x in zip(rows, series, strict=True)])
    return float(np.log(errors / [x.var(0) + 1e-300 for x in series] + 1e-24).mean())
