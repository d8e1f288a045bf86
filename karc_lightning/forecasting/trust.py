"""A forecast's intervals, and for how long it is better than a naive one."""

from typing import Any

import numpy as np
import torch
from scipy.special import ndtri

from karc_lightning.diagnostics.intervals import ATTACHMENT, PredictionIntervals, conformal_intervals, width_signals
from karc_lightning.evaluation.trusted import trusted_steps
from karc_lightning.forecasting.held_out import CHOSEN, HeldOut
from karc_lightning.models.blend import Blend
from karc_lightning.models.blend.members import MOST_COLUMNS, NAIVE, STRUCTURAL, Stretch, after_each, structural

_BY_SERIES = "trust"
_ENOUGH_HORIZONS, _ENOUGH_FRAMES, _LONGEST_MODELLED = 10, 200, 2000
_FAR_BETTER = 0.3
_HEAVY_TAILS = 0.94  # A mixture has more of its variance in its tails than a normal distribution has.


def attach_intervals(model: Blend, held: HeldOut, coverage: float) -> None:
    """Store with `model`, for each series, its conformal intervals and its lead over the naive forecasts."""
    values, naive, stored = torch.from_numpy(held.forecasts[CHOSEN]), [one for one in NAIVE if one in held.errors], {}
    change, travel, level = width_signals((one.states[:at] for one, origins in held.starts for at in origins), values)
    is_count = np.concatenate([[one.states.min(0) >= 0] * len(origins) for one, origins in held.starts])
    parts = (values - torch.from_numpy(held.truth)).abs(), change, travel, level * torch.from_numpy(is_count)[:, None]
    for group, (label, frames) in enumerate(zip(held.labels, held.frames, strict=True)):
        own = held.groups == group
        (missed, *signals), errors = (part[own] for part in parts), held.errors[CHOSEN][own]
        intervals = conformal_intervals(missed, signals, coverage, frames / own.sum(), chooses=True)
        intervals.trusted_steps, best = trusted_steps(errors, [held.errors[name][own] for name in naive])
        intervals.columns = held.backtest.data.names.states
        # A few held-out frames show little of how large errors get. The structural model reads that from them all.
        is_short = STRUCTURAL in held.errors and frames < min(_ENOUGH_FRAMES, _ENOUGH_HORIZONS * (held.steps + 4))
        other = np.nansum(held.errors[STRUCTURAL][own].clip(max=25)) if is_short else 0
        stored[label] = {"intervals": intervals._stored(), "naive": naive[best], "checked": held.steps}
        stored[label]["is_modelled"] = bool(other > 1e-12 and np.nansum(errors.clip(max=25)) > _FAR_BETTER * other)
    model.attachments[_BY_SERIES] = stored
    if "" in stored:
        model.attachments[ATTACHMENT] = stored[""]["intervals"]


class Trust:
    """What a model's stored errors say of its forecast of the series `label`. Of an unknown one they say little."""

    def __init__(self, model: Any, label: str) -> None:
        stored, shared = model.attachments.get(_BY_SERIES, {}), model.attachments.get(ATTACHMENT)
        own = stored.get(label, stored.get(""))
        self.intervals = PredictionIntervals._restored(own["intervals"] if own and "" not in stored else shared)
        # Another number of starts shows that the user has calibrated the model since.
        self._own = own if own and self.intervals and self.intervals.n_starts == own["intervals"]["n_starts"] else None
        self.is_modelled = self._own["is_modelled"] if self._own else bool(stored) and self.intervals is None
        others = (one["intervals"]["coverage"] for one in stored.values())
        self.coverage = self.intervals.coverage if self.intervals else next(others, None)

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
            return lead, f"The forecast can be trusted for at least {count}: it beat every naive forecast that far."
        if lead == 0:
            return 0, f"The forecast is only a rough guide: on held-out data it was not clearly better than {naive}."
        return lead, f"The forecast can be trusted for {count}. After that, it was not clearly better than {naive}."


def half_widths(model: Any, trusts: list[Trust], ends: list[Stretch], forecasts: np.ndarray) -> np.ndarray:
    """Of each series' intervals, in the shape of `forecasts`. They are infinite where no errors are known."""
    widths, coverage = np.full_like(forecasts, np.inf), trusts[0].coverage
    modelled = [at for at, one in enumerate(trusts) if one.is_modelled and len(ends[at].states) > 2]
    for at, one in enumerate(trusts):
        if one.intervals:
            widths[at] = one.intervals.bounds(forecasts[at], ends[at].states)[1].numpy() - forecasts[at]
    if modelled and model.recipe and coverage and forecasts[0, 0].size <= MOST_COLUMNS:
        starts = after_each([ends[at] for at in modelled])
        steps = min(forecasts.shape[1], max(len(end.states) for end, _ in starts), _LONGEST_MODELLED)
        centres, spreads = structural(starts, steps, model.recipe.period, with_spread=True)
        sizes = _HEAVY_TAILS * ndtri((1 + coverage) / 2) * np.hypot(spreads, centres - forecasts[modelled, :steps])
        for at, size in zip(modelled, sizes, strict=True):
            known = min(steps, len(ends[at].states))
            widths[at, :known], widths[at, known:] = size[:known], np.inf
    return widths
