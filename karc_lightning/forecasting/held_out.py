"""The members' forecasts of the backtest's held-out frames. The weights, intervals and scores follow from these."""

import math

import numpy as np

from karc_datamodules.files.outliers import find_outliers, without_outliers
from karc_lightning._memory import free_memory, refuse_if_larger
from karc_lightning._trajectories import Span
from karc_lightning.evaluation.backtest import Backtest
from karc_lightning.evaluation.holdout import n_frames, newest
from karc_lightning.forecasting.prepare import Prepared, observed_in, stretch_of
from karc_lightning.models.blend.members import PERSISTENCE, STRUCTURAL, Starts, as_columns, by_step, mixed
from karc_lightning.models.blend.module import Weights, recent_length
from karc_lightning.models.blend.weighing import weigh

CHOSEN = "this forecast"
_FEWEST_STARTS, _MOST_STARTS = 20, 600
_STARTS_PER_SECOND, _SERIES_PER_SECOND, _VALUES = 250, 40, 2**21
_SHIFTED = 4.0


class HeldOut:
    """`truth` and each of the `forecasts` are `(starts, steps, *state)`. The truth is NaN where none was measured.

    In a panel each series is a group, with its own weights and intervals. Otherwise there is one, labelled "".
    """

    def __init__(self, prepared: Prepared, backtest: Backtest, steps: int, seconds: float) -> None:
        self._prepared, fold = prepared, backtest.folds[0]
        groups: dict[str, list[Span]] = {}
        for span in fold.held:
            # A run that is held out whole gives its first frames as history.
            room = span._replace(start=max(span.start, min(backtest.lead_in, span.stop // 2), 1))
            groups.setdefault(prepared.labels[span.trajectory] * prepared.is_panel, []).extend(prepared.own([room]))
        self.labels = list(groups)[:: math.ceil(len(groups) / (_SERIES_PER_SECOND * max(seconds, 4)))]
        self.untested, self.frames = len(groups) - len(self.labels), [n_frames(groups[one]) for one in self.labels]
        self.steps = min(steps, max(span.length for spans in groups.values() for span in spans))
        values = self.steps * prepared.size * len(self.labels)
        affordable = _STARTS_PER_SECOND * seconds / len(self.labels) / min(prepared.size, 16)
        count = int(min(max(min(_VALUES / values, affordable), _FEWEST_STARTS), _MOST_STARTS))
        what = f"Testing {self.steps:,} steps from {count * len(self.labels):,} starts"
        refuse_if_larger(160 * count * values, free_memory(), what, "Lower --steps.")
        self.starts: Starts = []
        parts = [(at, *part) for at, label in enumerate(self.labels) for part in self._read(groups[label], count)]
        self.groups = np.concatenate([np.full(len(truth), at) for at, truth, _ in parts])
        self.truth, self.is_late = (np.concatenate([part[at] for part in parts]) for at in (1, 2))
        self.variances = np.stack([self._variance(groups[label], prepared.own(fold.fit)) for label in self.labels])
        self.forecasts: dict[str, np.ndarray] = {}
        self.errors: dict[str, np.ndarray] = {}
        """`(starts, steps, columns)`: the squared errors over the group's variance."""

    def _read(self, spans: list[Span], count: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """For up to `count` evenly spread origins: the truth, and whether it is in the second half of its span."""
        recording, every, passed, parts = self._prepared.recording, max(1, n_frames(spans) / count), 0, []
        for index, start, stop in spans:
            origins = np.arange(start, stop)[np.arange(passed, passed := passed + stop - start) % every < 1]
            if len(origins):
                span = Span(index, max(0, start - recent_length(self._prepared.size)), stop)
                stretch, observed = stretch_of(recording, span, self.steps), observed_in(recording, span)
                origins -= span.start
                # A value that was filled in from both sides would give away the next one.
                is_fair = observed[origins - 1].reshape(len(origins), -1).all(1)
                origins = origins[is_fair] if is_fair.mean() > 0.5 else origins
                rows = origins[:, None] + np.arange(self.steps)
                truth = np.where(observed, stretch.states, np.nan)[rows.clip(max=span.length - 1)]
                truth[rows >= span.length] = np.nan
                self.starts.append((stretch, origins))
                parts.append((truth, rows + span.start >= (start + stop) / 2))
        return parts

    def _variance(self, held: list[Span], fit: list[Span]) -> np.ndarray:
        """Of the training frames without their outliers; of the held-out ones in a column that has grown far since."""
        prepared, variances = self._prepared, []
        own = [span._replace(start=0, stop=span.start) for span in held] if prepared.is_panel else fit
        for spans in (own, held):
            pieces = newest(spans, max(8, 2 * _VALUES // prepared.size))
            frames = np.concatenate([prepared.recording.trajectories[at][start:stop] for at, start, stop in pieces])
            columns = as_columns(without_outliers(frames, find_outliers(frames)), frames.ndim - 1)
            variances.append(columns.var(0).mean(1))
        variance = np.where(variances[1] > _SHIFTED * variances[0], *variances[::-1])
        level = np.square(columns).mean((0, 2))
        return np.where(variance > 1e-26 * level, variance, np.where(level > 0, level, 1.0))

    def add(self, name: str, forecasts: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            squares = np.square(as_columns(forecasts - self.truth, self.truth.ndim - 2))
        known = np.count_nonzero(~np.isnan(squares), -1)
        errors = np.nansum(squares, -1) / np.where(known, known, np.nan) / self.variances[self.groups, None]
        self.forecasts[name], self.errors[name] = forecasts, errors

    def weights(self, barred: list[str], counts: np.ndarray | bool = True) -> dict[str, Weights]:
        """By group, and under "" for any series; from the frames that `counts` `(starts, steps)`."""
        mask = np.broadcast_to(counts, self.is_late.shape)
        errors = {
            name: np.where(mask[..., None], one, np.nan) for name, one in self.errors.items() if name not in barred
        }
        *own, shared = weigh(errors, self.groups, np.array(self.frames) * mask.mean())
        return {"": shared} | dict(zip(self.labels, own, strict=True))

    def blend(self, barred: list[str]) -> dict[str, Weights]:
        """The weights. The `CHOSEN` blend is scored on each half of the frames with those that the other half gives."""
        weights, shape = self.weights(barred), self.truth.shape[2:]
        halves = [self.weights(barred, self.is_late == half) for half in (False, True)]
        is_late = self.is_late.reshape(*self.is_late.shape, *[1] * len(shape))

        def shares(name: str) -> np.ndarray:
            both = (np.stack([by_step(one[label][name], self.steps, shape) for label in self.labels]) for one in halves)
            return np.where(is_late, *(one[self.groups] for one in both))

        spare = self.forecasts.get(STRUCTURAL, self.forecasts[PERSISTENCE])
        used = {name: self.forecasts[name] for name in weights[""]}
        self.add(CHOSEN, mixed(used, {name: shares(name) for name in used}, spare))
        return weights
