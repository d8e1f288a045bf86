"""The score by which λ, settings and baselines are chosen. What is reported is the paper's valid prediction time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from karc_lightning.evaluation.rollouts import Forecasting, Rollouts
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.metrics.functional import running_mean

_PERFECT_NMSE, _WORST_NMSE = 1e-32, 1e4
_VALID_ERROR, _USELESS_ERROR, _BLOWN_UP_ERROR = 0.1, 0.8, 3.0
_CHANCE_SKILL = 4.0
_LATE_WEIGHT = 0.1
_FREE_RUN_WEIGHT, _JOLT_WEIGHT = 0.25, 0.2
_FIRST_STEPS = 128
_SMALLEST_CLEAR_GAIN, _CLEARLY_LESS = 0.05, 0.75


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

    def clearly_beats(self, other: "Score", independent_starts: float) -> bool:
        """Whether this is better by enough to matter, and by two standard errors of the difference, start by start."""
        differences = self.by_start - other.by_start
        error = float(differences.std(correction=0)) / math.sqrt(max(independent_starts, 1))
        # Where forecasts never fail, an open horizon's score hardly moves with their error, so the error says it.
        errs_less = other.valid_steps == other.steps and self.nmse < _CLEARLY_LESS * other.nmse
        return other.value - self.value > max(0 if errs_less else _SMALLEST_CLEAR_GAIN, 2 * error)


@dataclass
class Judge:
    """Scores forecasts of `rollouts`. With `stops_early`, an open horizon ends once every start has failed.

    `free_runs` each cover a whole stretch of the validation data. A driven system's are part of its score.
    """

    rollouts: Rollouts
    yardstick: Yardstick
    fixed_horizon: bool = False
    stops_early: bool = False
    free_runs: Sequence[Rollouts] = ()
    first_steps: int = _FIRST_STEPS
    jolted_runs: Sequence[Rollouts] = ()
    """Free runs with brief pulses added, which cancel. Straying from their `truth` counts as a small error."""
    fades: bool = False
    """Whether the history's average will stand in at the steps where it does better, as it does in `forecast`."""
    has_reference: bool = False
    """Whether the jolted runs' truth is a model's response, and no longer what was recorded without the pulses."""

    @property
    def is_driven(self) -> bool:
        return bool(self.rollouts.inputs.shape[2])

    def diverges(self, forecasting: Forecasting) -> bool:
        """Whether any free run does."""
        runs = (*self.free_runs, *self.jolted_runs)
        return any(self.yardstick.diverged(run.history, run.forecast(forecasting)).any() for run in runs)

    def __call__(self, forecasting: Forecasting) -> Score:
        score = self._score(forecasting)
        if self.is_driven and self.fixed_horizon and self.free_runs:
            score.value += _FREE_RUN_WEIGHT * (math.log(self._nmse(forecasting, self.free_runs)) / 2 - score.value)
        if self.jolted_runs:
            strayed = _JOLT_WEIGHT**2 * self._nmse(forecasting, self.jolted_runs)
            score.value = math.log(math.exp(2 * score.value) + strayed) / 2
        return score

    def take_as_reference(self, forecasting: Forecasting) -> None:
        self.has_reference = True
        self.jolted_runs = [
            replace(run, states=torch.cat([run.history, run.forecast(forecasting)], 1)) for run in self.jolted_runs
        ]

    def _nmse(self, forecasting: Forecasting, runs: Sequence[Rollouts]) -> float:
        squared = [self.yardstick.squared_errors(run.forecast(forecasting), run.truth).flatten() for run in runs]
        return float(torch.cat(squared).clamp(_PERFECT_NMSE, _WORST_NMSE).mean())

    def _score(self, forecasting: Forecasting) -> Score:
        steps = self.first_steps if self.stops_early and not self.fixed_horizon else self.rollouts.horizon
        while True:
            some = self.rollouts.reduced(steps=steps)
            squared = self.yardstick.squared_errors(some.forecast(forecasting), some.truth)
            if self.fades:
                average = self.yardstick.squared_errors(some.history.mean(1, keepdim=True), some.truth)
                # Only from where a model has lost its way for good, and at a price, so that models still rank.
                is_lost = (squared.clamp(max=_BLOWN_UP_ERROR**2).mean(0) > average.mean(0)).flip(0).cumprod(0).flip(0)
                squared = torch.where(is_lost > 0, average.lerp(squared.clamp(max=_WORST_NMSE), _LATE_WEIGHT), squared)
            score = Score.of(
                squared,
                fixed_horizon=self.fixed_horizon,
                driven=self.is_driven,
                unseen=self.rollouts.horizon - some.horizon,
            )
            if score.has_failed or steps >= self.rollouts.horizon:
                return score
            steps = self.first_steps = 2 * steps  # The next forecasts are likely to last as long.
