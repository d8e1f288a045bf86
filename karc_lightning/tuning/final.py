"""The race's result: the chosen candidates fitted again on all the data, and the table of what was tried."""

import warnings
from contextlib import suppress
from typing import Any

from karc_lightning.evaluation.holdout import n_frames, newest
from karc_lightning.evaluation.rollouts import quietly
from karc_lightning.evaluation.score import Judge, Score
from karc_lightning.models.karc import KARC
from karc_lightning.models.karc.committee import joined
from karc_lightning.solvers.base import RidgeTooSmallError
from karc_lightning.tuning.budget import SAFETY
from karc_lightning.tuning.config import settings_text
from karc_lightning.tuning.entries import Entry
from karc_lightning.tuning.portfolio import LINEAR
from karc_lightning.tuning.race import Race

_WORSE_AFTER_REFIT = 0.5
_PILOT_RATIO = 10


def guarded_refit(tested: KARC, data: Any, judge: Judge | None, **changes: Any) -> KARC:
    """`tested` fitted again on `data`, unless that makes it worse on the held-out frames, which it has then seen.

    That happens when λ has gone over a cliff, and the tested fit is then the safer one.
    """
    with suppress(RidgeTooSmallError, MemoryError):
        model = tested.refit(data, **changes)
        if judge is None:
            return model
        runs = [judge.forecasts(quietly(one)) for one in (tested, model)]
        before, after = map(judge.score, runs)
        is_as_good = after.value <= before.value + _WORSE_AFTER_REFIT or after.nmse < 1e-12
        if is_as_good and (not judge.diverges(quietly(model), runs[1]) or judge.diverges(quietly(tested), runs[0])):
            return model
    return tested


def _refit(race: Race, entry: Entry, fold: int, *, is_leader: bool) -> KARC:
    """On as many of the newest frames as the time allows. The leader gets the backtest's frames whatever it says."""
    data, budget, tested = race.backtest.data, race.budget, entry.models[fold]
    total, parts = sum(data.lengths), race.backtest.folds[fold]
    least = min(total, n_frames(parts.fit) * 3 // 2 + 2)

    def on(frames: int) -> KARC:
        part = data.select(newest(data.spans, frames), longer_than=tested.history_length)
        solver = race.costs(entry.settings, part.lengths).solver
        return guarded_refit(tested, part, parts.judge, solver=solver)

    def seconds(frames: int) -> float:
        return race.final_seconds(entry, [span.length for span in newest(data.spans, frames)])

    if not race.backtest.leaves_frames_out and not entry.has_more_data:
        return tested
    frames = total
    while frames > least and seconds(frames) > budget.left:
        frames = max(least, int(0.8 * frames))
    if not is_leader and seconds(frames) > budget.left:
        return tested
    if frames > _PILOT_RATIO * least:
        # The trials ran in memory and tell nothing of the disk's speed, so time a fit on a small part.
        pilot, began = max(least, min(frames // _PILOT_RATIO, 4 * least)), budget.clock()
        on(pilot)
        frames = min(frames, max(least, int(budget.left * pilot / max(SAFETY * (budget.clock() - began), 1e-12))))
    if frames < total and is_leader:
        warnings.warn(
            f"Within the budget, the final fit could use only the newest {frames:,} of {total:,} frames. Raise "
            "budget_seconds, or fit KARC(**model.attachments['tuning']['settings']) on all of them.",
            stacklevel=5,
        )
    return on(frames)


def refitted(race: Race, entries: list[Entry]) -> list[KARC]:
    """The final fits. Refined fits on different folds stay unlike, so each is a member."""
    folds = [len(entry.fits) if len(entries) > 1 or entry.candidate.refined else 1 for entry in entries]
    turns = sorted((fold, at) for at, count in enumerate(folds) for fold in range(count))
    return [_refit(race, entries[at], fold, is_leader=(fold, at) == (0, 0)) for fold, at in turns]


def finish(race: Race) -> KARC:
    """The committee of the chosen candidates, with the race's record in `attachments["tuning"]`."""
    chosen, linear = race.chosen(), race.best.get(LINEAR)
    members, leader = refitted(race, chosen), chosen[0]
    others = [entry for entry in race.ranked() if entry not in chosen and not entry.diverges]
    spares = dict.fromkeys([*others[:1], *(entry for entry in others if entry is linear)])
    model = joined(members, [entry.models[0] for entry in spares])
    settings = leader.settings | {"solver": model.fitted_solver}
    if leader.candidate.refined:
        settings["max_solves"] = model.hparams["max_solves"]
    if model.n_passes == 1 and "ridge" in settings:  # Stages each have a λ of their own, which only "auto" finds again.
        settings["ridge"] = model.fitted_ridge
        del settings["validation_steps"]
    record = {"settings": settings, "trials": len(race.trials), "linear": leader is linear}
    for prefix, entry in (("", leader), ("linear_", linear)):
        score = Score.pooled(entry.scores) if entry else None
        record[f"{prefix}validation_nmse"] = score.nmse if score and race.backtest.names_a_horizon else None
        record[f"{prefix}validation_valid_steps"] = score.valid_steps if score else None
    model.attachments["tuning"] = record | {"horizon": race.backtest.horizon, "table": _table(race, chosen)}
    return model


def _table(race: Race, chosen: list[Entry]) -> str:
    """Each candidate's last turn, in the order of the choice."""
    rules, latest = race.rules, {id(trial.settings): trial for trial in race.trials}
    roles = {id(entry.settings): "member" for entry in chosen} | {id(chosen[0].settings): "leader"}
    lines = [f"{'':8} {'row':<22} {'folds':>5} {'loss':>7} {'ranked by':>9} {'weights':>8}  settings"]
    for trial in sorted(latest.values(), key=lambda trial: rules.rank(trial._standing)):
        one = trial._standing
        role = roles.get(id(trial.settings), "diverges" if one.diverges else "")
        figures = f"{one.folds:>5} {one.value:>7.3f} {rules.merit(one):>9.3f} {one.n_parameters:>8,}"
        lines.append(f"{role:8} {one.name:<22} {figures}  {settings_text(trial.settings)}")
    lines.append(
        "The loss is a logarithm of the held-out error, and the ranking adds a small penalty for size. Candidates that "
        "reached more folds come first. The forecast is the median of the leader and the members."
    )
    return "\n".join(lines)
