"""Running trials within a time and a memory budget, and the final fit."""

import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from karc_lightning._memory import GB, available_bytes, refuse_if_larger
from karc_lightning._trajectories import Trajectories
from karc_lightning.models.karc import KARC
from karc_lightning.solvers.base import RidgeTooSmallError
from karc_lightning.tuning.candidates import Candidate, Space
from karc_lightning.tuning.cost import Cost, CostModel
from karc_lightning.tuning.scoring import Score, Scorer
from karc_lightning.tuning.split import Split, lazy_arguments, n_frames, newest, whole

_SAFETY = 1.25
_USABLE = 0.97
_MOST_FOR_THE_FINAL_FIT = 0.4
_WORSE_AFTER_REFIT = 0.5


@dataclass
class Trial:
    """One fitted candidate. `settings` are the arguments of `KARC`, and `number` counts from 1."""

    number: int
    candidate: Candidate
    settings: dict[str, Any]
    n_features: int
    score: Score
    seconds: float
    is_best: bool


class Budget:
    """The time that is left, and how slow this machine has been against the cost model.

    With `repeatable`, a candidate's size never depends on the clock; only the decision to stop does.
    """

    def __init__(self, seconds: float, clock: Callable[[], float], *, repeatable: bool) -> None:
        self.seconds, self.clock, self.repeatable = seconds, clock, repeatable
        self._began = clock()
        self._measured: dict[str, tuple[float, float]] = {}
        self.quickest = 0.0
        """The shortest trial so far, which stands for what any fit costs in overhead."""

    @property
    def left(self) -> float:
        return _USABLE * self.seconds - (self.clock() - self._began)

    def observe(self, kind: str, *, nominal: float, taken: float) -> None:
        self.quickest = min(self.quickest, taken) if self._measured else taken
        for key in (kind, ""):
            predicted, measured = self._measured.get(key, (0.1, 0.1))
            self._measured[key] = (0.7 * predicted + nominal, 0.7 * measured + taken)

    def expected(self, kind: str, nominal: float) -> float:
        """The seconds that work of `nominal` cost should take. A kind not seen yet is assumed to be slow."""
        predicted, measured = self._measured.get(kind) or self._measured.get("", (1.0, 1.0))
        return max(self.quickest, nominal * measured / predicted * (1.0 if kind in self._measured else _SAFETY))


class Search:
    """The state of one search. Only two fitted models are kept: the best linear one, and the best of the rest."""

    def __init__(
        self,
        train: Trajectories,
        val: Trajectories | None,
        *,
        horizon: int | None,
        budget: Budget,
        max_memory_gb: float | None,
        progress: Callable[[Trial], None] | None,
    ) -> None:
        self._data, self.budget, self._progress = train, budget, progress
        limit = int(max_memory_gb * GB) if max_memory_gb else available_bytes(torch.device("cpu"))
        frame_bytes = 8 * math.prod(train.state_shape)
        most_bytes = min(max(10**6 * budget.seconds, 4 * 10**6), limit / 20)
        most_frames = int(min(max(700 * budget.seconds, 4000), max(most_bytes / frame_bytes, 24)))
        fix = "Raise max_memory_gb, or use a coarser grid."
        refuse_if_larger(4 * frame_bytes * min(most_frames, sum(train.lengths)), limit, "The data for a search", fix)
        self.split = split = Split.make(train, val, horizon=horizon, most_frames=most_frames)
        self._memory_limit = limit - 2 * (frame_bytes * split.n_frames + split.rollouts.nbytes)
        self.space = Space(split.state_shape, n_inputs=split.n_inputs, longest_history=split.lead_in)
        self._costs, self._scorer = CostModel(split), Scorer(split, fixed_horizon=horizon is not None)
        self._lengths = [len(segment) for segment in split.train]
        self.fixed_horizon = horizon is not None
        self._needs_refit = split.n_frames < sum(train.lengths)
        self.trials: list[Trial] = []
        self._tried: dict[str, Trial | None] = {}
        self._leaders: dict[bool, tuple[Trial, KARC]] = {}
        self._reserved = 0.0

    def leader(self, *, linear: bool) -> Trial | None:
        """The best linear trial so far, or the best of the others."""
        return self._leaders[linear][0] if linear in self._leaders else None

    def winner(self) -> Trial:
        """Linear autoregression, unless another model clearly beats it."""
        linear, other = self.leader(linear=True), self.leader(linear=False)
        if linear is None or other is None:
            trial = linear or other
            assert trial is not None
            return trial
        clear = other.score.clearly_beats(linear.score, self._scorer.independent_starts(other.score))
        return other if clear else linear

    def _plan(self, candidate: Candidate) -> tuple[dict[str, Any], Cost]:
        steps = min(candidate.lookahead, self.split.horizon)
        settings = self.space.settings(candidate) | {"ridge": "auto", "validation_steps": steps}
        cost = self._costs(settings, self._lengths, precise=candidate.precise)
        return settings | {"solver": cost.solver}, cost

    def _nominal(self, settings: dict[str, Any], cost: Cost, steps: int) -> float:
        starts = len(self.split.rollouts)
        return cost.fit(settings, starts) + cost.rollout(starts, steps)

    def _final_seconds(self, candidate: Candidate, settings: dict[str, Any], lengths: list[int]) -> float:
        settings = settings if settings.get("stages", 1) > 1 else settings | {"ridge": 1.0}
        cost = self._costs(settings, lengths, precise=candidate.precise)
        if cost.peak_bytes > self._memory_limit:
            return math.inf
        nominal = self._nominal(settings, cost, self.split.horizon)
        return _SAFETY * self.budget.expected(candidate.family + cost.solver, nominal)

    def _reserve(self, candidate: Candidate, settings: dict[str, Any]) -> float:
        if not self._needs_refit:
            return 0.0
        final = self._final_seconds(candidate, settings, self._data.lengths)
        return min(final, _MOST_FOR_THE_FINAL_FIT * self.budget.seconds)

    def has_time(self) -> bool:
        """Whether even the quickest trial so far would leave the time for the final fit."""
        return self.budget.left > self._reserved + _SAFETY * self.budget.quickest

    def n_features(self, candidate: Candidate) -> int:
        return self._plan(self.space.within_range(candidate))[1].n_features

    def _in_memory(self, cost: Cost) -> bool:
        kept = sum(model._statistics.state_bytes() for _, model in self._leaders.values() if model._statistics)
        return cost.peak_bytes + kept <= self._memory_limit

    def affordable(self, candidate: Candidate, share: float) -> Candidate | None:
        """`candidate`, shrunk until it fits into memory and `share` of the budget; None if it cannot be."""
        candidate = self.space.within_range(candidate)
        while self.has_time():
            settings, cost = self._plan(candidate)
            nominal = self._nominal(settings, cost, self.split.horizon)
            expected = self.budget.expected(candidate.family + cost.solver, nominal)
            small = (nominal if self.budget.repeatable else expected) <= share * self.budget.seconds
            if small and self._in_memory(cost):
                needed = _SAFETY * expected + max(self._reserved, self._reserve(candidate, settings))
                if needed <= self.budget.left:
                    return candidate
                if self.budget.repeatable:
                    return None
            if (smaller := candidate.resized(-1)) == candidate:
                return None
            candidate = smaller
        return None

    def cheapest(self, candidates: list[Candidate]) -> Candidate:
        """What to run when nothing is affordable in time: a search must return a model."""
        plans = {candidate: self._plan(self.space.within_range(candidate)) for candidate in candidates}
        least = min(cost.peak_bytes for _, cost in plans.values())
        refuse_if_larger(least, max(self._memory_limit, 0), "The smallest candidate", "Raise max_memory_gb.")
        fitting = [candidate for candidate, (_, cost) in plans.items() if cost.peak_bytes <= self._memory_limit]
        return min(fitting, key=lambda candidate: self._nominal(*plans[candidate], self.split.horizon))

    def is_new(self, candidate: Candidate) -> bool:
        return json.dumps(self._plan(candidate)[0]) not in self._tried

    def run(self, candidate: Candidate) -> Trial | None:
        """Fit and score `candidate`, unless the same settings ran before. None if the fit fails."""
        settings, cost = self._plan(candidate)
        key = json.dumps(settings)
        if key in self._tried:
            return self._tried[key]
        self._tried[key], began = None, self.budget.clock()
        model = KARC(**settings)
        try:
            model.fit(**self.split.fit_arguments(model.history_length, settings["validation_steps"]))
        except (RidgeTooSmallError, MemoryError, torch.linalg.LinAlgError):
            if not self.trials:
                raise
            return None
        score = self._scorer(model)
        seconds = self.budget.clock() - began
        nominal = self._nominal(settings, cost, score.steps)
        self.budget.observe(candidate.family + cost.solver, nominal=nominal, taken=seconds)
        trial = self._tried[key] = Trial(
            len(self.trials) + 1, candidate, settings, cost.n_features, score, seconds, False
        )
        self.trials.append(trial)
        linear = candidate.family == "linear"
        if linear not in self._leaders or score.value < self._leaders[linear][0].score.value:
            self._leaders[linear] = (trial, model)
        winner = self.winner()
        trial.is_best, self._reserved = winner is trial, self._reserve(winner.candidate, winner.settings)
        if self._progress is not None:
            self._progress(trial)
        return trial

    def _refit(self, trial: Trial, searched: KARC) -> KARC | None:
        """The winner on all the data, or on as much of the newest as the budget allows."""
        frames = total = sum(self._data.lengths)
        # Up to the search's own size, the time is spent whatever the clock says: the newest frames matter most.
        least = min(total, 3 * self.split.n_frames // 2 + 2)
        while True:
            spans = [span for span in newest(whole(self._data), frames) if span[2] - span[1] > searched.history_length]
            lengths = [stop - start for _, start, stop in spans]
            seconds = self._final_seconds(trial.candidate, trial.settings, lengths)
            if frames <= least or seconds <= _SAFETY * max(self.budget.left, self._reserved):
                break
            frames = max(least, int(0.8 * frames))
        if not spans or math.isinf(seconds):
            return None
        if frames < total:
            warnings.warn(
                f"Within the budget, the final fit could use only the newest {frames:,} of {total:,} frames. Raise "
                "budget_seconds, or fit KARC(**model.attachments['tuning']['settings']) on all of them.",
                stacklevel=5,
            )
        settings = trial.settings | {
            "solver": self._costs(trial.settings, lengths, precise=trial.candidate.precise).solver
        }
        if searched.n_passes == 1:  # λ stands beside a sum over samples, so it grows with their number.
            settings["ridge"] = searched.fitted_ridge * n_frames(spans) / self.split.n_frames
        model = KARC(**settings)
        try:
            model.fit(**lazy_arguments(self._data, spans, with_inputs=self.split.n_inputs > 0))
        except RidgeTooSmallError:
            return None
        # More data should not hurt. If it does, λ has gone over its cliff, and the validated fit is the safer one.
        return model if self._scorer(model).value <= trial.score.value + _WORSE_AFTER_REFIT else None

    def finish(self) -> KARC:
        """The winner's final fit, with the story of the search in `attachments["tuning"]`."""
        trial, linear = self.winner(), self.leader(linear=True)
        model = self._leaders[trial is linear][1]
        self._leaders = {}
        model = (self._refit(trial, model) if self._needs_refit else None) or model
        settings = trial.settings | {"solver": model.fitted_solver}
        if model.n_passes == 1:  # Stages each have a λ of their own, which only "auto" finds again.
            settings["ridge"] = model.fitted_ridge
            del settings["validation_steps"]
        model.attachments["tuning"] = {
            "settings": settings,
            "trials": len(self.trials),
            "linear": trial is linear,
            "horizon": self.split.horizon,
            "validation_nmse": trial.score.nmse if self.fixed_horizon else None,
            "validation_valid_steps": trial.score.valid_steps,
            "linear_validation_nmse": linear.score.nmse if linear and self.fixed_horizon else None,
            "linear_validation_valid_steps": linear.score.valid_steps if linear else None,
        }
        return model
