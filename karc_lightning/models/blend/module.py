"""A fitted KARC that forecasts together with the other members."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_lightning._checks import whole_number
from karc_lightning._columns import in_order
from karc_lightning._files import check_format_version
from karc_lightning._trajectories import as_float64, sliceable
from karc_lightning.models.blend.members import (
    CALENDAR,
    DYNAMICS,
    MOST_COLUMNS,
    PERSISTENCE,
    STRUCTURAL,
    Recipe,
    Stretch,
    by_step,
    member_forecast,
    mixed,
)
from karc_lightning.models.blend.structural import MEMORY
from karc_lightning.models.karc import KARC

FORMAT_VERSION = 1
_ATTACHMENT = "blend"
_RECENT_FRAMES, _RECENT_VALUES = 2000, 2**22

Weights = dict[str, np.ndarray]
"""For each member, its share `(knots, columns)` of the forecast."""


def recent_length(size: int) -> int:
    """How many of a series' newest frames, of `size` values each, the members read."""
    return min(_RECENT_FRAMES, _RECENT_VALUES // size)


def _restored(state: dict[str, Any], kind: type[KARC] = KARC) -> Any:
    model = kind(**state["settings"])
    model.set_extra_state(state)
    return model


class Blend(KARC):
    """It is the KARC that the search chose, but `forecast` gives the weighted mean of all the members that count.

    Fitting or solving it again leaves that KARC alone.
    """

    _others: tuple[Any, dict[str, KARC]] = (None, {})

    @classmethod
    def of(cls, models: dict[str, KARC], recipe: Recipe, weights: dict[str, Weights], dates: list[int]) -> "Blend":
        """`weights` are by series, and those of "" serve any other. `dates`, in µs, are the last and the next."""
        blend = _restored(models[DYNAMICS].get_extra_state(), cls).to(models[DYNAMICS].device)
        used = {name for one in weights.values() for name, shares in one.items() if shares.any()}
        others = {name: model.get_extra_state() for name, model in models.items() if name in used - {DYNAMICS}}
        blend.attachments = dict(blend.attachments)
        blend.attachments[_ATTACHMENT] = {
            "format_version": FORMAT_VERSION,
            "recipe": vars(recipe),
            "weights": {
                label: {name: one[name].tolist() for name in one if name in used} for label, one in weights.items()
            },
            "models": {name: state | {"statistics": {}} for name, state in others.items()},
            "dates": dates,
        }
        return blend

    @property
    def _stored(self) -> dict[str, Any] | None:
        if (stored := self.attachments.get(_ATTACHMENT)) is not None:
            check_format_version(stored.get("format_version"), FORMAT_VERSION, "The record of this model's members")
        return stored

    @property
    def recipe(self) -> Recipe | None:
        return self._stored and Recipe(**self._stored["recipe"])  # type: ignore[return-value]

    def weights(self, label: str = "") -> Weights:
        """The members that count for the series `label`, with each one's share at the steps 1, 2, 4, ..."""
        stored = self.attachments[_ATTACHMENT]["weights"]
        return {name: np.array(shares) for name, shares in stored.get(label, stored[""]).items() if np.any(shares)}

    @property
    def _models(self) -> dict[str, KARC]:
        states = self.attachments[_ATTACHMENT]["models"]
        if self._others[0] is not states:
            self._others = states, {name: _restored(state).to(self.device) for name, state in states.items()}
        return {DYNAMICS: self} | self._others[1]

    @property
    def _lead_in(self) -> int:
        if self._stored is None:
            return super()._lead_in
        reach = [self._models[name]._method.lead_in if name in self._models else MEMORY for name in self.weights()]
        return max(self.history_length, *reach)

    def continued(self, stretch: Stretch, steps: int) -> np.ndarray:
        """`(steps, *state)` after the whole of `stretch`. A member that needs more frames is left out."""
        recipe, end, shape = self.recipe, np.array([len(stretch.states)]), stretch.states.shape[1:]
        assert recipe is not None
        weights = {name: by_step(shares, steps, shape) for name, shares in self.weights(stretch.label).items()}
        if CALENDAR in weights and stretch.dates is None:
            raise ValueError("This model follows the calendar, and the data has no dates. Give it a time column.")
        forecasts = {name: member_forecast(name, self._models, recipe, stretch, end, steps) for name in weights}
        is_lacking = any(np.isnan(values).any() for values in forecasts.values())
        spare = STRUCTURAL if is_lacking and stretch.states[0].size <= MOST_COLUMNS else PERSISTENCE
        return mixed(forecasts, weights, member_forecast(spare, {}, recipe, stretch, end, steps))[0]

    def _dates(self, history: Any, length: int, steps: int) -> np.ndarray:
        index = getattr(history, "index", None)
        index = index.to_timestamp() if hasattr(index, "to_timestamp") else index  # type: ignore[union-attr]
        if getattr(getattr(index, "dtype", None), "kind", "") == "M" and length > 1:
            ends = np.asarray(index.tz_convert(None) if index.tz else index)[[0, -1]].astype("datetime64[us]")  # type: ignore[union-attr]
            last, step = ends[1], (ends[1] - ends[0]) / (length - 1)
        else:
            warnings.warn(
                "This model follows the calendar, and takes the history to end where its training data did. "
                "Pass a DataFrame with dates as its index, or call forecast(data, steps, model=model).",
                stacklevel=3,
            )
            last, following = np.array(self.attachments[_ATTACHMENT]["dates"], "datetime64[us]")
            step = following - last
        if self.attachments[_ATTACHMENT]["recipe"]["is_monthly"]:
            last, step = last.astype("datetime64[M]"), np.timedelta64(round(step / np.timedelta64(731, "h")), "M")
        return last + step * np.arange(1 - length, steps + 1)

    def forecast(self, history: Any, steps: int, *, inputs: Any = None) -> Tensor:
        """As `KARC.forecast`, but it reads up to 2,000 frames, and an input acts on the frame of its own row.

        Calendar terms follow the dates in the index of a pandas `history`.
        """
        recipe, names = self.recipe, self._column_names
        if recipe is None or not whole_number("steps", steps, minimum=0):
            return super().forecast(history, steps, inputs=inputs)
        values = sliceable(in_order(history, names.states, "history"), "history")
        recent, batched, length = self._recent_frames(values, steps)
        if recent.isnan().any():  # Only the filter takes holes.
            return super().forecast(history, steps, inputs=inputs)
        first = max(0, length - max(self._lead_in, recent_length(recent[0, 0].numel())))
        states = as_float64(values[:, first:], "history") if batched else as_float64(values[first:], "history")[None]
        known = self._known_inputs(in_order(inputs, names.inputs, "inputs"), len(states), length, steps).cpu().numpy()
        dates = self._dates(history, length, steps)[first:] if CALENDAR in self.weights() else None
        futures = []
        for frames, given in zip(states.cpu(), known[:, first:], strict=True):
            holes = (~frames.reshape(len(frames), -1).isfinite().all(1)).nonzero()
            start = int(holes[-1]) + 1 if len(holes) else 0
            stretch = Stretch(
                frames[start:].numpy(), given[start:] if given.size else None, None if dates is None else dates[start:]
            )
            futures.append(torch.from_numpy(self.continued(stretch, steps)))
        future = torch.stack(futures).to(recent.device)
        if not recipe.has_own_scale:
            self._method.yardstick.warn_of_divergence(recent, future, "Forecast fewer steps.")
        return future if batched else future[0]
