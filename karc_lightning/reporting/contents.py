"""The pictures, tables and curves of a report, under the keys that they are logged with."""

import math

import numpy as np

from karc_lightning.reporting.curves import plot_error_curves, plot_ridge_search
from karc_lightning.reporting.destinations import Contents
from karc_lightning.reporting.forecasts import plot_forecast
from karc_lightning.reporting.rollouts import Rollouts

_CURVE_POINTS = 60
_SPLIT_NAMES = {"val": "validation", "test": "test"}


def evaluation_contents(rollouts: Rollouts, split: str, model_name: str, datamodule: object) -> Contents:
    """A typical forecast, the error against the horizon, and a row for each start."""
    lyapunov_steps = getattr(datamodule, "steps_per_lyapunov_time", None)
    start, forecast, truth = rollouts.typical()
    errors, name = rollouts.errors(), _SPLIT_NAMES[split]
    valid = (
        f"{start.valid_steps / lyapunov_steps:.1f} Lyapunov times" if lyapunov_steps else f"{start.valid_steps} steps"
    )
    typical = plot_forecast(
        truth,
        {model_name: forecast},
        steps_per_lyapunov_time=lyapunov_steps,
        names=getattr(datamodule, "variable_names", None),
        valid_steps={model_name: start.valid_steps},
        title=f"A typical {name} forecast: start {start.position}, valid for {'at least ' * start.limited}{valid}",
    )
    growth = plot_error_curves(
        {model_name: errors},
        steps_per_lyapunov_time=lyapunov_steps,
        title=f"Median and range over {len(errors)} {name} start{'s' * (len(errors) != 1)}",
    )
    rows = [
        {
            "start": start.position,
            "vpt_steps": start.valid_steps,
            **({"vpt_lyapunov": start.valid_steps / lyapunov_steps} if lyapunov_steps else {}),
            "limited": start.limited,
            "nrmse_first_step": float(start.errors[0]),
            "nrmse_last_step": float(start.errors[-1]),
        }
        for start in rollouts.starts
    ]
    steps = np.unique(np.linspace(1, errors.shape[1], _CURVE_POINTS).round().astype(int)).tolist()
    curve = [{"step": step, "nrmse": float(np.median(errors[:, step - 1]))} for step in steps]
    return {f"{split}/forecast": typical, f"{split}/error": growth, f"{split}/starts": rows, f"{split}_curve": curve}


def ridge_contents(scores: dict[float, float], chosen: float | None) -> Contents:
    """The search for the ridge."""
    curve = [{"ridge": ridge, "score": score} for ridge, score in sorted(scores.items()) if math.isfinite(score)]
    return {"ridge/search": plot_ridge_search(scores, chosen=chosen), "ridge_curve": curve}
