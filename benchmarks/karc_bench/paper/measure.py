"""Measuring one row. It has a process to itself, so the process's peak memory is the row's."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch

from karc_bench.paper.task import Task
from karc_bench.results import Record, hardware, peak_gigabytes
from karc_lightning.evaluation.reported import NRMSE_STEPS
from karc_lightning.evaluation.rollouts import Rollouts, quietly, valid_times
from karc_lightning.metrics import cumulative_nrmse, relative_mass_error

_MASS_CURVE_STEPS = 100
_REPEATED_BELOW_SECONDS = 1.0


def _timed(action: Callable[[], Any]) -> tuple[Any, float]:
    """The result and its time. Something short runs three times, since a new process is slow at first."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < _REPEATED_BELOW_SECONDS:
        result = None
        began = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - began)
    return result, min(times)


def _fit(task: Task, job: Record) -> tuple[Any, Record]:
    """The job's model, with the time and memory of one fit. Choosing λ here only solves again, and is not counted."""
    settings, other = job["settings"], job["rival_settings" if "rival_settings" in job else "settings"]
    task.make_model(**settings)  # A peer's import is no part of its time.
    if not job["chooses_ridge"]:
        model, seconds = _timed(lambda: task.make_model(**settings).fit(task.train, task.val))
        return model, {"fit_seconds": seconds, "peak_gb": peak_gigabytes()}
    model, seconds = _timed(lambda: task.fit(settings, task.seen))
    peak, score = peak_gigabytes(), task.choose_ridge(model)
    if other != settings:
        rival, rival_seconds = _timed(lambda: task.fit(other, task.seen))
        if task.choose_ridge(rival) < score:
            model, seconds, settings = rival, rival_seconds, other
    if task.val is None:  # The newest frames were held out, and now go back in.
        settings, model = settings | {"ridge": model.fitted_ridge}, None
        model, seconds = _timed(lambda: task.fit(settings, task.train))
    return model, {"fit_seconds": seconds, "peak_gb": peak, "settings": settings | {"ridge": model.fitted_ridge}}


def measure(job: Record) -> Record:
    """The figures of a `Row.job`, and the `arrays` to draw it from."""
    task, arrays = Task(job), {}
    model, record = _fit(task, job)
    data, history, forecasting = task.data, model.history_length, quietly(model)
    starts = task.starts(history, data.horizon, task.test, data.lead_in)
    if job["shown_steps"]:
        first, before = Rollouts.read(task.test, starts[:1], history, job["shown_steps"]), peak_gigabytes()
        forecast, record["rollout_seconds"] = _timed(lambda: first.forecast(forecasting))
        if (after := peak_gigabytes()) > before:
            record["peak_gb"] = after
        arrays = {"forecast": forecast[0].float().numpy(), "truth": first.truth[0].float().numpy()}

    depth = getattr(data.system, "depth", None)
    nrmse_steps = min(round(data.steps_per_lyapunov_time or NRMSE_STEPS), data.horizon)
    curve_steps = None if depth is None else min(_MASS_CURVE_STEPS, data.horizon)
    early = Rollouts.read(task.test, starts, history, max(task.steps, nrmse_steps, curve_steps or 0))
    forecast, truth = early.forecast(forecasting), early.truth
    errors = cumulative_nrmse(forecast, truth)
    arrays["errors"] = errors[:, :curve_steps].numpy()
    if depth is not None:
        arrays["mass_errors"] = relative_mass_error(forecast[:, :curve_steps], truth[:, :curve_steps], depth).numpy()
    valid, limited = valid_times(forecasting, task.test, starts, history, early.horizon)
    if job["settings"].get("rank"):
        factors = model.state_dict()["_extra_state"]["stages"][-1].values()
        record["readout_values"] = sum(factor.numel() for factor in factors)
    return record | {
        "dimension": model.n_features,
        "ridge": model.fitted_ridge,
        "nrmse": [value if math.isfinite(value) else None for value in errors[:, nrmse_steps - 1].tolist()],
        "valid_steps": valid.tolist(),
        "limited": limited.tolist(),
        "steps_per_lyapunov_time": data.steps_per_lyapunov_time,
        "hardware": hardware(),
        "threads": torch.get_num_threads(),
        "arrays": arrays,
    }
