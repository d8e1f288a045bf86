"""Fit a schedule and its weights to a model, on the states that the accelerated run itself reaches."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from karc_diffusers import _jumps
from karc_diffusers._adapters import describe
from karc_diffusers._profile import Profile, calibrated
from karc_diffusers._schedule import Costs, moves, search
from karc_diffusers._trials import Trials
from karc_lightning.support import real_number, whole_number

# How much an early error counts in the estimate of a schedule. It depends on the model, so each is tried on it.
_CAUTIONS = (0.1, 0.01, 1.0, 0.3, 0.03)
# A refit that keeps more than this share of the error is the last for its schedule.
_SETTLED = 0.95


def calibrate(
    pipe: Any,
    calls: Iterable[Mapping[str, Any]],
    *,
    full_steps: int,
    warmup: int = 1,
    ridge: float = 1e-6,
    max_passes: int | None = None,
) -> Profile:
    """Find the schedule of `full_steps`, and the weights, that bring `calls` nearest to their full runs.

    Each call runs once in full, and then accelerated for every trial. The pipeline is left as it was.

    Args:
        pipe: Any pipeline with a transformer or a UNet.
        calls: The keyword arguments of each pipeline call, like those you will make later. About eight images do.
            The profile is made for the sigmas of the first, and only calls with those sigmas take part in the trials.
        full_steps: How many steps may run in full.
        warmup: How many of them are the first steps.
        ridge: The penalty λ on the weights, relative to the squared norm of what each multiplies.
        max_passes: The most steps to run in full, summed over calls and trials (four times those of the full runs).
    """
    budget = whole_number("full_steps", full_steps)
    ridge = real_number("ridge", ridge)
    warmup = whole_number("warmup", warmup)
    max_passes = None if max_passes is None else whole_number("max_passes", max_passes)
    if warmup > budget:
        raise ValueError(f"warmup={warmup} does not fit into full_steps={budget}. Lower the first or raise the second.")
    calls = list(calls)
    if not calls or not all(isinstance(call, Mapping) for call in calls):
        raise ValueError('calls must be a list of pipeline arguments, such as [{"prompt": "a cat"}].')
    with ExitStack() as undo:
        trials = Trials(pipe, calls, budget, max_passes, undo)
        best = _Search(trials, warmup, ridge).run()
        trials.progress.total = trials.passes
    fit = {"full_steps": best.schedule, "weights": best.weights, "caution": best.caution, "passes": trials.passes}
    return calibrated(trials.course, trials.gram, model=describe(pipe), ridge=ridge, warmup=warmup, **fit)


class _Result(NamedTuple):
    error: float
    """The geometric mean, over the images, of the final latent's squared error."""
    schedule: list[int]
    weights: np.ndarray
    caution: float
    emphasis: np.ndarray
    """`(images,)`: small where the error is large. Scaled by it, least squares lowers the geometric mean."""


class _Search:
    """Estimates propose the schedules, and the final error of real runs decides among them.

    Images count alike, whatever their error. In a plain sum, the one whose composition tips over would decide all.
    """

    def __init__(self, trials: Trials, warmup: int, ridge: float) -> None:
        self._trials, self._warmup, self._ridge, self._steps = trials, warmup, ridge, trials.course.steps
        self._tried: list[list[int]] = []
        self._best = _Result(np.inf, [], np.empty(0), 0, np.ones(len(trials.sizes)))

    def run(self) -> _Result:
        for schedule, caution in self._proposals():
            if not self._trials.affords_another():
                break
            if schedule not in self._tried:
                self._tried.append(schedule)
                self._fit(schedule, caution)
        if not np.isfinite(self._best.error):
            raise ValueError("The accelerated runs were not finite. Calibrate in bfloat16 or float32.")
        return self._best

    def _costs(self, caution: float) -> Costs:
        path = self._trials.path * np.repeat(self._best.emphasis, self._trials.sizes)
        return _jumps.schedule_costs(path @ path.T, self._trials.response, self._ridge, caution)

    def _proposals(self) -> Iterator[tuple[list[int], float]]:
        """The best schedule by each estimate; then, again and again, the most promising move from the best so far."""
        for caution in _CAUTIONS:
            yield search(self._costs(caution), self._steps, self._trials.budget, self._warmup), caution
        while True:
            best, ranks = self._best, range(self._warmup, self._trials.budget)
            nearby = (move for rank in ranks for move in moves(best.schedule, rank, self._steps))
            if not (untried := [move for move in nearby if move not in self._tried]):
                return
            yield min(zip(self._costs(best.caution)(untried), untried, strict=True))[1], best.caution

    def _fit(self, schedule: list[int], caution: float) -> None:
        """Run the calls, refit to the outputs that they met, and repeat: the weights change those outputs in turn."""
        path, response, sizes = self._trials.path, self._trials.response, self._trials.sizes
        effect, emphasis, previous = response[-1, 1:], self._best.emphasis, np.inf

        def solve(known: np.ndarray) -> np.ndarray:
            scale = np.repeat(emphasis, sizes)
            return _jumps.step_weights(known * scale, path * scale, response, schedule, self._ridge)

        weights = solve(path[_jumps.known_rows(schedule)])
        for refits in itertools.count():
            known = self._trials.run_accelerated(schedule, weights)
            if not np.isfinite(known).all():
                if not self._best.schedule:  # The moves need a schedule to start from.
                    self._best = _Result(np.inf, schedule, weights, caution, emphasis)
                return
            refitted = solve(known)
            # No model call follows the last jump, so its refit holds without another run.
            weights = _jumps.land(weights, refitted, effect, schedule[-1], self._steps)
            misses = np.split(effect @ weights @ known - effect @ path[1:], np.cumsum(sizes)[:-1])
            errors = np.array([np.mean(miss**2) for miss in misses]) + 1e-30
            error = float(np.exp(np.log(errors).mean()))
            # Bounded, or the fit would come to serve its best image alone.
            emphasis = np.minimum(np.median(errors) / errors, 1) ** 0.5
            if error < self._best.error:
                self._best = _Result(error, schedule, weights, caution, emphasis)
            promising = error < _SETTLED * previous and error < (1 if refits else 1.5) * self._best.error / _SETTLED
            if not (promising and self._trials.affords_another()):
                return
            weights, previous = solve(known), error
