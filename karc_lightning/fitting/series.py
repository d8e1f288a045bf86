"""The series behind a loader's segments, and the part of them that is held out when there is no validation data.

Everything here goes by what the segments hold, so their order, their cuts and the process that got them do not matter.
"""

import hashlib
from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from karc_lightning._trajectories import Segment, Span, Trajectories
from karc_lightning.evaluation.holdout import USUAL_SHARE, hold_out, n_frames, newest
from karc_lightning.fitting.survey import Survey

_MOST_HELD_SAMPLES = 2500
_MOST_HELD_VALUES = 2**24
_PROBED_COORDINATES = 32


def fingerprint(segment: Segment) -> str:
    digest = hashlib.sha1(usedforsecurity=False)
    for values in (segment.states, segment.inputs):
        digest.update(values.cpu().contiguous().reshape(-1).numpy().data)
    return digest.hexdigest()[:20]


def probe(frame: Tensor) -> list[float]:
    """A few coordinates from all over a `frame`."""
    return frame.reshape(-1)[:: max(1, frame.numel() // _PROBED_COORDINATES)].tolist()


def lot(first: list[float], last: list[float], survey: Survey) -> float:
    """As good as a random number for a stretch with these `probe`s at its ends, but the same in any units."""
    columns = zip(first, last, probe(survey.low), probe(survey.high), strict=True)
    squares = (((2 * a + b - 3 * (low + high) / 2) / (high - low)) ** 2 for a, b, low, high in columns if high > low)
    return (97.3 * sum(squares) + 0.37) % 1


class Mark(NamedTuple):
    """What is remembered of a segment: fingerprints of it all and of the history at each end, and `probe`s."""

    name: str
    head: str
    tail: str
    samples: int
    first: list[float]
    last: list[float]

    @classmethod
    def of(cls, segment: Segment, history: int) -> "Mark":
        names = fingerprint(segment), fingerprint(segment[:history]), fingerprint(segment[-history:])
        return cls(*names, len(segment) - history, probe(segment.states[0]), probe(segment.states[-1]))


def join_series(marks: list[Mark], survey: Survey) -> list[list[Mark]]:
    """Chains of segments in which each begins with the end of the one before, as no other does."""
    heads, tails = Counter(mark.head for mark in marks), Counter(mark.tail for mark in marks)
    following = {mark.head: mark for mark in marks if heads[mark.head] == tails[mark.head] == 1}
    series = [[mark] for mark in marks if mark.head not in following]
    for chain in series:
        while chain[-1].tail in following:
            chain.append(following.pop(chain[-1].tail))
    series += [[mark] for mark in following.values()]  # A closed loop has no first segment.
    return sorted(series, key=lambda chain: (lot(chain[0].first, chain[-1].last, survey), chain[0].name))


class Tail:
    """The held-out part of `series`: a fifth of the samples, and at most 2,500."""

    def __init__(self, series: list[list[Mark]], history: int, frame_size: int) -> None:
        self._history = history
        spans = [Span(index, 0, sum(mark.samples for mark in chain)) for index, chain in enumerate(series)]
        most = min(_MOST_HELD_SAMPLES, max(32, _MOST_HELD_VALUES // frame_size))
        self.cuts: dict[str, int] = {}
        """For each held-out segment's fingerprint, how many of its first samples stay in the training data."""
        self._stretches: list[list[str]] = []
        for span in newest(hold_out(spans, [min(USUAL_SHARE, most / n_frames(spans))])[1], most) if series else []:
            self._stretches.append([])
            before = 0
            for mark in series[span.trajectory]:
                if before + mark.samples > span.start:
                    self.cuts[mark.name] = max(0, span.start - before)
                    self._stretches[-1].append(mark.name)
                before += mark.samples

    def joined(self, pieces: dict[str, Segment]) -> Trajectories | None:
        """The held-out stretches, from each segment's part after its cut. None if a loader withheld them all."""
        stretches = []
        for first, *rest in (names for names in self._stretches if pieces.keys() >= set(names)):
            parts = [pieces[first], *(pieces[name][self._history :] for name in rest)]
            stretches.append(
                Segment(torch.cat([one.states for one in parts]), torch.cat([one.inputs for one in parts]))
            )
        return Trajectories.of(stretches, "the held-out tail") if stretches else None
