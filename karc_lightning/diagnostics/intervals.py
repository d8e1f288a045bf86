"""Split conformal prediction intervals, for each step ahead and each coordinate."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from karc_lightning._checks import real_number, whole_number
from karc_lightning._columns import in_order
from karc_lightning._files import check_format_version
from karc_lightning._memory import free_memory, refuse_if_larger
from karc_lightning._trajectories import Span, Trajectories, as_float64, check_finite, sliceable, stack_alike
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


def checked_coverage(coverage: float) -> float:
    if (coverage := real_number("coverage", coverage)) >= 1:
        raise ValueError(f"coverage is a share below 1, such as 0.9, not {coverage:g}.")
    return coverage


def width_signals(histories: Iterable[Any], forecast: Tensor) -> list[Tensor]:
    """What widths may follow: the mean absolute step at the end of each history (NaN for a single frame), how far
    the `forecast` has moved by each step, and its level. Each broadcasts with `(B, steps, *state)`.

    The histories are `(T, *state)` each, or one tensor of them all.
    """
    batches = [histories] if isinstance(histories, Tensor) else (one[None] for one in histories)
    recent = [as_float64(batch[:, -_SCALE_WINDOW - 1 :], "history").to(forecast.device) for batch in batches]
    change = torch.cat([batch.diff(dim=1).abs().mean(1, keepdim=True) for batch in recent])
    moves = forecast.diff(dim=1, prepend=torch.cat([batch[:, -1:] for batch in recent])).abs()
    return [change, moves.cumsum(1).nan_to_num(nan=_FAR, posinf=_FAR), forecast]


def _scale(signals: Sequence[Tensor], typical: Sequence[Tensor]) -> Tensor:
    """The `signals` against their `typical` values, as a factor about 1 that stays clear of 0."""
    change, travel, level = (
        torch.where(usual > 0, value.clamp(min=0) / usual, 1.0).nan_to_num(nan=1.0)
        for value, usual in zip(signals, typical, strict=True)
    )
    return (change + travel + _SCALE_FLOOR) / (2 + _SCALE_FLOOR) * ((level + 1) / 2)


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
        history = sliceable(in_order(history, self.columns, "history"), "history")
        state = tuple(self.half_widths.shape[1:])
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
        paths, recent = (forecast, recent.swapaxes(0, 1)) if axis else (forecast[None], recent[None])
        steps = min(self.calibrated_steps, paths.shape[1])
        level = torch.zeros(()) if self.typical_level is None else self.typical_level
        typical = [one.to(paths.device) for one in (self.typical_change, self.typical_travel[:steps], level)]
        scale = _scale(width_signals(recent, paths[:, :steps]), typical)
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


def _errors(model: Forecaster, data: Trajectories, starts: list[Span], length: int, steps: int) -> list[Tensor]:
    """The absolute errors, the truth, the last frames of the histories, and the `width_signals`.

    An error is infinite where the forecast diverged, and NaN past the end of the data.
    """
    segments = [data.read(index, start, start + length + steps) for index, start, _ in starts]
    frames = torch.arange(length + steps)
    padded = [frames.clamp(max=len(segment) - 1) for segment in segments]
    states, inputs = stack_alike([segment[rows] for segment, rows in zip(segments, padded, strict=True)])[0]  # type: ignore[index]
    forecast, truth = quietly(model)(states[:, :length], steps, inputs).cpu(), states[:, length:].cpu()
    errors = (forecast - truth).abs().nan_to_num(nan=math.inf, posinf=math.inf)
    errors[torch.stack(padded)[:, length:] < frames[length:]] = math.nan
    histories = (data.read(index, max(0, stop - _SCALE_WINDOW - 2), stop - 1).states for index, _, stop in starts)
    return [errors, truth, states[:, length - 1 : length].cpu(), *width_signals(histories, forecast)[:2]]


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
    steps, coverage = whole_number("steps", steps), checked_coverage(coverage)
    data = like_training(model, held_out, inputs, name="held_out")
    size, longest = math.prod(data.state_shape), max(data.lengths)
    length = lead_in_within(longest, model.history_length, model.lead_in)
    if longest <= length:
        raise ValueError(
            f"held_out is too short: this model needs {length} frames of history and then some to forecast, "
            f"but the longest trajectory has {longest}. Hold out more."
        )
    steps, enough = min(steps, longest - length), math.ceil(4 / (1 - coverage))
    starts = place_starts(data, length, 1, count=max(enough, min(_MOST_STARTS, _SCORE_VALUES // (steps * size))))
    what = f"Calibrating {steps:,} steps from {len(starts):,} starts"
    refuse_if_larger(64 * len(starts) * steps * size, free_memory(), what, "Lower steps.")

    batch = max(1, _BATCH_VALUES // ((length + steps) * size + model.n_features))
    parts = (_errors(model, data, starts[at : at + batch], length, steps) for at in range(0, len(starts), batch))
    errors, truth, last, change, travel = map(torch.cat, zip(*parts, strict=True))
    spacing = sum(max(0, frames - length) for frames in data.lengths) / len(starts)
    intervals = conformal_intervals(errors, [change * local, travel * local, 0 * last], coverage, spacing)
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
    errors: Tensor, signals: list[Tensor], coverage: float, spacing: float, *, chooses: bool = False
) -> PredictionIntervals:
    """From absolute `errors` and their `width_signals`: the first two, unless it `chooses` for each coordinate.

    A forecast that follows a season travels far and errs no more for it, so a signal stays only if it narrows the
    intervals. Counts err more when they are high, so the level takes over where it fits the errors better.
    """
    change, travel, level = signals
    typical = [change[:, 0].nanmean(0).nan_to_num(), travel.median(0).values]  # Some forecasts may have diverged.
    typical.append(level.flatten(0, 1).nanmedian(0).values.nan_to_num().clamp(min=0))

    def tried(follows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The half-widths, their mean size, and each start's pinball loss, which the true quantile minimises."""
        scale = _scale(signals, [usual * used for usual, used in zip(typical, follows, strict=True)])
        widths = _conformal_quantiles(errors / scale, coverage, spacing)
        size = (widths * scale.clamp(max=10).mean(0)[: len(widths)]).sum(0) * _MUST_NARROW ** int(follows.sum())
        beyond = errors[:, : len(widths)] - widths * scale[:, : len(widths)]
        return widths, size, torch.maximum(coverage * beyond, (coverage - 1) * beyond).nansum(1)

    options = torch.tensor([(1, 1, 0), (1, 0, 0), (0, 0, 0), (0, 0, 1)][: 4 if chooses else 1])
    widths, sizes, losses = map(torch.stack, zip(*map(tried, options), strict=True))
    best = sizes[:3].nan_to_num(nan=math.inf).argmin(0)
    if chooses:
        gains = losses.take_along_dim(best[None, None], 0)[0] - _MUST_NARROW * losses[3]
        # A few large misses must not decide.
        best = torch.where((typical[2] > 0) & (gains.sum(0) > 0) & (gains.sign().sum(0) > 0), 3, best)
    change, travel, level = (usual * used[best] for usual, used in zip(typical, options.T, strict=True))
    widths = widths.take_along_dim(best[None, None], 0)[0]
    return PredictionIntervals(coverage, widths, change, travel, 0, len(errors), None, level if chooses else None)
