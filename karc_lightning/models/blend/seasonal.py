"""A linear model with the calendar among its inputs, whose weights may vary with it."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

from karc_lightning._trajectories import Span, Trajectories
from karc_lightning.evaluation.holdout import newest
from karc_lightning.evaluation.rollouts import Rollouts, place_starts, quietly
from karc_lightning.models.karc import KARC

_MOST_FRAMES = 20_000
_DELAYS, _HARMONICS = (1, 2, 3, 4, 8, 13, 25), (0, 1, 2, 3, 6, 10)
_RIDGE = 1e-9
_SAMPLES_PER_WEIGHT = 4


def fit_seasonal(
    data_with: Callable[[dict[str, int], list[Span]], Trajectories],
    spans: list[Span],
    cycles: dict[str, int],
    room: int,
    has_time: Callable[[], bool],
    device: Any,
) -> tuple[KARC, dict[str, int]] | None:
    """A model of `spans` and its harmonics, if those lower Schwarz's criterion of the one-step errors.

    Those errors are nearly independent, and so show a season that the overlapping errors of rollouts would hide.
    `data_with` gives some spans with some harmonics of the `cycles` as their first inputs.
    """
    spans = newest(spans, _MOST_FRAMES)
    longest = max(span.length for span in spans)
    reach = max(delays for delays in _DELAYS if delays <= max(1, min(room, longest // 5)))
    spans = [span for span in spans if span.length > reach]

    def harmonics(counts: tuple[int, ...]) -> dict[str, int]:
        return {name: count for name, count in zip(cycles, counts, strict=True) if count}

    @lru_cache(8)
    def read(counts: tuple[int, ...]) -> tuple[Trajectories, Rollouts]:
        data = data_with(harmonics(counts), spans)
        return data, Rollouts.read(data, place_starts(data, reach, 1, count=_MOST_FRAMES // 20), reach)

    @cache
    def tried(delays: int, modulates: bool, *counts: int) -> tuple[float, KARC]:
        data, steps = read(counts)
        modulated = 2 * sum(map(bool, counts)) * modulates
        model = KARC("monomial", 1, delays, 1, _RIDGE, target="increment", solver="qr", modulated=modulated)
        model.to(device).fit(data)
        errors = (steps.forecast(quietly(model)) - steps.truth).reshape(len(steps), -1)
        spread = errors.square().mean(0) + 1e-16 * steps.truth.reshape(len(steps), -1).square().mean(0) + 1e-300
        count = sum(data.lengths) - reach * len(spans)
        if _SAMPLES_PER_WEIGHT * model.n_features > count:
            return math.inf, model
        return count * float(spread.log().mean()) + model.n_features * math.log(count), model

    options: list[Any] = [[one for one in _DELAYS if one <= reach], [False, True]]
    options += [sorted({min(count, int(frames / 2 + 0.1)) for count in _HARMONICS}) for frames in cycles.values()]
    best: list[Any] = [min(2, reach), False, *[1] * len(cycles)]
    for place in [*range(len(options))] * 2:
        if not has_time():
            break
        best[place] = min(options[place], key=lambda value: tried(*best[:place], value, *best[place + 1 :])[0])
    score, model = tried(*best)
    return (model, harmonics(tuple(best[2:]))) if any(best[2:]) and score < math.inf else None
