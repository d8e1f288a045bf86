"""Rolling a model out from the end of the data, and noticing when that goes wrong."""

import math
import warnings
from typing import Any

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.streaming import BLOCK_VALUES
from karc_lightning.models.stored import DivergenceWarning

_RECENT_FRAMES = 2000
_FAR_RANGES = 5
_RUNAWAY_RANGES = 1e4


def forecast_quietly(model: Any, history: np.ndarray, steps: int) -> np.ndarray:
    """`(B, steps, *state)` after `history` `(B, T, *state)`, for callers that deal with divergence themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        return np.asarray(model.forecast(history, steps).numpy())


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


def continue_series(model: Any, history: np.ndarray, steps: int) -> tuple[np.ndarray, int | None]:
    """The `(steps, *state)` forecast and, if it blows up, the step (from 1) from which it is held still instead."""
    # A model of plain numbers also serves a table of one column.
    forecast = forecast_quietly(model, history.reshape(1, -1, *model.state_shape), steps)
    forecast = forecast.reshape(steps, *history.shape[1:])
    distance = _distance(forecast, history)
    if np.all(distance <= _RUNAWAY_RANGES):
        return forecast, None
    step = int(np.argmin(distance <= 1))
    forecast[step:] = forecast[step - 1] if step else history[-1]
    return forecast, step + 1


def first_far_step(forecast: np.ndarray, history: np.ndarray) -> int | None:
    """The step (from 1) at which `forecast` gets far outside the range of `history`, if it does."""
    is_near = _distance(forecast, history) <= _FAR_RANGES
    return None if is_near.all() else int(np.argmin(is_near)) + 1


def _distance(forecast: np.ndarray, history: np.ndarray) -> np.ndarray:
    """`(steps,)` distances from the last frame, in ranges of `history`; a steady trend stays under 1."""
    reach = np.ptp(history, axis=0).max() + 1e-6 * np.abs(history).max() + 1e-150
    allowance = reach * (1 + np.arange(1, len(forecast) + 1) / len(history))
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(forecast - history[-1]).reshape(len(forecast), -1).max(axis=1) / allowance
