"""`karc bench noise`: how near self-tuned KARC comes to the horizon that noise allows."""

import math
import statistics
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from karc_bench.noise.systems import SYSTEMS, System
from karc_bench.results import Record, Run, markdown_table, run_all, spread, tuned
from karc_lightning._extras import require
from karc_lightning.evaluation.rollouts import Forecasting, quietly
from karc_lightning.models.baselines import ESN

TRAIN_FRAMES, TEST_FRAMES = 10_000, 20_000
_HISTORY, _STARTS, _LYAPUNOV_TIMES, _THRESHOLD = 300, 60, 12, 0.3
_MISSING_SHARE = 0.1
_TITLES = {"karc": "KARC", "esn": "ESN", "limit": "true-equation filter"}


class Problem:
    """Methods see only the noisy signal. The peers choose their settings on the last fifth of `train`."""

    def __init__(self, system: System, level: float, clean: np.ndarray, steps_per_lyapunov_time: float) -> None:
        self.system, self.level, self.clean, self.unit = system, level, clean, steps_per_lyapunov_time
        self.spread = clean[:TRAIN_FRAMES].std(0)
        self.seen = clean + level * self.spread * np.random.default_rng(1).normal(size=clean.shape)
        self.train, self.fitted = self.seen[:TRAIN_FRAMES], 4 * TRAIN_FRAMES // 5

    def _horizons(self, forecasting: Forecasting, truth: np.ndarray, first: int, steps: int) -> np.ndarray:
        """From each start, the Lyapunov times before the standardised error passes the threshold."""
        starts = np.linspace(first, len(truth) - steps, _STARTS).round().astype(int)[:, None]
        with np.errstate(all="ignore"):
            forecast = forecasting(torch.from_numpy(self.seen[starts + np.arange(-_HISTORY, 0)]), steps, None).numpy()
            errors = np.sqrt(np.square((forecast - truth[starts + np.arange(steps)]) / self.spread).mean(2))
        return (errors <= _THRESHOLD).cumprod(1).sum(1) / self.unit

    def test(self, forecasting: Forecasting) -> list[float]:
        steps = round(_LYAPUNOV_TIMES * self.unit)
        return self._horizons(forecasting, self.clean, TRAIN_FRAMES + _HISTORY, steps).round(3).tolist()

    def validate(self, forecasting: Forecasting) -> float:
        steps = min(round(_LYAPUNOV_TIMES * self.unit), (TRAIN_FRAMES - self.fitted) // 2)
        return float(self._horizons(forecasting, self.train, self.fitted, steps).mean())


def _karc(problem: Problem, seconds: float) -> Record:
    model, record = tuned(problem.train, seconds=seconds)
    if model.hparams["filtered"]:
        holes = torch.from_numpy(np.random.default_rng(2).random((_STARTS, _HISTORY, 3)) < _MISSING_SHARE)
        record["horizons_with_holes"] = problem.test(
            lambda past, steps, _: quietly(model)(past.masked_fill(holes, math.nan), steps, None)
        )
        left = (model.smooth(problem.seen[TRAIN_FRAMES:]).numpy() - problem.clean[TRAIN_FRAMES:]) / problem.spread
        record["noise_left"] = float(np.sqrt(np.square(left).mean())) / problem.level
    return record | {"horizons": problem.test(quietly(model))}


def _limit(problem: Problem, seconds: float) -> Record:
    """The filter is told the measurement noise too. Only its process noise is chosen."""
    system, variances = problem.system, (problem.level * problem.spread) ** 2

    def with_ratio(ratio: float) -> Forecasting:
        return lambda past, steps, _: torch.from_numpy(
            system.rollout(system.filter(past.numpy(), variances, ratio), steps)
        )

    ratio = max((1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 0.0), key=lambda one: problem.validate(with_ratio(one)))
    return {"horizons": problem.test(with_ratio(ratio)), "settings": {"ratio": ratio}}


def _esn(problem: Problem, seconds: float) -> Record:
    """Searched by Optuna, then fitted on all the training data."""
    optuna = require("optuna", "bench")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0, n_startup_trials=6), direction="maximize")
    for leak in (1.0, 0.3):
        study.enqueue_trial({"units": 300, "spectral_radius": 0.9, "leak_rate": leak, "input_scaling": 0.5})
    began = time.process_time()
    while not study.trials[0].state.is_finished() or time.process_time() - began < seconds:
        trial = study.ask()
        settings: dict[str, Any] = {
            "units": trial.suggest_int("units", 100, 1000, log=True),
            "spectral_radius": trial.suggest_float("spectral_radius", 0.1, 1.5),
            "leak_rate": trial.suggest_float("leak_rate", 0.05, 1.0, log=True),
            "input_scaling": trial.suggest_float("input_scaling", 0.05, 3.0, log=True),
            "bias_scaling": trial.suggest_float("bias_scaling", 0.2, 2.0),
            "target": trial.suggest_categorical("target", ["increment", "state"]),
            "washout": 100,
            "solver": "primal",
        }
        model = ESN(**settings, validation_steps=100).fit(*np.split(problem.train, [problem.fitted]))
        trial.set_user_attr("settings", settings | {"ridge": model.fitted_ridge})
        study.tell(trial, problem.validate(quietly(model)))
    best = study.best_trial.user_attrs["settings"]
    horizons = problem.test(quietly(ESN(**best).fit(problem.train)))
    return {"horizons": horizons, "settings": best, "trials": len(study.trials)}


def markdown(records: list[Record]) -> str:
    """Each case's median horizons with their range, and each method's mean share of the filter's."""
    runs = {(one["system"], one["noise"], one["method"]): one["horizons"] for one in records}
    cases, methods = list(dict.fromkeys(key[:2] for key in runs)), [m for m in _TITLES if any(m in key for key in runs)]
    medians = np.array([[statistics.median(runs[*case, method]) for method in methods] for case in cases])
    rows = [[case[0], f"{case[1]:.0%}", *(spread(runs[*case, one], ".1f") for one in methods)] for case in cases]
    rows.append(["mean share of the filter's", "", *(f"{share:.2f}" for share in (medians / medians[:, -1:]).mean(0))])
    return markdown_table(["system", "noise", *(_TITLES[method] for method in methods)], rows)


def compare(output: Path, *, systems: list[str], levels: list[float], methods: list[str], seconds: float) -> None:
    """Run what is not yet in `output`, and write `noise.json` and `noise.md` there."""

    def runs() -> Iterator[Run]:
        for name in systems:
            clean, unit = SYSTEMS[name].simulate(TRAIN_FRAMES + TEST_FRAMES)
            for level in levels:
                for method in [*methods, "limit"]:
                    labels = {"system": name, "noise": level, "method": method, "steps_per_lyapunov_time": unit}
                    measure = {"karc": _karc, "esn": _esn, "limit": _limit}[method]
                    problem = Problem(SYSTEMS[name], level, clean, unit)
                    yield f"{name}-noise{level:g}-{method}-{seconds:g}s", labels, partial(measure, problem, seconds)

    run_all(output, "noise", runs(), markdown, budget_seconds=seconds)
