"""Which candidate to try next: recipes, then larger versions of the best, then small moves and Optuna in turn."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace

import optuna

from karc_lightning.tuning.candidates import LINEAR_DELAYS, Candidate
from karc_lightning.tuning.search import Search, Trial

# The largest shares of the time budget for one trial.
_RECIPE_SHARE = 0.08
_SAMPLE_SHARE = 0.06
_FIRST_LINEAR_SHARE = 0.012
_MOVE_SHARE = 0.25
_GROWTH_SHARE = 0.45
_GROWTH = ((3, 2.4, 0.7), (2, 1.7, 0.2), (1, 1.4, 0.0))
"""For each round: how many of the best candidates grow, by what factor, and how far behind the best they may be."""
_WORTHWHILE_GROWTH = 0.03
_LINEAR_IS_HOPELESS = 0.7
_EXACT_NMSE = 1e-18
_MOST_IDLE_TURNS = 12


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


class Strategy:
    """Drives a `Search`. Optuna's TPE sampler learns from every trial, whoever proposed it."""

    def __init__(self, search: Search, *, seed: int, max_trials: int | None) -> None:
        self._search, self._max_trials = search, max_trials
        self._distributions = search.space.distributions()
        with _quiet_optuna():
            self._study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=8))
        self._visited: set[Candidate] = set()

    def _run(self, candidate: Candidate) -> Trial | None:
        search = self._search
        is_new, trial = search.is_new(candidate), search.run(candidate)
        if trial is not None and is_new:
            known = optuna.trial.create_trial(
                params=asdict(candidate), distributions=self._distributions, value=trial.score.value
            )
            self._study.add_trial(known)
            if len(search.trials) == self._max_trials or (trial.is_best and trial.score.nmse < _EXACT_NMSE):
                raise _Done
        return trial

    def _try(self, candidate: Candidate, share: float) -> Trial | None:
        affordable = self._search.affordable(candidate, share)
        return None if affordable is None else self._run(affordable)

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
        if (best := self._search.leader(linear=True)) is not None:
            for variant in (replace(best.candidate, target="state"), replace(best.candidate, precise=True)):
                self._try(variant, share)

    def _ranked(self) -> list[Trial]:
        others = [trial for trial in self._search.trials if trial.candidate.family != "linear"]
        return sorted(others, key=lambda trial: trial.score.value)

    def _grown(self, trial: Trial, factor: float) -> Candidate:
        search, candidate = self._search, trial.candidate
        while search.n_features(candidate) < factor * trial.n_features:
            if (larger := search.space.within_range(candidate.resized(1))) == candidate:
                break
            candidate = larger
        return candidate

    def _grow(self) -> None:
        """Successive halving over size. A candidate that growing did not help drops out."""
        contenders = self._ranked()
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
        """Try one new neighbour of the best candidate that still has any."""
        search = self._search
        for trial in self._ranked()[:3]:
            for neighbour in search.space.neighbours(trial.candidate):
                if neighbour not in self._visited:
                    self._visited.add(neighbour)
                    affordable = search.affordable(neighbour, _MOVE_SHARE)
                    if affordable is not None and search.is_new(affordable):
                        self._run(affordable)
                        return

    def _sample(self) -> None:
        proposal = self._study.ask(self._distributions)
        # What runs is the proposal cut down to the budget, and `_run` reports that to the study.
        self._study.tell(proposal, state=optuna.trial.TrialState.FAIL)
        self._try(Candidate(**proposal.params), _SAMPLE_SHARE)

    def _explore(self) -> None:
        search, idle = self._search, 0
        for step in itertools.cycle((self._move, self._move, self._sample)):
            before = len(search.trials)
            if idle >= _MOST_IDLE_TURNS or not search.has_time():
                return
            step()
            idle = idle + 1 if len(search.trials) == before else 0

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
            for recipe in recipes[:3]:
                self._try(recipe, 2 * _RECIPE_SHARE)
            linear, other = search.leader(linear=True), search.leader(linear=False)
            if not (linear and other and linear.score.value - other.score.value > _LINEAR_IS_HOPELESS):
                self._all_linear(_FIRST_LINEAR_SHARE)
            for recipe in recipes[3:]:
                self._try(recipe, _RECIPE_SHARE)
            if search.winner().candidate.family == "linear":
                self._all_linear(_RECIPE_SHARE)
            self._grow()
            with _quiet_optuna():
                self._explore()
        except _Done:
            return
