"""Split conformal prediction intervals, for each step ahead and each coordinate."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from karc_lightning._checks import real_number, whole_number
from karc_lightning._columns import in_order
from karc_lightning._files import check_format_version
from karc_lightning._memory import free_memory, refuse_if_larger
from karc_lightning._trajectories import Trajectories, as_float64, check_finite, sliceable
from karc_lightning.evaluation.rollouts import lead_in_within, place_starts, quietly
from karc_lightning.evaluation.trusted import trusted_steps
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.models.forecaster import Forecaster
from karc_lightning.models.stored import like_training

FORMAT_VERSION = 2
ATTACHMENT = "intervals"
_MANY_STARTS, _MOST_STARTS = 100, 2000
_SCORE_VALUES = 2**23
_BATCH_VALUES = 2**20
_SCALE_WINDOW = 20
_SCALE_FLOOR = 0.25
_MUST_NARROW = 1.015
_FAR = 1e100


def recent_change(history: Tensor) -> Tensor:
    """The mean absolute step at the end of `history` `(T, ...)`; NaN for a single frame."""
    return history[-_SCALE_WINDOW - 1 :].diff(dim=0).abs().mean(0)


def travelled(last: Tensor, forecast: Tensor) -> Tensor:
    """How far `forecast` `(B, steps, *state)` has moved by each step, since the frames `last` `(B, 1, *state)`."""
    return forecast.diff(dim=1, prepend=last).abs().cumsum(1).nan_to_num(nan=_FAR, posinf=_FAR)


def _local_scale(change: Tensor, travel: Tensor, typical_change: Tensor, typical_travel: Tensor) -> Tensor:
    """How lively the history and the forecast are, as a factor about 1 that stays clear of 0."""
    past, future = (
        torch.where(typical > 0, value / typical, 1.0).nan_to_num(nan=1.0)
        for value, typical in ((change, typical_change), (travel, typical_travel))
    )
    return (past.unsqueeze(1) + future + _SCALE_FLOOR) / (2 + _SCALE_FLOOR)


def _level_scale(forecast: Tensor, typical_level: Tensor) -> Tensor:
    """How high the forecast lies, as a factor about 1 that stays clear of 0."""
    return (torch.where(typical_level > 0, forecast.clamp(min=0) / typical_level, 1.0).nan_to_num(nan=1.0) + 1) / 2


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
    """For this many steps the held-out forecasts were clearly better than every naive one."""
    n_starts: int
    columns: list[str] | None = None
    """The names of the training data's columns, if it had any."""
    typical_level: Tensor | None = None
    """`(*state)`: the calibration forecasts' median. Zero where widths do not follow the forecast's level."""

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
        scale = _local_scale(recent_change(recent), travelled(recent[-1][:, None], paths[:, :steps]), *typical)
        if self.typical_level is not None:
            scale = scale * _level_scale(paths[:, :steps], self.typical_level.to(paths.device))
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
        if steps >= self.calibrated_steps:
            return f"The forecast can be trusted for at least {count}, which is as far as it was checked."
        if steps == 0:
            return "The forecast is only a rough guide, from its first step."
        return f"The forecast can be trusted for {count}. After that it is only a rough guide."

    @classmethod
    def from_model(cls, model: Forecaster) -> "PredictionIntervals | None":
        """The intervals that `calibrate_intervals` stored with `model`, if any."""
        return cls._restored(model.attachments.get(ATTACHMENT))

    def _stored(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **vars(self)}

    @classmethod
    def _restored(cls, stored: dict[str, Any] | None) -> "PredictionIntervals | None":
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
) -> tuple[Tensor, ...]:
    """The absolute errors, how far the forecasts `travelled`, the truth, and the last frames of the histories.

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
    last = states[:, length - 1 : length].cpu()
    return errors, travelled(last, forecast.cpu()), states[:, length:].cpu(), last


def _alike_starts(scores: Tensor) -> Tensor:
    """`(steps,)`: over how many starts a large error tends to last."""
    scores = scores.reshape(*scores.shape[:2], -1)
    scores = scores[:, :, :: max(1, scores.shape[2] // 4)]
    large = (scores - scores.nanmedian(0).values).sign().nan_to_num()
    echo = torch.fft.irfft(torch.fft.rfft(large, 2 * len(large), 0).abs().square().sum(2), dim=0)[: len(large)]
    return 2 * (echo * (echo > 0).cumprod(0)).sum(0) / echo[0].clamp(min=1) - 1


def _conformal_quantiles(scores: Tensor, coverage: float, spacing: float) -> Tensor:
    """The ⌈(n + k) coverage⌉-th smallest of each step's n scores, for the steps that have enough.

    Independent errors would take k = 1. Starts `spacing` frames apart share the future of their step h with about
    k = h / spacing others, so they may be worth only n / k independent ones. Many starts show whether they are.
    """
    counts = (~scores.isnan()).sum(0).reshape(scores.shape[1], -1)
    alike = (torch.arange(1, len(counts) + 1, dtype=torch.float64) / spacing).clamp(min=1)
    if len(scores) >= _MANY_STARTS:
        alike = alike.minimum(_alike_starts(scores).clamp(min=1))
    fewest, ranks = (((counts + k).double() * coverage - 1e-9).ceil().long().clamp(min=1) for k in (1, alike[:, None]))
    steps, ranks = int((fewest <= counts).all(1).cumprod(0).sum()), torch.minimum(ranks, counts)
    ranks = ranks[:steps].reshape(1, steps, *scores.shape[2:])
    return scores[:, :steps].sort(0).values.gather(0, ranks - 1)[0]  # NaN sorts last.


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
    size = math.prod(data.state_shape)
    length = lead_in_within(max(data.lengths), model.history_length, model.lead_in)
    steps = max(1, min(steps, max(data.lengths) - length))
    enough = math.ceil(4 / (1 - coverage))
    starts = _starts(data, length, max(enough, min(_MOST_STARTS, _SCORE_VALUES // (steps * size))))
    what = f"Calibrating {steps:,} steps from {len(starts):,} starts"
    refuse_if_larger(64 * len(starts) * steps * size, free_memory(), what, "Lower steps.")

    batch = max(1, _BATCH_VALUES // ((length + steps) * size + model.n_features))
    batches = (starts[first : first + batch] for first in range(0, len(starts), batch))
    errors, travel, truth, last = map(
        torch.cat, zip(*(_errors(model, data, some, length, steps) for some in batches), strict=True)
    )
    histories = (data.read(index, max(0, first - _SCALE_WINDOW - 1), first).states.cpu() for index, first in starts)
    changes = torch.stack(list(map(recent_change, histories)))
    spacing = sum(max(0, frames - length) for frames in data.lengths) / len(starts)
    intervals = conformal_intervals(errors, travel * local, changes * local, coverage, spacing)
    yardstick, is_past_the_end = Yardstick.of([truth[:, 0]]), errors.reshape(*errors.shape[:2], -1)[:, :, 0].isnan()
    own, *naive = (
        yardstick.squared_errors(values, truth).masked_fill(is_past_the_end, math.nan)[..., None].numpy()
        for values in (truth + errors, last, last.mean(0))
    )
    intervals.trusted_steps = min(trusted_steps(own, naive)[0], intervals.calibrated_steps)
    intervals.columns = data.names.states
    model.attachments[ATTACHMENT] = intervals._stored()
    return intervals


def conformal_intervals(
    errors: Tensor, travel: Tensor, changes: Tensor, coverage: float, spacing: float, *, may_be_constant: bool = False
) -> PredictionIntervals:
    """From forecasts' absolute `errors` and how far they `travelled`, and the `recent_change` before each start."""
    typical_change = changes.nanmean(0).nan_to_num()
    typical_travel = travel.median(0).values  # The median, since some forecasts may have diverged.
    shares = [(1, 1), (1, 0), (0, 0)] if may_be_constant else [(1, 1)]
    choices, sizes = [], []
    for by_change, by_travel in shares:
        scale = _local_scale(changes, travel, by_change * typical_change, by_travel * typical_travel)
        choices.append(_conformal_quantiles(errors / scale, coverage, spacing))
        sizes.append(
            (choices[-1] * scale.clamp(max=10).mean(0)[: len(choices[-1])]).sum(0)
            * _MUST_NARROW ** (by_change + by_travel)
        )
    # A forecast that follows a season travels far and errs no more for it. Each coordinate keeps what narrows it.
    best = torch.stack(sizes).nan_to_num(nan=math.inf).argmin(0)
    half_widths = torch.stack(choices).gather(0, best.expand(1, *choices[0].shape))[0]
    return PredictionIntervals(
        coverage, half_widths, typical_change * (best < 2), typical_travel * (best < 1), 0, len(errors)
    )


def following_the_level(
    intervals: PredictionIntervals, errors: Tensor, travel: Tensor, changes: Tensor, levels: Tensor, spacing: float
) -> PredictionIntervals:
    """`intervals`, but growing with the forecasts' `levels` in the coordinates where that fits the errors better.

    Counts and amounts err more when they are high. Widths that do not follow them cover too little once they rise.
    """
    coverage, steps = intervals.coverage, intervals.calibrated_steps
    typical = levels.flatten(0, 1).nanmedian(0).values.nan_to_num().clamp(min=0)
    scale = _level_scale(levels, typical)
    half_widths = _conformal_quantiles(errors / scale, coverage, spacing)

    def loss(half_widths: Tensor, scale: Tensor) -> Tensor:  # The pinball loss, which the true quantile minimises.
        beyond = errors[:, :steps] - half_widths * scale[:, :steps]
        return torch.maximum(coverage * beyond, (coverage - 1) * beyond).nansum(1)

    before = _local_scale(changes, travel, intervals.typical_change, intervals.typical_travel)
    gains = loss(intervals.half_widths, before) - _MUST_NARROW * loss(half_widths, scale)
    follows = (typical > 0) & (gains.sum(0) > 0) & (gains.sign().sum(0) > 0)  # A few large misses must not decide.
    return replace(
        intervals,
        half_widths=torch.where(follows, half_widths, intervals.half_widths),
        typical_change=intervals.typical_change * ~follows,
        typical_travel=intervals.typical_travel * ~follows,
        typical_level=typical * follows,
    )
