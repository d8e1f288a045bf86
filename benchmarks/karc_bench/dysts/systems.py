"""The systems of the dysts comparison: how they are drawn, integrated, cached, split and scored."""

import json
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import ode

from karc_bench.results import read_arrays, write_arrays
from karc_lightning._extras import require
from karc_lightning._files import check_format_version
from karc_lightning.metrics import valid_prediction_time

FORMAT_VERSION = 1
SEED = 0
FRAMES_PER_PERIOD = 40
TRAIN_FRAMES = 10_000
TRANSIENT_FRAMES = 1_000
LEAD_IN = 400
START_SPACING = 200
VALIDATION_STARTS = 10
TEST_STARTS = 20
HORIZON_LYAPUNOV_TIMES = 80
LYAPUNOV_PERIODS = (0.2, 5.0)
THRESHOLD = 0.1
DRAWN_BEFORE = 46
"""The first of the draw served the search's development, and so did the systems of `karc bench noise`."""
DEVELOPED_ON = ("Lorenz", "Rossler", "Halvorsen", "Rucklidge", "Aizawa", "Thomas", "ThomasLabyrinth", "Chua")


class UnsuitableSystem(ValueError):
    """The system falls under an exclusion rule."""


class Starts(NamedTuple):
    """Forecast problems: `histories` is `(B, LEAD_IN, d)` and `truth` is `(B, horizon, d)`."""

    histories: np.ndarray
    truth: np.ndarray

    def allowance(self) -> np.ndarray:
        """The summed squared error, `(B, horizon)`, at which the cumulative error e(t) reaches the threshold."""
        values = np.arange(1, self.truth.shape[1] + 1) * self.truth.shape[2]
        total, squares = self.truth.sum(2).cumsum(1), (self.truth**2).sum(2).cumsum(1)
        return THRESHOLD**2 * (squares - total**2 / values)

    def valid_steps(self, forecast: np.ndarray) -> np.ndarray:
        """For each start, how many steps of `forecast`, `(B, horizon, d)`, come before e(t) passes the threshold."""
        steps, limited = valid_prediction_time(torch.as_tensor(forecast), torch.as_tensor(self.truth), THRESHOLD)
        return (steps - (~limited).long()).numpy()


class Problem(NamedTuple):
    """What a method sees of one system at one noise level. Only the truth of `test` is free of noise."""

    train: np.ndarray
    val: np.ndarray
    val_starts: Starts
    test: Starts
    steps_per_lyapunov_time: float


def suitable_systems(cache: Path, excluded: dict[str, str]) -> Iterator[tuple[str, tuple[np.ndarray, float]]]:
    """The name and `load_system` of the catalogue's autonomous, bounded ODEs, in the order that the seed gives.

    The reason for each system that is skipped goes into `excluded`.
    """
    flows = require("dysts.flows", "bench")
    catalogue = json.loads((Path(str(flows.__file__)).parent / "data" / "chaotic_attractors.json").read_text("utf-8"))
    unwanted = ("delay", "nonautonomous", "unbounded_indices")
    names = [name for name, facts in sorted(catalogue.items()) if not any(facts[trait] for trait in unwanted)]
    for name in np.random.default_rng(SEED).permutation(names)[DRAWN_BEFORE:].tolist():
        try:
            if name not in DEVELOPED_ON:
                yield name, load_system(name, cache)
        except UnsuitableSystem as reason:
            excluded[name] = str(reason)


def integrate(system: Any, state: np.ndarray, frames: int, *, tolerance: float = 1e-13) -> np.ndarray:
    """The `frames` frames after `state`, `(d,)`, each reached by DOP853 steps with no interpolation."""
    step = system.period / FRAMES_PER_PERIOD
    scale = float(np.min(system.std))
    solver = ode(lambda time, point: system.rhs(point, time))
    solver.set_integrator("dop853", rtol=tolerance, atol=tolerance * scale, nsteps=500, first_step=step / 2)
    trajectory = np.empty((frames, len(state)))
    with warnings.catch_warnings(action="ignore"):
        for frame in range(frames):
            # The clock restarts at each frame, so that rounding in a large time does not jitter the step.
            state = trajectory[frame] = solver.set_initial_value(state, 0.0).integrate(step)
            if not solver.successful() or not np.isfinite(state).all():
                raise UnsuitableSystem("too stiff for an explicit integrator, or it escapes")
    return trajectory


def lyapunov_exponent(system: Any, trajectory: np.ndarray) -> float:
    """The largest exponent per frame along `trajectory`, `(T, d)`, from a twin that is pulled back every period."""
    spread, size = trajectory.std(0), 1e-7
    direction = np.ones(trajectory.shape[1]) / math.sqrt(trajectory.shape[1])
    growth = []
    for frame in range(0, len(trajectory) - FRAMES_PER_PERIOD, FRAMES_PER_PERIOD):
        twin = integrate(system, trajectory[frame] + size * spread * direction, FRAMES_PER_PERIOD)[-1]
        gap = (twin - trajectory[frame + FRAMES_PER_PERIOD]) / spread
        distance = max(float(np.linalg.norm(gap)), 1e-300)
        growth.append(math.log(distance / size))
        direction = gap / distance
    return float(np.mean(growth[5:])) / FRAMES_PER_PERIOD


def _stretch(starts: int, steps_per_lyapunov_time: float) -> np.ndarray:
    """The frames of each start's history and truth, `(starts, LEAD_IN + horizon)`, counted from the first."""
    horizon = math.ceil(HORIZON_LYAPUNOV_TIMES * steps_per_lyapunov_time)
    return START_SPACING * np.arange(starts)[:, None] + np.arange(LEAD_IN + horizon)


def _simulate(name: str) -> tuple[np.ndarray, float]:
    system = getattr(require("dysts.flows", "bench"), name)()
    train = integrate(system, np.array(system.ic, dtype=float), TRANSIENT_FRAMES + TRAIN_FRAMES)[TRANSIENT_FRAMES:]
    if train[TRAIN_FRAMES // 2 :].std(0).min() < 1e-8:
        raise UnsuitableSystem("a coordinate comes to rest")
    exponent = lyapunov_exponent(system, train) * FRAMES_PER_PERIOD
    shortest, longest = LYAPUNOV_PERIODS
    if not 1 / longest <= exponent <= 1 / shortest:
        raise UnsuitableSystem(f"largest Lyapunov exponent of {exponent:.3f} per period")
    steps = FRAMES_PER_PERIOD / exponent
    later = sum(_stretch(starts, steps).max() + 1 for starts in (VALIDATION_STARTS, TEST_STARTS))
    return np.concatenate([train, integrate(system, train[-1], later)]), steps


def load_system(name: str, cache: Path) -> tuple[np.ndarray, float]:
    """The trajectory, `(T, d)`, and its frames per Lyapunov time. A damaged cache file is rebuilt."""
    path = cache / f"{name}.npz"
    if "excluded" not in (stored := read_arrays(path)):
        try:
            (trajectory, steps), reason = _simulate(name), ""
        except UnsuitableSystem as error:
            trajectory, steps, reason = np.empty((0, 0)), 0.0, str(error)
        stored = {"format_version": FORMAT_VERSION, "trajectory": trajectory, "steps": steps, "excluded": reason}
        write_arrays(path, stored)
    check_format_version(int(stored["format_version"]), FORMAT_VERSION, f"The cached trajectory {path}")
    if str(stored["excluded"]):
        raise UnsuitableSystem(str(stored["excluded"]))
    return stored["trajectory"], float(stored["steps"])


def make_problem(trajectory: np.ndarray, steps_per_lyapunov_time: float, *, noise: float) -> Problem:
    """Standardise `trajectory`, `(T, d)`, by its training part, add observation noise and split it in time."""
    clean = (trajectory - trajectory[:TRAIN_FRAMES].mean(0)) / trajectory[:TRAIN_FRAMES].std(0)
    seen = clean + noise * np.random.default_rng(SEED).standard_normal(clean.shape)
    val = TRAIN_FRAMES + _stretch(VALIDATION_STARTS, steps_per_lyapunov_time)
    test = val.max() + 1 + _stretch(TEST_STARTS, steps_per_lyapunov_time)
    return Problem(
        train=seen[:TRAIN_FRAMES],
        val=seen[TRAIN_FRAMES : test.min()],
        val_starts=Starts(seen[val[:, :LEAD_IN]], seen[val[:, LEAD_IN:]]),
        test=Starts(seen[test[:, :LEAD_IN]], clean[test[:, LEAD_IN:]]),
        steps_per_lyapunov_time=steps_per_lyapunov_time,
    )
