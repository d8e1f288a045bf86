"""Racing and fitting the members without the held-out frames, weighing them, and fitting them again on everything."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from karc_datamodules.files import Recording
from karc_datamodules.files.recording import listing
from karc_lightning._trajectories import Span, as_float64
from karc_lightning.evaluation.backtest import Backtest
from karc_lightning.evaluation.holdout import n_frames, newest
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.forecasting.held_out import HeldOut
from karc_lightning.forecasting.prepare import FEWEST_FRAMES, Prepared, end_of, observed_in, stretch_of
from karc_lightning.forecasting.report import Scores, report
from karc_lightning.forecasting.trust import attach_intervals
from karc_lightning.models.blend import Blend
from karc_lightning.models.blend import members as names
from karc_lightning.models.blend.direct import Direct
from karc_lightning.models.blend.members import CALENDAR, DIRECT, DYNAMICS, LINEAR, MOST_COLUMNS, RELATED, Members
from karc_lightning.models.blend.related import related_columns
from karc_lightning.models.blend.seasonal import fit_seasonal
from karc_lightning.models.karc.committee import joined
from karc_lightning.tuning import portfolio
from karc_lightning.tuning.api import backtest_within
from karc_lightning.tuning.budget import Budget
from karc_lightning.tuning.config import settings_text
from karc_lightning.tuning.final import finish, guarded_refit, refitted
from karc_lightning.tuning.race import Race

Say = Callable[[str], None]

_ROWS_PER_SECOND, _FEWEST_ROWS, _MOST_ROWS = 1500, 1000, 20_000
_SEASONAL_SHARE, _RACE_SHARE = 0.25, 0.95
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
    """The final `model`, with its intervals attached; all its `members`; and how they did on the `held_out` frames."""

    model: Blend
    scores: Scores
    members: Members
    held_out: HeldOut


def choose_and_fit(recording: Recording, request: Request, say: Say) -> Fit:
    budget = Budget(request.budget_seconds, time.perf_counter, repeatable=request.max_trials is not None)
    prepared, steps = Prepared(recording, request.steps), request.steps
    backtest = _backtest(prepared, request)
    held, fit = HeldOut(prepared, backtest, steps, budget.seconds), backtest.folds[0].fit
    for line in _remarks(prepared, held, n_frames(fit), budget.seconds):
        say(line)
    tested, final = _simple_members(prepared, backtest, held, request, budget, say)
    if prepared.size <= MOST_COLUMNS and len(recording.state_shape) == 1:
        final.recipe.related = related_columns(max(backtest.segments, key=len).states.cpu().numpy())
    # The series' own forecasts are still to come, and cost about as much as the held-out ones.
    seconds = _RACE_SHARE * (budget.seconds if budget.repeatable else max(budget.left - budget.used / 2, 1e-3))
    if columns := final.recipe.related:
        own = listing([recording.names[at] if recording.names else f"column {at + 1}" for at in columns])
        say(f"The other columns do not help to predict {own}, so a second KARC does without them.")
        seconds /= 2
        _race(RELATED, _backtest(prepared, request, columns), request, seconds, tested, final)
    _race(DYNAMICS, backtest, request, seconds, tested, final)
    model, tuning = final.models[DYNAMICS], final.models[DYNAMICS].attachments["tuning"]
    kind = f"the median of {count} fits, led by" if (count := len(model.fitted_members)) > 1 else "the model"
    say(f"After {tuning['trials']} trials, KARC is {kind}\n  {settings_text(tuning['settings'])}")
    for name in (name for name in (DYNAMICS, RELATED, LINEAR) if name in tested.models):
        held.add(name, tested.forecast(name, held.starts, held.steps))

    ends = [end_of(recording, index, steps, model.history_length) for index in recording.ends[-ENOUGH_STARTS:]]
    barred = [name for name in final.models if _blows_up(name, tested, final, ends, min(steps, _LONGEST_CHECK), say)]
    weights = held.blend(barred + [LINEAR] * (final.models.get(LINEAR) is model))
    dates = np.empty(0) if ends[-1].dates is None else ends[-1].dates[len(ends[-1].states) - 1 :][:2]
    blend = Blend.of(final, weights, dates.astype("datetime64[us]").astype(np.int64).tolist())
    blend.attachments["tuning"] = tuning
    attach_intervals(blend, held, request.coverage, backtest.data.names.states)
    scores, total = report(held, weights, recording, steps, say), n_frames(prepared.spans)
    used = min(model.n_samples + len(prepared.spans) * model.history_length, total)
    say(f"Fitted again on {'all' if used == total else f'about {used:,} of'} {total:,} frames.")
    return Fit(blend, scores, final, held)


def _backtest(prepared: Prepared, request: Request, columns: list[int] | None = None) -> Backtest:
    """Series are tested on their own ends, as they will be continued. Driven runs are tested at every level."""
    recording, series = prepared.recording, len(set(prepared.labels))
    has_room = n_frames(prepared.spans) >= 5 * (request.steps + 1) * series or series == 1
    in_time = prepared.is_panel or prepared.recipe.cycles or (has_room and not recording.inputs)
    return backtest_within(
        request.budget_seconds,
        request.max_memory_gb,
        prepared.data(columns=columns),
        None,
        horizon=request.steps,
        max_history=max(len(recording.trajectories[index]) for index in recording.ends),
        labels=prepared.labels if in_time else None,
        by_lead=not recording.inputs,
        device=request.device,
    )


def _remarks(prepared: Prepared, held: HeldOut, frames: int, seconds: float) -> Iterator[str]:
    if prepared.too_short:
        yield (
            f"Warning: series {listing([repr(label) for label in prepared.too_short])} has under {FEWEST_FRAMES} "
            "frames, so it took no part in the fit, and its forecast was not tested."
        )
    if held.untested:
        yield f"Warning: {held.untested:,} series are not tested. A larger --budget-seconds tests more of them."
    yield f"Searching for up to {seconds:g} s on {frames:,} frames; {sum(held.frames):,} more are held out."
    if prepared.recipe.has_own_scale:
        yield "  The series differ in level or size, so each is scaled by its own history."


def _simple_members(
    prepared: Prepared, backtest: Backtest, held: HeldOut, request: Request, budget: Budget, say: Say
) -> tuple[Members, Members]:
    """Those that need no race, fitted without and with the held-out frames. Their forecasts go into `held`."""
    recipe, fit, is_narrow = prepared.recipe, backtest.folds[0].fit, prepared.size <= MOST_COLUMNS
    tested, final = Members(recipe), Members(recipe)
    if is_narrow and (fits := _direct(prepared, prepared.own(fit), request)):
        tested.direct, final.direct = fits, _direct(prepared, prepared.spans, request) or fits

    def data_with(harmonics: dict[str, int]) -> Any:
        return prepared.data(replace(recipe, harmonics=harmonics) if harmonics else None)

    def has_time() -> bool:
        return budget.repeatable or budget.used < _SEASONAL_SHARE * budget.seconds

    is_dated = is_narrow and recipe.cycles
    if found := is_dated and fit_seasonal(data_with, fit, recipe.cycles, backtest.lead_in, has_time, request.device):
        tested.models[CALENDAR], recipe.harmonics = found
        data = data_with(recipe.harmonics)
        recent = data.select(newest(data.spans, n_frames(fit) + sum(held.frames)))
        final.models[CALENDAR] = guarded_refit(found[0], recent, None)
        how = "adds to the state and changes the weights" if found[0].hparams["modulated"] else "adds to the state"
        say(f"The time of {' and '.join(recipe.harmonics)} {how}, in the {CALENDAR}.")
    applies = {DIRECT: tested.direct, CALENDAR: found, names.STRUCTURAL: is_narrow, names.REPETITION: recipe.period}
    applies[names.LAST_WEEK] = recipe.cycles.get("week", recipe.period) != recipe.period
    for name in (*applies, names.PERSISTENCE, names.DRIFT, names.AVERAGE):
        if applies.get(name, True):
            held.add(name, tested.forecast(name, held.starts, held.steps))
    return tested, final


def _direct(prepared: Prepared, spans: list[Span], request: Request) -> list[Direct]:
    """A direct readout for each column; none if the series are too short."""
    recording, recipe = prepared.recording, prepared.recipe
    rows = int(min(max(_ROWS_PER_SECOND * request.budget_seconds / prepared.size, _FEWEST_ROWS), _MOST_ROWS))
    spans = newest(spans[:: 1 + 100 * len(spans) // rows], 5 * _MOST_ROWS)
    stretches = [(stretch_of(recording, span), observed_in(recording, span)) for span in spans]
    series = [(one.states, recipe.waves(one, len(one.states)), observed) for one, observed in stretches]
    horizon = min(request.steps, max(span.length for span in spans) // 2)
    fits = [
        Direct(recipe.periods, max(horizon, 1)).fit(series, column, rows, is_positive=is_positive)
        for column, is_positive in enumerate(recipe.floors)
    ]
    return fits if all(one.weights is not None for one in fits) else []


def _race(name: str, backtest: Backtest, request: Request, seconds: float, tested: Members, final: Members) -> None:
    """Enter the winner under `name`, without and with the held-out frames; and the best linear model beside KARC."""
    budget = Budget(seconds, time.perf_counter, repeatable=request.max_trials is not None)
    race = Race(backtest, budget, seed=request.seed, max_trials=request.max_trials, max_memory_gb=request.max_memory_gb)
    race.run(portfolio.portfolio)
    chosen, linear = race.chosen(), race.best.get(portfolio.LINEAR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Within the budget, the final fit")  # The report says what it used.
        tested.models[name], final.models[name] = joined([entry.models[0] for entry in chosen], []), finish(race)
        if name == DYNAMICS and linear:
            tested.models[LINEAR] = linear.models[0]
            final.models[LINEAR] = final.models[name] if chosen == [linear] else refitted(race, [linear])[0]


def _blows_up(name: str, tested: Members, final: Members, ends: list[names.Stretch], steps: int, say: Say) -> bool:
    """Whether a forecast runs far out of its history's range. Growth on which both fits agree is the data's own."""
    starts = [(end, np.array([len(end.states)])) for end in ends]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ahead = final.forecast(name, starts, steps, warns=True)
    if any("next best" in str(one.message) for one in caught):
        say(f"The forecast of {name} diverges, so the next best candidate continues it.")
    yardstick = Yardstick.of([as_float64(end.states, "history") for end in ends])
    last = np.stack([end.states[-1:] for end in ends])
    moved = np.nan_to_num(np.abs(ahead - last))
    if not yardstick.diverged(torch.zeros(last.shape), torch.from_numpy(moved)).any():
        return False
    apart = np.abs(tested.forecast(name, starts, steps) - ahead)
    if blows_up := bool(
        (apart > 0.1 * moved.max(1, keepdims=True) + yardstick.width.numpy()).any() or moved.max() > 1e50
    ):
        say(f"The forecast of {name} blows up, so the others take its place.")
    return blows_up
