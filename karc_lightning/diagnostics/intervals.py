"""Split conformal prediction intervals, for each step ahead and each coordinate."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_lightning._checks import real_number, whole_number
from karc_lightning._columns import in_order
from karc_lightning._files import check_format_version
from karc_lightning._memory import available_bytes, refuse_if_larger
from karc_lightning._trajectories import Trajectories, as_float64, check_finite, sliceable
from karc_lightning.evaluation.rollouts import lead_in_within, place_starts, quietly
from karc_lightning.models.forecaster import Forecaster
from karc_lightning.models.stored import like_training

FORMAT_VERSION = 1
_ATTACHMENT = "intervals"
_MOST_STARTS = 2000
_SCORE_VALUES = 2**23
_BATCH_VALUES = 2**20
_SCALE_WINDOW = 20
_SCALE_FLOOR = 0.25
_FAR = 1e100
_TRUSTED_WIDTH = 0.5


def _recent_change(history: Tensor) -> Tensor:
    """The mean absolute step at the end of `history` `(T, ...)`; NaN for a single frame."""
    return history[-_SCALE_WINDOW - 1 :].diff(dim=0).abs().mean(0)


def _travel(last: Tensor, forecast: Tensor) -> Tensor:
    """How far `forecast` `(B, steps, *state)` has moved by each step, since the frames `last` `(B, 1, *state)`."""
    return forecast.diff(dim=1, prepend=last).abs().cumsum(1).nan_to_num(nan=_FAR, posinf=_FAR)


def _local_scale(change: Tensor, travel: Tensor, typical_change: Tensor, typical_travel: Tensor) -> Tensor:
    """How lively the history and the forecast are, as a factor about 1 that stays clear of 0."""
    past, future = (
        torch.where(typical > 0, value / typical, 1.0).nan_to_num(nan=1.0)
        for value, typical in ((change, typical_change), (travel, typical_travel))
    )
    return (past.unsqueeze(1) + future + _SCALE_FLOOR) / (2 + _SCALE_FLOOR)


@dataclass
class PredictionIntervals:
    """Half-widths that hold a share `coverage` of the errors at each step ahead."""

    coverage: float
    half_widths: Tensor
    """`(calibrated_steps, *state)`, for a history and a forecast of typical liveliness."""
    typical_change: Tensor
    """`(*state)`: the calibration data's mean absolute step. Zero where widths do not follow the history."""
    typical_travel: Tensor
    """`(steps, *state)`: the median distance that the calibration forecasts had moved by each step. Zero likewise."""
    trusted_steps: int
    """For this many steps the interval is under half as wide as one that simply holds `coverage` of the data."""
    n_starts: int
    columns: list[str] | None = None
    """The names of the training data's columns, if it had any."""

    @property
    def calibrated_steps(self) -> int:
        """How far ahead the held-out data sufficed. Later steps get infinite bounds."""
        return len(self.half_widths)

    def bounds(self, forecast: Any, history: Any) -> tuple[Tensor, Tensor]:
        """The lower and the upper bound, each of the shape of `forecast`.

        Args:
            forecast: `(steps, *state)` or `(B, steps, *state)`.
            history: What it was made from, `(T, *state)` or `(B, T, *state)`. The widths follow its last 20 steps.
        """
        forecast = as_float64(in_order(forecast, self.columns, "forecast"), "forecast")
        history, state = (
            sliceable(in_order(history, self.columns, "history"), "history"),
            tuple(self.half_widths.shape[1:]),
        )
        axis, past = forecast.ndim - len(state) - 1, tuple(history.shape)
        alike = len(past) == forecast.ndim and past[:axis] == forecast.shape[:axis]
        if axis not in (0, 1) or not alike or not forecast.shape[axis + 1 :] == past[axis + 1 :] == state:
            raise ValueError(
                f"These intervals are for frames of shape {state}, but forecast has shape {tuple(forecast.shape)} and "
                f"history {past}. Pass a forecast and the history that it was made from."
            )
        first = max(0, past[axis] - _SCALE_WINDOW - 1)
        recent = as_float64(history[:, first:].swapaxes(0, 1) if axis else history[first:], "history")
        check_finite(recent, "history", first)
        paths, recent = (forecast, recent) if axis else (forecast[None], recent[:, None])
        recent, steps = recent.to(paths.device), min(self.calibrated_steps, paths.shape[1])
        typical = self.typical_change.to(paths.device), self.typical_travel[:steps].to(paths.device)
        scale = _local_scale(_recent_change(recent), _travel(recent[-1][:, None], paths[:, :steps]), *typical)
        widths = torch.full_like(paths, math.inf)
        widths[:, :steps] = scale * self.half_widths[:steps].to(paths.device)
        widths = torch.where(forecast.isfinite(), widths.reshape(forecast.shape), math.inf)
        centre = forecast.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
        return centre - widths, centre + widths

    def statement(self) -> str:
        """How far to trust the forecast, in a sentence."""
        level, steps = f"{100 * self.coverage:g}%", self.trusted_steps
        count = f"{steps:,} step{'s' * (steps != 1)}"
        if not self.calibrated_steps:
            return (
                f"The held-out data are too few for {level} intervals, so nothing says how far to trust the forecast."
            )
        if steps == self.calibrated_steps:
            return f"The forecast can be trusted for at least {count}, which is as far as it was checked."
        reason = f"its {level} interval is over half as wide as the data's own {level} range."
        if steps == 0:
            return f"The forecast is only a rough guide: from the first step, {reason}"
        return f"The forecast can be trusted for {count}; at the next, {reason}"

    @classmethod
    def from_model(cls, model: Forecaster) -> "PredictionIntervals | None":
        """The intervals that `calibrate_intervals` stored with `model`, if any."""
        stored = model.attachments.get(_ATTACHMENT)
        if stored is None:
            return None
        check_format_version(stored.get("format_version"), FORMAT_VERSION, "The record of prediction intervals")
        return cls(**{field.name: stored[field.name] for field in fields(cls) if field.name in stored})


def _starts(data: Trajectories, history_length: int, most: int) -> list[tuple[int, int]]:
    """(trajectory, first frame to forecast) of up to `most` evenly spread starts."""
    if max(data.lengths) <= history_length:
        raise ValueError(
            f"held_out is too short: this model needs {history_length} frames of history and then some to forecast, "
            f"but the longest trajectory has {max(data.lengths)}. Hold out more."
        )
    return [(index, stop - 1) for index, _, stop in place_starts(data, history_length, 1, count=most)]


def _errors(
    model: Forecaster, data: Trajectories, starts: list[tuple[int, int]], length: int, steps: int
) -> tuple[Tensor, Tensor]:
    """The absolute errors and the `_travel` of forecasts, each `(starts, steps, *state)`.

    An error is infinite where the forecast diverged, and NaN past the end of the data.
    """
    segments = [data.read(index, first - length, first + steps) for index, first in starts]
    frames = torch.arange(length + steps)
    padded = [frames.clamp(max=len(segment) - 1) for segment in segments]
    states = torch.stack([segment.states[rows] for segment, rows in zip(segments, padded, strict=True)])
    inputs = torch.stack([segment.inputs[rows] for segment, rows in zip(segments, padded, strict=True)])
    forecast = quietly(model)(states[:, :length], steps, inputs)
    errors = (forecast - states[:, length:]).abs().nan_to_num(nan=math.inf, posinf=math.inf).cpu()
    errors[torch.stack(padded)[:, length:] < frames[length:]] = math.nan
    return errors, _travel(states[:, length - 1 : length], forecast).cpu()


def _conformal_quantiles(scores: Tensor, coverage: float, spacing: float) -> Tensor:
    """The ⌈(n + k) coverage⌉-th smallest of each step's n scores, for the steps that have enough.

    Independent errors would take k = 1. Starts `spacing` frames apart share the future of their step h with about
    k = h / spacing others, so they are worth only n / k independent ones.
    """
    counts = (~scores.reshape(*scores.shape[:2], -1)[:, :, 0].isnan()).sum(0)
    alike = (torch.arange(1, len(counts) + 1, dtype=torch.float64) / spacing).clamp(min=1)
    fewest, ranks = (((counts + k).double() * coverage - 1e-9).ceil().long().clamp(min=1) for k in (1, alike))
    steps, ranks = int((fewest <= counts).sum()), torch.minimum(ranks, counts)
    return scores.sort(0).values[ranks[:steps] - 1, torch.arange(steps)]  # NaN sorts last.


def _trusted_steps(half_widths: Tensor, frames: Tensor, coverage: float) -> int:
    low, high = np.quantile(frames.numpy().reshape(len(frames), -1), [(1 - coverage) / 2, (1 + coverage) / 2], axis=0)
    # The floor lets rounding errors pass on a constant coordinate.
    natural = torch.from_numpy(np.maximum((high - low) / 2, 1e-9 * np.abs(high) + 1e-300))
    relative = (half_widths.reshape(len(half_widths), len(natural)) / natural).clamp(max=1.0).mean(1)
    return int((relative < _TRUSTED_WIDTH).cumprod(0).sum())


def calibrate_intervals(
    model: Forecaster, held_out: Any, steps: int, coverage: float = 0.9, *, local: bool = True, inputs: Any = None
) -> PredictionIntervals:
    """Measure the errors of rollouts on data that `model` was not fitted on, and store the intervals with it.

    The coverage holds for each step and coordinate on average over starts, as long as the future is like `held_out`.

    Args:
        model: A fitted model. Its checkpoints carry the result, which `PredictionIntervals.from_model` reads.
        held_out: `(T, *state)` or a list of those. The first `model.history_length` frames serve only as history, so
            they may be the last ones of the training data. A filtered model takes up to a third of them for that.
        steps: How far ahead to calibrate.
        coverage: The share of true values that the intervals should hold.
        local: Widen the intervals where the history and the forecast are lively and narrow them where they are calm,
            which keeps the coverage when the amplitude drifts.
        inputs: The known inputs `(T, n_inputs)` beside `held_out`, for a model that takes them.
    """
    steps, coverage = whole_number("steps", steps), real_number("coverage", coverage)
    if coverage >= 1:
        raise ValueError(f"coverage is a share below 1, such as 0.9, not {coverage:g}.")
    data = like_training(model, held_out, inputs, name="held_out")
    lead_in = lead_in_within(max(data.lengths), model.history_length, model._lead_in)
    return measure_intervals(model, data, steps, coverage, lead_in=lead_in, local=local)


def measure_intervals(
    model: Forecaster, data: Trajectories, steps: int, coverage: float, *, lead_in: int, local: bool = True
) -> PredictionIntervals:
    """`calibrate_intervals` on checked arguments, from starts that each have a history of `lead_in` frames."""
    size, length = math.prod(data.state_shape), lead_in
    steps = max(1, min(steps, max(data.lengths) - length))
    enough = math.ceil(4 / (1 - coverage))
    starts = _starts(data, length, max(enough, min(_MOST_STARTS, _SCORE_VALUES // (steps * size))))
    what = f"Calibrating {steps:,} steps from {len(starts):,} starts"
    refuse_if_larger(64 * len(starts) * steps * size, available_bytes(torch.device("cpu")), what, "Lower steps.")

    pairs = torch.stack([data.read(index, first - 1, first + 1).states.cpu() for index, first in starts])
    typical_change = (pairs[:, 1] - pairs[:, 0]).abs().mean(0) * local
    batch = max(1, _BATCH_VALUES // ((length + steps) * size + model.n_features))
    batches = (starts[first : first + batch] for first in range(0, len(starts), batch))
    scores, travel = map(torch.cat, zip(*(_errors(model, data, some, length, steps) for some in batches), strict=True))
    typical_travel = travel.median(0).values * local  # The median, since some forecasts may have diverged.
    histories = (data.read(index, max(0, first - _SCALE_WINDOW - 1), first).states.cpu() for index, first in starts)
    scores /= _local_scale(torch.stack(list(map(_recent_change, histories))), travel, typical_change, typical_travel)
    spacing = sum(max(0, frames - length) for frames in data.lengths) / len(starts)
    half_widths = _conformal_quantiles(scores, coverage, spacing)
    trusted = _trusted_steps(half_widths, pairs[:, 1], coverage)
    intervals = PredictionIntervals(
        coverage, half_widths, typical_change, typical_travel, trusted, len(starts), data.names.states
    )
    model.attachments[_ATTACHMENT] = {"format_version": FORMAT_VERSION, **vars(intervals)}
    return intervals
