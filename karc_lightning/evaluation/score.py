"""The score by which λ, settings and baselines are chosen. What is reported is the paper's valid prediction time."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from karc_lightning.evaluation.rollouts import Forecasting, Rollouts
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.metrics.functional import running_mean

_PERFECT_NMSE, _UNCORRELATED_NMSE, _WORST_NMSE = 1e-32, 2.0, 1e4
_VALID_ERROR, _USELESS_ERROR, _BLOWN_UP_ERROR = 0.1, 0.8, 3.0
_CHANCE_SKILL = 4.0
_LATE_WEIGHT = 0.1
_FREE_RUN_WEIGHT = 0.25
_FIRST_STEPS = 128


@dataclass
class Score:
    """`value` is a natural logarithm, lower being better; `by_start` `(starts,)` is each start's share of it."""

    value: float
    by_start: Tensor
    nmse: float
    """The median over the starts of the mean squared error over the training variance, for the steps rolled out."""
    valid_steps: float
    """The median number of steps before the cumulative error passes a tenth of the training data's spread."""
    steps: int
    first_error: float
    """The typical error of the first step, over that spread."""
    has_failed: bool
    """Whether every forecast is useless by the last step."""

    @classmethod
    def of(cls, squared: Tensor, *, fixed_horizon: bool = False, driven: bool = False, unseen: int = 0) -> "Score":
        """From a `Yardstick`'s `squared` errors `(starts, steps)`, by the log of the cumulative error e(t).

        With a `fixed_horizon` that is taken at the last step. Otherwise it is summed over the steps at which a forecast
        is of any use, and the score falls by log 2 when chaotic forecasts last twice as long. `unseen` later steps
        were not rolled out, and count as uncorrelated with the truth.
        """
        squared = squared.clamp(_PERFECT_NMSE, _WORST_NMSE)
        errors, nmse = running_mean(squared).sqrt(), squared.mean(1)
        if fixed_horizon:
            by_start = nmse.log() / 2
            # The mean sees the rare large errors. Where chance decides who has them, the typical start counts too.
            value = torch.lerp(nmse.mean().log() / 2, by_start.mean(), 0.0 if driven else 0.5)
        else:
            skill = (_USELESS_ERROR / errors).log().clamp(min=0).sum(1)
            # What follows counts a little: it ranks forecasts of noise, and tells a blow-up from a mere miss.
            late = (errors.clamp(_USELESS_ERROR, _BLOWN_UP_ERROR) / _USELESS_ERROR).log()
            late = (late.sum(1) + unseen * late[:, -1].clamp(min=math.log(2**0.5 / _USELESS_ERROR))) / (
                late.shape[1] + unseen
            )
            by_start = _LATE_WEIGHT * late - (skill / _CHANCE_SKILL).log1p() / 2
            value = by_start.mean()
        valid = (errors <= _VALID_ERROR).cumprod(1).sum(1)
        typical, lasting, first = (float(values.median()) for values in (nmse, valid, errors[:, 0]))
        failed = bool((errors[:, -1] > _USELESS_ERROR).all())
        return cls(float(value), by_start, typical, lasting, squared.shape[1], first, failed)

    @classmethod
    def pooled(cls, scores: list["Score"]) -> "Score":
        """Of several folds together, as the root of their mean squared error."""
        value = math.log(statistics.fmean(math.exp(2 * one.value) for one in scores)) / 2
        typical = {
            name: statistics.median(getattr(one, name) for one in scores)
            for name in ("nmse", "valid_steps", "first_error")
        }
        return replace(scores[0], value=value, by_start=torch.cat([one.by_start for one in scores]), **typical)


@dataclass
class Judge:
    """Scores forecasts of `rollouts`. With `stops_early`, an open horizon ends once every start has failed.

    `free_runs` are long, with NaN for the frames that are not held out. If they `count`, they are part of the score.
    """

    rollouts: Rollouts
    yardstick: Yardstick
    fixed_horizon: bool = False
    stops_early: bool = False
    free_runs: Sequence[Rollouts] = ()
    first_steps: int = _FIRST_STEPS
    by_lead: bool = False
    """Whether the errors up to the steps 1, 2, 4, ... count beside the error over the whole horizon."""

    count: bool = False

    @property
    def is_driven(self) -> bool:
        return bool(self.rollouts.inputs.shape[2])

    def diverges(self, forecasting: Forecasting, forecasts: list[Tensor] | None = None) -> bool:
        """Whether any free run does, or with a fixed horizon any rollout. Known `forecasts` are not made again."""
        runs, known = (self.rollouts, *self.free_runs), forecasts or []
        return any(
            self.yardstick.diverged(run.history, known[at] if at < len(known) else run.forecast(forecasting)).any()
            for at, run in enumerate(runs)
            if at or self.fixed_horizon
        )

    def __call__(self, forecasting: Forecasting) -> Score:
        return self.score(self.forecasts(forecasting))

    def forecasts(self, forecasting: Forecasting) -> list[Tensor]:
        """All that `score` reads: the forecasts of the rollouts, then those of the free runs that count."""
        if self.fixed_horizon or not self.stops_early:
            return [run.forecast(forecasting) for run in (self.rollouts, *(self.free_runs if self.count else ()))]
        while True:
            forecasts = [self.rollouts.reduced(steps=self.first_steps).forecast(forecasting)]
            if self.first_steps >= self.rollouts.horizon or self.score(forecasts).has_failed:
                return forecasts
            self.first_steps *= 2  # The next forecasts are likely to last as long.

    def score(self, forecasts: list[Tensor]) -> Score:
        squared, *free = (
            self.yardstick.squared_errors(values, run.truth[:, : values.shape[1]]).clamp(_PERFECT_NMSE, _WORST_NMSE)
            for values, run in zip(forecasts, (self.rollouts, *self.free_runs), strict=False)
        )
        unseen = self.rollouts.horizon - squared.shape[1]
        score = Score.of(squared, fixed_horizon=self.fixed_horizon, driven=self.is_driven, unseen=unseen)
        if free:
            masks = [~run.truth.reshape(len(run), run.horizon, -1)[:, :, 0].isnan() for run in self.free_runs]
            error = float(torch.cat([part[mask] for part, mask in zip(free, masks, strict=True)]).mean().log()) / 2
            score.value += _FREE_RUN_WEIGHT * (error - score.value)
        elif self.by_lead:
            # The blend drops a model where it is worse than the average, so larger errors do not count further.
            leads = [2**power for power in range(squared.shape[1].bit_length())]
            capped = squared * (_UNCORRELATED_NMSE / squared.mean(0)).clamp(max=1)
            *early, whole = (Score.of(capped[:, :lead], fixed_horizon=True).value for lead in (*leads, None))
            score.value = (statistics.fmean(early) + whole) / 2
        return score
