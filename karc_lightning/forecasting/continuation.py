"""Rolling a model out from the end of the data, and noticing when that goes wrong."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from karc_lightning._trajectories import as_float64
from karc_lightning.evaluation.rollouts import quietly
from karc_lightning.evaluation.yardstick import DIVERGED, Yardstick
from karc_lightning.models.blend import Blend
from karc_lightning.models.blend.members import Recipe, Stretch

_RUNAWAY_RANGES = 1e4


@dataclass
class Continuation:
    """`values` `(steps, *state)`. The steps count from 1, and are None if no such thing happens."""

    values: np.ndarray
    runaway: int | None
    """The step from which a forecast that blows up is held still instead."""
    far: int | None
    """The step from which it lies far outside the range of the history."""

    @classmethod
    def of(cls, values: np.ndarray, history: np.ndarray, widths: torch.Tensor | None = None) -> "Continuation":
        """A column that has been still of late may move again, by the `widths` that it spanned in training."""
        past = as_float64(history, "history")
        yardstick = Yardstick.of([past])
        if widths is not None:
            yardstick.width = torch.maximum(yardstick.width, widths.cpu().reshape(yardstick.width.shape))
        distance = yardstick.distances(past[None], torch.from_numpy(values[None]))[0].numpy()
        if np.all(distance <= _RUNAWAY_RANGES):
            return cls(values, None, int(np.argmax(distance > DIVERGED)) + 1 if distance.max() > DIVERGED else None)
        step = int(np.argmin(distance <= 1))
        values[step:] = values[step - 1] if step else history[-1]
        return cls(values, step + 1, None)


def training_widths(model: Any, recipe: Recipe | None) -> torch.Tensor | None:
    is_in_its_units = hasattr(model, "_fitted") and not (recipe and recipe.has_own_scale)
    return model._fitted.yardstick.width if is_in_its_units else None


def continue_series(model: Any, end: Stretch, steps: int) -> Continuation:
    recipe = model.recipe if isinstance(model, Blend) else None
    if recipe is not None:
        values = model.continued(end, steps)
    else:  # A model of plain numbers also serves a table of one column.
        past = as_float64(end.states, "history").reshape(1, -1, *model.state_shape)
        inputs = None if end.inputs is None else as_float64(end.inputs, "inputs")[None]
        values = quietly(model)(past, steps, inputs).numpy().reshape(steps, *end.states.shape[1:])
    return Continuation.of(values, end.states, training_widths(model, recipe))
