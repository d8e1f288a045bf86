"""A job's data and model, and the choice of its λ and its settings on validation data."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

import karc_datamodules
from karc_bench.paper.peers import ResdagESN, ReservoirpyESN
from karc_bench.results import Record
from karc_lightning._trajectories import Span, Trajectories
from karc_lightning.evaluation.rollouts import Rollouts, quietly, scored_starts
from karc_lightning.evaluation.score import Judge
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.models import baselines
from karc_lightning.models.karc import KARC
from karc_lightning.solvers.base import RidgeTooSmallError

MODELS: Record = {name: getattr(baselines, name) for name in baselines.__all__}
MODELS |= {kind.__name__: kind for kind in (KARC, ReservoirpyESN, ResdagESN)}
_WORTH_A_MOVE = 0.005
_RIDGE_POWERS = range(-30, 5)
_DIVERGED = 0.0  # A score above this means errors as large as the signal for most of the rollout.


def descend(score: Callable[[int], float], start: int, allowed: range, stride: int = 1) -> int:
    """Step from `start` within `allowed` for as long as `score` falls: downwards, or if that gains nothing, upwards."""
    best = start
    for step in (-stride, stride):
        while best + step in allowed and score(best + step) < score(best) - _WORTH_A_MOVE:
            best += step
        if best != start:
            break
    return best


class Task:
    """The data of a `Row.job`. Searches fit on `seen` and score on `validation`, and never see `test`."""

    def __init__(self, job: Record) -> None:
        self.data = data = getattr(karc_datamodules, job["datamodule"])(**job["data"])
        self.make_model, self.steps = MODELS[job["model"]], min(job["steps"] or data.horizon, data.horizon)
        train, self.val = np.array(data.splits.train), data.splits.val
        self.test = Trajectories(data.splits.test, name="test")
        # Without validation data the starts follow directly on the frames that are fitted, as in the test.
        fitted = len(train) - ((data.n_starts - 1) * data.start_spacing + self.steps) * (self.val is None)
        held_out, first = (train, fitted) if self.val is None else (self.val, data.lead_in)
        self._held_out = Trajectories(held_out, name="val"), first
        self.train, self.seen = (frames[-(job["frames"] or len(train)) :] for frames in (train, train[:fitted]))

    def starts(self, history: int, steps: int, data: Trajectories, first: int) -> list[Span]:
        placement = {"count": self.data.n_starts, "spacing": self.data.start_spacing}
        return scored_starts(data, history, steps, earliest=first, **placement)

    def validation(self, history: int) -> Rollouts:
        return Rollouts.read(self._held_out[0], self.starts(history, self.steps, *self._held_out)[::2], history)

    def fit(self, settings: Record, train: np.ndarray) -> Any:
        """A fitted model. If the λ of `settings` is too small to solve for, it is raised."""
        model, ridge = self.make_model(**settings), settings["ridge"]
        with suppress(RidgeTooSmallError):
            return model.fit(train)
        for power in range(round(math.log10(ridge)) + 2, _RIDGE_POWERS.stop, 2):
            with suppress(RidgeTooSmallError):
                return model.solve(float(f"1e{power}"))
        raise RidgeTooSmallError(ridge)

    def choose_ridge(self, model: Any, stride: int = 1) -> float:
        """Search from the model's λ by factors of 10^`stride`, leave it at the best, and give its score."""
        start, rollouts = round(math.log10(model.fitted_ridge)), self.validation(model.history_length)

        def solve(power: int) -> None:
            if model.fitted_ridge != float(f"1e{power}"):
                model.solve(float(f"1e{power}"))

        @cache
        def score(power: int) -> float:
            """That of `ridge="auto"`, for any model; lower is better."""
            with suppress(RidgeTooSmallError):
                solve(power)
                return Judge(rollouts, Yardstick.of(list(rollouts.truth)))(quietly(model)).value
            return math.inf

        # Where every rollout blows up the score has no slope, and more regularisation is the way out.
        power = next((power for power in (start, start + 2, start + 4) if score(power) < _DIVERGED), start)
        solve(power := descend(score, power, _RIDGE_POWERS, stride))
        return score(power)


def search_settings(job: Record, search: Record) -> Record:
    """A coordinate search: the `settings` chosen for a job, their validation `score`, and the `trials` made."""
    task, best = Task(job | {"frames": search["frames"] or job["frames"]}), dict(job["settings"])
    smaller = {name: min(value, best[name]) for name, value in search["smaller"].items()}
    trials: dict[str, tuple[Record, float]] = {}

    def trial(name: str, index: int) -> tuple[Record, float]:
        chosen = {one: best[one] for one in search["values"]} | {name: search["values"][name][index]}
        if str(chosen) not in trials:
            try:
                model = task.fit(best | smaller | chosen, task.seen)
                score, ridge = task.choose_ridge(model, stride=2), model.fitted_ridge
            except ValueError:  # Such as a Volterra kernel whose memory does not fade.
                ridge, score = best["ridge"], math.inf
            trials[str(chosen)] = chosen | {"ridge": ridge}, score
        return trials[str(chosen)]

    for name, values in list(search["values"].items()) * search["rounds"]:
        start, along = values.index(best[name]), partial(trial, name)
        best |= along(start)[0]
        settings, score = along(descend(lambda index: along(index)[1], start, range(len(values))))  # noqa: B023
        best |= settings
    tried = [chosen | {"score": round(value, 3)} for chosen, value in trials.values() if value < math.inf]
    return {"settings": settings, "score": round(score, 3), "trials": tried}
