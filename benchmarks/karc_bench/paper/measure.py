"""Measuring one row. It has a process to itself, so the process's peak memory is the row's."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from karc_bench.paper.rows import Settings
from karc_bench.paper.search import choose_ridge, fit_at_or_above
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


def _fit(task: Task, job: Settings) -> tuple[Any, Record]:
    """The job's model, with the time and memory of one fit. Choosing λ here only solves again, and is not counted."""
    settings, train = job["settings"], task.training_frames(job["frames"])
    task.make_model(**settings)  # A peer's import is no part of its time.
    if not job["chooses_ridge"]:
        model, seconds = _timed(lambda: task.make_model(**settings).fit(train, task.val))
        return model, {"fit_seconds": seconds, "peak_gb": peak_gigabytes()}
    seen = task.training_frames(job["frames"], searching=True)
    model, seconds = _timed(lambda: fit_at_or_above(task, settings, seen))
    peak = peak_gigabytes()
    score = choose_ridge(task, model)
    other: Settings = job.get("rival_settings") or settings
    if other != settings:
        rival, rival_seconds = _timed(lambda: fit_at_or_above(task, other, seen))
        if choose_ridge(task, rival) < score:
            model, seconds, settings = rival, rival_seconds, other
    if task.val is None:  # The newest frames were held out, and now go back in.
        settings, model = settings | {"ridge": model.fitted_ridge}, None
        model, seconds = _timed(lambda: fit_at_or_above(task, settings, train))
    return model, {"fit_seconds": seconds, "peak_gb": peak, "settings": settings | {"ridge": model.fitted_ridge}}


def _score(task: Task, model: Any, arrays: dict[str, np.ndarray]) -> Record:
    """Forecast `task.steps` from every start, and twice as far from those that are still valid, up to the horizon."""
    data, history = task.data, model.history_length
    depth = getattr(data.system, "depth", None)
    nrmse_steps = min(round(data.steps_per_lyapunov_time or NRMSE_STEPS), data.horizon)
    curve_steps = None if depth is None else min(_MASS_CURVE_STEPS, data.horizon)
    steps = max(task.steps, nrmse_steps, curve_steps or 0)
    early = Rollouts.read(task.test, task.starts(history), history, steps)
    forecast, truth = early.forecast(quietly(model)), early.truth
    errors = cumulative_nrmse(forecast, truth)
    arrays["errors"] = errors[:, :curve_steps].numpy()
    if depth is not None:
        arrays["mass_errors"] = relative_mass_error(forecast[:, :curve_steps], truth[:, :curve_steps], depth).numpy()
    valid, limited = valid_times(quietly(model), task.test, task.starts(history), history, steps)
    return {
        "nrmse": [value if np.isfinite(value) else None for value in errors[:, nrmse_steps - 1].tolist()],
        "valid_steps": valid.tolist(),
        "limited": limited.tolist(),
        "steps_per_lyapunov_time": data.steps_per_lyapunov_time,
    }


def measure(job: Settings) -> tuple[Record, dict[str, np.ndarray]]:
    """The figures of a `Row.job`, and the arrays to draw it from."""
    task = Task(job)
    model, costs = _fit(task, job)
    arrays: dict[str, np.ndarray] = {}
    if steps := job["shown_steps"]:
        first = Rollouts.read(task.test, task.starts(model.history_length)[:1], model.history_length, steps)
        before = peak_gigabytes()
        forecast, costs["rollout_seconds"] = _timed(lambda: first.forecast(quietly(model)))
        if (after := peak_gigabytes()) > before:
            costs["peak_gb"] = after
        arrays = {"forecast": forecast[0].float().numpy(), "truth": first.truth[0].float().numpy()}
    record = {"dimension": model.n_features, "ridge": model.fitted_ridge, **costs, **_score(task, model, arrays)}
    if job["settings"].get("rank"):
        record["readout_values"] = sum(
            part.numel() for part in model.state_dict()["_extra_state"]["stages"][-1].values()
        )
    return record | {"hardware": hardware(), "threads": torch.get_num_threads()}, arrays
