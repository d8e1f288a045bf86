"""Rolling a model out from the end of the data, and noticing when that goes wrong."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from karc_datamodules.files import Recording
from karc_datamodules.files.streaming import BLOCK_VALUES
from karc_lightning._trajectories import as_float64
from karc_lightning.evaluation.rollouts import quietly
from karc_lightning.evaluation.yardstick import DIVERGED, Yardstick

_RECENT_FRAMES = 2000
_RUNAWAY_RANGES = 1e4


def recent_frames(recording: Recording, index: int, history_length: int) -> np.ndarray:
    """The end of a trajectory: the `history_length` frames that a model needs, and more to judge its forecast by."""
    frames = recording.trajectories[index]
    if len(frames) < history_length:
        which = f"series {recording.labels[index]}" if recording.labels else "the last piece"
        advice = "Pass --gaps interpolate." if len(recording.trajectories) > len(recording.ends) else "Give it more."
        raise ValueError(
            f"The model starts from {history_length} consecutive frames, but {which} of {recording.path.name} "
            f"has {len(frames)}. {advice}"
        )
    wanted = min(_RECENT_FRAMES, BLOCK_VALUES // math.prod(recording.state_shape))
    return frames[-max(wanted, history_length + 8) :]


@dataclass
class Continuation:
    """`values` `(steps, *state)`. The steps count from 1, and are None if no such thing happens."""

    values: np.ndarray
    runaway: int | None
    """The step from which a forecast that blows up is held still instead."""
    far: int | None
    """The step from which it lies far outside the range of the history."""


def continue_series(model: Any, history: np.ndarray, steps: int) -> Continuation:
    # A model of plain numbers also serves a table of one column.
    past = as_float64(history, "history").reshape(1, -1, *model.state_shape)
    future = quietly(model)(past, steps, None)
    yardstick = Yardstick.of([past[0]])
    # A column that has been still of late may move again, by as much as it did in training.
    if hasattr(model, "_fitted"):
        yardstick.width = torch.maximum(yardstick.width, model._fitted.yardstick.width.cpu())
    distance, values = yardstick.distances(past, future)[0].numpy(), future.numpy().reshape(steps, *history.shape[1:])
    if np.all(distance <= _RUNAWAY_RANGES):
        return Continuation(
            values, None, int(np.argmax(distance > DIVERGED)) + 1 if distance.max() > DIVERGED else None
        )
    step = int(np.argmin(distance <= 1))
    values[step:] = values[step - 1] if step else history[-1]
    return Continuation(values, step + 1, None)
