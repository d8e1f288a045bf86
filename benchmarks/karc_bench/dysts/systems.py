"""The systems of the dysts comparison: how they are drawn, integrated, cached, split and scored."""

import json
import math
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.integrate import ode

from karc_lightning._extras import require
from karc_lightning._files import atomic_path, check_format_version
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


@dataclass(frozen=True)
class Starts:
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


@dataclass(frozen=True)
class Problem:
    """What a method sees of one system at one noise level. Only the truth of `test` is free of noise."""

    train: np.ndarray
    val: np.ndarray
    val_starts: Starts
    test: Starts
    steps_per_lyapunov_time: float


def drawn_names() -> list[str]:
    """The catalogue's autonomous, bounded ordinary differential equations, in the order that the seed gives."""
    flows = require("dysts.flows", "bench")
    catalogue = json.loads((Path(str(flows.__file__)).parent / "data" / "chaotic_attractors.json").read_text("utf-8"))
    names = [
        name
        for name, facts in sorted(catalogue.items())
        if not (facts["delay"] or facts["nonautonomous"] or facts["unbounded_indices"])
    ]
    return [names[index] for index in np.random.default_rng(SEED).permutation(len(names))]


def suitable_names(cache: Path, excluded: dict[str, str]) -> Iterator[str]:
    """Walk the draw, noting in `excluded` why each skipped system was skipped."""
    for name in (name for name in drawn_names()[DRAWN_BEFORE:] if name not in DEVELOPED_ON):
        try:
            load_system(name, cache)
        except UnsuitableSystem as reason:
            excluded[name] = str(reason)
        else:
            yield name


def integrate(system: Any, state: np.ndarray, frames: int, *, tolerance: float = 1e-13) -> np.ndarray:
    """The `frames` frames after `state`, `(d,)`, each reached by DOP853 steps with no interpolation."""
    step = system.period / FRAMES_PER_PERIOD
    scale = float(np.min(system.std))
    solver = ode(lambda time, point: system.rhs(point, time))
    solver.set_integrator("dop853", rtol=tolerance, atol=tolerance * scale, nsteps=500, first_step=step / 2)
    trajectory = np.empty((frames, len(state)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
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


def _horizon(steps_per_lyapunov_time: float) -> int:
    return math.ceil(HORIZON_LYAPUNOV_TIMES * steps_per_lyapunov_time)


def _stretch(starts: int, horizon: int) -> int:
    return LEAD_IN + (starts - 1) * START_SPACING + horizon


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
    later = _stretch(VALIDATION_STARTS, _horizon(steps)) + _stretch(TEST_STARTS, _horizon(steps))
    return np.concatenate([train, integrate(system, train[-1], later)]), steps


def load_system(name: str, cache: Path) -> tuple[np.ndarray, float]:
    """The trajectory, `(T, d)`, and its frames per Lyapunov time. A damaged cache file is rebuilt."""
    path = cache / f"{name}.npz"
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            stored = {key: arrays[key] for key in ("format_version", "trajectory", "steps", "excluded")}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        try:
            (trajectory, steps), reason = _simulate(name), ""
        except UnsuitableSystem as error:
            trajectory, steps, reason = np.empty((0, 0)), 0.0, str(error)
        stored = {"format_version": FORMAT_VERSION, "trajectory": trajectory, "steps": steps, "excluded": reason}
        with atomic_path(path) as temporary:
            np.savez(temporary, **stored)
    check_format_version(int(stored["format_version"]), FORMAT_VERSION, f"The cached trajectory {path}")
    if str(stored["excluded"]):
        raise UnsuitableSystem(str(stored["excluded"]))
    return stored["trajectory"], float(stored["steps"])


def make_problem(trajectory: np.ndarray, steps_per_lyapunov_time: float, *, noise: float) -> Problem:
    """Standardise `trajectory`, `(T, d)`, by its training part, add observation noise and split it in time."""
    clean = (trajectory - trajectory[:TRAIN_FRAMES].mean(0)) / trajectory[:TRAIN_FRAMES].std(0)
    seen = clean + noise * np.random.default_rng(SEED).standard_normal(clean.shape)
    horizon = _horizon(steps_per_lyapunov_time)
    test_begins = TRAIN_FRAMES + _stretch(VALIDATION_STARTS, horizon)

    def starts(first: int, count: int, truth: np.ndarray) -> Starts:
        origins = first + LEAD_IN + START_SPACING * np.arange(count)[:, None]
        return Starts(seen[origins + np.arange(-LEAD_IN, 0)], truth[origins + np.arange(horizon)])

    return Problem(
        train=seen[:TRAIN_FRAMES],
        val=seen[TRAIN_FRAMES:test_begins],
        val_starts=starts(TRAIN_FRAMES, VALIDATION_STARTS, seen),
        test=starts(test_begins, TEST_STARTS, clean),
        steps_per_lyapunov_time=steps_per_lyapunov_time,
    )
