"""Choosing a baseline's settings on validation data: a coordinate search."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from karc_bench.paper.rows import Search, Settings
from karc_bench.paper.task import Task
from karc_bench.results import Record
from karc_lightning.solvers.base import RidgeTooSmallError

_WORTH_A_MOVE = 0.005
_RIDGE_POWERS = range(-30, 5)
_DIVERGED = 0.0
"""A score above this means errors as large as the signal for most of the rollout."""


def descend(score: Callable[[int], float], start: int, allowed: range, stride: int = 1) -> int:
    """Step from `start` within `allowed` for as long as `score` falls: downwards, or if that gains nothing, upwards."""
    best = start
    for step in (-stride, stride):
        while best + step in allowed and score(best + step) < score(best) - _WORTH_A_MOVE:
            best += step
        if best != start:
            break
    return best


def fit_at_or_above(task: Task, settings: Settings, train: Any) -> Any:
    """A fitted model. If the λ of `settings` is too small to solve for, it is raised."""
    model, ridge = task.make_model(**settings), settings["ridge"]
    with suppress(RidgeTooSmallError):
        return model.fit(train)
    for power in range(round(math.log10(ridge)) + 2, _RIDGE_POWERS.stop, 2):
        with suppress(RidgeTooSmallError):
            return model.solve(float(f"1e{power}"))
    raise RidgeTooSmallError(ridge)


def choose_ridge(task: Task, model: Any, stride: int = 1) -> float:
    """Search from the model's λ by factors of 10^`stride`, leave it at the best, and give its validation score."""
    start = round(math.log10(model.fitted_ridge))

    def solve(power: int) -> None:
        if model.fitted_ridge != float(f"1e{power}"):
            model.solve(float(f"1e{power}"))

    @cache
    def score(power: int) -> float:
        try:
            solve(power)
        except RidgeTooSmallError:
            return math.inf
        return task.validation_score(model)

    # Where every rollout blows up the score has no slope, and more regularisation is the way out.
    power = next((power for power in (start, start + 2, start + 4) if score(power) < _DIVERGED), start)
    power = descend(score, power, _RIDGE_POWERS, stride)
    solve(power)
    return score(power)


def search_settings(job: Settings, search: Search) -> Record:
    """The `settings` chosen for a job, their validation `score`, and the `trials` that led there."""
    task, best = Task(job), dict(job["settings"])
    smaller = {name: min(value, best[name]) for name, value in search.smaller.items()}
    train = task.training_frames(search.frames or job["frames"], searching=True)
    trials: dict[str, Record] = {}

    def trial(name: str, index: int) -> Record:
        chosen = {one: best[one] for one in search.values} | {name: search.values[name][index]}
        if str(chosen) not in trials:
            try:
                model = fit_at_or_above(task, best | smaller | chosen, train)
                score, ridge = choose_ridge(task, model, stride=2), model.fitted_ridge
            except ValueError:  # Such as a Volterra kernel whose memory does not fade.
                ridge, score = best["ridge"], math.inf
            trials[str(chosen)] = {"settings": chosen | {"ridge": ridge}, "score": score}
        return trials[str(chosen)]

    def score_of(name: str, index: int) -> float:
        return trial(name, index)["score"]

    for name, values in list(search.values.items()) * search.rounds:
        start = values.index(best[name])
        best |= trial(name, start)["settings"]
        winner = trial(name, descend(partial(score_of, name), start, range(len(values))))
        best |= winner["settings"]
    return {
        "settings": winner["settings"],
        "score": round(winner["score"], 3),
        "trials": [
            one["settings"] | {"score": round(one["score"], 3)} for one in trials.values() if one["score"] < math.inf
        ],
    }
