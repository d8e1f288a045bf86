"""What the portfolio's rows need to know of the data."""

import math

import numpy as np
import torch

from karc_lightning.evaluation.backtest import Backtest
from karc_lightning.evaluation.season import find_period

MOST_CHANNELS = 16
"""A wider state is a field."""
_SHORTEST_GRID = 8
_NOISY_ERROR = 3e-4
_LAGS, _WEAKEST_RETURN, _WEAKEST_ESCAPE = 3, 3.0, 30.0


def _integrates(states: np.ndarray, inputs: np.ndarray) -> bool:
    """Whether no column of a driven record is drawn back towards a level, as a free position is not.

    This is Dickey and Fuller's normalised bias, with the inputs as covariates: the number of time constants that
    the slowest return fits into the record. Feedback makes a free state seem to be pushed away, but only slowly.
    """
    n = len(states) - _LAGS - 1
    if not inputs.shape[1] or states.shape[1] > MOST_CHANNELS or n < 10 * _LAGS * (inputs.shape[1] + 1):
        return False
    for column in states.T:
        changes = np.diff(column)[:, None]
        past = [series[_LAGS - lag :][:n] for series in (changes, inputs[1:]) for lag in range(1, _LAGS + 1)]
        design = np.hstack([column[_LAGS:-1, None], *past])
        scales = design.std(0) + 1e-300
        weights = np.linalg.lstsq((design - design.mean(0)) / scales, changes[_LAGS:, 0], rcond=None)[0] / scales
        if not -_WEAKEST_RETURN < n * weights[0] / (abs(1 - weights[1 : _LAGS + 1].sum()) + 1e-300) < _WEAKEST_ESCAPE:
            return False
    return True


class Traits:
    """Of the training frames. Only `first_error` changes: it is the least one-step error of any trial so far."""

    def __init__(self, backtest: Backtest) -> None:
        frames, longest = torch.cat([one.states for one in backtest.segments]), max(backtest.segments, key=len)
        self.frames, self.channels, self.n_inputs = len(frames), backtest.size, backtest.n_inputs
        self.n_runs, self.history, self.horizon = len(backtest.segments), backtest.lead_in, backtest.horizon
        self.ranges = (frames.amax(0) - frames.amin(0)).flatten().cpu().numpy()
        self.is_narrow, self.width = self.channels <= MOST_CHANNELS, self.channels + self.n_inputs
        long_axes = [size >= _SHORTEST_GRID for size in frames.shape[1:]]
        self.grid_dims = 0 if self.is_narrow or not long_axes[-1] else 2 if long_axes[-2:] == [True, True] else 1
        states = longest.states.reshape(len(longest), -1).cpu().numpy()
        self.season, self.integrates = find_period(states), _integrates(states, longest.inputs.cpu().numpy())
        self.retraces = self.integrates and bool(backtest.repeat)
        """Whether it takes one path again and again, which a model that saw the level would learn by heart."""
        self.change = float(
            backtest.yardstick.squared_errors(longest.states[None, 1:], longest.states[None, :-1]).mean()
        )
        """The NMSE of taking each frame for the next."""
        self.first_error = math.inf

    @property
    def is_noisy(self) -> bool:
        return self.first_error > _NOISY_ERROR
