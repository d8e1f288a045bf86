"""Choosing λ by rollouts. One-step error keeps falling with λ right up to where rollouts blow up, so it cannot."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

from karc_lightning.evaluation.score import Score
from karc_lightning.solvers.base import Accumulator, RidgeTooSmallError

Readout = TypeVar("Readout")

_TIE = 0.003
_CLIFF = 0.15
_SMALL_LOSS = 0.05
_ROUNDING_ERROR = 1e-12
_COSTLY_SOLVE = 2e10


def solve_at_least(solve: Callable[[float], Readout], ridge: float) -> tuple[Readout, float]:
    """The readout for `ridge`, or for the first multiple by ten that can be solved; and that λ."""
    for _ in range(30):
        try:
            return solve(ridge), ridge
        except RidgeTooSmallError:
            ridge = max(10 * ridge, 1e-30)
    raise RidgeTooSmallError(ridge)


class RidgeSearch(Generic[Readout]):
    """Scans powers of ten when solves are cheap, and walks downhill from a guess when they are not.

    Args:
        accumulator: Gives the range of λ and the cost of a solve.
        solve: The readout for a λ.
        score: A readout's validation score.
    """

    def __init__(
        self, accumulator: Accumulator, solve: Callable[[float], Readout], score: Callable[[Readout], Score]
    ) -> None:
        self._solve, self._score = solve, score
        # The margin keeps rounding from deciding when the scale is a power of ten, as a sample count can be.
        self._highest = math.ceil(math.log10(max(accumulator.scale(), 1e-30)) - 1e-6)
        self._is_exact = False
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
                score = self._score(self._readouts[power])
                self._scores[power] = score.value
                self._is_exact |= score.first_error < _ROUNDING_ERROR
            except RidgeTooSmallError:
                self._scores[power] = math.inf
            self._readouts = {kept: readout for kept, readout in self._readouts.items() if kept == self._best()}
        return self._scores.get(power, math.inf)

    def _best(self) -> float:
        """The largest λ among those that tie for the lowest score."""
        # Rounding moves the scores of the smallest λ, and must not decide how far the tie reaches.
        doubt = _TIE if self._highest - self._lowest < 20 else _SMALL_LOSS
        lowest = min(score + doubt * (power < self._lowest + 3) for power, score in self._scores.items())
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
        # Among exact fits rounding decides the ranking, and it changes with the data's order and units.
        if self._is_exact and self._try(self._lowest + 3) < min(self._scores.values()) + _SMALL_LOSS:
            return 10.0 ** (self._lowest + 3), self._solve(10.0 ** (self._lowest + 3))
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
