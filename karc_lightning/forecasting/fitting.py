"""Choosing a model, scoring it on data that it has not seen, and fitting it again on everything."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from karc_datamodules.files import Recording
from karc_lightning.diagnostics.intervals import measure_intervals
from karc_lightning.evaluation.holdout import n_frames, newest
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS
from karc_lightning.forecasting.continuation import continue_series, recent_frames
from karc_lightning.forecasting.holdout import PERSISTENCE, Holdout, Scores
from karc_lightning.models.karc import KARC
from karc_lightning.solvers.base import RidgeTooSmallError
from karc_lightning.tuning import Trial, linear_autoregression, tune
from karc_lightning.tuning.config import settings_text
from karc_lightning.tuning.refining import refit

Say = Callable[[str], None]

CHOSEN = "KARC"
LINEAR = "linear autoregression"
_MOST_WORSE_AFTER_REFIT = 3.0
_ROUNDING_NMSE = 1e-12
_DISAGREEMENT_NMSE = 0.1
_STEADYING_FACTORS = (1e1, 1e2, 1e3, 1e4, 1e6)
_LONGEST_CHECK = 2000


@dataclass(kw_only=True)
class Request:
    """The arguments of `forecast` that concern a new fit."""

    steps: int
    budget_seconds: float
    coverage: float
    seed: int
    max_trials: int | None
    max_memory_gb: float | None


@dataclass
class Fit:
    """The final `model`, with its intervals attached, and the held-out `scores` of its settings.

    `parting_step` is where its forecast leaves that of the tested fit, which means that the scores no longer apply.
    """

    model: KARC
    scores: Scores
    parting_step: int | None


def choose_and_fit(recording: Recording, request: Request, say: Say) -> Fit:
    holdout = Holdout(recording, request.steps, request.budget_seconds)
    tested, linear = _search(holdout, request, say)
    ends = [recent_frames(recording, index, tested.history_length) for index in recording.ends[-ENOUGH_STARTS:]]
    final, remark = _refit(tested, holdout, request.max_memory_gb)
    can_fall_back = tested is not linear and min(map(len, ends)) >= linear.history_length
    if not steady(final, tested, ends, request.steps, say) and can_fall_back:
        fallback = _refit(linear, holdout, request.max_memory_gb)
        if steady(fallback[0], linear, ends, request.steps, say):
            say("That model's forecast blows up, so linear autoregression takes its place.")
            tested, (final, remark) = linear, fallback
    scores = holdout.score({CHOSEN: tested, LINEAR: linear})
    _report(scores, request.steps, say)
    is_tested_steady = not any(continue_series(tested, end, min(request.steps, _LONGEST_CHECK)).runaway for end in ends)
    if final is not tested and is_tested_steady and _is_worse(final, tested, holdout):
        final, remark = tested, "The forecast uses the tested fit: a fit on all the frames was less stable."
    say(remark)
    lead_in = holdout.lead_in([tested])
    measure_intervals(tested, holdout.held_out_data(lead_in), request.steps, request.coverage, lead_in=lead_in)
    final.attachments.update(tested.attachments)
    return Fit(final, scores, _parting_step(final, tested, ends[-1], holdout, scores))


def _search(holdout: Holdout, request: Request, say: Say) -> tuple[KARC, KARC]:
    """The best model and the best linear one, both chosen and fitted without the held-out frames."""
    train = holdout.data.select(holdout.train)
    frames, held = n_frames(holdout.train), n_frames(holdout.held)
    say(f"Searching for up to {request.budget_seconds:g} s on {frames:,} frames; {held:,} more are held out.")
    limits: dict[str, Any] = {
        "budget_seconds": request.budget_seconds,
        "horizon": request.steps,
        "max_memory_gb": request.max_memory_gb,
    }
    trials: list[Trial] = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Within the budget, the final fit")  # `_refit` says what the last fit used
        model = tune(train, seed=request.seed, max_trials=request.max_trials, progress=trials.append, **limits)
        linear = linear_autoregression(train, **limits)
    kind = f"{model.n_features:,} features"
    if model.attachments["tuning"]["linear"]:
        model = linear = min(linear, model, key=lambda one: one.attachments["tuning"]["validation_nmse"])
        kind = "linear autoregression, which no other clearly beat"
    room = min(len(holdout.recording.trajectories[index]) for index in holdout.recording.ends)
    usable = [trial for trial in trials if KARC(**trial.settings).history_length <= room]
    if model.history_length > room and usable:
        model = _fit_trial(min(usable, key=lambda trial: trial.score.value), holdout, 2 * model.n_samples)
        kind = f"{model.n_features:,} features, of those that can start from the last {room:,} frames"
    say(f"Best of {len(trials)} tried: {kind}.\n  {settings_text(model.attachments['tuning']['settings'])}")
    return model, linear


def _fit_trial(trial: Trial, holdout: Holdout, frames: int) -> KARC:
    model = KARC(**trial.settings)
    spans = newest([span for span in holdout.train if span.length > model.history_length], frames)
    model.fit(holdout.data.select(spans, longer_than=model.history_length))
    model.attachments["tuning"] = {"settings": trial.settings}
    return model


def _refit(tested: KARC, holdout: Holdout, max_memory_gb: float | None) -> tuple[KARC, str]:
    """`tested`'s settings on all the data, or on the newest of a file too long for the budget; and what was done."""
    history, spans = tested.history_length, holdout.data.spans
    total, samples = n_frames(spans), sum(max(0, span.length - history) for span in holdout.train)
    is_partial = holdout.leaves_frames_out or 2 * tested.n_samples < samples
    if is_partial:
        spans = newest(spans, tested.n_samples + history + n_frames(holdout.held))
    data = holdout.data.select(spans, longer_than=history)
    try:
        final = refit(tested, data, max_memory_gb=max_memory_gb)
    except (RidgeTooSmallError, MemoryError) as error:
        return tested, f"The forecast uses the tested fit: a fit on all the frames failed. {error}"
    used = sum(data.lengths)
    if used == total:
        return final, f"Fitted again on all {total:,} frames."
    if is_partial:
        return (
            final,
            f"Fitted again on the newest {used:,} of {total:,} frames. A larger --budget-seconds uses more of them.",
        )
    return final, f"Fitted again on {used:,} of {total:,} frames; the others are in pieces too short for this model."


def steady(final: KARC, tested: KARC, ends: list[np.ndarray], steps: int, say: Say) -> bool:
    """Whether no forecast from `ends` blows up, once λ is raised if need be: in both fits, so that scores stay true."""
    # Beyond the last step, since a blow-up spoils the steps before it.
    checked = min(steps + steps // 2 + 10, _LONGEST_CHECK)

    def blows_up(history: np.ndarray) -> bool:
        ahead = continue_series(final, history, checked)
        if not ahead.far:
            return bool(ahead.runaway)
        forecast = ahead.values
        # Growth on which both fits agree is the data's own.
        apart = np.abs(continue_series(tested, history, checked).values - forecast).max(axis=0)
        return bool(np.any(apart > 0.1 * np.abs(forecast - history[-1]).max(axis=0) + np.ptp(history, axis=0)))

    if not any(map(blows_up, ends)):
        return True
    if final._method.is_refined:
        return False
    ridges = {model: model.fitted_ridge for model in (final, tested)}
    for factor in _STEADYING_FACTORS:
        final.solve(ridges[final] * factor)
        if not any(map(blows_up, ends)):
            tested.solve(ridges[tested] * factor)
            say(f"Raised the ridge {factor:,.0f}-fold, since the forecast blew up without that.")
            return True
    final.solve(ridges[final])
    return False


def _is_worse(final: KARC, tested: KARC, holdout: Holdout) -> bool:
    """`final` has seen the held-out frames, so it does worse on them only if it has become unstable."""
    check = holdout.score({"final": final, "tested": tested})
    after, before = (np.median(check.nmse(name)) for name in ("final", "tested"))
    return bool(after > _MOST_WORSE_AFTER_REFIT * before + _ROUNDING_NMSE)


def _parting_step(final: KARC, tested: KARC, history: np.ndarray, holdout: Holdout, scores: Scores) -> int | None:
    """The first step at which the two fits differ clearly, and by more than held-out forecasts erred."""
    steps = min(holdout.steps, _LONGEST_CHECK)
    one, other = (torch.from_numpy(continue_series(model, history, steps).values[None]) for model in (final, tested))
    usual = np.quantile(scores.errors[CHOSEN], 0.9, axis=0, method="higher")
    usual = np.pad(usual, (0, max(0, steps - len(usual))), mode="edge")[:steps]
    parted = holdout.yardstick.squared_errors(one, other)[0].numpy() > np.maximum(_DISAGREEMENT_NMSE, usual)
    return int(np.argmax(parted)) + 1 if parted.any() else None


def _report(scores: Scores, steps: int, say: Say) -> None:
    starts, horizon = scores.errors[CHOSEN].shape
    say(f"\nHeld-out NMSE over {horizon} step{'s' * (horizon > 1)}, median [range] of {starts} starts:")
    medians = {name: float(np.median(scores.nmse(name))) for name in scores.errors}
    for name, median in medians.items():
        say(f"  {name:<22} {median:<9.3g} [{scores.nmse(name).min():.3g}, {scores.nmse(name).max():.3g}]")
    if horizon < steps:
        say(f"The held-out data is too short to score all {steps:,} steps from enough starts.")
    if starts < ENOUGH_STARTS:
        say(f"With fewer than {ENOUGH_STARTS} starts, these figures are rough.")
    for name in (LINEAR, PERSISTENCE):
        if medians[name] < 0.8 * medians[CHOSEN] and medians[CHOSEN] > _ROUNDING_NMSE:
            say(f"On this data, {name} did better than the chosen model.")
