"""Successive halving: every row of the portfolio gets a little time, and ever fewer of the best get more."""

import itertools
import json
import math
import random
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import torch

from karc_lightning._devices import available_bytes
from karc_lightning._memory import GB, refuse_if_larger
from karc_lightning.evaluation.backtest import Backtest
from karc_lightning.evaluation.holdout import n_frames, newest
from karc_lightning.evaluation.score import Score
from karc_lightning.models.karc import KARC
from karc_lightning.models.karc.cost import Cost, CostModel
from karc_lightning.solvers.base import RidgeTooSmallError
from karc_lightning.tuning.budget import SAFETY, Budget
from karc_lightning.tuning.candidates import Candidate
from karc_lightning.tuning.entries import Entry, Trial
from karc_lightning.tuning.portfolio import LINEAR
from karc_lightning.tuning.selection import Rules
from karc_lightning.tuning.traits import Traits

# Shares of the budget: for the first turns of all rows; for one row's solves; for its fit; and for the final fits.
_FIRST_ROUND, _FIRST_SOLVES, _FIRST_FIT, _MOST_RESERVED = 0.45, 0.03, 0.16, 0.35
_ROUNDS = ((6, 0.4), (3, 0.5), (1, 1.0))
"""How many rows survive into each later round, and the share of the remaining time that it has."""
_REACH, _GAINING_REACH = 2.0, 5.0
"""How far behind the leader a row may stay in the race, in units of how far a member may be."""
_SAMPLE_FRAMES = 1000
"""A refined model starts on this many frames, times the root of the budget in seconds."""
_FINAL_PASSES = 4
_EXACT_NMSE = 1e-18


class _Over(Exception):
    """The race has run as many trials as it may, or has nothing left to gain."""


def _compile_loops(settings: dict[str, object]) -> None:
    """Run the compiled loops once, so that a trial's time is not that of compiling them."""
    kind = {"refine_steps": 8, "filtered": True, "max_solves": 1} if "refine_steps" in settings else {}
    kind = {"states": 1, "max_solves": 1} if "states" in settings else kind
    series = np.sin(np.arange(40.0))
    KARC("monomial", 1, 1, 1, 1.0, **kind).fit(series).forecast(series, 1)  # type: ignore[arg-type]


class Race:
    """`best` holds each row's best entry, and `trials` every turn that any entry had."""

    def __init__(
        self,
        backtest: Backtest,
        budget: Budget,
        *,
        seed: int = 0,
        max_trials: int | None = None,
        max_memory_gb: float | None = None,
        progress: Callable[[Trial], None] | None = None,
    ) -> None:
        self.backtest, self.budget, self.traits = backtest, budget, Traits(backtest)
        self.rules = Rules.of(has_fixed_horizon=backtest.has_fixed_horizon, is_driven=backtest.n_inputs > 0)
        self._seed, self._max_trials, self._progress = seed, max_trials, progress
        sample = max(backtest.segments, key=len)
        held = sum(one.states.nbytes for one in backtest.segments)
        held += sum(fold.judge.rollouts.states.nbytes for fold in backtest.folds)
        self.memory = (int(max_memory_gb * GB) if max_memory_gb else available_bytes(sample.states.device)) - 2 * held
        self.costs, self._random = CostModel(sample), random.Random(seed)
        self.best: dict[str, Entry] = {}
        self.trials: list[Trial] = []
        self._tried: set[str] = set()
        self._compiled: set[tuple[bool, bool]] = set()
        self._reserve = 0.0

    def ranked(self) -> list[Entry]:
        return sorted(self.best.values(), key=lambda entry: self.rules.rank(entry.standing))

    def chosen(self) -> list[Entry]:
        entries = self.ranked()
        return [entries[at] for at in self.rules.choose([entry.standing for entry in entries])]

    def run(self, portfolio: Callable[[Traits], Iterator[Candidate]]) -> None:
        rows, budget = portfolio(self.traits), self.budget
        with suppress(_Over):
            self._admit(rows, _FIRST_ROUND * budget.seconds)
            if not self.trials:  # A race must give a model, whatever the clock says.
                self._start(self._cheapest(portfolio(self.traits)), 0.0, 1)
            for cycle in itertools.count():
                before = len(self.trials)
                for count, share in _ROUNDS:
                    self._round(count * 2**cycle, share * self._remaining())
                self._admit(rows, self._remaining() / 2)
                if len(self.trials) == before and count * 2**cycle >= len(self.best):
                    return

    def _remaining(self) -> float:
        budget = self.budget  # A race that ends by count goes on in cycles of one length.
        return budget.seconds / 2 if budget.repeatable else budget.left - self._reserve

    def _admit(self, rows: Iterator[Candidate], seconds: float) -> None:
        """Give rows their first turn, on one fold, each shrunk until it is affordable."""
        until, limit = self.budget.used + seconds, _FIRST_FIT * self.budget.seconds
        while self.budget.used < until and (candidate := next(rows, None)):
            folds = len(self.best[candidate.name].fits) if candidate.name in self.best else 1
            entries = (entry for entry in map(self._entry, candidate.smaller()) if entry)
            if entry := next((one for one in entries if self._affords(one, folds, limit)), None):
                self._start(entry, _FIRST_SOLVES * self.budget.seconds, folds)

    def _round(self, count: int, seconds: float) -> None:
        """The `count` best rows are fitted on all the folds, and then share what is left, the leader last."""
        budget, folds = self.budget, len(self.backtest.folds)
        until, survivors = budget.used + seconds, self.ranked()[:count]
        for entry in dict.fromkeys([*survivors, *[self.best.get(LINEAR, survivors[0])]]):
            missing = folds - len(entry.fits)
            if missing and self._is_in_reach(entry) and self._affords(entry, missing, math.inf):
                self._fit(entry, missing * _FIRST_SOLVES * budget.seconds, folds)
        names = [entry.candidate.name for entry in self.ranked()[:count] if self._is_in_reach(entry)]
        for done, name in enumerate(reversed(names)):
            stop = budget.used + (until - budget.used) / (len(names) - done)
            while budget.used < stop and self._is_in_reach(self.best[name]):
                if not self._turn(self.best[name], stop - budget.used):
                    break

    def _is_in_reach(self, entry: Entry) -> bool:
        leader = self.ranked()[0]
        behind = Score.pooled(entry.scores).value - Score.pooled(leader.scores[: len(entry.scores)]).value
        reach = self.rules.member_reach
        return behind < min(_REACH * reach + 2 * entry.gain, _GAINING_REACH * reach)

    def _turn(self, entry: Entry, seconds: float) -> bool:
        """More solves while they pay, then more data, then a move, then the last solves. False if nothing is left."""
        began, budget = self.budget.clock(), self.budget
        if budget.left < self._reserve + 5 * entry.solve_seconds:
            return False
        if (
            not entry.is_gaining
            and entry.has_more_data
            and entry is self.ranked()[0]
            and not self._grows(entry, seconds)
        ):
            entry.take_more_data(3 * entry.frames, self._cost(entry.settings, 3 * entry.frames))
        elif not entry.is_gaining and self._grows(entry, seconds):
            return True
        if entry.is_finished:
            return False
        entry.advance(budget, min(seconds, 2 * _FIRST_SOLVES * budget.seconds), self._reserve)
        self._enter(entry, began)
        return True

    def _grows(self, entry: Entry, seconds: float) -> bool:
        """Try the first of the entry's moves that is new and affordable."""
        is_leader, folds = entry is self.ranked()[0], len(entry.fits)
        limit = max(seconds, self._remaining() * (0.7 if is_leader else 0.1))
        for move in ["clip"] * (entry.diverges and not entry.settings.get("clip")) + entry.moves:
            child = self._entry(entry.candidate.moved(move))
            if child and self._affords(child, folds, limit):
                others = [other for other in entry.moves if other != move]
                entry.moves, child.moves = [*others, move], [move, *others]  # A move that paid is tried again first.
                fair = max(entry.spent, 2 * folds * _FIRST_SOLVES * self.budget.seconds)  # What its rival has had.
                self._start(child, min(limit, fair), folds)
                return True
        return False

    def _cost(self, settings: dict[str, object], frames: int) -> Cost:
        return self.costs(settings, [span.length for span in newest(self.backtest.folds[0].fit, frames)])

    def _entry(self, candidate: Candidate) -> Entry | None:
        """None if the settings make no model, or none that the data and its history allow."""
        frames = n_frames(self.backtest.folds[0].fit)
        if "refine_steps" in candidate.settings:  # A hidden state is quick, and needs whole runs.
            frames = min(frames, int(_SAMPLE_FRAMES * max(self.budget.seconds, 4) ** 0.5))
        settings = candidate.arguments(self.traits, self._seed)
        try:
            cost = self._cost(settings, frames)
        except ValueError:
            return None
        # With more weights than that, a hidden state wins on short data by chance.
        if candidate.family == "hidden" and 2 * cost.n_parameters > self.traits.frames * self.traits.channels:
            return None
        entry = Entry(candidate, settings | {"solver": cost.solver}, cost, frames, self.backtest)
        entry.moves[2:] = self._random.sample(entry.moves[2:], len(entry.moves[2:])) if self._seed else entry.moves[2:]
        return entry if cost.history_length <= self.traits.history else None

    def _affords(self, entry: Entry, folds: int, limit: float) -> bool:
        budget, nominal = self.budget, folds * entry.nominal()
        expected, kept = budget.expected(entry.kind, nominal), sum(one.cost.kept_bytes for one in self.best.values())
        return (
            (bool(entry.fits) or json.dumps(entry.settings, sort_keys=True) not in self._tried)
            and (nominal if budget.repeatable else expected) <= limit
            and SAFETY * expected + max(self._reserve, self._reserve_for([entry])) <= budget.left
            and entry.cost.peak_bytes + kept <= self.memory
        )

    def _cheapest(self, rows: Iterator[Candidate]) -> Entry:
        entries = [entry for row in rows if not row.refined and (entry := self._entry(list(row.smaller())[-1]))]
        least = min(entry.cost.peak_bytes for entry in entries)
        refuse_if_larger(least, max(self.memory, 0), "The smallest candidate", "Raise max_memory_gb.")
        return min((entry for entry in entries if entry.cost.peak_bytes <= self.memory), key=Entry.nominal)

    def final_seconds(self, entry: Entry, lengths: list[int]) -> float:
        """What one more fit of `entry` on trajectories of `lengths` should take."""
        settings = entry.settings | ({} if entry.settings.get("stages", 1) > 1 else {"ridge": 1.0})
        cost = self.costs(settings, lengths)
        nominal = (_FINAL_PASSES * cost.refining or cost.fit(settings, 1)) + 3 * entry.scoring
        seconds = self.budget.expected(entry.kind, nominal)
        if entry.solve_seconds and not self.budget.repeatable:
            seconds = min(seconds, _FINAL_PASSES * entry.solve_seconds * sum(lengths) / entry.frames)
        return math.inf if cost.peak_bytes > self.memory else seconds

    def _reserve_for(self, entries: list[Entry]) -> float:
        if not self.backtest.leaves_frames_out:
            return 0.0
        seconds = sum(self.final_seconds(one, self.backtest.data.lengths) * max(1, len(one.fits)) for one in entries)
        return min(seconds, _MOST_RESERVED * self.budget.seconds)

    def _start(self, entry: Entry, seconds: float, folds: int) -> None:
        self._tried.add(json.dumps(entry.settings, sort_keys=True))
        if (
            loops := (entry.candidate.refined, "states" in entry.settings)
        ) not in self._compiled and not entry.cost.step:
            self._compiled.add(loops)
            self.budget.excuse(lambda: _compile_loops(entry.settings))
        self._fit(entry, seconds, folds)

    def _fit(self, entry: Entry, seconds: float, folds: int) -> None:
        """Bring `entry` up to `folds` folds. A move that is clearly behind on the folds so far is given up."""
        began, each = self.budget.clock(), seconds / (folds - len(entry.fits))
        rival = self.best.get(entry.candidate.name, entry)
        try:
            while len(entry.fits) < folds:
                entry.add_fold(self.budget, 100 * self._seed, each, self._reserve)
                own, other = (Score.pooled(one.scores[: len(entry.fits)]).value for one in (entry, rival))
                if own > other + self.rules.member_reach / len(entry.fits):
                    break
        except (RidgeTooSmallError, MemoryError, torch.linalg.LinAlgError, ValueError):
            if not self.trials:
                raise
        if entry.fits:
            self._enter(entry, began)

    def _enter(self, entry: Entry, began: float) -> None:
        name, score = entry.candidate.name, Score.pooled(entry.scores)
        rival = self.best.setdefault(name, entry)
        if rival is entry or self.rules.rank(entry.standing) < self.rules.rank(rival.standing):
            entry.check_divergence()
            self.best[name] = min(rival, entry, key=lambda one: self.rules.rank(one.standing))
        self.traits.first_error = min(self.traits.first_error, score.first_error)
        self._reserve, is_best = self._reserve_for(self.chosen()), entry is self.ranked()[0]
        number, seconds = len(self.trials) + 1, self.budget.clock() - began
        trial = Trial(number, entry.candidate, entry.settings, entry.cost.n_features, score, seconds, is_best)
        trial.diverges, trial._standing, trial._entry = entry.diverges, entry.standing, entry
        self.trials.append(trial)
        if self._progress is not None:
            self._progress(trial)
        trial._entry = None  # Only the rows' best keep their models.
        if number == self._max_trials or (is_best and score.nmse < _EXACT_NMSE):
            raise _Over
