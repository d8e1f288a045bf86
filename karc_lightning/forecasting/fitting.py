"""Choosing the members, scoring them on data that they have not seen, and fitting them again on everything."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from karc_datamodules.files import Recording
from karc_datamodules.files.recording import listing
from karc_lightning.evaluation.holdout import n_frames, newest
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS, Rollouts, place_starts, quietly
from karc_lightning.forecasting.backtest import Backtest
from karc_lightning.forecasting.continuation import Continuation, training_widths
from karc_lightning.forecasting.holdout import FEWEST_FRAMES, Holdout, end_of
from karc_lightning.forecasting.report import Scores, report
from karc_lightning.forecasting.seasons import fit_calendar
from karc_lightning.forecasting.trust import attach_intervals
from karc_lightning.models.blend import Blend
from karc_lightning.models.blend.members import CALENDAR, DYNAMICS, LINEAR, Recipe, Stretch, as_columns, member_forecast
from karc_lightning.models.karc import KARC
from karc_lightning.solvers.base import RidgeTooSmallError
from karc_lightning.tuning.budget import Budget
from karc_lightning.tuning.config import settings_text
from karc_lightning.tuning.refining import refit
from karc_lightning.tuning.search import Search
from karc_lightning.tuning.strategy import Strategy

Say = Callable[[str], None]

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
    device: torch.device


@dataclass
class Fit:
    """The final `model`, with its intervals attached, and the held-out `scores` of its settings.

    `parting_step` is where its forecast leaves that of the tested fit, which means that the scores no longer apply.
    """

    model: Blend
    scores: Scores
    parting_step: int | None


def choose_and_fit(recording: Recording, request: Request, say: Say) -> Fit:
    holdout, steps = Holdout(recording, request.steps, request.budget_seconds), request.steps
    if holdout.too_short:
        say(
            f"Warning: series {listing([repr(label) for label in holdout.too_short])} has under {FEWEST_FRAMES} "
            "frames, so it took no part in the fit, and its forecast was not tested."
        )
    tested = _search(holdout, request, say)
    ends = [
        end_of(recording, index, _checked(steps), tested[DYNAMICS].history_length)
        for index in recording.ends[-ENOUGH_STARTS:]
    ]
    final, remarks, barred = {}, {}, [LINEAR] * (tested.get(LINEAR) is tested[DYNAMICS])
    for name, model in ((name, model) for name, model in tested.items() if name not in barred):
        final[name], remarks[name] = _refit(name, model, holdout, request.max_memory_gb)
        if final[name] is not model and _is_worse(name, final[name], model, holdout):
            final[name], remarks[name] = (
                model,
                "The forecast uses the tested fit: a fit on all the frames was less stable.",
            )
        if not steady(name, final[name], model, holdout.recipe, ends, steps, say):
            say(f"The forecast of {name} blows up, so the others take its place.")
            barred.append(name)
    backtest = Backtest(holdout, tested, barred)
    dates = np.empty(0) if ends[-1].dates is None else ends[-1].dates[len(ends[-1].states) - 1 :][:2]
    blend = Blend.of(final, holdout.recipe, backtest.weights, dates.astype("datetime64[us]").astype(np.int64).tolist())
    blend.attachments["tuning"] = tested[DYNAMICS].attachments["tuning"]
    attach_intervals(blend, backtest, request.coverage)
    scores = report(backtest, recording, steps, say)
    say(remarks[DYNAMICS])
    return Fit(blend, scores, _parting_step(final[DYNAMICS], tested[DYNAMICS], ends[-1], holdout, backtest))


def _search(holdout: Holdout, request: Request, say: Say) -> dict[str, KARC]:
    """The fitted members, chosen and fitted without the held-out frames."""
    recording, frames, held = holdout.recording, n_frames(holdout.train), n_frames(holdout.held)
    say(f"Searching for up to {request.budget_seconds:g} s on {frames:,} frames; {held:,} more are held out.")
    if holdout.recipe.has_own_scale:
        say("  The series differ in level or size, so each is scaled by its own history.")
    room = max(len(recording.trajectories[index]) for index in recording.ends)
    budget = Budget(request.budget_seconds, time.perf_counter, repeatable=request.max_trials is not None)
    search = Search(
        holdout.data(holdout.train),
        None,
        horizon=request.steps,
        budget=budget,
        max_memory_gb=request.max_memory_gb,
        max_history=room,
        device=request.device,
        in_time=holdout.cuts_its_runs,
    )
    search.split.judge.fades = not search.split.n_inputs
    Strategy(search, seed=request.seed, max_trials=request.max_trials, is_hasty=True).search_all()
    linear = search.linear_model()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Within the budget, the final fit")  # `_refit` says what the last fit used
        models = {DYNAMICS: search.finish()}
    tuning = models[DYNAMICS].attachments["tuning"]
    kind = (
        "linear autoregression, which no other clearly beat"
        if tuning["linear"]
        else f"{models[DYNAMICS].n_features:,} features"
    )
    say(f"Best of {tuning['trials']} tried: {kind}.\n  {settings_text(tuning['settings'])}")
    if linear is not None:
        models[LINEAR] = models[DYNAMICS] if tuning["linear"] else linear
    if found := fit_calendar(holdout, room, request.device):
        models[CALENDAR], holdout.recipe = found
        how = "adds to the state and changes the weights" if found[0].hparams["modulated"] else "adds to the state"
        say(f"The time of {' and '.join(found[1].harmonics)} {how}, in the {CALENDAR}.")
    return models


def _refit(name: str, tested: KARC, holdout: Holdout, max_memory_gb: float | None) -> tuple[KARC, str]:
    """`tested`'s settings on all the data, or on the newest of a file too long for the budget; and what was done."""
    history, spans = tested.history_length, holdout.spans
    total, samples = n_frames(spans), sum(max(0, span.length - history) for span in holdout.train)
    is_partial = holdout.leaves_frames_out or 2 * tested.n_samples < samples
    if is_partial:
        spans = newest(spans, tested.n_samples + history + n_frames(holdout.held))
    spans = [span for span in spans if span.length > history] or [max(holdout.spans, key=lambda span: span.length)]
    try:
        final = refit(
            tested, holdout.data(spans, holdout.recipe if name == CALENDAR else None), max_memory_gb=max_memory_gb
        )
    except (RidgeTooSmallError, MemoryError) as error:
        return tested, f"The forecast uses the tested fit: a fit on all the frames failed. {error}"
    if (used := n_frames(spans)) == total:
        return final, f"Fitted again on all {total:,} frames."
    if is_partial:
        return (
            final,
            f"Fitted again on the newest {used:,} of {total:,} frames. A larger --budget-seconds uses more of them.",
        )
    return final, f"Fitted again on {used:,} of {total:,} frames; the others are in pieces too short for this model."


def _checked(steps: int) -> int:
    """Beyond the last step, since a blow-up spoils the steps before it."""
    return min(steps + steps // 2 + 10, _LONGEST_CHECK)


def _ahead(name: str, model: KARC, recipe: Recipe, end: Stretch, steps: int) -> Continuation:
    values = member_forecast(name, {name: model}, recipe, end, np.array([len(end.states)]), steps)[0]
    return Continuation.of(values, end.states, training_widths(model, recipe))


def steady(name: str, final: KARC, tested: KARC, recipe: Recipe, ends: list[Stretch], steps: int, say: Say) -> bool:
    """Whether no forecast from `ends` blows up, once λ is raised if need be: in both fits, so that scores stay true."""

    def blows_up(end: Stretch) -> bool:
        if len(end.states) < final.history_length:
            return False
        ahead = _ahead(name, final, recipe, end, _checked(steps))
        if not ahead.far:
            return bool(ahead.runaway)
        # Growth on which both fits agree is the data's own.
        apart = np.abs(_ahead(name, tested, recipe, end, _checked(steps)).values - ahead.values).max(axis=0)
        return bool(
            np.any(apart > 0.1 * np.abs(ahead.values - end.states[-1]).max(axis=0) + np.ptp(end.states, axis=0))
        )

    if not any(map(blows_up, ends)):
        return True
    if final._method.is_refined:
        return False
    ridges, tuning = {model: model.fitted_ridge for model in (final, tested)}, tested.attachments
    for factor in (*_STEADYING_FACTORS, 1.0):
        final.solve(ridges[final] * factor)
        if is_steady := factor > 1 and not any(map(blows_up, ends)):
            tested.solve(ridges[tested] * factor)
            say(f"Raised the ridge of {name} {factor:,.0f}-fold, since its forecast blew up without that.")
            break
    tested.attachments = tuning
    return is_steady


def _is_worse(name: str, final: KARC, tested: KARC, holdout: Holdout) -> bool:
    """`final` has seen the held-out frames, so it does worse on them only if it has become unstable."""
    history = tested.history_length
    spans = [span._replace(start=max(0, span.start - history)) for span in holdout.held[-ENOUGH_STARTS:]]
    if max(span.length for span in spans) <= history:
        return False
    data = holdout.data(spans, holdout.recipe if name == CALENDAR else None)
    count = max(2, min(ENOUGH_STARTS, 2**22 // (holdout.size * (history + holdout.steps))))
    some = Rollouts.read(data, place_starts(data, history, min(holdout.steps, _LONGEST_CHECK), count=count), history)
    yardstick = tested._method.yardstick
    after, before = (
        yardstick.squared_errors(some.forecast(quietly(one)), some.truth).mean(1).median() for one in (final, tested)
    )
    return bool(after > _MOST_WORSE_AFTER_REFIT * before + _ROUNDING_NMSE)


def _parting_step(final: KARC, tested: KARC, end: Stretch, holdout: Holdout, backtest: Backtest) -> int | None:
    """The first step at which a leading KARC's two fits differ clearly, and by more than held-out forecasts erred."""
    label = end.label if end.label in backtest.records else next(iter(backtest.records))
    record, steps = backtest.records[label], min(backtest.steps, _LONGEST_CHECK)
    if len(end.states) < final.history_length or backtest.weights[label][DYNAMICS].mean() < 0.5:
        return None
    one, other = (_ahead(DYNAMICS, model, holdout.recipe, end, steps).values for model in (final, tested))
    apart = (np.square(as_columns(one - other, one.ndim - 1)).mean(-1) / record.variance).mean(-1)
    usual = np.nanquantile(record.errors[DYNAMICS][:, :steps].mean(2), 0.9, axis=0, method="higher")
    parted = apart > np.maximum(_DISAGREEMENT_NMSE, usual)
    return int(np.argmax(parted)) + 1 if parted.any() else None
