"""The members' forecasts of the backtest's held-out frames. The weights, intervals and scores follow from these."""

import math

import numpy as np

from karc_datamodules.files.outliers import find_outliers, without_outliers
from karc_lightning._memory import free_memory, refuse_if_larger
from karc_lightning._trajectories import Span
from karc_lightning.evaluation.holdout import n_frames, newest
from karc_lightning.forecasting.prepare import Task, stretch_of
from karc_lightning.models.blend.members import PERSISTENCE, STRUCTURAL, Members, Starts, as_columns, recent_length
from karc_lightning.models.blend.weighing import Weights, mixed, weigh

CHOSEN = "this forecast"
_FEWEST_STARTS, _MOST_STARTS = 20, 600
_STARTS_PER_SECOND, _SERIES_PER_SECOND, _VALUES = 250, 40, 2**21
_SHIFTED = 4.0


class HeldOut:
    """`truth` and each of the `forecasts` are `(starts, steps, *state)`. The truth is NaN where none was measured.

    The `errors` `(starts, steps, columns)` are squared, and divided by the variance of the start's group. In a panel
    each series is a group, with its own weights and intervals. Otherwise there is one, labelled "".
    """

    def __init__(self, task: Task) -> None:
        self.backtest, self.members, self._task = task.backtest(task.data()), Members(task.recipe), task
        fold, seconds = self.backtest.folds[0], task.budget.seconds
        groups: dict[str, list[Span]] = {}
        for span in fold.held:
            # A run that is held out whole gives its first frames as history.
            room = span._replace(start=max(span.start, min(self.backtest.lead_in, span.stop // 2), 1))
            groups.setdefault(task.labels[span.trajectory] * task.is_panel, []).append(room)
        self.labels = list(groups)[:: math.ceil(len(groups) / (_SERIES_PER_SECOND * max(seconds, 4)))]
        if untested := len(groups) - len(self.labels):
            task.say(f"Warning: {untested:,} series are not tested. A larger --budget-seconds tests more of them.")
        self.frames = [n_frames(groups[label]) for label in self.labels]
        self.steps = min(task.steps, max(span.length for spans in groups.values() for span in spans))
        values = self.steps * task.size * len(self.labels)
        affordable = _STARTS_PER_SECOND * seconds / len(self.labels) / min(task.size, 16)
        count = int(min(max(min(_VALUES / values, affordable), _FEWEST_STARTS), _MOST_STARTS))
        what = f"Testing {self.steps:,} steps from {count * len(self.labels):,} starts"
        refuse_if_larger(160 * count * values, free_memory(), what, "Lower --steps.")
        self.starts: Starts = []
        parts = [(at, *part) for at, label in enumerate(self.labels) for part in self._read(groups[label], count)]
        self.groups = np.concatenate([np.full(len(truth), at) for at, truth, _ in parts])
        self.truth, self.is_late = (np.concatenate([part[at] for part in parts]) for at in (1, 2))
        self.variances = np.stack([self._variance(groups[label], fold.fit) for label in self.labels])
        self.forecasts: dict[str, np.ndarray] = {}
        self.errors: dict[str, np.ndarray] = {}

    def _read(self, spans: list[Span], count: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """For up to `count` evenly spread origins: the truth, and whether it is in the second half of its span."""
        every, passed, parts = max(1, n_frames(spans) / count), 0, []
        for index, start, stop in spans:
            origins = np.arange(start, stop)[np.arange(passed, passed := passed + stop - start) % every < 1]
            if len(origins):
                span = Span(index, max(0, start - recent_length(self._task.size)), stop)
                stretch, origins = stretch_of(self._task.recording, span, self.steps), origins - span.start
                # A value that was filled in from both sides would give away the next one.
                is_fair = stretch.observed[origins - 1].reshape(len(origins), -1).all(1)
                origins = origins[is_fair] if is_fair.mean() > 0.5 else origins
                rows = origins[:, None] + np.arange(self.steps)
                truth = np.where(stretch.observed, stretch.states, np.nan)[rows.clip(max=span.length - 1)]
                truth[rows >= span.length] = np.nan
                self.starts.append((stretch, origins))
                parts.append((truth, rows + span.start >= (start + stop) / 2))
        return parts

    def _variance(self, held: list[Span], fit: list[Span]) -> np.ndarray:
        """Of the training frames without their outliers; of the held-out ones in a column that has grown far since."""
        task, variances = self._task, []
        own = [span._replace(start=0, stop=span.start) for span in held] if task.is_panel else fit
        for spans in (own, held):
            pieces = newest(spans, max(8, 2 * _VALUES // task.size))
            frames = np.concatenate([task.recording.trajectories[at][start:stop] for at, start, stop in pieces])
            columns = as_columns(without_outliers(frames, find_outliers(frames)), frames.ndim - 1)
            variances.append(columns.var(0).mean(1))
        variance = np.where(variances[1] > _SHIFTED * variances[0], *variances[::-1])
        level = np.square(columns).mean((0, 2))
        return np.where(variance > 1e-26 * level, variance, np.where(level > 0, level, 1.0))

    def add(self, name: str, forecasts: np.ndarray | None = None) -> None:
        """Score `forecasts`; by default, those of that one of the `members`."""
        forecasts = self.members.forecast(name, self.starts, self.steps) if forecasts is None else forecasts
        with np.errstate(over="ignore"):
            squares = np.square(as_columns(forecasts - self.truth, self.truth.ndim - 2))
        known = np.count_nonzero(~np.isnan(squares), -1)
        errors = np.nansum(squares, -1) / np.where(known, known, np.nan) / self.variances[self.groups, None]
        self.forecasts[name], self.errors[name] = forecasts, errors

    def blend(self, names: list[str]) -> dict[str, Weights]:
        """The weights of those members by group, and under "" for any series.

        The `CHOSEN` blend is scored on each half of the frames with the weights that the other half gives.
        """

        def weights(counts: np.ndarray) -> list[Weights]:
            errors = {name: np.where(counts[..., None], self.errors[name], np.nan) for name in names}
            return weigh(errors, self.groups, np.array(self.frames) * counts.mean())

        used, shape = {name: self.forecasts[name] for name in names}, self.truth.shape[2:]
        spare = self.forecasts.get(STRUCTURAL, self.forecasts[PERSISTENCE])
        by_halves = (mixed(used, weights(half), self.groups, spare) for half in (~self.is_late, self.is_late))
        self.add(CHOSEN, np.where(self.is_late.reshape(*self.is_late.shape, *[1] * len(shape)), *by_halves))
        *own, shared = weights(np.ones_like(self.is_late))
        return {"": shared} | dict(zip(self.labels, own, strict=True))
