"""Which candidate to try next: recipes, then larger versions of the best, then small moves and Optuna in turn."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import optuna

from karc_lightning.tuning import measured
from karc_lightning.tuning.candidates import LINEAR_DELAYS, Candidate
from karc_lightning.tuning.search import Search, Trial, merit
from karc_lightning.tuning.split import MOST_CHANNELS

# The largest shares of the time budget for one trial.
_RECIPE_SHARE = 0.08
_SAMPLE_SHARE = 0.06
_FIRST_LINEAR_SHARE = 0.012
_MOVE_SHARE = 0.25
_GROWTH_SHARE = 0.45
_GROWTH = ((3, 2.4, 0.7), (2, 1.7, 0.2), (1, 1.4, 0.0))
"""For each round: how many of the best candidates grow, by what factor, and how far behind the best they may be."""
_WORTHWHILE_GROWTH, _WORTHWHILE_GAIN = 0.03, 0.01
_LINEAR_IS_HOPELESS = 0.7
_EXACT_NMSE = 1e-18
_MOST_IDLE_TURNS = 12
_REFINED_SHARE, _CONTINUED_SHARE, _REFINED_RECIPES_SHARE = 0.08, 0.12, 0.5
_NOISY_ERROR = 3e-4
_TIED_ERROR, _NEAR_ERROR = 1.15, 1.5
_CLEAR_LEAD, _WITHIN_REACH = 0.15, 0.5
_FEWEST_FRAMES_TO_REFINE = 100
_FRUITLESS_TRIALS = 30


class _Done(Exception):
    """The search has run as many trials as it may, or has nothing left to gain."""


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)


def _kind_of_move(before: Candidate, after: Candidate) -> tuple[Any, ...]:
    changed = ((name, value > vars(before)[name]) for name, value in vars(after).items() if value != vars(before)[name])
    return before.family, before.refined, *changed


class Strategy:
    """Drives a `Search`. Optuna's TPE sampler learns from every trial, whoever proposed it.

    A search that `is_hasty` ends after the recipes if none of them comes near to beating linear autoregression.
    """

    def __init__(self, search: Search, *, seed: int, max_trials: int | None, is_hasty: bool = False) -> None:
        self._is_hasty = is_hasty
        self._search, self._max_trials = search, max_trials
        self._distributions = search.space.distributions()
        with _quiet_optuna():
            self._study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=8))
        self._is_noisy = False
        self._failures: Counter[tuple[Any, ...]] = Counter()
        self._visited: set[Candidate] = set()
        self._last_gain, self._is_gaining_fast = (math.inf, 0, 0.0), False

    def _record(self, trial: Trial) -> None:
        search = self._search
        if not trial.candidate.refined and trial.candidate.family in search.space.families:
            params = {name: getattr(trial.candidate, name) for name in self._distributions}
            self._study.add_trial(
                optuna.trial.create_trial(params=params, distributions=self._distributions, value=trial.score.value)
            )
        if trial.is_best and merit(trial) < self._last_gain[0] - _WORTHWHILE_GAIN:
            self._last_gain = merit(trial), trial.number, search.budget.spent
        if len(search.trials) == self._max_trials or (trial.is_best and trial.score.nmse < _EXACT_NMSE):
            raise _Done

    def _run(self, candidate: Candidate, share: float = 0.0) -> Trial | None:
        is_new, trial = self._search.is_new(candidate), self._search.run(candidate, min(share, _CONTINUED_SHARE))
        if trial is not None and is_new:
            self._record(trial)
            if trial.diverges and candidate.family != "linear" and not candidate.clip and trial is self._ranked()[0]:
                self._try(replace(candidate, clip=True), max(share, _RECIPE_SHARE))
        return trial

    def _try(self, candidate: Candidate, share: float) -> Trial | None:
        affordable = self._search.affordable(candidate, share)
        return None if affordable is None else self._run(affordable, share)

    def _linear(self, delays: tuple[int, ...], share: float) -> None:
        for count in delays:
            self._try(Candidate("linear", delays=count), share)
        if not self._search.trials:
            first = [
                Candidate("linear", lookahead=16),
                *(replace(one, delays=1) for one in self._search.space.recipes()),
            ]
            self._run(self._search.space.within_range(self._search.cheapest(first)))

    def _all_linear(self, share: float) -> None:
        self._linear(LINEAR_DELAYS, share)
        if plain := [
            one for one in self._search.trials if one.candidate.family == "linear" and not one.candidate.refined
        ]:
            best = min(plain, key=merit)
            for variant in (replace(best.candidate, target="state"), replace(best.candidate, precise=True)):
                self._try(variant, share)

    def _ranked(self) -> list[Trial]:
        """The best trial of each candidate but the plain linear ones, best first."""
        others = [one for one in self._search.trials if one.candidate.family != "linear" or one.candidate.refined]
        latest = {trial.candidate: trial for trial in sorted(others, key=merit, reverse=True)}
        # Clipping mends other divergence, but cannot hold a free level.
        is_jolted = bool(self._search.split.judge.jolted_runs)
        return sorted(latest.values(), key=lambda trial: (is_jolted and trial.diverges, merit(trial)))

    def _grown(self, trial: Trial, factor: float) -> Candidate:
        search, candidate = self._search, trial.candidate
        if candidate.is_field_rate:  # It grows in substeps, and not in features.
            return candidate.resized(1).resized(1) if factor > 2 else candidate.resized(1)
        while search.n_features(candidate) < factor * trial.n_features:
            if (larger := search.space.within_range(candidate.resized(1))) == candidate:
                break
            candidate = larger
        return candidate

    def _grow(self) -> None:
        """Successive halving over size. A candidate that growing did not help drops out."""
        contenders = [trial for trial in self._ranked() if not trial.candidate.refined]
        for count, factor, behind in _GROWTH:
            contenders = [one for one in contenders if one.score.value <= self._ranked()[0].score.value + behind]
            grown = [(one, self._try(self._grown(one, factor), _GROWTH_SHARE)) for one in contenders[:count]]
            improved = [
                after
                for before, after in grown
                if after and before.score.value - after.score.value > _WORTHWHILE_GROWTH
            ]
            contenders = sorted(improved, key=lambda trial: trial.score.value)

    def _move(self) -> None:
        """Try one new neighbour of the best candidate that still has any. Moves that have failed come last."""
        search = self._search
        for trial in self._ranked()[:3]:
            one, options = trial.candidate, measured.neighbours(trial.candidate, search.space, filtered=self._is_noisy)
            for neighbour in sorted(options, key=lambda other: self._failures[_kind_of_move(one, other)]):
                if neighbour not in self._visited:
                    self._visited.add(neighbour)
                    affordable = search.affordable(neighbour, _MOVE_SHARE)
                    if affordable is not None and search.is_new(affordable):
                        result = self._run(affordable, _MOVE_SHARE)
                        has_failed = result is None or merit(result) > merit(trial) - _WORTHWHILE_GAIN
                        self._failures[_kind_of_move(one, neighbour)] += has_failed and neighbour.refined
                        return

    def _sample(self) -> None:
        proposal = self._study.ask(self._distributions)
        # What runs is the proposal cut down to the budget, and `_run` reports that to the study.
        self._study.tell(proposal, state=optuna.trial.TrialState.FAIL)
        self._try(Candidate(**proposal.params), _SAMPLE_SHARE)

    def _continue(self) -> bool:
        """Give more solves to the best refined candidate that is still gaining, if it is near the lead."""
        ranked = self._ranked()
        for trial in [one for one in ranked if one.candidate.refined][:2]:
            near = merit(trial) < merit(ranked[0]) + _WITHIN_REACH
            if self._search.can_continue(trial, may_add_data=trial is ranked[0]) and near:
                later = self._search.continue_refining(trial, _CONTINUED_SHARE)
                self._is_gaining_fast = merit(later) < merit(trial) - _CLEAR_LEAD
                self._record(later)
                return True
        return False

    def _refined_leads(self) -> bool:
        ranked = self._ranked()
        plain = [merit(trial) for trial in self._search.trials if not trial.candidate.refined]
        return bool(ranked) and ranked[0].candidate.refined and merit(ranked[0]) < min(plain) - _CLEAR_LEAD

    def _lead_over_linear(self) -> float:
        linear, other = self._search.leader(linear=True), self._search.leader(linear=False)
        return linear.score.value - other.score.value if linear and other else 0.0

    def _only_linear_counts(self) -> bool:
        return bool(self._search.leader(linear=False)) and self._lead_over_linear() < _CLEAR_LEAD

    def _is_plainly_linear(self) -> bool:
        """Whether a long linear memory is far ahead of the first recipes, and two filtered ones only catch up."""
        if self._lead_over_linear() > _CLEAR_LEAD:
            return False
        self._all_linear(_FIRST_LINEAR_SHARE)
        if self._lead_over_linear() > -_CLEAR_LEAD:
            return False
        self._refined_recipes(filtered=True, count=2)
        return self._search.winner().candidate.family == "linear" and self._only_linear_counts()

    def _has_stopped_improving(self) -> bool:
        """Whether the last gain was long ago, in trials and in time. A search that ends by count goes on."""
        _, number, spent = self._last_gain
        fruitless = len(self._search.trials) - number >= _FRUITLESS_TRIALS
        return self._max_trials is None and fruitless and self._search.budget.spent > 2 * spent

    def _explore(self) -> None:
        search, idle = self._search, 0
        for turn in itertools.count():
            before = len(search.trials)
            if idle >= _MOST_IDLE_TURNS or not search.has_time() or self._has_stopped_improving():
                return
            # Towards the end a new candidate has no time to catch up.
            is_late = not search.budget.repeatable and search.budget.left < 2 * _CONTINUED_SHARE * search.budget.seconds
            if not ((turn % 3 == 0 or is_late or self._is_gaining_fast) and self._continue()):
                self._sample() if turn % 3 == 2 and not self._refined_leads() else self._move()
            idle = idle + 1 if len(search.trials) == before else 0

    def _refined_recipes(self, *, filtered: bool, count: int | None = None) -> None:
        search, space = self._search, self._search.space
        if space.channels > MOST_CHANNELS or search.split.n_frames < _FEWEST_FRAMES_TO_REFINE:
            return
        began = search.budget.spent
        recipes, rates = measured.recipes(space, search.split, filtered=filtered), []
        if filtered and not space.n_inputs:
            rates = self._rates_to_refine([one for one in recipes if one.substeps])
            recipes = rates + [one for one in recipes if not one.substeps]
        for recipe in recipes[:count] if filtered or space.n_inputs else recipes[:3:2]:
            if search.budget.repeatable or search.budget.spent - began < _REFINED_RECIPES_SHARE * search.budget.seconds:
                affordable = search.affordable(recipe, _GROWTH_SHARE if recipe in rates else 2 * _REFINED_SHARE)
                if affordable is not None:
                    self._run(affordable, _CONTINUED_SHARE if recipe in rates[:1] else _REFINED_SHARE)
        if rates and count is None:  # A rate that was cut short may be a few solves from the lead.
            self._continue()

    def _rates_to_refine(self, rates: list[Candidate]) -> list[Candidate]:
        if measured.is_smooth(self._search.split):
            return self._promising(rates) or rates[:2]
        # Frames that differ much are as often noise, or a map's.
        return self._promising(rates)[:1] if self._lead_over_linear() > _CLEAR_LEAD else []

    def _promising(self, rates: list[Candidate]) -> list[Candidate]:
        """Those whose closed-form fits come near the best one's, and learnt ones, which gain most from refinement.

        Noise hides small differences, so only a clearly larger error moves one back.
        """
        search = self._search
        errors = {one: search.rough_error(one) for one in rates if search.affordable(one, _GROWTH_SHARE) == one}
        least = min(errors.values(), default=0.0)
        near = [one for one, error in errors.items() if error <= _NEAR_ERROR * least or one.family == "learnt"]
        return sorted(near, key=lambda one: max(errors[one], _TIED_ERROR * least))

    def search_linear(self) -> None:
        """Linear autoregression alone."""
        try:
            self._all_linear(_GROWTH_SHARE)
        except _Done:
            return

    def search_all(self) -> None:
        """Every family, until the budget is spent."""
        search, recipes = self._search, self._search.space.recipes()
        try:
            self._linear((2, 12), _RECIPE_SHARE)
            for recipe in recipes[:4]:
                self._try(recipe, _MOVE_SHARE if recipe.is_field_rate else 2 * _RECIPE_SHARE)
            self._is_noisy = is_noisy = min(trial.score.first_error for trial in search.trials) > _NOISY_ERROR
            is_measured = is_noisy or search.space.n_inputs > 0
            is_narrow = search.space.channels <= MOST_CHANNELS and not search.space.n_inputs
            if self._is_hasty and is_noisy and is_narrow and self._is_plainly_linear():
                self._all_linear(_RECIPE_SHARE)
                return
            if is_measured:
                self._refined_recipes(filtered=is_noisy)
            if self._lead_over_linear() <= _LINEAR_IS_HOPELESS:
                self._all_linear(_FIRST_LINEAR_SHARE)
            for recipe in recipes[4:5] if self._refined_leads() else recipes[4:]:
                self._try(recipe, (1 + recipe.is_field_rate) * _RECIPE_SHARE)
            if not is_measured:
                self._refined_recipes(filtered=False)
            if search.winner().candidate.family == "linear":
                self._all_linear(_RECIPE_SHARE)
                if self._is_hasty and self._only_linear_counts():
                    return
            while not is_measured and self._continue() and self._is_gaining_fast:
                pass
            if not self._refined_leads():
                self._grow()
            with _quiet_optuna():
                self._explore()
        except _Done:
            return
