"""Choosing a model, scoring it on data that it has not seen, and fitting it again on everything."""

import argparse
import warnings
from typing import Any

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.splitting import Span
from karc_lightning.cli.forecasting.holdout import FEWEST_STARTS, PERSISTENCE, Holdout, Scores, newest
from karc_lightning.cli.reading import say
from karc_lightning.diagnostics import calibrate_intervals
from karc_lightning.models.karc import KARC
from karc_lightning.solvers.base import RidgeTooSmallError
from karc_lightning.tuning import linear_autoregression, tune

CHOSEN = "KARC"
LINEAR = "linear autoregression"
_MOST_WORSE_AFTER_REFIT = 3.0
_ROUNDING_NMSE = 1e-12


def choose_and_fit(recording: Recording, args: argparse.Namespace) -> tuple[KARC, Scores]:
    """The final model, with its intervals attached, and the held-out scores of its settings."""
    holdout = Holdout(recording, args.steps)
    train = holdout.training_data()
    frames, held = (sum(span.length for span in spans) for spans in (holdout.train, holdout.held))
    say(f"Searching for up to {args.budget:g} s on {frames:,} frames; the other {held:,} are held out.")
    limits = {"budget_seconds": args.budget, "horizon": args.steps, "max_memory_gb": args.max_memory_gb}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Within the budget, the final fit")  # `_refit` says what the last fit used
        model = tune(train, seed=args.seed, max_trials=args.max_trials, **limits)
        linear = linear_autoregression(train, **limits)
    say(_describe_choice(model))
    scores = holdout.score({CHOSEN: model, LINEAR: linear})
    _report(scores, args.steps)
    calibrate_intervals(model, holdout.held_out_data(model.history_length), args.steps, coverage=args.coverage)
    return _refit(model, holdout, args.max_memory_gb), scores


def _describe_choice(model: KARC) -> str:
    tuning = model.attachments["tuning"]
    settings = ", ".join(
        f"{name}={value:.2g}" if isinstance(value, float) else f"{name}={value!r}"
        for name, value in tuning["settings"].items()
    )
    kind = (
        "linear autoregression, which no other clearly beat" if tuning["linear"] else f"{model.n_features:,} features"
    )
    return f"Best of {tuning['trials']} models: {kind}.\n  KARC({settings})"


def _report(scores: Scores, steps: int) -> None:
    starts, horizon = scores.errors[CHOSEN].shape
    say(f"\nHeld-out NMSE over {horizon} step{'s' * (horizon > 1)}, median [range] of {starts} starts:")
    medians = {name: float(np.median(scores.nmse(name))) for name in scores.errors}
    for name, median in medians.items():
        say(f"  {name:<22} {median:<9.3g} [{scores.nmse(name).min():.3g}, {scores.nmse(name).max():.3g}]")
    if horizon < steps:
        say(f"The data is too short to test all {steps:,} steps.")
    if starts < FEWEST_STARTS:
        say(f"The data has room for only {starts} starts, so these figures are rough.")
    for name in (LINEAR, PERSISTENCE):
        if medians[name] < 0.8 * medians[CHOSEN] and medians[CHOSEN] > _ROUNDING_NMSE:
            say(f"On this data, {name} did better than the chosen model.")


def _refit(tested: KARC, holdout: Holdout, max_memory_gb: float | None) -> KARC:
    """`tested`'s settings on all the data, or on the newest of a file that is too long for the budget."""
    recording, history = holdout.recording, tested.history_length

    def samples(spans: list[Span]) -> int:
        return sum(max(0, span.length - history) for span in spans)

    spans = [Span(index, 0, len(frames)) for index, frames in enumerate(recording.trajectories)]
    total = sum(span.length for span in spans)
    is_partial = 2 * tested.n_samples < samples(holdout.train)
    if is_partial:
        spans = newest(spans, 2 * (tested.n_samples + history))
    spans = [span for span in spans if span.length > history]
    settings: dict[str, Any] = tested.attachments["tuning"]["settings"] | {"max_memory_gb": max_memory_gb}
    if settings["ridge"] != "auto":  # λ stands beside a sum over samples, so it grows with their number
        settings["ridge"] *= samples(spans) / tested.n_samples
    try:
        final = KARC(**settings).fit([span.of(recording) for span in spans])
    except (RidgeTooSmallError, MemoryError) as error:
        say(f"The forecast uses the tested fit, without the held-out frames. A fit on all of them failed: {error}")
        return tested
    # The new fit has seen these frames, so it should not do worse on them. If it does, it has become unstable.
    check = holdout.score({"final": final, "tested": tested})
    after, before = (np.median(check.nmse(name)) for name in ("final", "tested"))
    if after > _MOST_WORSE_AFTER_REFIT * before + _ROUNDING_NMSE:
        say("The forecast uses the tested fit, without the held-out frames: a fit on all of them was less stable.")
        return tested
    used = sum(span.length for span in spans)
    if used == total:
        say(f"Fitted again on all {total:,} frames.")
    elif is_partial:
        say(f"Fitted again on the newest {used:,} of {total:,} frames. A larger --budget uses more of them.")
    else:
        say(f"Fitted again on {used:,} of {total:,} frames; the others are in pieces too short for this model.")
    final.attachments.update(tested.attachments)
    return final
