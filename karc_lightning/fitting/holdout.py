"""The end of the training data, held out to choose λ when there is no validation set."""

import hashlib
import heapq
import itertools

import torch

from karc_lightning._trajectories import Segment, Trajectories
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.survey import continues

_SHARE = 0.2
_MOST_SAMPLES = 2500
_MOST_VALUES = 2**24
_LONGEST_HORIZON = 400


def fingerprint(segment: Segment) -> str:
    """Names a segment by its content, so that it is recognised in whatever order a loader serves it."""
    digest = hashlib.sha1(usedforsecurity=False)
    for values in (segment.states, segment.inputs):
        digest.update(values.cpu().contiguous().reshape(-1).numpy().data)
    return digest.hexdigest()[:20]


def gather_segments(segments: list[Segment], ranks: Ranks) -> list[Segment]:
    """All ranks' segments, in the data's order."""
    gathered = itertools.chain.from_iterable(ranks.gather([vars(segment) for segment in segments]))
    return sorted((Segment(**fields) for fields in gathered), key=lambda segment: segment.position)


class Holdout:
    """Watches the segments go by and keeps the last ones: a fifth of the samples, and at most 2,500."""

    def __init__(self, history_length: int) -> None:
        self._history_length = history_length
        self._latest: list[tuple[int, int, Segment]] = []
        self._seen = self._kept = self._segments = self._most = 0
        self.cuts: dict[str, int] = {}
        """For each held-out segment's fingerprint, how many of its first samples stay in the training data."""
        self._stretches: list[Segment] = []

    def _samples(self, segment: Segment) -> int:
        return len(segment) - self._history_length

    def watch(self, segments: list[Segment]) -> None:
        for segment in segments:
            self._most = min(_MOST_SAMPLES, max(32, _MOST_VALUES // segment.states[0].numel()))
            self._segments += 1
            self._seen += self._samples(segment)
            self._kept += self._samples(segment)
            heapq.heappush(self._latest, (segment.position, self._segments, segment))
            while self._kept - self._samples(self._latest[0][2]) >= self._most:
                self._kept -= self._samples(heapq.heappop(self._latest)[2])

    def decide(self, ranks: Ranks) -> None:
        """Agree between the ranks on what is held out."""
        seen, most = zip(*ranks.gather((self._seen, self._most)), strict=True)
        wanted = min(int(_SHARE * sum(seen)), max(most))
        for segment in reversed(gather_segments([entry[2] for entry in self._latest], ranks)):
            if wanted <= 0:
                break
            cut = self.cuts[fingerprint(segment)] = max(0, self._samples(segment) - wanted)
            wanted -= self._samples(segment)
            piece = segment[cut:]
            if self._stretches and continues(piece, self._stretches[-1], self._history_length):
                later = self._stretches.pop()[self._history_length :]
                piece = Segment(torch.cat([piece.states, later.states]), torch.cat([piece.inputs, later.inputs]))
            self._stretches.append(piece)
        self._latest = []

    def rollouts(self, horizon: int | None) -> list[Segment]:
        """Validation rollouts over the held-out frames; none if there are too few."""
        if not self._stretches:
            return []
        data = Trajectories([stretch.states for stretch in self._stretches], name="the held-out tail")
        # At most half of a long stretch, so that the starts differ.
        natural = data.rollouts(self._history_length)[0]
        horizon = min(horizon or _LONGEST_HORIZON, natural[2] - natural[1] - self._history_length)
        return [
            self._stretches[index][start:stop] for index, start, stop in data.rollouts(self._history_length, horizon)
        ]
