"""How good a fitted candidate's validation rollouts are."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from karc_lightning.features.scaling import Scaling
from karc_lightning.metrics.functional import running_mean
from karc_lightning.models.forecaster import Forecaster
from karc_lightning.models.stored import DivergenceWarning
from karc_lightning.tuning.split import Split

_THRESHOLDS = (0.1, 0.2, 0.4, 0.8)
_WORST_NMSE = 1e4
_PERFECT_NMSE = 1e-24
_FINAL_ERROR_WEIGHT = 0.02
_CHUNK = 100
_SMALLEST_CLEAR_GAIN = 0.05


@dataclass
class Score:
    """`value` is in natural logarithms, lower being better; `by_start` `(starts,)` is each start's share of it."""

    value: float
    by_start: Tensor
    nmse: float
    """The median over the starts of the mean squared error over the training variance, for the steps rolled out."""
    valid_steps: float
    """The median number of steps before the cumulative error passes a tenth of the training data's spread."""
    steps: int

    def clearly_beats(self, other: "Score", independent_starts: float) -> bool:
        """Whether this is better by 5%, and by two standard errors of the difference, start by start."""
        differences = self.by_start - other.by_start
        error = float(differences.std(correction=0)) / math.sqrt(max(independent_starts, 1))
        return other.value - self.value > max(_SMALLEST_CLEAR_GAIN, 2 * error)


class Scorer:
    """With a fixed horizon the score is the error over it; otherwise it is how long the forecasts stay valid."""

    def __init__(self, split: Split, *, fixed_horizon: bool) -> None:
        self._split, self._fixed_horizon = split, fixed_horizon
        frames = torch.cat([segment.states for segment in split.train])
        # Columns in unlike units count alike, but the quiet parts of a field are not magnified.
        self._unit = Scaling.from_range("auto", frames.amin(0), frames.amax(0)).half_range
        variance = float((frames / self._unit).var(0, correction=0).mean())
        self._variance = variance if variance > _PERFECT_NMSE else 1.0

    def _squared_errors(self, model: Forecaster) -> Tensor:
        """`(starts, steps)`. An open horizon ends once every start has failed."""
        split, length = self._split, model.history_length
        history, errors = split.rollouts[:, split.lead_in - length : split.lead_in], []
        for first in range(split.lead_in, split.rollouts.shape[1], _CHUNK):
            truth = split.rollouts[:, first : first + _CHUNK]
            inputs = split.rollout_inputs[:, first - length : first + _CHUNK] if split.n_inputs else None
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DivergenceWarning)
                forecast = model.forecast(history, truth.shape[1], inputs=inputs)
            squared = ((forecast - truth) / self._unit).square().reshape(*truth.shape[:2], -1).mean(2) / self._variance
            errors.append(squared.nan_to_num(nan=math.inf).clamp(_PERFECT_NMSE, _WORST_NMSE))
            history = torch.cat([history, forecast], 1)[:, -length:].nan_to_num(nan=1e100).clamp(-1e100, 1e100)
            peak = running_mean(torch.cat(errors, 1)).amax(1)
            if not self._fixed_horizon and (peak > _THRESHOLDS[-1] ** 2).all():
                break
        return torch.cat(errors, 1)

    def __call__(self, model: Forecaster) -> Score:
        squared = self._squared_errors(model)
        worst_so_far = running_mean(squared).sqrt().cummax(1).values
        lasted = torch.stack([(worst_so_far <= threshold).sum(1) for threshold in _THRESHOLDS]).double()
        nmse = squared.mean(1)
        if self._fixed_horizon:
            by_start = nmse.log() / 2
            # Half for the typical start, and half for the mean, which a single blow-up ruins.
            value = (by_start.mean() + nmse.mean().log() / 2) / 2
        else:
            # The error at the end ranks the models that outlast the validation data.
            final_error = worst_so_far[:, -1].clamp(max=_THRESHOLDS[-1]).log()
            by_start = _FINAL_ERROR_WEIGHT * final_error - lasted.log1p().mean(0)
            value = by_start.mean()
        return Score(float(value), by_start, float(nmse.median()), float(lasted[0].median()), squared.shape[1])

    def independent_starts(self, score: Score) -> float:
        """How many independent observations the starts amount to, for a model that scores `score`."""
        split = self._split
        span = split.horizon if self._fixed_horizon else min(split.horizon, math.exp(-score.value))
        return min(len(split.rollouts), split.independent_starts * split.horizon / max(span, 1))
