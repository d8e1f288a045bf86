"""Choosing λ by rollouts. One-step error keeps falling with λ right up to where rollouts blow up, so it cannot."""

import math
from collections.abc import Callable
from contextlib import suppress

from karc_lightning.evaluation.score import Score
from karc_lightning.fitting.method import Readout
from karc_lightning.solvers.base import Accumulator, RidgeTooSmallError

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


def search_ridge(
    accumulator: Accumulator, solve: Callable[[float], Readout], validate: Callable[[Readout], Score]
) -> tuple[Readout, float, dict[float, float]]:
    """The readout that validates best, its λ, and the score of each λ that could be solved.

    Scans powers of ten when the `accumulator`'s solves are cheap, and walks downhill from a guess when they are not.
    """
    # The margin keeps rounding from deciding when the scale is a power of ten, as a sample count can be.
    highest = math.ceil(math.log10(max(accumulator.scale(), 1e-30)) - 1e-6)
    lowest = highest + round(math.log10(accumulator.smallest_relative_ridge))
    # Rounding moves the scores of the smallest λ, and must not decide how far the tie reaches.
    stride, doubt = (2, _TIE) if highest - lowest < 20 else (3, _SMALL_LOSS)
    scores, readouts, is_exact = dict[float, float](), dict[float, Readout](), False

    def best() -> float:
        """The largest power among those that tie for the lowest score."""
        least = min(score + doubt * (power < lowest + 3) for power, score in scores.items())
        return max(power for power, score in scores.items() if score <= least + _TIE)

    def attempt(power: float) -> float:
        nonlocal readouts, is_exact
        if power not in scores and lowest <= power <= highest:
            scores[power] = math.inf
            with suppress(RidgeTooSmallError):
                readouts[power] = solve(10.0**power)
                score = validate(readouts[power])
                scores[power] = score.value
                is_exact |= score.first_error < _ROUNDING_ERROR
            readouts = {kept: readout for kept, readout in readouts.items() if kept == best()}
        return scores.get(power, math.inf)

    if accumulator.solve_cost() > _COSTLY_SOLVE:
        attempt(highest - 10)
        # Unsolvable or blown up on every side tells no direction, and more regularisation is the way out.
        while min(scores.values()) > 0 and max(scores) + 2 <= highest:
            attempt(max(scores) + 2)
    else:
        for power in range(highest - 1, lowest - 1, -stride):
            if math.isinf(attempt(power)):
                break
    chosen: float = lowest + 3
    # Among exact fits rounding decides the ranking, and it changes with the data's order and units.
    if not (is_exact and attempt(chosen) < min(scores.values()) + _SMALL_LOSS):
        chosen = math.inf
        while chosen != (chosen := best()):
            attempt(chosen - 1)
            if best() == chosen:
                attempt(chosen + 1)
        # Beside a cliff, give up a little of the score for some distance from it.
        score = scores[chosen]
        if scores.get(chosen - 1, score) > score + _CLIFF and attempt(chosen + 0.5) < score + _SMALL_LOSS:
            chosen += 0.5
    solved = {10.0**power: score for power, score in sorted(scores.items()) if math.isfinite(score)}
    return readouts.get(chosen) or solve(10.0**chosen), 10.0**chosen, solved
