"""The bounded stretch of the data that a search fits on, and the rollouts that it is scored on."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_lightning._trajectories import Segment, Trajectories

Span = tuple[int, int, int]
"""(trajectory, start, stop)."""

LONGEST_HISTORY = 400
_FEWEST_FRAMES = 8
_LONGEST_OPEN_HORIZON = 2000
_MOST_STARTS = 48
_FEWEST_STARTS = 4
_ROLLOUT_VALUES = 2**21


def lengths(spans: list[Span]) -> list[int]:
    return [stop - start for _, start, stop in spans]


def n_frames(spans: list[Span]) -> int:
    return sum(lengths(spans))


def whole(data: Trajectories) -> list[Span]:
    return [(index, 0, length) for index, length in enumerate(data.lengths)]


def newest(spans: list[Span], frames: int) -> list[Span]:
    """The last `frames` frames of `spans`."""
    kept = []
    for index, start, stop in reversed(spans):
        if frames > 0:
            kept.append((index, max(start, stop - frames), stop))
            frames -= stop - start
    return kept[::-1]


class _Window:
    """A span of a trajectory, or of its known inputs, that is read only when sliced."""

    def __init__(self, data: Trajectories, span: Span, part: str) -> None:
        self._data, self._span, self._part = data, span, part
        self.shape = (span[2] - span[1], *(data.state_shape if part == "states" else ()))

    def __getitem__(self, frames: slice) -> Tensor:
        index, start, stop = self._span
        wanted = range(start, stop)[frames]
        return getattr(self._data.read(index, wanted.start, wanted.stop), self._part)


def lazy_arguments(data: Trajectories, spans: list[Span], *, with_inputs: bool) -> dict[str, Any]:
    """The arguments of `fit` for `spans`, with nothing read yet."""
    inputs = [_Window(data, span, "inputs") for span in spans] if with_inputs else None
    return {"train": [_Window(data, span, "states") for span in spans], "inputs": inputs}


def _hold_out(spans: list[Span], horizon: int | None) -> tuple[list[Span], list[Span], int]:
    """Spans to fit on, spans to validate on, and how many first frames of each of those serve only as history."""
    sizes = np.array(lengths(spans))
    if len(spans) >= 5 and sizes.max() <= sizes.sum() / 4:
        held = int(np.searchsorted(sizes[::-1].cumsum(), sizes.sum() / 5)) + 1
        return spans[:-held], spans[-held:], _lead_in(spans[-held:])
    tails = np.minimum(np.maximum(sizes // 5, max(2, 2 * (horizon or 0))), sizes // 3)
    lead_in = min(LONGEST_HISTORY, max(1, int((sizes - tails).max()) // 3))
    fit, val = [], []
    for (index, start, stop), tail in zip(spans, tails.tolist(), strict=True):
        usable = tail > 0 and stop - tail - lead_in >= start
        fit.append((index, start, stop - tail * usable))
        val += [(index, stop - tail - lead_in, stop)] * usable
    return fit, val, lead_in


def _lead_in(spans: list[Span]) -> int:
    return min(LONGEST_HISTORY, max(1, max(lengths(spans)) // 3))


@dataclass
class Split:
    """Data in memory. `rollouts` and `rollout_inputs` are `(starts, lead_in + horizon, ...)`."""

    train: list[Segment]
    rollouts: Tensor
    rollout_inputs: Tensor
    lead_in: int
    independent_starts: float
    """How many of the rollouts would fit into the validation data without overlapping."""

    @classmethod
    def make(cls, train: Trajectories, val: Trajectories | None, *, horizon: int | None, most_frames: int) -> "Split":
        """Read the newest `most_frames` frames of `train`. Without `val`, the end of those is held out."""
        if val is not None and val.state_shape != train.state_shape:
            raise ValueError(
                f"val has frames of shape {val.state_shape}, but train has {train.state_shape}. "
                "Give both in the same layout, time first."
            )
        usable = [span for span in whole(train) if span[2] > 1]
        if n_frames(usable) < _FEWEST_FRAMES or max(train.lengths) < 3:
            raise ValueError(
                f"train is too short to tune on: it needs at least {_FEWEST_FRAMES} frames, and its longest trajectory "
                f"has {max(train.lengths)} of shape {train.state_shape}. Give more frames, time first."
            )
        fit = newest(usable, most_frames)
        if val is None:
            fit, held, lead_in = _hold_out(fit, horizon)
        else:
            held = whole(val)
            lead_in = _lead_in(held)
        source = train if val is None else val
        rooms = np.array([stop - start - lead_in for _, start, stop in held])
        if not len(rooms) or rooms.max() < 1:
            raise ValueError(f"{source.name} is too short to validate on. Give it longer trajectories, time first.")
        size = math.prod(train.state_shape)
        # One trajectory must leave room for several starts; many can each give one.
        room = (
            rooms.max() if (rooms == rooms.max()).sum() >= _FEWEST_STARTS else rooms.max() * (3 if horizon else 2) // 4
        )
        affordable = max(4, most_frames // 2, _ROLLOUT_VALUES // (_FEWEST_STARTS * size))
        steps = max(1, min(horizon or _LONGEST_OPEN_HORIZON, int(room), affordable))
        lead_in_used = min(lead_in, max(1, max(lengths(fit)) // 3))
        counts = (rooms - steps + 1).clip(min=0)
        starts = min(
            int(counts.sum()), _MOST_STARTS, max(_FEWEST_STARTS, _ROLLOUT_VALUES // (size * (steps + lead_in)))
        )
        picks = np.linspace(0, counts.sum() - 1, starts).round().astype(int)
        rollouts = []
        for pick, which in zip(picks, np.searchsorted(counts.cumsum(), picks, side="right"), strict=True):
            index, start, _ = held[which]
            first = start + lead_in + int(pick - counts[:which].sum())
            rollouts.append(source.read(index, first - lead_in_used, first + steps))
        return cls(
            train=[train.read(*span) for span in fit],
            rollouts=torch.stack([rollout.states for rollout in rollouts]),
            rollout_inputs=torch.stack([rollout.inputs for rollout in rollouts]),
            lead_in=lead_in_used,
            independent_starts=min(starts, float(rooms[counts > 0].sum()) / steps),
        )

    @property
    def horizon(self) -> int:
        return self.rollouts.shape[1] - self.lead_in

    @property
    def state_shape(self) -> tuple[int, ...]:
        return tuple(self.rollouts.shape[2:])

    @property
    def n_inputs(self) -> int:
        return self.train[0].inputs.shape[1]

    @property
    def n_frames(self) -> int:
        return sum(map(len, self.train))

    def fit_arguments(self, history_length: int, steps: int) -> dict[str, Any]:
        """The arguments of `fit` for a model with that history, whose ridge search rolls out `steps` steps."""
        train = [segment for segment in self.train if len(segment) > history_length]
        frames = slice(self.lead_in - history_length, self.lead_in + steps)
        arguments = {"train": [segment.states for segment in train], "val": list(self.rollouts[:, frames])}
        if self.n_inputs or self.rollout_inputs.shape[2]:
            arguments["inputs"] = [segment.inputs for segment in train]
            arguments["val_inputs"] = list(self.rollout_inputs[:, frames])
        return arguments
