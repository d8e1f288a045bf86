"""Choosing λ by rollouts. One-step error keeps falling with λ right up to where rollouts blow up, so it cannot."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

from torch import Tensor

from karc_lightning.metrics.functional import running_mean
from karc_lightning.solvers.base import Accumulator, RidgeTooSmallError

Readout = TypeVar("Readout")

_WORST_ERROR = 3.0
_PERFECT_ERROR = 1e-13
_TIE = 0.01
_CLIFF = 1.0
_SMALL_LOSS = 0.3
_COSTLY_SOLVE = 2e10


def rollout_score(forecast: Tensor, truth: Tensor, spread: Tensor) -> Tensor:
    """The mean over steps of the log cumulative error in units of `spread`, for each start. Lower is better.

    On chaos this falls steadily as the valid prediction time grows; unlike that time, it still ranks noisy forecasts.
    """
    squared = (forecast - truth).square_().reshape(*truth.shape[:2], -1).mean(2).nan_to_num(nan=math.inf)
    return (running_mean(squared).sqrt() / spread).clamp(_PERFECT_ERROR, _WORST_ERROR).log().mean(1)


class RidgeSearch(Generic[Readout]):
    """Scans powers of ten when solves are cheap, and walks downhill from a guess when they are not.

    Args:
        accumulator: Gives the range of λ and the cost of a solve.
        solve: The readout for a λ.
        score: A readout's validation score.
    """

    def __init__(
        self, accumulator: Accumulator, solve: Callable[[float], Readout], score: Callable[[Readout], float]
    ) -> None:
        self._solve, self._score = solve, score
        self._highest = math.ceil(math.log10(max(accumulator.scale(), 1e-30)))
        self._lowest = self._highest + round(math.log10(accumulator.smallest_relative_ridge))
        self._costly = accumulator.solve_cost() > _COSTLY_SOLVE
        self._scores: dict[float, float] = {}
        self._readouts: dict[float, Readout] = {}

    @property
    def scores(self) -> dict[float, float]:
        """The score of each λ that could be solved."""
        return {10.0**power: score for power, score in sorted(self._scores.items()) if math.isfinite(score)}

    def _try(self, power: float) -> float:
        if power not in self._scores and self._lowest <= power <= self._highest:
            try:
                self._readouts[power] = self._solve(10.0**power)
                self._scores[power] = self._score(self._readouts[power])
            except RidgeTooSmallError:
                self._scores[power] = math.inf
            self._readouts = {kept: readout for kept, readout in self._readouts.items() if kept == self._best()}
        return self._scores.get(power, math.inf)

    def _best(self) -> float:
        """The largest λ among those that tie for the lowest score."""
        lowest = min(self._scores.values())
        return max(power for power, score in self._scores.items() if score <= lowest + _TIE)

    def _scan(self) -> None:
        stride = 2 if self._highest - self._lowest < 20 else 3
        for power in range(self._highest - 1, self._lowest - 1, -stride):
            if math.isinf(self._try(power)):
                break

    def _walk(self) -> None:
        self._try(self._highest - 10)
        # Unsolvable or blown up on every side tells no direction, and more regularisation is the way out.
        while min(self._scores.values()) > 0 and max(self._scores) + 2 <= self._highest:
            self._try(max(self._scores) + 2)

    def run(self) -> tuple[float, Readout]:
        """The chosen λ and its readout."""
        self._walk() if self._costly else self._scan()
        best = None
        while best != (best := self._best()):
            self._try(best - 1)
            if self._best() == best:
                self._try(best + 1)
        # Beside a cliff, give up a little of the score for some distance from it.
        score = self._scores[best]
        if self._scores.get(best - 1, score) > score + _CLIFF and self._try(best + 0.5) < score + _SMALL_LOSS:
            best += 0.5
        return 10.0**best, self._readouts[best] if best in self._readouts else self._solve(10.0**best)
