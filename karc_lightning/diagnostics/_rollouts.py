"""Rollouts whose divergence is a measurement, not a mishap."""

import warnings
from typing import Any

from torch import Tensor

from karc_lightning._trajectories import Trajectories
from karc_lightning.models.forecaster import Forecaster
from karc_lightning.models.stored import DivergenceWarning


def quiet_forecast(model: Forecaster, history: Any, steps: int, inputs: Tensor | None = None) -> Tensor:
    """`model.forecast` of `history` `(B, T, *state)`, without its warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        return model.forecast(history, steps, inputs=inputs)


def check_frames(model: Forecaster, data: Trajectories) -> None:
    """Refuse data whose frames are not those of `model`."""
    if data.state_shape != model.state_shape:
        raise ValueError(
            f"{data.name} has frames of shape {data.state_shape}, but the model was fitted on {model.state_shape}. "
            "Give it in the layout of the training data, time first."
        )
