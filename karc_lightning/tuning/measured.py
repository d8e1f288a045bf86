"""Where the search starts on noisy or driven data, and its moves among refined models."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from karc_lightning.tuning.candidates import Candidate, Space
from karc_lightning.tuning.split import MOST_CHANNELS, Split

_LONG_MEMORY = 30
_SMOOTH_CHANGE, _TELLING_CHANGE = 0.5, 0.2
_SUBSTEP_CHANGE, _COARSEST_CHANGE = 0.06, 1.2


def is_smooth(split: Split) -> bool:
    return split.change < _SMOOTH_CHANGE


def recipes(space: Space, split: Split, *, filtered: bool) -> list[Candidate]:
    """Starting points, the most widely useful first. Each has enough delays to hold a state of three values."""
    shared: dict[str, Any] = {"refined": True, "filtered": filtered, "precise": True, "clip": split.saturates}
    base = Candidate("polynomial", delays=-(-3 // space.channels), directions=1, **shared)
    splines: dict[str, Any] = {"family": "learnt", "basis": "bspline", "degree": 2, "n_basis": 8}
    smooth, shorter = is_smooth(split), replace(base, delays=max(1, base.delays - 1))
    if space.n_inputs:
        # Frames that hardly differ tell little apart, and in a short record there is no averaging their noise away.
        stride = min(max(round(_TELLING_CHANGE / max(split.change, 1e-6) ** 0.5), 1), 5) if split.can_rotate else 1
        base, shorter = replace(base, stride=stride), replace(shorter, stride=stride)
        kinked = replace(replace(base, **splines), degree=1, n_basis=24)
        integrating = (kinked, replace(base, order=3), replace(base, family="linear"))
        return [
            *[replace(kinked, delays=1, differences=True)] * split.integrates,
            *(replace(one, delays=shorter.delays, differences=True) for one in integrating if split.integrates),
            replace(base, order=3),
            replace(base, directions=4, delays=base.delays + 2, input_delays=_LONG_MEMORY, **splines),
            *[replace(base, delays=1, order=3, substeps=1)] * (smooth and space.channels > 1),
            kinked,
            shorter,
            replace(shorter, family="additive", basis="bspline", degree=1, n_basis=4),
            replace(base, family="linear", input_delays=_LONG_MEMORY),
        ]
    embedded = replace(base, delays=base.delays + (space.channels == 1), stride=1 + smooth)
    maps = [
        shorter,
        replace(embedded, order=3),
        replace(embedded, directions=4, delays=2 * base.delays, stride=1, **splines),
    ]
    if space.channels == 1 or split.change > (_COARSEST_CHANGE if filtered else _SMOOTH_CHANGE):
        return maps
    # Several columns that change little from frame to frame may be a whole state, which has a rate.
    rate = replace(base, delays=1, substeps=math.ceil(math.sqrt(split.change / _SUBSTEP_CHANGE)) if filtered else 8)
    learnt = replace(rate, family="learnt", basis="chebyshev", n_basis=15)
    return [
        rate,
        replace(rate, order=3),
        replace(learnt, directions=space.channels, n_basis=7) if filtered else learnt,
        replace(rate, family="additive", basis="bspline", degree=1, n_basis=20),
        replace(rate, family="additive", basis="chebyshev", n_basis=9),
        replace(rate, order=4),
        replace(rate, order=6),
        *[replace(base, order=3, delays=2)] * (space.channels == 2 and smooth),
        *maps * (not smooth),
    ]


def neighbours(one: Candidate, space: Space, *, filtered: bool) -> Iterator[Candidate]:
    """`one` with a single change, the changes that help most often first."""
    if not one.refined:
        can_refine = one.family in ("polynomial", "products", "additive") and space.channels <= MOST_CHANNELS
        if can_refine and one.stages == 1 and (filtered or space.n_inputs):
            yield replace(one, refined=True, filtered=filtered, noise_level=0, target="increment")
        yield from space.neighbours(one)
        return
    changes: list[dict[str, Any]] = []
    if one.family == "polynomial":
        changes += [{"order": one.order + 1}, {"delays": one.delays + 1}, {"order": one.order + 2}]
    elif one.family == "linear":
        changes += [{"delays": one.delays + 1}, {"family": "polynomial", "input_delays": 0}]
    else:
        changes += [{"n_basis": one.n_basis + max(2, one.n_basis // 2)}]
        changes += [{"directions": one.directions + 1 + one.directions // 4}] * (one.family == "learnt")
        changes += [{"delays": one.delays + 1}]
    if one.substeps:
        changes.insert(1, {"substeps": 2 * one.substeps})
    if space.n_inputs:
        memory = one.input_delays or one.delays
        changes += [{"input_delays": memory + 2 + memory // 3}, {"input_delays": max(1, 2 * memory // 3)}]
    changes += [{"delays": one.delays - 1}, {"clip": not one.clip}, {"stride": one.stride + 1}]
    if one.family == "polynomial":
        changes += [
            {"order": one.order - 1},
            {"family": "learnt", "directions": 3, "basis": "chebyshev", "n_basis": one.order + 1},
        ]
    elif one.family != "linear":
        other = {"basis": "chebyshev", "n_basis": 9} if one.basis == "bspline" else {"basis": "bspline", "n_basis": 12}
        changes += [
            other,
            {"degree": one.degree % 3 + 1},
            {"n_basis": 2 * one.n_basis // 3},
            {"directions": one.directions - 1},
        ]
    changes += [{"differences": not one.differences}] * (not one.substeps) + [{"stride": one.stride - 1}]
    yield from (replace(one, **change) for change in changes)
