"""Choosing a model, scoring it on data that it has not seen, and fitting it again on everything."""

import argparse
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.splitting import Span
from karc_lightning.cli.forecasting.continuation import continue_series, first_far_step, recent_frames
from karc_lightning.cli.forecasting.holdout import FEWEST_STARTS, PERSISTENCE, Holdout, Scores, newest
from karc_lightning.cli.reading import say
from karc_lightning.diagnostics import calibrate_intervals
from karc_lightning.models.karc import KARC
from karc_lightning.solvers.base import RidgeTooSmallError
from karc_lightning.tuning import Trial, linear_autoregression, tune
from karc_lightning.tuning.config import settings_text

CHOSEN = "KARC"
LINEAR = "linear autoregression"
_MOST_WORSE_AFTER_REFIT = 3.0
_ROUNDING_NMSE = 1e-12
_DISAGREEMENT_NMSE = 0.1
_STEADYING_FACTORS = (1e1, 1e2, 1e3, 1e4, 1e6)
_LONGEST_CHECK = 2000


@dataclass
class Fit:
    """The final `model`, with its intervals attached, and the held-out `scores` of its settings.

    `parting_step` is where its forecast leaves that of the tested fit, which means that the scores no longer apply.
    """

    model: KARC
    scores: Scores
    parting_step: int | None


def choose_and_fit(recording: Recording, args: argparse.Namespace) -> Fit:
    holdout = Holdout(recording, args.steps, args.budget_seconds)
    tested, linear = _search(holdout, args)
    ends = [recent_frames(recording, index, tested.history_length) for index in recording.ends[-FEWEST_STARTS:]]
    final, remark = _refit(tested, holdout, args.max_memory_gb)
    can_fall_back = tested is not linear and min(map(len, ends)) >= linear.history_length
    if not steady(final, tested, ends, args.steps) and can_fall_back:
        fallback = _refit(linear, holdout, args.max_memory_gb)
        if steady(fallback[0], linear, ends, args.steps):
            say("That model's forecast blows up, so linear autoregression takes its place.")
            tested, (final, remark) = linear, fallback
    scores = holdout.score({CHOSEN: tested, LINEAR: linear})
    _report(scores, args.steps)
    is_tested_steady = not any(continue_series(tested, end, min(args.steps, _LONGEST_CHECK))[1] for end in ends)
    if final is not tested and is_tested_steady and _is_worse(final, tested, holdout):
        final, remark = tested, "The forecast uses the tested fit: a fit on all the frames was less stable."
    say(remark)
    calibrate_intervals(tested, holdout.held_out_data(tested.history_length), args.steps, coverage=args.coverage)
    final.attachments.update(tested.attachments)
    return Fit(final, scores, _parting_step(final, tested, ends[-1], holdout, scores))


def _search(holdout: Holdout, args: argparse.Namespace) -> tuple[KARC, KARC]:
    """The best model and the best linear one, both chosen and fitted without the held-out frames."""
    train = holdout.training_data()
    frames, held = (sum(span.length for span in spans) for spans in (holdout.train, holdout.held))
    say(f"Searching for up to {args.budget_seconds:g} s on {frames:,} frames; {held:,} more are held out.")
    limits = {"budget_seconds": args.budget_seconds, "horizon": args.steps, "max_memory_gb": args.max_memory_gb}
    trials: list[Trial] = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Within the budget, the final fit")  # `_refit` says what the last fit used
        model = tune(train, seed=args.seed, max_trials=args.max_trials, progress=trials.append, **limits)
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
    model.fit([span.of(holdout.recording) for span in spans if span.length > model.history_length])
    model.attachments["tuning"] = {"settings": trial.settings}
    return model


def _refit(tested: KARC, holdout: Holdout, max_memory_gb: float | None) -> tuple[KARC, str]:
    """`tested`'s settings on all the data, or on the newest of a file too long for the budget; and what was done."""
    recording, history = holdout.recording, tested.history_length

    def samples(spans: list[Span]) -> int:
        return sum(max(0, span.length - history) for span in spans)

    spans = [Span(index, 0, len(frames)) for index, frames in enumerate(recording.trajectories)]
    total = sum(span.length for span in spans)
    is_partial = holdout.leaves_frames_out or 2 * tested.n_samples < samples(holdout.train)
    if is_partial:
        spans = newest(spans, tested.n_samples + history + sum(span.length for span in holdout.held))
    spans = [span for span in spans if span.length > history]
    settings: dict[str, Any] = tested.attachments["tuning"]["settings"] | {"max_memory_gb": max_memory_gb}
    if settings["ridge"] != "auto":  # λ stands beside a sum over samples, so it grows with their number
        settings["ridge"] *= samples(spans) / tested.n_samples
    try:
        final = KARC(**settings).fit([span.of(recording) for span in spans])
    except (RidgeTooSmallError, MemoryError) as error:
        return tested, f"The forecast uses the tested fit: a fit on all the frames failed. {error}"
    used = sum(span.length for span in spans)
    if used == total:
        return final, f"Fitted again on all {total:,} frames."
    if is_partial:
        return (
            final,
            f"Fitted again on the newest {used:,} of {total:,} frames. A larger --budget-seconds uses more of them.",
        )
    return final, f"Fitted again on {used:,} of {total:,} frames; the others are in pieces too short for this model."


def steady(final: KARC, tested: KARC, ends: list[np.ndarray], steps: int) -> bool:
    """Whether no forecast from `ends` blows up, once λ is raised if need be: in both fits, so that scores stay true."""
    # Beyond the last step, since a blow-up spoils the steps before it.
    checked = min(steps + steps // 2 + 10, _LONGEST_CHECK)

    def blows_up(history: np.ndarray) -> bool:
        forecast, runaway = continue_series(final, history, checked)
        if runaway or not first_far_step(forecast, history):
            return bool(runaway)
        # Growth on which both fits agree is the data's own.
        return bool(
            np.abs(continue_series(tested, history, checked)[0] - forecast).max() > 0.1 * np.abs(forecast).max()
        )

    if not any(map(blows_up, ends)):
        return True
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
    one, other = (continue_series(model, history, steps)[0][None] for model in (final, tested))
    usual = np.quantile(scores.errors[CHOSEN], 0.9, axis=0, method="higher")
    usual = np.pad(usual, (0, max(0, steps - len(usual))), mode="edge")[:steps]
    parted = holdout.squared_errors(one, other)[0] > np.maximum(_DISAGREEMENT_NMSE, usual)
    return int(np.argmax(parted)) + 1 if parted.any() else None


def _report(scores: Scores, steps: int) -> None:
    starts, horizon = scores.errors[CHOSEN].shape
    say(f"\nHeld-out NMSE over {horizon} step{'s' * (horizon > 1)}, median [range] of {starts} starts:")
    medians = {name: float(np.median(scores.nmse(name))) for name in scores.errors}
    for name, median in medians.items():
        say(f"  {name:<22} {median:<9.3g} [{scores.nmse(name).min():.3g}, {scores.nmse(name).max():.3g}]")
    if horizon < steps:
        say(f"The held-out data is too short to score all {steps:,} steps from enough starts.")
    if starts < FEWEST_STARTS:
        say(f"With fewer than {FEWEST_STARTS} starts, these figures are rough.")
    for name in (LINEAR, PERSISTENCE):
        if medians[name] < 0.8 * medians[CHOSEN] and medians[CHOSEN] > _ROUNDING_NMSE:
            say(f"On this data, {name} did better than the chosen model.")
