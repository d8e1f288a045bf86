"""Damped ridge solves that lower the error of multi-step rollouts, for as long as validation data agrees."""

import math
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce

import torch
from torch import Tensor

from karc_lightning._trajectories import Segment
from karc_lightning.evaluation.score import Score
from karc_lightning.features.window import WindowMap
from karc_lightning.fitting.filter import Noise
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.shooting import Equations, equations
from karc_lightning.solvers.base import RidgeTooSmallError
from karc_lightning.solvers.linalg import solve_shifted
from karc_lightning.solvers.relevance import relevance_precisions

ONE_STEP = 1e8
"""A ratio of process to measurement noise at which the filter believes each frame, and so every rollout is one step."""
RATIOS = (1.0, 1e-2, 1e-4, 1e-6, 1e-9, 0.0)
"""The less process noise, the longer the rollouts. Each ratio starts from the last one's weights."""

_SOLVES_ON_THE_WAY, _VALIDATE_EVERY, _PATIENCE = 15, 3, 5
_GAIN_ON_THE_WAY, _LEAST_GAIN = 3e-3, 1e-4
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-15, 1e4
_NEAR_TIE, _CLEAR_LOSS = 0.02, 0.1
_LEAST_VARIANCE = 1e-28


@dataclass
class Estimate:
    """A map, with the variance `(channels,)` of its measurements and the `ratio` of its process noise to that."""

    model: WindowMap
    variance: Tensor
    ratio: float
    score: Score | None = None
    damping: float = _FIRST_DAMPING
    solved_at: float | None = None
    """The ratio at which the weights were last solved; None for the closed-form ones."""
    is_sparse: bool = False
    """Whether weights that the data cannot tell from zero are held there."""

    @property
    def noise(self) -> Noise:
        return Noise(self.variance, self.ratio * self.variance)

    @property
    def value(self) -> float:
        return self.score.value if self.score else 0.0


class Refinement:
    """`best` starts as the given model, and changes only to one that validates better. Every rank runs this alike.

    Args:
        model: The closed-form fit.
        segments: Starts a pass over this rank's scaled training segments.
        validate: The score of an estimate; None if there is no validation data.
        ranks: The processes that share the data.
        steps: The length of the pieces.
        ridge: The λ of the closed-form fit, whose prior on the weights is kept.
    """

    _first_damping, _fastest_fall, _most_rejections = 1e-4, 0.1, 4
    _prunes, _inertia = True, 0.0

    def __init__(
        self,
        model: WindowMap,
        segments: Callable[[], Iterable[Segment]],
        validate: Callable[[Estimate], Score] | None,
        ranks: Ranks,
        *,
        steps: int,
        ridge: float,
    ) -> None:
        self.segments, self._validate, self._ranks, self._steps = segments, validate, ranks, steps
        self.solves = 0
        self.given = self.best = self._latest = self._scored(self._first(model))
        self._lowest = self.given.value
        self._prior, self._centre = torch.zeros_like(model.parameters), torch.zeros_like(model.parameters)
        self._precision = ridge / self.given.noise.process

    def _first(self, model: WindowMap) -> Estimate:
        guess = Estimate(model, model.weights.new_full((model.window.channels,), 1 / ONE_STEP), ONE_STEP)
        return self._with_noise(self._with_noise(guess))

    def _equations(self, estimate: Estimate, *, derivatives: bool) -> Equations:
        return equations(estimate.model, self.segments(), estimate.noise, self._steps, derivatives=derivatives)

    def _pass(self, estimate: Estimate, *, derivatives: bool) -> Equations:
        parts = self._ranks.gather(self._equations(estimate, derivatives=derivatives))
        return Equations(*(reduce(torch.add, shares) for shares in zip(*parts, strict=True)))

    def _with_noise(self, estimate: Estimate, sums: Equations | None = None) -> Estimate:
        """`estimate`, with the noise that makes its errors as large as the filter expects."""
        squares, weight = (sums or self._pass(estimate, derivatives=False)).channels
        variance = estimate.variance * torch.where(weight > 0, squares / weight, 1e4)
        return replace(estimate, variance=variance.clamp(min=_LEAST_VARIANCE / (1 + estimate.ratio)), score=None)

    def _at_ratio(self, estimate: Estimate, ratio: float) -> Estimate:
        variance = estimate.variance * (1 + estimate.ratio) / (1 + ratio)
        return self._with_noise(replace(estimate, variance=variance, ratio=ratio))

    def _scored(self, estimate: Estimate) -> Estimate:
        validate = self._validate
        if validate is None or estimate.score:
            return estimate
        return replace(estimate, score=Score(**self._ranks.on_first(lambda: vars(validate(estimate)))))

    def _offer(self, estimate: Estimate, *, allowance: float = 0.0) -> Estimate:
        """Scores are noisy, so an estimate that more solves have made gets an `allowance` over the lowest one."""
        estimate = self._scored(estimate)
        self._lowest = min(self._lowest, estimate.value)
        if estimate.value <= min(self._lowest + allowance, self.given.value) or estimate.value < self.best.value:
            self.best = estimate
        return estimate

    def _cost(self, sums: Equations, model: WindowMap) -> float:
        """Minus twice the log posterior for each value, with the overall size of the noise at its best."""
        penalty = float(self._prior @ (model.parameters - self._centre).square())
        return math.log(sums.variance) + (float(sums.counts[2]) + penalty) / float(sums.counts[0])

    def _solve(
        self, sums: Equations, model: WindowMap, damping: float, free: int, momentum: Tensor | float = 0.0
    ) -> tuple[WindowMap, float, float]:
        """One ridge regression for the change of the first `free` parameters, damped as Levenberg and Marquardt do.

        The damping draws the change towards `momentum`. With the new map comes the gain that it promises, and the
        length of the step.
        """
        gram, prior, parameters = sums.gram[:free, :free].clone(), sums.variance * self._prior[:free], model.parameters
        scale = self._damped_by(gram.diagonal().add_(prior)).rsqrt()
        gradient = (sums.gram[:free, -1] - prior * (parameters - self._centre)[:free]) * scale
        push = damping * momentum / scale

        def solve() -> Tensor | None:
            with suppress(RidgeTooSmallError):
                return solve_shifted(gram.mul_(scale).mul_(scale[:, None]), (gradient + push)[:, None], damping)[:, 0]
            return None

        # On one rank, since unlike processors would round differently and drift apart.
        if (change := self._ranks.on_first(solve)) is None:
            raise RidgeTooSmallError(damping)
        parameters[:free] += scale * change
        promise = float(change @ (gradient + damping * change - push)) / (sums.variance * float(sums.counts[0]))
        return model.with_parameters(parameters), promise, float(change.norm())

    def _damped_by(self, diagonal: Tensor) -> Tensor:
        return diagonal.clamp(min=1e-12 * float(diagonal.median()) + 1e-300)

    def _attempt(self, trial: Estimate, cost: float, promise: float) -> tuple[Estimate, Equations, float]:
        """The `trial`, its equations, and how much it lowers the `cost`."""
        tried, model = self._pass(trial, derivatives=True), trial.model
        gain = cost - self._cost(tried, model)
        if model.window.learnt and -math.expm1(min(-gain, 1)) < promise / 2 and tried.gram.isfinite().all():
            # Moved combinations leave the weights behind. Those enter almost linearly, so one solve catches up.
            with suppress(RidgeTooSmallError):
                model = self._solve(tried, model, trial.damping / 10, model.weights.numel())[0]
                second = self._pass(replace(trial, model=model), derivatives=True)
                if (better := cost - self._cost(second, model)) > gain:
                    return replace(trial, model=model), second, better
        return trial, tried, gain

    def _set_prior(self, estimate: Estimate, sums: Equations) -> None:
        weights, count = estimate.model.weights, estimate.model.weights.numel()
        # λ may have been raised to steady a biased start. A prior is not taken to be narrower than the weights are.
        precision = self._precision.minimum(weights.square().mean(0).reciprocal()).repeat_interleave(len(weights))
        if estimate.is_sparse and sums.gram.isfinite().all():
            gram = sums.gram[:count, :count].triu()
            evidence = (gram + gram.triu(1).T) / sums.variance, sums.gram[:count, -1] / sums.variance
            precision = self._ranks.on_first(partial(relevance_precisions, *evidence, weights.T.flatten(), precision))
        self._prior[:count] = precision

    def _descend(self, estimate: Estimate, least_gain: float) -> Iterator[tuple[Estimate, bool]]:
        """After each solve, the best estimate so far at this ratio, and whether that solve found it."""
        sums, rejections, reach = self._pass(estimate, derivatives=True), 0, math.inf
        self._set_prior(estimate, sums)
        cost, damping = self._cost(sums, estimate.model), min(estimate.damping, self._first_damping)
        momentum: Tensor | float = 0.0
        while damping < _MOST_DAMPING and rejections < self._most_rejections and sums.gram.isfinite().all():
            try:
                model, promise, length = self._solve(sums, estimate.model, damping, len(self._prior), momentum)
                # A step that promises little may only be damped too much.
                if promise < least_gain and reach == math.inf and damping > _LEAST_DAMPING:
                    damping = max(damping / 100, _LEAST_DAMPING)
                    continue
            except RidgeTooSmallError:
                length = reach = sys.float_info.max
            # A solve costs far less than a pass, so the damping rises until the step is really shorter.
            if length >= reach:
                damping *= 3
                continue
            if promise < least_gain:
                return
            self.solves += 1
            trial = replace(estimate, model=model, solved_at=estimate.ratio, damping=damping)
            trial, tried, gain = self._attempt(trial, cost, promise)
            momentum = self._inertia * (trial.model.parameters - estimate.model.parameters) if gain > 0 else 0.0
            if gain > 0:  # Nielsen's rule: the better the promise was kept, the bolder the next step.
                kept = -math.expm1(-gain) / promise
                factor = self._fastest_fall if kept > 0.95 else max(1 / 3, 1 - (2 * kept - 1) ** 3)
                damping = max(damping * factor, _LEAST_DAMPING)
                estimate, sums, cost, rejections, reach = trial, tried, self._cost(tried, trial.model), 0, math.inf
            else:
                rejections += 1
                reach = length / (1 + rejections)
            yield self._with_noise(estimate, sums), gain > 0

    def _run_level(self, start: Estimate, *, solves: float, least_gain: float) -> Generator[None, None, Estimate]:
        """Solve at one ratio while that pays. Return the last estimate, or an earlier one that validated better."""
        accepted, misses, first, best, self._latest = 0, 0, self.solves, None, start
        for self._latest, is_better in self._descend(start, least_gain):  # noqa: B020
            accepted += is_better
            if is_better and accepted % _VALIDATE_EVERY == 0:
                self._latest = self._offer(self._latest)
                misses, best = (misses + 1, best) if best and self._latest.value > best.value else (0, self._latest)
            yield
            if misses >= _PATIENCE or self.solves - first >= solves:
                break
        last = self._latest = self._offer(self._latest, allowance=_NEAR_TIE)
        return best if best and best.value + _NEAR_TIE < last.value else last

    def run(self, ratios: Sequence[float]) -> Iterator[None]:
        """Yield after each solve. Go down the `ratios` while that does no harm, then stay at the best one."""
        estimate, ends, losses = self.given, list[Estimate](), 0
        for ratio in ratios:
            start = self._at_ratio(estimate, ratio)
            estimate = yield from self._run_level(start, solves=_SOLVES_ON_THE_WAY, least_gain=_GAIN_ON_THE_WAY)
            ends.append(estimate)
            lowest = min(end.value for end in ends)
            losses = losses + 1 if estimate.value > lowest + _CLEAR_LOSS else 0
            if losses == 2:
                break
        yield from self.polish(next(end for end in reversed(ends) if end.value <= lowest + _NEAR_TIE))
        if self._prunes and ratios[-1] < ONE_STEP and self.best.solved_at is not None:
            yield from self.polish(replace(self.best, is_sparse=True))

    def polish(self, estimate: Estimate) -> Iterator[None]:
        """Yield after each further solve from `estimate`, at the ratio of its last one."""
        ratio = estimate.ratio if estimate.solved_at is None else estimate.solved_at
        yield from self._run_level(self._at_ratio(estimate, ratio), solves=math.inf, least_gain=_LEAST_GAIN)

    def settle(self, *, filtered: bool) -> Estimate:
        """The best estimate, with the process noise at which its filter validates best."""
        if self._latest.score is None:
            self._latest = self._offer(self._latest)
        for ratio in RATIOS if filtered and self.best.ratio == ONE_STEP else ():
            self._offer(self._at_ratio(self.best, ratio))
        # The noise hardly changes over one factor of ten, so that takes no pass.
        best = self.best
        for factor in (10, 0.1) if filtered and 0 < best.ratio < ONE_STEP else ():
            self._offer(replace(best, ratio=best.ratio * factor, score=None))
        return self.best

    def extend(self, estimate: Estimate, keep_going: Callable[[int], bool]) -> Estimate:
        """`estimate` after a few more solves, for `segments` that have come to include the validation data."""
        assert estimate.solved_at is not None
        steps, models = self._descend(self._at_ratio(estimate, estimate.solved_at), _LEAST_GAIN), list[WindowMap]()
        while keep_going(len(models)) and (step := next(steps, None)):
            models.append(step[0].model)
        extended = self._scored(replace(estimate, model=models[-1], score=None)) if models else estimate
        return extended if extended.value <= estimate.value else estimate
