"""The paper's error measures. `forecast` and `truth` are `(starts, steps, *state)`, in the data's own units."""

import math

import torch
from torch import Tensor

from karc_lightning._checks import real_number
from karc_lightning._trajectories import as_float64


def _flat_pair(forecast: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    forecast, truth = as_float64(forecast, "forecast"), as_float64(truth, "truth")
    if forecast.shape != truth.shape or truth.ndim < 2 or truth.shape[1] == 0:
        raise ValueError(
            f"forecast and truth must both have shape (starts, steps, *state), but they have {tuple(forecast.shape)} "
            f"and {tuple(truth.shape)}. For a single start, add a first axis with [None]."
        )
    if not truth.isfinite().all():
        raise ValueError("truth holds NaN or infinite values. Score only against frames that were observed.")
    shape = (*truth.shape[:2], math.prod(truth.shape[2:]))
    return forecast.reshape(shape), truth.to(forecast.device).reshape(shape)


def running_mean(values: Tensor) -> Tensor:
    """The mean of `values` `(starts, steps)` up to each step."""
    return values.cumsum(1) / torch.arange(1, values.shape[1] + 1, device=values.device)


def cumulative_nrmse(forecast: Tensor, truth: Tensor) -> Tensor:
    """e(t) = √(mean (forecast - truth)² / var truth), both pooled over coordinates and steps 1 to t: `(starts, steps)`.

    It is infinite from the first non-finite forecast on. While the truth has not varied yet (the first step of a scalar
    series), the variance of all its steps stands in; for a constant truth, its square, or 1 if that is zero.
    """
    forecast, truth = _flat_pair(forecast, truth)
    first = truth[:, :1, :1]
    shifted = truth - first  # Keeps a large offset from cancelling the variance's digits.
    variance = running_mean(shifted.square().mean(2)) - running_mean(shifted.mean(2)).square()
    for stand_in in (variance[:, -1:], first[:, 0].square(), 1.0):
        variance = torch.where(variance > 0, variance, stand_in)
    error = (running_mean((forecast - truth).square_().mean(2)) / variance).sqrt()
    return error.nan_to_num(nan=math.inf, posinf=math.inf)


def valid_prediction_time(forecast: Tensor, truth: Tensor, threshold: float = 0.1) -> tuple[Tensor, Tensor]:
    """The first step, counting from 1, at which e(t) passes `threshold`, and whether the forecast's length limited it.

    Both are `(starts,)`. A forecast that never fails gets its length, which is only a lower bound.
    """
    failed = cumulative_nrmse(forecast, truth) > real_number("threshold", threshold)
    good_steps = (failed.cumsum(1) == 0).sum(1)
    return (good_steps + 1).clamp(max=failed.shape[1]), ~failed.any(1)


def relative_mass_error(forecast: Tensor, truth: Tensor, depth: float = 0.0) -> Tensor:
    """|M(t) - M₀| / |M₀| `(starts, steps)`, where M sums `depth` + height over the grid and M₀ is the truth's first."""
    forecast, truth = _flat_pair(forecast, truth)
    initial = truth[:, :1].sum(2)
    mass = (initial + depth * truth.shape[2]).abs()
    if (mass == 0).any():
        raise ValueError("The total mass is zero, so its relative error is undefined. Pass the mean fluid depth.")
    return ((forecast.sum(2) - initial).abs() / mass).nan_to_num(nan=math.inf, posinf=math.inf)
