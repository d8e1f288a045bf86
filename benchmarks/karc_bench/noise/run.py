"""Self-tuned KARC on noisy chaos, against a Kalman filter on the true equations and a tuned ESN."""

import itertools
import math
from typing import Any

import numpy as np
import torch

from karc_bench.cli import add_names, add_number, new_parser
from karc_bench.noise.systems import SYSTEMS, System
from karc_bench.results import Record, Results, grouped, markdown_table, spread
from karc_bench.searches import tuned, tuned_peer
from karc_lightning.evaluation.rollouts import Forecasting, quietly
from karc_lightning.models.baselines import ESN

TRAIN_FRAMES, TEST_FRAMES = 10_000, 20_000
_HISTORY, _STARTS, _LYAPUNOV_TIMES, _THRESHOLD = 300, 60, 12, 0.3
_MISSING_SHARE = 0.1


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
    """The settings that validate best are fitted again on all the training data."""

    def suggest(trial: Any) -> Record:
        return {
            "units": trial.suggest_int("units", 100, 1000, log=True),
            "spectral_radius": trial.suggest_float("spectral_radius", 0.1, 1.5),
            "leak_rate": trial.suggest_float("leak_rate", 0.05, 1.0, log=True),
            "input_scaling": trial.suggest_float("input_scaling", 0.05, 3.0, log=True),
            "bias_scaling": trial.suggest_float("bias_scaling", 0.2, 2.0),
            "target": trial.suggest_categorical("target", ["increment", "state"]),
            "washout": 100,
            "solver": "primal",
        }

    def fit(**settings: Any) -> tuple[ESN, float, float]:
        model = ESN(**settings, validation_steps=100).fit(*np.split(problem.train, [problem.fitted]))
        return model, model.fitted_ridge, problem.validate(quietly(model))

    first = [{"units": 300, "spectral_radius": 0.9, "leak_rate": leak, "input_scaling": 0.5} for leak in (1.0, 0.3)]
    _, search = tuned_peer(suggest, fit, first, seconds, n_startup_trials=6)
    return search | {"horizons": problem.test(quietly(ESN(**search["settings"]).fit(problem.train)))}


_METHODS = {"karc": _karc, "esn": _esn, "limit": _limit}
_TITLES = {"karc": "KARC", "esn": "ESN", "limit": "true-equation filter"}


def markdown(records: list[Record]) -> str:
    """Each case's median horizons with their range, and each method's mean share of the filter's."""
    rows = [
        {"system": system, "noise": f"{level:.0%}"}
        | {_TITLES[run["method"]]: spread(run["horizons"], ".1f") for run in runs}
        for (system, level), runs in grouped(records, "system", "noise").items()
    ]
    medians = {
        name: np.median([run["horizons"] for run in runs], 1) for name, runs in grouped(records, "method").items()
    }
    shares = {_TITLES[name]: f"{(own / medians['limit']).mean():.2f}" for name, own in medians.items()}
    return markdown_table([*rows, {"system": "mean share of the filter's"} | shares])


def main(argv: list[str]) -> None:
    parser = new_parser("noise", __doc__)
    add_names(parser, "--systems", SYSTEMS)
    add_number(parser, "--noise", float, [0.01, 0.1], "levels, as fractions of each spread")
    add_names(parser, "--methods", ["karc", "esn"])
    add_number(parser, "--budget-seconds", float, 60.0, "CPU seconds for each search")
    args = parser.parse_args(argv)
    results, seconds = Results(args.output), args.budget_seconds
    for name in args.systems:
        clean, unit = SYSTEMS[name].simulate(TRAIN_FRAMES + TEST_FRAMES)
        for level, method in itertools.product(args.noise, [*args.methods, "limit"]):
            labels = {"system": name, "noise": level, "method": method, "steps_per_lyapunov_time": unit}
            problem = Problem(SYSTEMS[name], level, clean, unit)
            results.add(f"{name}-noise{level:g}-{method}-{seconds:g}s", labels, _METHODS[method], problem, seconds)
    results.write("noise", markdown, budget_seconds=seconds)
