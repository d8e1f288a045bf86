"""Predicting the time and memory of a fit before it runs."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any

from karc_lightning._trajectories import Segment
from karc_lightning.fitting.filter import MOST_WINDOW_VALUES
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.karc.compiled import is_compiled
from karc_lightning.models.karc.hidden import HiddenKARC
from karc_lightning.models.karc.module import KARC
from karc_lightning.models.karc.rates.base import FieldKARC
from karc_lightning.models.karc.windowed import MOST_WEIGHTS, WindowedKARC
from karc_lightning.solvers.planning import Problem

# Seconds on one core of a current server. The search measures how far this machine is from them.
_PER_FLOP = 1 / 28e9
_PER_VALUE = 5e-9
_PER_CALL = 1e-5
_PER_STEP, _PER_PRODUCT = 1.2e-7, 4e-10  # In a compiled loop.
_RIDGES_TRIED, _PATH_SOLVES = 14, 10
_RIDGE_SEARCH_STARTS = 20


@dataclass(frozen=True)
class Cost:
    """Nominal seconds for the parts of a fit, and its peak memory."""

    solver: str
    n_features: int
    n_parameters: int
    history_length: int
    peak_bytes: int
    passes: float
    solve: float
    step: float
    """One rollout step, whatever the number of starts."""
    step_per_start: float
    refining: float
    """One solve of refinement, with its pass."""

    @property
    def kept_bytes(self) -> int:
        """Of the statistics that the fitted model holds on to."""
        return min(self.peak_bytes, 8 * self.n_features**2)

    def rollout(self, starts: int, steps: int) -> float:
        return 30 * _PER_CALL + steps * (self.step + starts * self.step_per_start)

    def fit(self, settings: dict[str, Any], starts: int) -> float:
        """A whole fit, with the search for λ if `settings` ask for one."""
        each = self.solve
        if settings.get("ridge") == "auto" and not ("substeps" in settings and "readout" in settings):
            rollouts = self.rollout(min(starts, _RIDGE_SEARCH_STARTS), settings["validation_steps"])
            each = _RIDGES_TRIED * (self.solve + rollouts)
        return self.passes + settings.get("stages", 1) * each


def _pass_and_solve(problem: Problem, solver: str) -> tuple[float, float]:
    rows, features, outputs = problem.n_samples * problem.regressions, problem.n_features, problem.n_outputs
    arithmetic = 4 if problem.is_complex else 1
    responses = 4 * _PER_VALUE * rows * (problem.frame_width + outputs)
    if solver == "dual":
        kernel = 2 * _PER_FLOP * problem.frame_width + _PER_VALUE * (problem.history_length + problem.highest_order) / 2
        solve = _PER_FLOP * rows**2 * (rows / 3 + 2 * outputs) + _PER_VALUE * rows**2
        return responses + rows**2 * problem.highest_order * kernel, solve
    if solver == "qr":
        per_row = 2 * _PER_FLOP * arithmetic * features * (features + 2 * outputs) + 3 * _PER_VALUE * features
        per_solve = _PER_FLOP * arithmetic * features**2 * (features + 4 * outputs) + 10 * _PER_CALL
    else:
        partners = features if problem.lags == 1 else 2 * problem.frame_width
        per_row = _PER_FLOP * arithmetic * features * (partners + 2 * outputs) + 2 * _PER_VALUE * features
        per_solve = _PER_FLOP * arithmetic * features**2 * (features / 3 + 2 * outputs + 4 * problem.lags)
    return responses + rows * per_row, problem.regressions * (per_solve + 2 * _PER_VALUE * arithmetic * features**2)


def _cost_of_a_field_rate(model: FieldKARC, survey: Survey, problem: Problem, columns: int) -> Cost:
    stages, weights = 4 * (model.settings.substeps or 1), model.n_parameters(survey)
    step, per_start = stages * 12 * _PER_CALL, stages * 4 * _PER_VALUE * survey.low.numel() * columns
    per_start *= 1 + 0.5 * (model.settings.readout == "stencil")
    one_pass = _pass_and_solve(problem, "qr")[0] + problem.regressions * 10 * _PER_CALL
    solves = _PATH_SOLVES * (step + 1.5 * model.n_pairs(survey) * per_start + 1000 * _PER_CALL)
    return Cost(
        solver="qr",
        n_features=weights // problem.n_outputs,
        n_parameters=weights,
        history_length=1,
        peak_bytes=problem.peak_bytes("qr") + model.solving_bytes(survey),
        passes=one_pass + solves if weights <= MOST_WEIGHTS else math.inf,
        solve=0.0,
        step=step,
        step_per_start=per_start,
        refining=0.0,
    )


def _cost_of_hidden_states(model: HiddenKARC, survey: Survey, problem: Problem) -> Cost:
    weights, frames, channels = model.n_parameters(survey), survey.n_samples, survey.low.numel()
    size = model.n_states + channels
    gram = 2 * _PER_FLOP * min(frames * channels, 25 * weights) * weights**2
    return Cost(
        solver="auto",
        n_features=weights // size,
        n_parameters=weights,
        history_length=model.history_length,
        peak_bytes=problem.peak_bytes("primal") + 40 * weights**2,
        passes=_pass_and_solve(problem, "primal")[0],
        solve=500 * _PER_CALL,
        step=0.0,
        step_per_start=2 * (_PER_STEP + weights * _PER_PRODUCT),
        refining=500 * _PER_CALL + frames * (1e-6 + 3 * _PER_PRODUCT * weights * size) + gram,
    )


class CostModel:
    """Sizes up KARC's settings for data like the `sample`, allocating nothing."""

    def __init__(self, sample: Segment) -> None:
        self._device, pair = sample.states.device, sample[:2]
        self._survey = Survey.of(pair.states[None], pair.inputs[None], pair.inputs, 1)
        self._known: dict[str, Cost] = {}

    def __call__(self, settings: dict[str, Any], lengths: list[int]) -> Cost:
        """On trajectories of `lengths`, by the `solver` of the `settings` or, if it is smaller, the dual form."""
        key = json.dumps([settings, sum(lengths)])
        if key not in self._known:
            self._known[key] = self._estimate(settings, lengths)
        return self._known[key]

    def _estimate(self, settings: dict[str, Any], lengths: list[int]) -> Cost:
        model = KARC(**settings)._method
        model.device = self._device
        samples = [length - model.history_length for length in lengths if length > model.history_length]
        survey = replace(self._survey, n_samples=sum(samples), n_segments=len(samples))
        design = model.new_design(survey, model.orders(survey))
        problem = model.problem(survey, design)
        if isinstance(model, HiddenKARC):
            return _cost_of_hidden_states(model, survey, problem)
        if isinstance(model, FieldKARC):
            return _cost_of_a_field_rate(model, survey, problem, model.n_columns(design))
        features, stages = min(problem.n_features, 10**12), model.n_passes
        problem.n_features = features
        solver = "qr" if settings.get("solver") == "qr" else "primal"
        if features > max(1.5 * problem.n_samples, 500) and model.settings.allows_dual:
            solver = "dual"
        one_pass, solve = _pass_and_solve(problem, solver)
        per_start = (
            design.layout.groups
            * features
            * (_PER_VALUE * (1 + problem.is_complex) / 2 + 2 * _PER_FLOP * problem.n_outputs)
        )
        if solver == "dual":
            width = problem.frame_width * problem.highest_order + problem.n_outputs
            per_start = problem.n_samples * (4 * _PER_FLOP * width + _PER_VALUE * design.delays * problem.highest_order)
        calls = stages * (4 + 6 * (design.layout.groups > 1) + 12 * (settings["basis"] == "bspline"))
        step, times = (
            _PER_CALL * (calls + problem.highest_order + design.delays / 10),
            4 * settings.get("substeps", 0) or 1,
        )
        bulk, refining, size = per_start, 0.0, model.settings.span * problem.n_outputs
        if solver != "dual" and is_compiled(model.settings, features, problem.n_outputs):
            step, per_start = 0.0, times * (_PER_STEP + features * (1 + problem.n_outputs) * _PER_PRODUCT)
        weights = features * problem.n_outputs
        if isinstance(model, WindowedKARC) and model.settings.is_refined:
            weights = model.n_parameters(survey)
            per_row = (
                weights * (_PER_FLOP * weights + _PER_PRODUCT * (3 * size + times * problem.n_outputs))
                + _PER_PRODUCT * size**2
            )
            refining = sum(samples) * (12 * per_start + problem.n_outputs * per_row) + 400 * _PER_CALL
            refining = refining if weights <= MOST_WEIGHTS and size <= MOST_WINDOW_VALUES else math.inf
        return Cost(
            solver=solver,
            n_features=features,
            n_parameters=weights,
            history_length=model.history_length,
            peak_bytes=problem.peak_bytes(solver),
            passes=stages * (one_pass + 100 * _PER_CALL * len(samples))
            + stages * (stages - 1) / 2 * bulk * sum(samples),
            solve=solve + 50 * _PER_CALL,
            step=step,
            refining=refining,
            step_per_start=stages * per_start,
        )
