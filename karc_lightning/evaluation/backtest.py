"""The one backtest: which frames are held out, where forecasts of them start, and the loss. No fit changes it."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise

import torch

from karc_lightning._trajectories import Span, Trajectories, stack_alike
from karc_lightning.evaluation.holdout import between, hold_out, n_frames, newest, share_for
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS, Rollouts, open_horizon, place_starts, usable_horizon
from karc_lightning.evaluation.score import Judge
from karc_lightning.evaluation.season import find_repetition
from karc_lightning.evaluation.yardstick import Yardstick

FOLDS = 4
_FEWEST_FRAMES, _FEWEST_FRAMES_FOR_BLOCKS = 8, 100
_LONGEST_HISTORY, _FIELD_HISTORY, _LONGEST_OPEN_HORIZON = 400, 40, 2000
_FEWEST_STARTS, _MOST_STARTS = 4, 48
_ROLLOUT_VALUES, _FREE_RUN_VALUES = 2**21, 2**24

Parts = tuple[list[Span], list[Span]]
"""The spans to fit on, and those to forecast."""


@dataclass
class Fold:
    """`fit` and `held` are spans of the user's data. `train` is in memory; its `masked` spans must not be targets."""

    fit: list[Span]
    held: list[Span]
    train: Trajectories
    masked: list[Span]
    judge: Judge


def _in_time(spans: list[Span], labels: list[Hashable], horizon: int | None, most_frames: int) -> list[Parts]:
    """The end of each series."""
    series: dict[Hashable, list[Span]] = {}
    for label, span in zip(labels, spans, strict=True):
        series.setdefault(label, []).append(span)
    recent = [newest(pieces, most_frames) for pieces in series.values()]
    share = share_for(horizon, sum(map(n_frames, recent)) / len(recent))
    cuts = [hold_out(pieces, [share], [""] * len(pieces)) for pieces in recent]
    fit, held = ([span for cut in cuts for span in cut[part]] for part in (0, 1))
    return [(newest(fit, most_frames), held)]


def _dealt(parts: list[list[Span]], count: int) -> list[Parts]:
    """Fold k holds out every `count`-th of the `parts`, from the k-th last on."""
    turns = [(span, (len(parts) - 1 - at) % count) for at, part in enumerate(parts) for span in part]
    return [
        ([span for span, turn in turns if turn != fold], [span for span, turn in turns if turn == fold])
        for fold in range(count)
    ]


def _parts(spans: list[Span], horizon: int | None, repeat: int | None, *, is_driven: bool) -> list[Parts] | None:
    """Folds that between them hold out every frame; None where only the end of the data can be."""
    frames, whole = n_frames(spans), [span for span in spans if span.length >= _FEWEST_FRAMES]
    are_many = len(whole) >= (FOLDS if is_driven else 2) and 3 * max(span.length for span in spans) <= 2 * frames
    if are_many and not repeat:
        scraps = [span for span in spans if span not in whole]
        return [(fit + scraps, held) for fit, held in _dealt([[span] for span in whole], min(FOLDS, len(whole)))]
    if not is_driven or frames < _FEWEST_FRAMES_FOR_BLOCKS:
        return None
    # Inputs move a system between operating points, and blocks spread over the record see them all.
    distinct = repeat or frames  # Repeats are cut alike, so that no frame is held out while its copy is fitted.
    blocks = FOLDS * min(max(distinct // (FOLDS * max(horizon or _LONGEST_OPEN_HORIZON, 100)), 2), 6)
    edges = [max(0, frames - block * distinct // blocks) for block in range(math.ceil(frames * blocks / distinct) + 1)]
    return _dealt([between(spans, *ends) for ends in pairwise(edges[::-1])], FOLDS)


class Backtest:
    """Up to `most_folds` folds of the newest `most_frames` frames of `train`; or one, which holds out `val`.

    Args:
        horizon: The loss is the error over this many steps. By default, it is how soon forecasts fail.
        max_history: The most frames that a forecast may start from.
        labels: The series of each trajectory, if each is to be tested on its own end.
        by_lead: The loss also counts the first steps apart, for a model that a blend may use for those alone.
    """

    def __init__(
        self,
        train: Trajectories,
        val: Trajectories | None = None,
        *,
        horizon: int | None,
        most_frames: int,
        most_folds: int = 1,
        max_history: int | None = None,
        labels: list[Hashable] | None = None,
        by_lead: bool = False,
        device: torch.device | str = "cpu",
    ) -> None:
        _check(train, val)
        self.data, self._source, self._device = train, val or train, device
        self.size = math.prod(train.state_shape)
        spans = newest([span for span in train.spans if span.length > 1], most_frames)
        self.n_inputs = train.read(spans[-1].trajectory, spans[-1].stop - 1, spans[-1].stop).inputs.shape[1]
        inputs = [train.read(*span).inputs.cpu() for span in spans if self.n_inputs]
        self.repeat = find_repetition(torch.cat(inputs).numpy()) if inputs else None
        crossed = None if val or labels else _parts(spans, horizon, self.repeat, is_driven=self.n_inputs > 0)
        if val:
            parts = [(spans, val.spans)]
        elif labels:
            parts = _in_time(train.spans, labels, horizon, most_frames)
        else:
            parts = (crossed or _in_time(spans, list(range(len(spans))), horizon, most_frames))[:most_folds]
        if max(span.stop for span in parts[0][1]) < 2:
            raise ValueError(f"{self._source.name} is too short to validate on. Give longer trajectories, time first.")
        read = spans if crossed else parts[0][0]
        self.segments = [train.read(*span).to(device) for span in read]
        self.yardstick = Yardstick.of([segment.states for segment in self.segments])
        before_held = min(max(max(span.start, span.stop // 3) for span in held) for _, held in parts)
        # Large frames leave room for a long history or for enough starts, and the starts matter more.
        room = min(_LONGEST_HISTORY, max(_FIELD_HISTORY, _ROLLOUT_VALUES // (2 * ENOUGH_STARTS * self.size)))
        self.lead_in = max(1, min(max_history or room, room, max(span.length for span in read) // 3, before_held))
        longest = max(4, most_frames // 2, _ROLLOUT_VALUES // (_FEWEST_STARTS * self.size))
        self.horizon = min(self._steps(held, horizon, longest) for _, held in parts)
        # A driven forecast does not fail in time, so its error counts, whether or not a horizon was named.
        self.has_fixed_horizon, self._by_lead = horizon is not None or self.n_inputs > 0, by_lead
        self.names_a_horizon, self.leaves_frames_out = horizon is not None, n_frames(parts[0][0]) < sum(train.lengths)
        in_memory = Trajectories.of(self.segments, train.name, train.names)
        whole = spans if crossed and self.n_inputs else []
        self.folds = [
            Fold(fit, held, in_memory, _within(held, read) if crossed else [], self._judge(held, whole))
            for fit, held in parts
        ]

    def _steps(self, held: list[Span], horizon: int | None, longest: int) -> int:
        if horizon is None:
            return open_horizon(self._source, self.lead_in, held, longest=min(_LONGEST_OPEN_HORIZON, longest))
        return usable_horizon(self._source, self.lead_in, held, min(horizon, longest))

    def _judge(self, held: list[Span], whole: list[Span]) -> Judge:
        source, lead_in, most = self._source, self.lead_in, ENOUGH_STARTS if self.n_inputs else _MOST_STARTS
        count = min(most, max(_FEWEST_STARTS, _ROLLOUT_VALUES // (self.size * (self.horizon + lead_in))))
        rollouts = Rollouts.read(source, place_starts(source, lead_in, self.horizon, held, count=count), lead_in)
        # A driven run starts with its record and passes through the training frames, so that a slow drift shows.
        runs = [span._replace(start=max(0, span.start - lead_in)) for span in held]
        runs = [span for span in whole if any(one.trajectory == span.trajectory for one in held)] or runs
        segments, frames = [], _FREE_RUN_VALUES // self.size
        for index, start, stop in runs[: -ENOUGH_STARTS - 1 : -1]:
            if min(stop - start, frames) > lead_in:
                segments.append(source.read(index, start, min(stop, start + frames)))
                frames, times = frames - len(segments[-1]), torch.arange(start, start + len(segments[-1]))
                is_held = sum((times >= one.start) & (times < one.stop) for one in held if one.trajectory == index)
                segments[-1].states = segments[-1].states.clone()
                segments[-1].states[(is_held == 0) & (times >= start + lead_in)] = math.nan
        free_runs = [Rollouts(states, inputs, lead_in).to(self._device) for states, inputs in stack_alike(segments)]
        options = {"stops_early": True, "free_runs": free_runs, "by_lead": self._by_lead}
        # An onset or a decay is decided in its first frames, which few rollouts start from.
        are_whole = self.has_fixed_horizon and not self._by_lead and all(span.start == 0 for span in held)
        options["count"] = self.n_inputs > 0 or (are_whole and source is self.data)
        return Judge(rollouts.to(self._device), self.yardstick, self.has_fixed_horizon, **options)  # type: ignore[arg-type]


def _within(spans: list[Span], read: list[Span]) -> list[Span]:
    """`spans`, counted within those that were `read`."""
    places = {span.trajectory: (at, span.start) for at, span in enumerate(read)}
    return [Span(places[index][0], start - places[index][1], stop - places[index][1]) for index, start, stop in spans]


def _check(train: Trajectories, val: Trajectories | None) -> None:
    if val is not None and val.state_shape != train.state_shape:
        raise ValueError(
            f"val has frames of shape {val.state_shape}, but train has {train.state_shape}. "
            "Give both in the same layout, time first."
        )
    if sum(length for length in train.lengths if length > 1) < _FEWEST_FRAMES or max(train.lengths) < 3:
        raise ValueError(
            f"train is too short to tune on: it needs at least {_FEWEST_FRAMES} frames, and its longest trajectory "
            f"has {max(train.lengths)} of shape {train.state_shape}. Give more frames, time first."
        )
