"""A fitted KARC that forecasts together with the other members."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_lightning._checks import whole_number
from karc_lightning._columns import in_order
from karc_lightning._files import check_format_version
from karc_lightning._trajectories import as_float64, sliceable
from karc_lightning.models.blend import members
from karc_lightning.models.blend.direct import Direct
from karc_lightning.models.blend.members import DYNAMICS, Members, Recipe, Stretch, after_each, late_step, recent_length
from karc_lightning.models.blend.structural import MEMORY
from karc_lightning.models.blend.weighing import Weights, mixed
from karc_lightning.models.karc import KARC

FORMAT_VERSION = 2
_ATTACHMENT = "blend"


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
    def of(cls, fitted: Members, weights: dict[str, Weights], end: Stretch) -> "Blend":
        """`weights` are by series, and those of "" serve any other. The training data has this `end`."""
        blend = _restored(fitted.models[DYNAMICS].get_extra_state(), cls).to(fitted.models[DYNAMICS].device)
        used = [name for name in weights[""] if any(one[name].any() for one in weights.values())]
        others = {name: model for name, model in fitted.models.items() if name in used and name != DYNAMICS}
        last_and_next: Any = [] if end.dates is None else end.dates[len(end.states) - 1 :][:2]
        stored = {
            "format_version": FORMAT_VERSION,
            "recipe": vars(fitted.recipe),
            "direct": [
                vars(one) | {"weights": one.weights.tolist()} for one in fitted.direct if members.DIRECT in used
            ],
            "weights": {label: {name: one[name].tolist() for name in used} for label, one in weights.items()},
            "models": {name: model.get_extra_state() | {"statistics": {}} for name, model in others.items()},
            "dates": np.array(last_and_next, "datetime64[us]").astype(np.int64).tolist(),
        }
        blend.attachments = blend.attachments | {_ATTACHMENT: stored}
        return blend

    @property
    def recipe(self) -> Recipe | None:
        if (stored := self.attachments.get(_ATTACHMENT)) is None:
            return None
        check_format_version(stored.get("format_version"), FORMAT_VERSION, "The record of this model's members")
        return Recipe(**stored["recipe"])

    def weights(self, label: str = "") -> Weights:
        """The members that count for the series `label`, with each one's share at the steps 1, 2, 4, ..."""
        stored = self.attachments[_ATTACHMENT]["weights"]
        return {name: np.array(shares) for name, shares in stored.get(label, stored[""]).items() if np.any(shares)}

    @property
    def _members(self) -> Members:
        stored = self.attachments[_ATTACHMENT]
        if self._others[0] is not (states := stored["models"]):
            self._others = states, {name: _restored(state).to(self.device) for name, state in states.items()}
        direct = [Direct(**one) for one in stored.get("direct", [])]
        return Members(Recipe(**stored["recipe"]), {DYNAMICS: self} | self._others[1], direct)

    @property
    def lead_in(self) -> int:
        if self.recipe is None:
            return super().lead_in
        models = self._members.models
        reach = [models[name]._committee_lead_in if name in models else MEMORY for name in self.weights()]
        return max(self.history_length, *reach)

    def continued(self, ends: list[Stretch], steps: int) -> np.ndarray:
        """`(len(ends), steps, *state)` after the whole of each. A member that needs more frames is left out."""
        fitted, weights = self._members, [self.weights(end.label) for end in ends]
        recipe, names = fitted.recipe, dict.fromkeys(name for one in weights for name in one)
        if ends[0].dates is None and any(map(recipe.needs_dates, names)):
            raise ValueError("This model follows the calendar, and the data has no dates. Give it a time column.")
        ends = [end.newest(max(recipe.recent_frames, self.history_length + 8)) for end in ends]
        shifts = [late_step(end.states) * (recipe.follows_steps and end.inputs is None) for end in ends]
        starts = after_each([replace(end, states=end.states - shift) for end, shift in zip(ends, shifts, strict=True)])
        forecasts = {name: fitted.forecast(name, starts, steps) for name in names}
        is_lacking = any(np.isnan(values).any() for values in forecasts.values())
        is_narrow = ends[0].states[0].size <= members.MOST_COLUMNS
        spare = fitted.forecast(members.STRUCTURAL if is_lacking and is_narrow else members.PERSISTENCE, starts, steps)
        return mixed(forecasts, weights, slice(None), spare) + np.stack([shift[-1:] for shift in shifts])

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
        """As `KARC.forecast`, but it reads up to 4,000 frames, and an input acts on the frame of its own row.

        Calendar terms follow the dates in the index of a pandas `history`.
        """
        recipe, names = self.recipe, self.column_names
        if recipe is None or not whole_number("steps", steps, minimum=0):
            return super().forecast(history, steps, inputs=inputs)
        values = sliceable(in_order(history, names.states, "history"), "history")
        recent, batched, length = self._recent_frames(values, steps)
        if recent.isnan().any():  # Only the filter takes holes.
            return super().forecast(history, steps, inputs=inputs)
        first = max(0, length - max(self.lead_in, recent_length(recent[0, 0].numel())))
        states = as_float64(values[:, first:], "history") if batched else as_float64(values[first:], "history")[None]
        known = self._known_inputs(in_order(inputs, names.inputs, "inputs"), len(states), length, steps).cpu().numpy()
        dates = self._dates(history, length, steps)[first:] if any(map(recipe.needs_dates, self.weights())) else None
        ends = []
        for frames, given in zip(states.cpu(), known[:, first:], strict=True):
            unbroken = int(frames.reshape(len(frames), -1).isfinite().all(1).flip(0).cumprod(0).sum())
            ends.append(Stretch(frames.numpy(), given if given.size else None, dates).newest(unbroken))
        future = torch.from_numpy(self.continued(ends, steps)).to(recent.device)
        if not recipe.has_own_scale:
            self._method.yardstick.warn_of_divergence(recent, future, "Forecast fewer steps.")
        return future if batched else future[0]
