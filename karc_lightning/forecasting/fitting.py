"""Racing and fitting the members without the held-out frames, weighing them, and fitting them again on everything."""

import time
import warnings

import numpy as np
import torch

from karc_datamodules.files.recording import listing
from karc_lightning._trajectories import Span, as_float64
from karc_lightning.evaluation.backtest import Backtest
from karc_lightning.evaluation.holdout import n_frames, newest
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.forecasting.held_out import HeldOut
from karc_lightning.forecasting.prepare import Task, end_of, stretch_of
from karc_lightning.forecasting.trust import attach_intervals
from karc_lightning.models.blend import Blend, members
from karc_lightning.models.blend.direct import Direct
from karc_lightning.models.blend.members import CALENDAR, DYNAMICS, LINEAR, RELATED, Members, Stretch, after_each
from karc_lightning.models.blend.related import related_columns
from karc_lightning.models.blend.seasonal import fit_seasonal
from karc_lightning.models.karc.committee import joined
from karc_lightning.tuning import portfolio
from karc_lightning.tuning.budget import Budget
from karc_lightning.tuning.config import settings_text
from karc_lightning.tuning.final import finish, guarded_refit, refitted
from karc_lightning.tuning.race import Race

_ROWS_PER_SECOND, _FEWEST_ROWS, _MOST_ROWS = 1500, 1000, 20_000
_SEASONAL_SHARE, _RACE_SHARE = 0.25, 0.95
_LONGEST_CHECK = 2000


def choose_and_fit(task: Task, coverage: float) -> tuple[Blend, Members, HeldOut]:
    """The final model with its intervals; all its members, also those without weight; and their held-out errors."""
    recording, recipe, budget, say = task.given, task.recipe, task.budget, task.say
    held, final = HeldOut(task), Members(recipe)
    backtest, tested, fit, held_frames = held.backtest, held.members, held.backtest.folds[0].fit, sum(held.frames)
    say(f"Searching for up to {budget.seconds:g} s on {n_frames(fit):,} frames; {held_frames:,} more are held out.")
    if recipe.has_own_scale:
        say("  The series differ in level or size, so each is scaled by its own history.")
    if task.is_narrow and (fits := _direct(task, fit)):
        tested.direct, final.direct = fits, _direct(task, task.spans) or fits
    if task.is_narrow and recipe.cycles:
        _seasonal(task, held, final)
    applies = {members.DIRECT: tested.direct, CALENDAR: recipe.harmonics, members.STRUCTURAL: task.is_narrow}
    applies[members.REPETITION] = recipe.period
    applies[members.LAST_WEEK] = recipe.cycles.get("week", recipe.period) != recipe.period
    for name in (*filter(applies.get, applies), members.PERSISTENCE, members.DRIFT, members.AVERAGE):
        held.add(name)  # Before the race, which takes the time that is left.
    if task.is_narrow and len(recording.state_shape) == 1:
        recipe.related = related_columns(max(backtest.segments, key=len).states.cpu().numpy())
    # The series' own forecasts are still to come, and cost about as much as the held-out ones.
    seconds = _RACE_SHARE * (budget.seconds if budget.repeatable else max(budget.left - budget.used / 2, 1e-3))
    if recipe.related:
        own = listing([recording.names[at] if recording.names else f"column {at + 1}" for at in recipe.related])
        say(f"The other columns do not help to predict {own}, so a second KARC does without them.")
        seconds /= 2
        _race(task, RELATED, task.backtest(task.data(columns=recipe.related)), seconds, tested, final)
    _race(task, DYNAMICS, backtest, seconds, tested, final)
    model, tuning = final.models[DYNAMICS], final.models[DYNAMICS].attachments["tuning"]
    kind = f"the median of {count} fits, led by" if (count := len(model.fitted_members)) > 1 else "the model"
    say(f"After {tuning['trials']} trials, KARC is {kind}\n  {settings_text(tuning['settings'])}")
    for name in filter(tested.models.__contains__, (DYNAMICS, RELATED, LINEAR)):
        held.add(name)

    ends = [end_of(recording, index, task.steps, model.history_length) for index in recording.ends[-ENOUGH_STARTS:]]
    barred = [name for name in final.models if _blows_up(task, name, tested, final, ends)]
    barred += [LINEAR] * (final.models.get(LINEAR) is model)  # It would count twice.
    blend = Blend.of(final, held.blend([name for name in held.errors if name not in barred]), ends[-1])
    attach_intervals(blend, held, coverage)
    return blend, final, held


def _direct(task: Task, spans: list[Span]) -> list[Direct]:
    """A direct readout for each column; none if the series are too short."""
    rows = int(min(max(_ROWS_PER_SECOND * task.budget.seconds / task.size, _FEWEST_ROWS), _MOST_ROWS))
    spans, recipe = newest(spans[:: 1 + 100 * len(spans) // rows], 5 * _MOST_ROWS), task.recipe
    stretches = [stretch_of(task.recording, span) for span in spans]
    series = [(one.states, recipe.waves(one, len(one.states)), one.observed) for one in stretches]
    horizon = max(min(task.steps, max(span.length for span in spans) // 2), 1)
    fits = [
        Direct(recipe.periods, horizon).fit(series, column, rows, is_positive=is_positive)
        for column, is_positive in enumerate(recipe.floors)
    ]
    return fits if all(one.weights is not None for one in fits) else []


def _seasonal(task: Task, held: HeldOut, final: Members) -> None:
    """Enter the seasonal autoregression, without and with the held-out frames, if the calendar helps it."""
    recipe, budget, fit = task.recipe, task.budget, held.backtest.folds[0].fit

    def has_time() -> bool:
        return budget.repeatable or budget.used < _SEASONAL_SHARE * budget.seconds

    if found := fit_seasonal(task.data, fit, recipe.cycles, held.backtest.lead_in, has_time, task.device):
        held.members.models[CALENDAR], recipe.harmonics = found
        data = task.data(recipe.harmonics)
        recent = data.select(newest(data.spans, n_frames(fit) + sum(held.frames)))
        final.models[CALENDAR] = guarded_refit(found[0], recent, None)
        how = "adds to the state and changes the weights" if found[0].hparams["modulated"] else "adds to the state"
        task.say(f"The time of {' and '.join(recipe.harmonics)} {how}, in the {CALENDAR}.")


def _race(task: Task, name: str, backtest: Backtest, seconds: float, tested: Members, final: Members) -> None:
    """Enter the winner under `name`, without and with the held-out frames; and the best linear model beside KARC."""
    race = Race(backtest, Budget(seconds, time.perf_counter, repeatable=task.budget.repeatable), **task.limits)
    race.run(portfolio.portfolio)
    chosen, linear = race.chosen(), race.best.get(portfolio.LINEAR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Within the budget, the final fit")  # The report says what it used.
        tested.models[name], final.models[name] = joined([entry.models[0] for entry in chosen], []), finish(race)
        if name == DYNAMICS and linear:
            tested.models[LINEAR] = linear.models[0]
            final.models[LINEAR] = final.models[name] if chosen == [linear] else refitted(race, [linear])[0]


def _blows_up(task: Task, name: str, tested: Members, final: Members, ends: list[Stretch]) -> bool:
    """Whether a forecast runs far out of its history's range. Growth on which both fits agree is the data's own."""
    starts, steps = after_each(ends), min(task.steps, _LONGEST_CHECK)
    with warnings.catch_warnings(record=True, action="always") as caught:
        ahead = final.forecast(name, starts, steps, warns=True)
    if any("next best" in str(one.message) for one in caught):
        task.say(f"The forecast of {name} diverges, so the next best candidate continues it.")
    yardstick = Yardstick.of([as_float64(end.states, "history") for end in ends])
    last = np.stack([end.states[-1:] for end in ends])
    moved = np.nan_to_num(np.abs(ahead - last))
    if not yardstick.diverged(torch.zeros(last.shape), torch.from_numpy(moved)).any():
        return False
    apart = np.abs(tested.forecast(name, starts, steps) - ahead)
    if blows_up := (apart > 0.1 * moved.max(1, keepdims=True) + yardstick.width.numpy()).any() or moved.max() > 1e50:
        task.say(f"The forecast of {name} blows up, so the others take its place.")
    return bool(blows_up)
