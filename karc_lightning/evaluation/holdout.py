"""Which frames are kept from a fit."""

from collections.abc import Hashable, Sequence
from itertools import accumulate, pairwise

from karc_lightning._trajectories import Span
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS

USUAL_SHARE = 0.2
_ENOUGH_SERIES, _ENOUGH_SERIES_IN_A_FILE = 5, 10


def n_frames(spans: list[Span]) -> int:
    return sum(span.length for span in spans)


def between(spans: list[Span], first: int, last: int) -> list[Span]:
    """The frames `first` to `last` of `spans`, counted as if those were joined."""
    offsets = accumulate((span.length for span in spans), initial=0)
    cuts = (
        Span(index, start + max(0, first - offset), min(stop, start + last - offset))
        for (index, start, stop), offset in zip(spans, offsets, strict=False)
    )
    return [cut for cut in cuts if cut.length > 0]


def newest(spans: list[Span], frames: int) -> list[Span]:
    """The last `frames` frames of `spans`."""
    return between(spans, n_frames(spans) - frames, n_frames(spans))


def share_for(horizon: int | None, frames_per_series: float) -> float:
    """How much to hold out: a fifth, and up to a third if rollouts of `horizon` steps need it."""
    needed = horizon + max(horizon, ENOUGH_STARTS) if horizon else 0
    return min(max(USUAL_SHARE, needed / frames_per_series), 1 / 3)


def hold_out(spans: list[Span], shares: Sequence[float], labels: Sequence[Hashable] | None = None) -> list[list[Span]]:
    """The spans to fit on, then those of one later part for each of `shares`. No frame is in two.

    Five or more independent series are dealt out whole, unless one has most of the frames. Otherwise each is cut.
    A file's spans have `labels`, alike for the pieces of one series. It takes ten of those, so that the part to
    fit on can be dealt out again in the same way.
    """
    by_label: dict[Hashable, list[Span]] = {}
    for label, span in zip(labels or range(len(spans)), spans, strict=True):
        by_label.setdefault(label, []).append(span)
    series = list(by_label.values())
    enough = _ENOUGH_SERIES_IN_A_FILE if labels else _ENOUGH_SERIES
    if len(series) >= enough and 2 * max(map(n_frames, series)) <= n_frames(spans):
        return [[span for one in series[a:b] for span in one] for a, b in _bounds(len(series), shares)]
    parts: list[list[Span]] = [[] for _ in range(len(shares) + 1)]
    for pieces in series:
        for part, ends in zip(parts, _bounds(n_frames(pieces), shares), strict=True):
            part += between(pieces, *ends)
    return parts


def _bounds(count: int, shares: Sequence[float]) -> list[tuple[int, int]]:
    sizes = [max(1, round(share * count)) if share else 0 for share in shares]
    return list(pairwise([0, *(max(0, count - sum(sizes[part:])) for part in range(len(sizes) + 1))]))
