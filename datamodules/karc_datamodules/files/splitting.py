"""Dividing a recording into parts for fitting, choosing and scoring."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from karc_datamodules.files.recording import Recording
from karc_datamodules.files.streaming import Frames, window

_SERIES_TO_SPLIT_WHOLE = 10


class Span(NamedTuple):
    """Frames `start` to `stop` of one of a recording's trajectories."""

    trajectory: int
    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start

    def of(self, recording: Recording, lead_in: int = 0) -> Frames:
        """The frames, after up to `lead_in` earlier ones. Nothing is read from disk."""
        return window(recording.trajectories[self.trajectory], max(0, self.start - lead_in), self.stop)


def split_recording(recording: Recording, fractions: Sequence[float]) -> list[list[Span]]:
    """The spans of the first, largest part, then of one later part for each of `fractions`. No frame is in two.

    Ten or more independent series are dealt out whole. Otherwise each series is cut in time.
    """
    series: dict[str, list[Span]] = {}
    for index, frames in enumerate(recording.trajectories):
        series.setdefault(recording.labels[index] if recording.labels else "", []).append(Span(index, 0, len(frames)))
    if len(series) >= _SERIES_TO_SPLIT_WHOLE:
        whole = list(series.values())
        return [[span for spans in whole[a:b] for span in spans] for a, b in _bounds(len(whole), fractions)]
    parts: list[list[Span]] = [[] for _ in range(len(fractions) + 1)]
    for spans in series.values():
        offsets = np.cumsum([0, *(span.length for span in spans)]).tolist()
        for part, (first, last) in zip(parts, _bounds(offsets[-1], fractions), strict=True):
            cuts = [
                Span(span.trajectory, max(0, first - offset), min(span.length, last - offset))
                for span, offset in zip(spans, offsets, strict=False)
            ]
            part += [cut for cut in cuts if cut.length > 0]
    return parts


def _bounds(count: int, fractions: Sequence[float]) -> list[tuple[int, int]]:
    sizes = [max(1, round(fraction * count)) if fraction else 0 for fraction in fractions]
    return list(pairwise([0, *(max(0, count - sum(sizes[part:])) for part in range(len(sizes) + 1))]))
