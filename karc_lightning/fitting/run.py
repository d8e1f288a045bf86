"""One fit from start to end. A Trainer and `model.fit` both drive this."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from karc_lightning._columns import Names
from karc_lightning._trajectories import Segment, stack_alike
from karc_lightning.evaluation.rollouts import Rollouts, lead_in_within, open_horizon, place_starts
from karc_lightning.evaluation.score import Judge
from karc_lightning.fitting.method import Batches, Method, Passes
from karc_lightning.fitting.ranks import Ranks, to_device
from karc_lightning.fitting.resumable import Refining
from karc_lightning.fitting.ridge_search import search_ridge, solve_at_least
from karc_lightning.fitting.series import Mark, Tail, fingerprint, join_series, lot, probe
from karc_lightning.fitting.survey import Survey, merge_surveys

_MOST_VALIDATION_STARTS = 64
_LONGEST_TAIL_HORIZON = _FIRST_STEPS = 400
_RELATIVE_RIDGE_WITHOUT_VALIDATION = 1e-8
_DATA_CHANGED = (
    "The training segments differ from those this checkpoint was accumulating. Resume with the same data and "
    "loader settings, or fit again without ckpt_path."
)


def survey_data(method: Method, batches: Batches, ranks: Ranks) -> tuple[Survey, list[list[Mark]], int]:
    """The survey of all ranks' data, the series that its segments form, and this rank's number of batches."""
    mine, marks, n_batches, history = None, [], 0, method.history_length
    for segments in batches:
        images = ((image, inputs) for states, inputs in stack_alike(segments) for image in method.images(states))
        batch = merge_surveys(Survey.of(*image, method.side_coordinates(*image), history) for image in images)
        mine, n_batches = merge_surveys([mine, batch]), n_batches + 1
        marks += [Mark.of(segment, history) for segment in segments]
    survey = merge_surveys(Survey(**fields) for fields in ranks.gather(vars(mine) if mine else {}) if fields)
    if survey is None:
        raise ValueError("The training data is empty. Give at least one segment of a trajectory.")
    marks = ranks.concatenate(marks)
    series = join_series(marks, survey)
    survey.n_series = len(series) * survey.n_segments // len(marks)
    return survey, series, n_batches


class FitRun:
    """Surveys the data on creation. Then, for each stage of the method: `add` every batch, and `finish_pass`.

    Args:
        method: Its fit is replaced.
        batches: Starts a pass over this rank's training segments.
        validation: Rollouts, a judge of them, or this rank's batches of them; None to hold out part of the data.
        ranks: The processes that share the fit.
        names: Of the data's columns.
        progress: A `progress()` to resume from.
    """

    def __init__(
        self,
        method: Method,
        batches: Passes,
        validation: Rollouts | Judge | Batches | None,
        ranks: Ranks,
        names: Names,
        progress: dict[str, Any] | None = None,
    ) -> None:
        self._method, self._batches, self._ranks = method, batches, ranks
        self._is_consistent = True
        survey, series, self.n_batches = survey_data(method, batches(), ranks)
        validates = method.settings.needs_validation
        self._tail = Tail(series if validates and validation is None else [], method.history_length, survey.low.numel())
        self._judge: Judge | None = None
        if callable(validation):
            self._judge, validation = validation, validation.rollouts
        self._rollouts = self._given_rollouts(validation, survey) if validates and validation else None
        self.refining: Refining | None = None
        """The solves that may follow the last pass."""
        self.holdout_forecasts: list[tuple[Tensor, Tensor]] = []
        """Forecasts of the held-out tail and their truth, made before the tail went back into the fit."""
        if progress is None:
            # Ranks may have unlike free memory, and must agree on the solver.
            method.restore({"plan": ranks.on_first(lambda: method.make_plan(survey, names))}, method.device)
            method.prepare(batches, ranks)
        self._start_pass()
        if progress is not None:
            self._resume(progress["ranks"], survey)

    def _given_rollouts(self, validation: Rollouts | Batches, survey: Survey) -> Rollouts | None:
        steps, history = self._method.settings.validation_steps, self._method.history_length
        if isinstance(validation, Rollouts):
            survey.check_alike(Segment(validation.states[0], validation.inputs[0]), "The validation data")
            return validation.reduced(steps=steps)

        def sample(some: list[Segment]) -> list[Segment]:
            ordered = sorted(some, key=lambda one: lot(probe(one.states[0]), probe(one.states[-1]), survey))
            return ordered[:_MOST_VALIDATION_STARTS]

        kept: list[Segment] = []
        for segments in validation:
            for segment in segments:
                survey.check_alike(segment, "The validation data")
            kept = sample(kept + segments)
        kept = sample([Segment(**fields) for fields in self._ranks.concatenate([vars(one) for one in kept])])
        if not kept:
            return None
        length = sorted(map(len, kept))[len(kept) // 2]
        alike = [replace(one[:length], lead_in=one.lead_in) for one in kept if len(one) >= length]
        return Rollouts.of(alike, history, self._method.lead_in).reduced(steps=steps)

    def _tail_rollouts(self, held: dict[str, Segment]) -> Rollouts | None:
        data, history = self._tail.joined(held), self._method.history_length
        if data is None:
            return None
        history = lead_in_within(max(data.lengths), history, self._method.lead_in)
        horizon = open_horizon(data, history, longest=self._method.settings.validation_steps or _LONGEST_TAIL_HORIZON)
        return Rollouts.read(data, place_starts(data, history, horizon), history)

    def _resume(self, shares: list[dict[str, Any]], survey: Survey) -> None:
        if len(shares) != self._ranks.size:
            raise ValueError(
                f"This checkpoint was written midway by {len(shares)} processes. Resume it with as many, "
                f"not {self._ranks.size}, or fit again without ckpt_path."
            )
        before, mine = self._method.survey, to_device(shares[self._ranks.rank], self._ranks.device)
        is_alike = before.n_samples == survey.n_samples and torch.equal(before.high, survey.high)
        if not is_alike or mine.get("cuts", self._tail.cuts) != self._tail.cuts:
            raise ValueError(_DATA_CHANGED)
        # Format version 1 held out other frames, so such a pass starts over.
        if "cuts" in mine or not self._tail.cuts:
            self._accumulator.merge(mine["accumulator"])
            self._added.update(mine["added"])
            self._skip.update(mine["added"])

    def _start_pass(self) -> None:
        self._accumulator = self._method.new_accumulator()
        self._is_last_stage = len(self._method.stages) + 1 == self._method.n_passes
        self._held: list[tuple[str, dict[str, Any]]] = []
        self._added: Counter[str] = Counter()
        self._skip: Counter[str] = Counter()
        self.batches_in_pass = 0

    def progress(self) -> dict[str, Any]:
        """What resuming needs, from all ranks. After an interruption inside a batch, the pass starts over."""
        mine = {"accumulator": self._accumulator.state(), "added": dict(self._added), "cuts": self._tail.cuts}
        return {"ranks": self._ranks.gather(mine if self._is_consistent else {"accumulator": {}, "added": {}})}

    def complete(self, *, refine: bool = True) -> None:
        """Run all the passes that remain. Without `refine`, the caller advances `self.refining`."""
        while not self._method.is_fitted:
            for segments in self._batches():
                self.add(segments)
            self.finish_pass(refine=refine)

    def add(self, segments: list[Segment]) -> None:
        """Accumulate a batch, less what is held out and what a resumed run already has."""
        fresh = []
        for segment in segments:
            name = fingerprint(segment)
            if (cut := self._tail.cuts.get(name)) is not None:
                self._held.append((name, vars(segment[cut:])))
                segment = segment[: cut + self._method.history_length]
            if self._skip[name] > 0:
                self._skip[name] -= 1
            else:
                fresh.append((name, segment))
        self._is_consistent = False
        self._method.add_segments(self._accumulator, [segment for _, segment in fresh])
        self._added.update(name for name, _ in fresh)
        self._is_consistent = True
        self.batches_in_pass += 1

    def finish_pass(self, *, refine: bool = True) -> None:
        """Merge the ranks' shares and solve this stage."""
        if any(self._ranks.gather(self.batches_in_pass >= self.n_batches and self._skip.total() > 0)):
            raise ValueError(_DATA_CHANGED)
        self._is_consistent = False
        held = [(name, Segment(**fields)) for name, fields in self._ranks.concatenate(self._held)]
        self._rollouts = self._rollouts or self._tail_rollouts(dict(held))
        self._ranks.merge_into_first(self._accumulator)
        if self._ranks.rank == 0 and self._is_last_stage:
            self._method.statistics = self._accumulator  # Before solving, so that a λ that fails loses nothing.
        method, judge = self._method, self._new_judge(fixed_horizon=False)
        solution = self._ranks.on_first(lambda: self._solve([segment for _, segment in held], judge))
        readouts, ridge, scores, self.holdout_forecasts = solution
        passes = (self._batches_without_tail if held else self._batches), self._batches
        readout = method.improve(readouts[1], self._batches, self._ranks)
        if method.settings.is_resumable:
            # A driven forecast does not fail in time, so its error is what counts.
            judge = self._new_judge(fixed_horizon=bool(method.survey.n_inputs))
            self.refining = Refining(method, readouts, ridge, passes, judge, self._ranks)
            readout = self.refining.advance() if refine else readout
        method.add_stage(readout, ridge, scores)
        if not self._method.is_fitted:
            self._start_pass()
        self._is_consistent = True

    def _new_judge(self, *, fixed_horizon: bool) -> Judge | None:
        if self._judge is not None or not self._rollouts:
            return self._judge
        return Judge(self._rollouts, self._method.yardstick, fixed_horizon, stops_early=True, first_steps=_FIRST_STEPS)

    def _batches_without_tail(self) -> Batches:
        cuts, history = self._tail.cuts, self._method.history_length
        for segments in self._batches():
            yield [one[: cuts.get(fingerprint(one), len(one)) + history] for one in segments]

    def _solve(self, held: list[Segment], judge: Judge | None) -> tuple[Any, float, dict[float, float], Any]:
        """The readouts without and with the `held` tail, their λ, the scores of others, and forecasts of that tail."""
        method, accumulator, scores, forecasts = self._method, self._accumulator, dict[float, float](), []
        solve, ridge = partial(method.solve, accumulator), method.settings.ridge
        if not accumulator.state():  # All of it was held out.
            method.add_segments(accumulator, held)
            held, judge = [], None
        if is_given := ridge != "auto":
            readout = solve(ridge)
        elif judge is None or not method.searches_ridge:
            readout, ridge = solve_at_least(solve, _RELATIVE_RIDGE_WITHOUT_VALIDATION * accumulator.scale())
        else:
            found = search_ridge(accumulator, solve, lambda one: judge(partial(method.forecast, last_stage=one)))
            readout, ridge, scores = found
        complete = readout
        # Earlier stages leave the tail out, or it would flatter the later stages' search.
        if held and self._is_last_stage:
            if judge is not None and not method.settings.is_refined:
                forecast = judge.rollouts.forecast(partial(method.forecast, last_stage=readout))
                forecasts = [(forecast, judge.rollouts.truth)]
            method.add_segments(accumulator, held)
            complete, ridge = (solve(ridge), ridge) if is_given else solve_at_least(solve, ridge)
        return (readout, complete), ridge, scores, forecasts
