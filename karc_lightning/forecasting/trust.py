"""A forecast's intervals, and for how long it is better than a naive one."""

from typing import Any

import numpy as np
import torch
from scipy.special import ndtri

from karc_lightning.diagnostics.intervals import (
    ATTACHMENT,
    PredictionIntervals,
    conformal_intervals,
    following_the_level,
)
from karc_lightning.forecasting.backtest import CHOSEN, Backtest
from karc_lightning.forecasting.continuation import Continuation
from karc_lightning.forecasting.weighing import around_each_knot, lead_over_naive
from karc_lightning.models.blend import Blend
from karc_lightning.models.blend.members import MOST_COLUMNS, STRUCTURAL, Stretch, structural

_BY_SERIES = "trust"
_ENOUGH_HORIZONS, _ENOUGH_FRAMES = 10, 200
_FAR_BETTER = 0.3
_HEAVY_TAILS = 0.94  # A mixture has more of its variance in its tails than a normal distribution has.


def attach_intervals(model: Blend, backtest: Backtest, coverage: float) -> None:
    """Store with `model`, for each series, its conformal intervals and its lead over the naive forecasts."""
    stored = {}
    for label, record in backtest.records.items():
        errors, travel, changes, levels = map(torch.cat, zip(*record.misses, strict=True))
        spacing = record.held_frames / len(errors)
        intervals = conformal_intervals(errors, travel, changes, coverage, spacing, may_be_constant=True)
        intervals = following_the_level(intervals, errors, travel, changes, levels, spacing)
        intervals.trusted_steps, naive = lead_over_naive(record.errors[CHOSEN], record.errors)
        intervals.columns = model._column_names.states
        # A few held-out frames show little of how large errors get. The structural model reads that from them all.
        is_modelled = STRUCTURAL in record.errors and record.held_frames < min(
            _ENOUGH_FRAMES, _ENOUGH_HORIZONS * (backtest.steps + 4)
        )
        if is_modelled:
            own, other = (np.nanmean(around_each_knot(record.errors[name])) for name in (CHOSEN, STRUCTURAL))
            is_modelled = bool(own > _FAR_BETTER * other and other > 1e-12)
        stored[label] = {
            "intervals": intervals._stored(),
            "naive": naive,
            "checked": backtest.steps,
            "is_modelled": is_modelled,
        }
    model.attachments[_BY_SERIES] = stored
    if "" in stored:
        model.attachments[ATTACHMENT] = stored[""]["intervals"]


class Trust:
    """What a model's stored errors say of its forecast of the series `label`. Of an unknown one they say little."""

    def __init__(self, model: Any, label: str) -> None:
        stored = model.attachments.get(_BY_SERIES, {})
        self._own, self._recipe = stored.get(label, stored.get("")), model.recipe if stored else None
        self.intervals = PredictionIntervals.from_model(model)
        if self._own and "" not in stored:
            self.intervals = PredictionIntervals._restored(self._own["intervals"])
        elif self._own and model.attachments.get(ATTACHMENT, {}).get("n_starts") != self._own["intervals"]["n_starts"]:
            self._own = None  # The user has calibrated it since.
        self._is_modelled = self._own["is_modelled"] if self._own else bool(stored) and self.intervals is None
        self.coverage = (
            self.intervals.coverage
            if self.intervals
            else next((one["intervals"]["coverage"] for one in stored.values()), None)
        )

    def bounds(self, ahead: Continuation, end: Stretch) -> np.ndarray:
        """`(2, steps, *state)`, which are infinite where nothing is known of the errors."""
        forecast, history, widths = ahead.values, end.states, np.full_like(ahead.values, np.inf)
        if (
            self._is_modelled
            and self._recipe
            and self.coverage
            and history[0].size <= MOST_COLUMNS
            and len(history) > 2
        ):
            steps = min(len(forecast), len(history))
            centre, spread = structural(end, np.array([len(history)]), steps, self._recipe.period)[:, 0]
            widths[:steps] = _HEAVY_TAILS * ndtri((1 + self.coverage) / 2) * np.hypot(spread, centre - forecast[:steps])
        elif self.intervals is not None:
            shape = (-1, *self.intervals.half_widths.shape[1:])
            widths = (
                self.intervals.bounds(forecast.reshape(shape), history.reshape(shape))[1]
                .numpy()
                .reshape(forecast.shape)
                - forecast
            )
        if ahead.runaway:
            widths[ahead.runaway - 1 :] = np.inf
        return np.stack([forecast - widths, forecast + widths])

    def verdict(self, steps: int) -> tuple[int | None, str]:
        """How many steps can be trusted, and why, in a sentence."""
        if self.intervals is None:
            if self.coverage:
                return 0, "This series was not tested, so its forecast is only a rough guide."
            return None, "This model has no intervals, so nothing says how far to trust it. --save-model stores them."
        lead = self.intervals.trusted_steps
        if self._own is None:
            return lead, self.intervals.statement()
        count, naive = f"{min(lead, steps):,} step{'s' * (min(lead, steps) != 1)}", self._own["naive"]
        if lead >= min(steps, self._own["checked"]):
            return (
                lead,
                f"The forecast can be trusted for at least {count}: it beat the naive ones as far as it was checked.",
            )
        if lead == 0:
            return 0, f"The forecast is only a rough guide: on held-out data it was not clearly better than {naive}."
        return lead, f"The forecast can be trusted for {count}. After that, it was not clearly better than {naive}."
