"""`karc bench noise`: how near self-tuned KARC comes to the horizon that noise allows."""

import math
import statistics
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import torch
from torch import Tensor

from karc_bench.noise.systems import SYSTEMS, System
from karc_bench.results import Record, hardware, markdown_table, one_thread, stored_or, write_record
from karc_lightning._files import write_text
from karc_lightning._trajectories import Span, Trajectories
from karc_lightning.evaluation.rollouts import Forecasting, Rollouts, place_starts, quietly
from karc_lightning.models.baselines import ESN
from karc_lightning.tuning import tune
from karc_lightning.tuning.split import Split

FORMAT_VERSION = 1
TRAIN_FRAMES, TEST_FRAMES = 10_000, 20_000
_HISTORY, _STARTS, _LYAPUNOV_TIMES, _THRESHOLD = 300, 60, 12, 0.3
_MISSING_SHARE = 0.1
_TITLES = {"karc": "KARC", "esn": "ESN", "limit": "true-equation filter"}


@dataclass
class Problem:
    """Methods see the noisy `train` and `histories`. `test` has the clean signal."""

    system: System
    level: float
    clean: np.ndarray
    steps_per_lyapunov_time: float

    def __post_init__(self) -> None:
        self.spread = self.clean[:TRAIN_FRAMES].std(0)
        self.seen = self.clean + self.level * self.spread * np.random.default_rng(1).normal(size=self.clean.shape)
        self.train, data = self.seen[:TRAIN_FRAMES], Trajectories(self.clean, name="clean")
        later = [Span(0, TRAIN_FRAMES + _HISTORY, len(self.clean))]
        starts = place_starts(
            data, _HISTORY, round(_LYAPUNOV_TIMES * self.steps_per_lyapunov_time), later, count=_STARTS
        )
        self.truth = Rollouts.read(data, starts, _HISTORY).truth.numpy()
        self.histories = Rollouts.read(Trajectories(self.seen, name="seen"), starts, _HISTORY).history
        self.split = Split(
            Trajectories(self.train, name="train"), None, horizon=None, most_frames=TRAIN_FRAMES, max_history=_HISTORY
        )

    def horizons(self, forecasting: Forecasting, histories: Tensor | None = None) -> list[float]:
        """From each start, the Lyapunov times before the standardised error against the clean signal passes 0.3."""
        forecast = forecasting(self.histories if histories is None else histories, self.truth.shape[1], None).numpy()
        errors = np.sqrt(np.square((forecast - self.truth) / self.spread).mean(2))
        return ((errors <= _THRESHOLD).cumprod(1).sum(1) / self.steps_per_lyapunov_time).round(3).tolist()


def _karc(problem: Problem, seconds: float) -> Record:
    model = tune(problem.train, budget_seconds=seconds, clock=time.process_time)
    search = model.attachments["tuning"]
    record = {"horizons": problem.horizons(quietly(model)), "settings": search["settings"], "trials": search["trials"]}
    if model.hparams["filtered"]:
        holes = torch.from_numpy(np.random.default_rng(2).random(problem.histories.shape) < _MISSING_SHARE)
        record["horizons_with_holes"] = problem.horizons(quietly(model), problem.histories.masked_fill(holes, math.nan))
        left = (model.smooth(problem.seen[TRAIN_FRAMES:]).numpy() - problem.clean[TRAIN_FRAMES:]) / problem.spread
        record["noise_left"] = float(np.sqrt(np.square(left).mean())) / problem.level
    return record


def _limit(problem: Problem, seconds: float) -> Record:
    """It is told the noise too. Its process noise is chosen on the validation data that `tune` uses."""
    system, variances = problem.system, (problem.level * problem.spread) ** 2

    def with_ratio(ratio: float) -> Forecasting:
        return lambda past, steps, _: torch.from_numpy(
            system.rollout(system.filter(past.numpy(), variances, ratio), steps)
        )

    ratio = min((1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 0.0), key=lambda one: problem.split.judge(with_ratio(one)).value)
    return {"horizons": problem.horizons(with_ratio(ratio)), "settings": {"ratio": ratio}}


def _esn(problem: Problem, seconds: float) -> Record:
    """Searched by Optuna on `tune`'s split and score, then fitted on all the training data."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, split = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0, n_startup_trials=6)), problem.split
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
        }
        model = ESN(**settings, washout=100, solver="primal", validation_steps=100).fit(
            split.train, split.rollouts.reduced(count=20)
        )
        trial.set_user_attr("settings", settings | {"ridge": model.fitted_ridge, "washout": 100, "solver": "primal"})
        study.tell(trial, split.judge(quietly(model)).value)
    best = study.best_trial.user_attrs["settings"]
    return {
        "horizons": problem.horizons(quietly(ESN(**best).fit(problem.train))),
        "settings": best,
        "trials": len(study.trials),
    }


def markdown(records: list[Record]) -> str:
    """Each case's median horizons with their range, and each method's mean share of the filter's."""
    runs = {(one["system"], one["noise"], one["method"]): one["horizons"] for one in records}
    cases, methods = list(dict.fromkeys(key[:2] for key in runs)), [m for m in _TITLES if any(m in key for key in runs)]

    def cell(times: list[float]) -> str:
        return f"{statistics.median(times):.1f} [{min(times):.1f}, {max(times):.1f}]"

    def share(case: tuple[str, float], method: str) -> float:
        return statistics.median(runs[*case, method]) / statistics.median(runs[*case, "limit"])

    rows = [[case[0], f"{case[1]:.0%}", *(cell(runs[*case, method]) for method in methods)] for case in cases]
    rows.append(
        [
            "mean share of the filter's",
            "",
            *(f"{statistics.fmean(share(case, m) for case in cases):.2f}" for m in methods),
        ]
    )
    return markdown_table(["system", "noise", *(_TITLES[method] for method in methods)], rows)


def compare(output: Path, *, systems: list[str], levels: list[float], methods: list[str], seconds: float) -> str:
    """Run what is not yet in `output`, write `noise.json` and `noise.md` there, and return the table."""
    records, run = [], {"karc": _karc, "esn": _esn, "limit": _limit}
    for name in systems:
        simulation = SYSTEMS[name].simulate(TRAIN_FRAMES + TEST_FRAMES)
        for level in levels:
            problem = Problem(SYSTEMS[name], level, *simulation)
            for method in [*methods, "limit"]:
                labels = {"system": name, "noise": level, "method": method, "steps_per_lyapunov_time": simulation[1]}
                with one_thread(), np.errstate(all="ignore"):
                    path = output / "runs" / f"{name}-noise{level:g}-{method}-{seconds:g}s.json"
                    records.append(stored_or(path, FORMAT_VERSION, labels, partial(run[method], problem, seconds)))
                print(
                    f"{name}, noise {level:g}, {method}: {statistics.median(records[-1]['horizons']):.1f}", flush=True
                )
    write_record(
        output / "noise.json", {"hardware": hardware(), "budget_seconds": seconds, "runs": records}, FORMAT_VERSION
    )
    write_text(output / "noise.md", markdown(records))
    return markdown(records)
