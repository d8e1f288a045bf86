"""Running trials within a time and a memory budget, and the final fit."""

import copy
import json
import math
import statistics
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from karc_lightning._devices import available_bytes
from karc_lightning._memory import GB, refuse_if_larger
from karc_lightning._trajectories import Trajectories
from karc_lightning.evaluation.holdout import n_frames, newest
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS, quietly
from karc_lightning.evaluation.score import Score
from karc_lightning.evaluation.season import find_period
from karc_lightning.models.karc import KARC
from karc_lightning.solvers.base import RidgeTooSmallError
from karc_lightning.tuning.budget import SAFETY, Budget
from karc_lightning.tuning.candidates import Candidate, Space
from karc_lightning.tuning.cost import Cost, CostModel
from karc_lightning.tuning.refining import Refining, compile_loops, refit
from karc_lightning.tuning.split import Split

_MOST_FOR_THE_FINAL_FIT = 0.4
_WORSE_AFTER_REFIT = 0.5
_PILOT_RATIO = 10
_FEWEST_SOLVES, _FINAL_PASSES = 12, 7
_SCREENING_SAMPLES, _ROUGH_RIDGE = 8000, 1e-4
_FEWEST_FRAMES_TO_ROTATE = 100
# What a model must gain, in the log of its error or horizon, to be preferred to a smaller one that extrapolates.
# A system left to itself stays where it has been, while inputs may drive one anywhere.
_SIZE_PENALTY, _BOUNDED_PENALTY, _BOUNDED_PENALTY_IF_DRIVEN = 0.02, 0.02, 0.1
# The level of a state that integrates tells a model where it is in a repeated experiment, which validates well.
_LEVEL_PENALTY = math.log(5)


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
    _handicap: float = field(default=0.0, init=False, repr=False)
    """What the search adds to the score, to lean among near ties to a small model that extrapolates."""
    diverges: bool = field(default=False, init=False)
    """In a free run over the validation data. It is found out only for a trial that could take the lead."""


def merit(trial: Trial) -> float:
    return trial.score.value + trial._handicap


def _kind(candidate: Candidate, cost: Cost) -> str:
    return "refined" if candidate.refined else candidate.family + cost.solver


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
        max_history: int | None,
        device: torch.device,
        progress: Callable[[Trial], None] | None = None,
        in_time: bool = False,
    ) -> None:
        self._data, self.budget, self._progress, self._device = train, budget, progress, device
        limit = int(max_memory_gb * GB) if max_memory_gb else available_bytes(device)
        frame_bytes = 8 * math.prod(train.state_shape)
        most_bytes = min(max(10**6 * budget.seconds, 4 * 10**6), limit / 20)
        most_frames = int(min(max(700 * budget.seconds, 4000), max(most_bytes / frame_bytes, 24)))
        fix = "Raise max_memory_gb, or use a coarser grid."
        refuse_if_larger(4 * frame_bytes * min(most_frames, sum(train.lengths)), limit, "The data for a search", fix)
        self.split = split = Split(
            train,
            val,
            horizon=horizon,
            most_frames=most_frames,
            max_history=max_history,
            in_time=in_time,
            device=device,
        )
        # One stretch of a short driven record visits too few states to judge by, so each third takes its turn.
        rotates = split.can_rotate and split.n_inputs > 0 and split.n_frames >= _FEWEST_FRAMES_TO_ROTATE
        shared: dict[str, Any] = {"horizon": horizon, "most_frames": most_frames, "max_history": split.rollouts.lead_in}
        self._folds = [Split(train, None, fold=fold, device=device, **shared) for fold in range(2 * rotates)]
        self._memory_limit = limit - 2 * (frame_bytes * split.n_frames + split.rollouts.states.nbytes)
        frames = torch.cat([segment.states for segment in split.segments])
        ranges = (frames.amax(0) - frames.amin(0)).cpu().numpy()
        self.space = Space(
            ranges,
            n_inputs=split.n_inputs,
            longest_history=min(one.rollouts.lead_in for one in (split, *self._folds)),
            horizon=split.horizon,
            season=find_period(max(split.segments, key=len).states.cpu().numpy()),
            n_frames=split.n_frames,
        )
        self._costs, self.fixed_horizon = CostModel(split, device), horizon is not None
        self._needs_refit = split.n_frames < sum(train.lengths)
        self.trials: list[Trial] = []
        self._tried: dict[str, Trial | None] = {}
        self._leaders: dict[bool, tuple[Trial, KARC]] = {}
        self._reserved = 0.0
        self._refining: dict[int, Refining] = {}
        self._compiled: set[bool] = set()
        # Refined candidates meet on a part of long data, and only the best go on with all of it.
        self._screening = newest(split.train.spans, max(_SCREENING_SAMPLES, int(130 * budget.seconds)))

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
        if linear.diverges != other.diverges:
            return other if linear.diverges else linear
        if other.candidate.family == "reduced" and other.settings["n_basis"] == 1:  # As linear, and smaller.
            return min(linear, other, key=merit)
        # In a blend, which keeps the linear one too, a few far better steps count however long the horizon is.
        if self.split.judge.fades and other.score.first_error < linear.score.first_error / 2:
            return other
        # A lead that an earlier winner has proved passes to a better one, however much that one's starts scatter.
        earlier = [one for one in self.trials if one.is_best and one.candidate.family != "linear" and not one.diverges]
        scores = (one.score for one in (other, *earlier))
        clear = any(score.clearly_beats(linear.score, self.split.independent_starts(score)) for score in scores)
        return other if clear else linear

    def _plan(self, candidate: Candidate) -> tuple[dict[str, Any], Cost]:
        steps = min(candidate.lookahead, self.split.horizon)
        settings = self.space.settings(candidate) | {"ridge": "auto", "validation_steps": steps}
        lengths = [span.length for span in (self._screening if candidate.refined else self.split.train.spans)]
        cost = self._costs(settings, lengths, precise=candidate.precise)
        return settings | {"solver": cost.solver}, cost

    def _nominal(self, settings: dict[str, Any], cost: Cost, steps: int) -> float:
        starts = len(self.split.rollouts)
        each = cost.fit(settings, starts) + cost.rollout(starts, steps) + _FEWEST_SOLVES * cost.refining
        return each * (1 + len(self._folds))

    def _final_seconds(self, candidate: Candidate, settings: dict[str, Any], sizes: list[int]) -> float:
        settings = settings if settings.get("stages", 1) > 1 else settings | {"ridge": 1.0}
        cost = self._costs(settings, sizes, precise=candidate.precise)
        if cost.peak_bytes > self._memory_limit:
            return math.inf
        nominal = _FINAL_PASSES * cost.refining or self._nominal(settings, cost, self.split.horizon)
        return SAFETY * self.budget.expected(_kind(candidate, cost), nominal)

    def _reserve(self, candidate: Candidate, settings: dict[str, Any]) -> float:
        if not self._needs_refit and not (candidate.refined and self._screening != self.split.train.spans):
            return 0.0
        final = self._final_seconds(candidate, settings, self._data.lengths)
        return min(final, _MOST_FOR_THE_FINAL_FIT * self.budget.seconds)

    def has_time(self) -> bool:
        """Whether even the quickest trial so far would leave the time for the final fit."""
        return self.budget.left > self._reserved + SAFETY * self.budget.quickest

    def n_features(self, candidate: Candidate) -> int:
        return self._plan(self.space.within_range(candidate))[1].n_features

    def _in_memory(self, cost: Cost) -> bool:
        kept = sum(
            model._method.statistics.state_bytes() for _, model in self._leaders.values() if model._method.statistics
        )
        return cost.peak_bytes + kept <= self._memory_limit

    def affordable(self, candidate: Candidate, share: float) -> Candidate | None:
        """`candidate`, shrunk until it fits into memory and `share` of the budget; None if it cannot be."""
        candidate = self.space.within_range(candidate)
        while self.has_time():
            settings, cost = self._plan(candidate)
            nominal = self._nominal(settings, cost, self.split.horizon)
            expected = self.budget.expected(_kind(candidate, cost), nominal)
            small = (nominal if self.budget.repeatable else expected) <= share * self.budget.seconds
            if small and self._in_memory(cost):
                needed = SAFETY * expected + max(self._reserved, self._reserve(candidate, settings))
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

    def rough_error(self, candidate: Candidate) -> float:
        """The first step's error of a refined `candidate` before any refinement, which takes far less than a trial."""
        settings: dict[str, Any] = self._plan(candidate)[0] | {"max_solves": 0, "ridge": _ROUGH_RIDGE}
        model = KARC(**settings).to(self._device)
        model.fit(self.split.train.select(self._screening, longer_than=model.history_length))
        return replace(self.split.judge, rollouts=self.split.rollouts.reduced(steps=1))(quietly(model)).first_error

    def is_new(self, candidate: Candidate) -> bool:
        return json.dumps(self._plan(candidate)[0]) not in self._tried

    def run(self, candidate: Candidate, share: float = 0.0) -> Trial | None:
        """Fit and score `candidate`, unless the same settings ran before. None if the fit fails.

        Its refinement may take up to `share` of the budget.
        """
        settings, cost = self._plan(candidate)
        key = json.dumps(settings)
        if key in self._tried:
            return self._tried[key]
        if candidate.refined not in self._compiled and not cost.step:
            self._compiled.add(candidate.refined)
            self.budget.excuse(lambda: compile_loops(refined=candidate.refined))
        self._tried[key], began = None, self.budget.clock()
        try:
            fits = [
                self._fit(candidate, settings, cost, split, share / (1 + len(self._folds)))
                for split in (self.split, *self._folds)
            ]
        except (RidgeTooSmallError, MemoryError, torch.linalg.LinAlgError):
            if not self.trials:
                raise
            return None
        (model, score, refining), scores = fits[0], [fit[1] for fit in fits]
        if self._folds:  # As the error over all the folds.
            pooled = math.log(statistics.fmean(math.exp(2 * one.value) for one in scores)) / 2
            score = replace(score, value=pooled, by_start=torch.cat([one.by_start for one in scores]))
        seconds, nominal = self.budget.clock() - began, self._nominal(settings, cost, score.steps)
        if refining is not None:
            nominal += len(fits) * (model.hparams["max_solves"] + 8 - _FEWEST_SOLVES) * cost.refining
        self.budget.observe(_kind(candidate, cost), nominal=nominal, taken=seconds)
        trial = self._tried[key] = Trial(
            len(self.trials) + 1, candidate, settings, cost.n_features, score, seconds, False
        )
        self.trials.append(trial)
        trial._handicap = self._handicap(model, cost)
        if refining is not None and not self._folds:
            self._refining[trial.number] = refining
        self._enter(trial, model)
        return trial

    def _handicap(self, model: KARC, cost: Cost) -> float:
        settings, split = model._method.settings, self.split
        is_local = settings.basis in ("fourier", "bspline") or (settings.clip and not split.saturates)
        bounded = is_local * (_BOUNDED_PENALTY_IF_DRIVEN if split.n_inputs else _BOUNDED_PENALTY)
        # Refinement picks the best of many solves, which flatters it on short data.
        flattery = model._method.is_refined * cost.n_parameters / (model.n_samples * self.space.channels)
        reads_level = split.integrates and not model.hparams["differences"]
        size = cost.n_parameters * (settings.substeps or 1 if settings.on_grid else 1)
        return _SIZE_PENALTY * math.log(size) + bounded + flattery + _LEVEL_PENALTY * reads_level

    def _fit(
        self, candidate: Candidate, settings: dict[str, Any], cost: Cost, split: Split, share: float
    ) -> tuple[KARC, Score, Refining | None]:
        began, refining = self.budget.clock(), None
        model = KARC(**settings | {"max_solves": 0} if candidate.refined else settings).to(self._device)
        spans = self._screening if candidate.refined and split is self.split else split.train.spans
        train = split.train.select(spans, longer_than=model.history_length)
        model.fit(train, split.rollouts.reduced(count=ENOUGH_STARTS))
        if candidate.refined:
            self._advance(refining := Refining(model, train, split.judge), cost, share, began)
        judge, forecasting = split.judge, quietly(model)
        score = judge(forecasting)
        # The data cannot say how the system takes pulses, so later models must agree with the first sound, simple one.
        is_open = candidate.differences and judge.jolted_runs and not judge.has_reference
        if is_open and all(score.value < merit(trial) for trial in self.trials) and not judge.diverges(forecasting):
            judge.take_as_reference(forecasting)
            score = judge(forecasting)
        return model, score, refining

    def _advance(self, refining: Refining, cost: Cost, share: float, began: float) -> None:
        budget, last = self.budget, self.budget.clock()

        def has_time(solves: int) -> bool:
            nonlocal last
            now = budget.clock()
            taken, last = now - last, now
            used = solves * cost.refining if budget.repeatable else now - began
            return used < share * budget.seconds and budget.left > self._reserved + 3 * taken

        refining.advance(has_time)

    def _enter(self, trial: Trial, model: KARC) -> None:
        linear = trial.candidate.family == "linear"
        leader = self.leader(linear=linear)
        if leader is None or leader.diverges or merit(trial) < merit(leader):
            trial.diverges = self.split.judge.diverges(quietly(model))
            if leader is None or (trial.diverges, merit(trial)) < (leader.diverges, merit(leader)):
                # Further solves change a refined model, and could make it diverge.
                self._leaders[linear] = (trial, copy.deepcopy(model) if trial.candidate.refined else model)
        winner = self.winner()
        trial.is_best, self._reserved = winner is trial, self._reserve(winner.candidate, winner.settings)
        if self._progress is not None:
            self._progress(trial)

    def can_continue(self, trial: Trial, *, may_add_data: bool) -> bool:
        if (refining := self._refining.get(trial.number)) is None:
            return False
        return not refining.has_converged or (may_add_data and 1.5 * sum(refining.data.lengths) < self.split.n_frames)

    def continue_refining(self, trial: Trial, share: float) -> Trial:
        """`trial` after up to `share` of the budget in further solves, as a new trial. Then on more data."""
        refining, train, began = self._refining.pop(trial.number), self.split.train, self.budget.clock()
        model = refining.model
        if refining.has_converged or self.budget.left < 2 * share * self.budget.seconds:
            spans = newest(train.spans, 3 * sum(refining.data.lengths))
            if n_frames(spans) > sum(refining.data.lengths):
                refining.take_more(train.select(spans, longer_than=model.history_length))
        self._advance(refining, self._costs(trial.settings, refining.data.lengths, precise=False), share, began)
        score = self.split.judge(quietly(model))
        later = replace(trial, number=len(self.trials) + 1, score=score, seconds=self.budget.clock() - began)
        later._handicap = trial._handicap
        self.trials.append(later)
        if score.value < trial.score.value:
            self._refining[later.number] = refining
        self._enter(later, model)
        return later

    def _newest(self, frames: int, searched: KARC) -> Trajectories:
        return self._data.select(newest(self._data.spans, frames), longer_than=searched.history_length)

    def _fit_newest(self, frames: int, trial: Trial, searched: KARC) -> KARC | None:
        """The winner on the newest `frames` frames; None if that fit is impossible."""
        data = self._newest(frames, searched)
        cost = self._costs(trial.settings, data.lengths, precise=trial.candidate.precise)
        if max(data.lengths) <= searched.history_length or cost.peak_bytes > self._memory_limit:
            return None
        try:
            return refit(searched, data, solver=cost.solver)
        except RidgeTooSmallError:
            return None

    def _final_frames(self, trial: Trial, searched: KARC) -> int:
        """How many of the newest frames the final fit has the time and the memory for."""
        frames = sum(self._data.lengths)
        # Up to the search's own size, the time is spent whatever the clock says: the newest frames matter most.
        least = min(frames, 3 * self.split.n_frames // 2 + 2)
        allowed = SAFETY * max(self.budget.left, self._reserved)
        while frames > least:
            if self._final_seconds(trial.candidate, trial.settings, self._newest(frames, searched).lengths) <= allowed:
                break
            frames = max(least, int(0.8 * frames))
        if frames > _PILOT_RATIO * least:
            # The trials ran in memory and tell nothing of the disk's speed, so time a fit on a small part.
            pilot, began = max(least, min(frames // _PILOT_RATIO, 50 * least)), self.budget.clock()
            self._fit_newest(pilot, trial, searched)
            per_frame = SAFETY * (self.budget.clock() - began) / pilot
            if per_frame * frames > self.budget.left:
                frames = max(least, int(self.budget.left / max(per_frame, 1e-12)))
        return frames

    def _refit(self, trial: Trial, searched: KARC) -> KARC | None:
        """The winner on all the data, or on as much of the newest as the budget allows."""
        frames, total = self._final_frames(trial, searched), sum(self._data.lengths)
        if frames < total:
            warnings.warn(
                f"Within the budget, the final fit could use only the newest {frames:,} of {total:,} frames. Raise "
                "budget_seconds, or fit KARC(**model.attachments['tuning']['settings']) on all of them.",
                stacklevel=4,
            )
        model = self._fit_newest(frames, trial, searched)
        # More data should not hurt. If it does, λ has gone over its cliff, and the validated fit is the safer one.
        if model is None or (not trial.diverges and self.split.judge.diverges(quietly(model))):
            return None
        return model if self.split.judge(quietly(model)).value <= trial.score.value + _WORSE_AFTER_REFIT else None

    def linear_model(self) -> KARC | None:
        """The best linear trial's, on all the data that the search holds."""
        if (trial := self.leader(linear=True)) is None or trial is self.winner():
            return self._leaders[True][1] if trial else None
        searched = self._leaders[True][1]
        return self._fit_newest(3 * self.split.n_frames // 2 + 2, trial, searched) or searched

    def finish(self) -> KARC:
        """The winner's final fit, with the story of the search in `attachments["tuning"]`."""
        trial, linear = self.winner(), self.leader(linear=True)
        model = self._leaders[trial is linear][1]
        self._leaders = {}
        is_partial = self._needs_refit or (trial.candidate.refined and self._screening != self.split.train.spans)
        model = (self._refit(trial, model) if is_partial else None) or model
        settings = trial.settings | {"solver": model.fitted_solver}
        if trial.candidate.refined:
            settings["max_solves"] = model.hparams["max_solves"]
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
