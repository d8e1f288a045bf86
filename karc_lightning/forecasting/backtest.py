"""Every member's forecasts of the held-out frames, the weights that follow from them, and the blend's own errors.

The blend is scored on each half of those frames with the weights that the other half gives, so no choice sees its test.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from karc_datamodules.files.outliers import find_outliers, without_outliers
from karc_datamodules.files.recording import series_labels
from karc_lightning._memory import free_memory, refuse_if_larger
from karc_lightning._trajectories import Span
from karc_lightning.diagnostics.intervals import recent_change, travelled
from karc_lightning.evaluation.holdout import n_frames, newest
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS
from karc_lightning.forecasting.holdout import Holdout, stretch_of
from karc_lightning.forecasting.weighing import Evidence, weigh
from karc_lightning.models.blend import members
from karc_lightning.models.blend.members import Stretch, as_columns, by_step, member_forecast, mixed
from karc_lightning.models.blend.module import Weights, recent_length
from karc_lightning.models.karc import KARC

CHOSEN = "this forecast"
_FEWEST_STARTS, _MOST_STARTS, _MOST_STARTS_OF_A_PANEL = 40, 600, 4000
_BATCH_VALUES = 2**21
_SHIFTED = 4.0


@dataclass
class Record:
    """One series' held-out forecasts, or those of all the runs of one system. Past the data's end they are NaN."""

    held_frames: int
    variance: np.ndarray
    """`(columns,)`, by which the errors are divided."""
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    """Each member's squared errors `(starts, steps, columns)`, after the `CHOSEN` blend's."""
    is_late: np.ndarray = field(default_factory=lambda: np.empty(0))
    """`(starts, steps)`: whether the frame is in the second half of its held-out stretch."""
    misses: list[tuple[torch.Tensor, ...]] = field(default_factory=list)
    """For each batch, what `conformal_intervals` takes of the blend, and its forecasts of what is never negative."""

    def evidence(self, counts: np.ndarray | bool = True) -> Evidence:
        mask = np.broadcast_to(counts, self.is_late.shape)[..., None]
        errors = {name: np.where(mask, values, np.nan) for name, values in self.errors.items() if name != CHOSEN}
        return Evidence.of(errors, self.held_frames * mask.mean())


class _Batch(NamedTuple):
    """Frames to read, and counted from their first, the origins and the middle of their held-out stretch."""

    span: Span
    origins: np.ndarray
    middle: float


class Backtest:
    """`records` and `weights` are by series in a panel. Otherwise, and for all series together, the label is ""."""

    def __init__(self, holdout: Holdout, models: dict[str, KARC], barred: list[str]) -> None:
        self._holdout, self._models, recording = holdout, models, holdout.recording
        self._dims, labels = len(recording.state_shape), series_labels(recording)
        self.names = [*models, *[members.STRUCTURAL] * (holdout.size <= members.MOST_COLUMNS), members.PERSISTENCE]
        self.names += [*[members.REPETITION] * bool(holdout.recipe.period), members.DRIFT, members.AVERAGE]
        self.steps = min(holdout.steps, max(span.stop - max(1, span.start) for span in holdout.held))
        groups: dict[str, list[Span]] = {}
        for span in holdout.held:
            groups.setdefault(labels[span.trajectory] if holdout.is_panel else "", []).append(span)
        values = self.steps * holdout.size
        count = min(
            max(_BATCH_VALUES // values, _FEWEST_STARTS), _MOST_STARTS, max(8, _MOST_STARTS_OF_A_PANEL // len(groups))
        )
        what = f"Testing {self.steps:,} steps from {count * len(groups):,} starts"
        refuse_if_larger(64 * count * len(groups) * values, free_memory(), what, "Lower --steps.")
        self._keeps_forecasts = count * len(groups) * values <= 2 * _BATCH_VALUES
        self._kept: dict[tuple[Span, int], dict[str, np.ndarray]] = {}
        batches = {label: list(self._batches(spans, count)) for label, spans in groups.items()}
        self.records = {label: self._test(groups[label], some) for label, some in batches.items()}

        self.weights = weigh({label: record.evidence() for label, record in self.records.items()}, barred)
        by_early, by_late = (
            weigh({label: record.evidence(record.is_late == is_late) for label, record in self.records.items()}, barred)
            for is_late in (False, True)
        )
        for label, some in batches.items():
            self._test_blend(self.records[label], some, by_early[label], by_late[label])
        self.truth, self.examples = self._example(label, some, by_early[label], by_late[label])

    def _batches(self, spans: list[Span], count: int) -> Iterator[_Batch]:
        """Up to `count` evenly spread origins, a few at a time."""
        reach = max(recent_length(self._holdout.size), *(model._method.lead_in for model in self._models.values()))
        longest = max(model.history_length for model in self._models.values())
        # A run that is held out whole gives its first frames as history.
        rooms = [span._replace(start=max(span.start, min(longest, span.stop // 2), 1)) for span in spans]
        every, at_once, passed = (
            max(1, n_frames(rooms) / count),
            max(1, _BATCH_VALUES // (self.steps * self._holdout.size)),
            0,
        )
        for index, start, stop in rooms:
            origins = np.arange(start, stop)[np.arange(passed, passed := passed + stop - start) % every < 1]
            for some in (origins[first : first + at_once] for first in range(0, len(origins), at_once)):
                first = max(0, some[0] - reach)
                span = Span(index, int(first), int(min(stop, some[-1] + self.steps)))
                yield _Batch(span, some - first, (start + stop) / 2 - first)

    def _forecasts(self, stretch: Stretch, origins: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
        recipe = self._holdout.recipe
        return {name: member_forecast(name, self._models, recipe, stretch, origins, self.steps) for name in names}

    def _read(self, span: Span, origins: np.ndarray) -> tuple[Stretch, np.ndarray, np.ndarray]:
        """The stretch, and the rows `(origins, steps)` of it that are forecast, and their values."""
        stretch, rows = stretch_of(self._holdout.recording, span, self.steps), origins[:, None] + np.arange(self.steps)
        truth = stretch.states[rows.clip(max=span.length - 1)]
        truth[rows >= span.length] = np.nan
        return stretch, rows, truth

    def _variance(self, held: list[Span]) -> np.ndarray:
        """Of the training frames without their outliers; of the held-out ones in a column that has grown far since."""
        holdout, variances = self._holdout, []
        own = [span._replace(start=0, stop=span.start) for span in held if span.start] if holdout.is_panel else []
        for spans in (own or holdout.train, held):
            pieces = newest(spans, max(8, 2 * _BATCH_VALUES // holdout.size))
            frames = np.concatenate([stretch_of(holdout.recording, span).states for span in pieces])
            columns = as_columns(without_outliers(frames, find_outliers(frames)), self._dims)
            variances.append(columns.var(0).mean(1))
        variance, level = (
            np.where(variances[1] > _SHIFTED * variances[0], *variances[::-1]),
            np.square(columns).mean((0, 2)),
        )
        return np.where(variance > 1e-26 * level, variance, np.where(level > 0, level, 1.0))

    def _squared(self, forecast: np.ndarray, truth: np.ndarray, record: Record) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.square(as_columns(forecast - truth, self._dims)).mean(-1) / record.variance

    def _test(self, held: list[Span], batches: list[_Batch]) -> Record:
        record, errors, late = Record(n_frames(held), self._variance(held)), [], []
        for span, origins, middle in batches:
            stretch, rows, truth = self._read(span, origins)
            forecasts = self._forecasts(stretch, origins, self.names)
            errors.append({name: self._squared(values, truth, record) for name, values in forecasts.items()})
            late.append(rows >= middle)
            if self._keeps_forecasts:
                self._kept[span, origins[0]] = forecasts
        record.errors = {name: np.concatenate([one[name] for one in errors]) for name in self.names}
        record.is_late = np.concatenate(late)
        return record

    def _blend(
        self, batch: _Batch, by_early: Weights, by_late: Weights
    ) -> tuple[Stretch, np.ndarray, dict[str, np.ndarray]]:
        (span, origins, middle), shape = batch, self._holdout.recording.state_shape
        stretch, rows, truth = self._read(span, origins)
        used = [
            name for name in self.names if by_early[name].any() or by_late[name].any() or name == members.PERSISTENCE
        ]
        forecasts = self._kept.get((span, origins[0])) or self._forecasts(stretch, origins, used)
        is_late = (rows >= middle).reshape(*rows.shape, *[1] * len(shape))
        weights = {
            name: np.where(is_late, *(by_step(one[name], self.steps, shape) for one in (by_early, by_late)))
            for name in used
        }
        spare = forecasts.get(members.STRUCTURAL, forecasts[members.PERSISTENCE])
        return stretch, truth, {CHOSEN: mixed({name: forecasts[name] for name in used}, weights, spare)} | forecasts

    def _test_blend(self, record: Record, batches: list[_Batch], *weights: Weights) -> None:
        errors = []
        for batch in batches:
            (stretch, truth, forecasts), origins = self._blend(batch, *weights), batch.origins
            errors.append(self._squared(forecasts[CHOSEN], truth, record))
            states, values = torch.from_numpy(stretch.states.copy()), torch.from_numpy(forecasts[CHOSEN])
            changes = torch.stack([recent_change(states[:origin]) for origin in origins])
            missed, travel = (values - torch.from_numpy(truth)).abs(), travelled(states[origins - 1][:, None], values)
            record.misses.append((missed, travel, changes, values * (states.amin(0) >= 0)))
        record.errors = {CHOSEN: np.concatenate(errors)} | record.errors

    def _example(
        self, label: str, batches: list[_Batch], *weights: Weights
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The truth and the forecasts after the start at which the blend does typically well."""
        errors = self.records[label].errors[CHOSEN].mean(2)
        horizon = scored_steps(errors)
        means = errors[:, :horizon].mean(1)
        start = int(np.argsort(means)[np.count_nonzero(~np.isnan(means)) // 2])
        for batch in batches:
            if start < len(batch.origins):
                break
            start -= len(batch.origins)
        _, truth, forecasts = self._blend(batch, *weights)
        return truth[start, :horizon], {name: values[start, :horizon] for name, values in forecasts.items()}


def scored_steps(errors: np.ndarray) -> int:
    """How many steps of `errors` `(starts, steps)` enough starts reach; in little data, a third of the most."""
    reached = np.count_nonzero(~np.isnan(errors), axis=0)
    return max(
        int(np.count_nonzero(reached >= ENOUGH_STARTS)), min(int(np.count_nonzero(reached)), math.ceil(reached[0] / 3))
    )
