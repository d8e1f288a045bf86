"""Where forecasts start, how far they go, and running them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_lightning._trajectories import Segment, Span, Trajectories, stack_alike
from karc_lightning.evaluation.yardstick import DivergenceWarning
from karc_lightning.metrics.functional import valid_prediction_time

Forecasting = Callable[[Tensor, int, Any], Tensor]
"""From a history `(B, T, *state)`, a number of steps, and inputs that start with the history, `(B, steps, *state)`."""

ENOUGH_STARTS = 20
_LONGEST_SCORED_HORIZON = 1000


def quietly(model: Any, *, warns: bool = False) -> Forecasting:
    """`model.forecast` for callers to whom divergence is a measurement, not a mishap, unless it `warns`."""

    def forecast(history: Tensor, steps: int, inputs: Tensor | None = None) -> Tensor:
        known = {"inputs": inputs} if inputs is not None and inputs.shape[-1] else {}
        with warnings.catch_warnings():
            if not warns:
                warnings.simplefilter("ignore", DivergenceWarning)
            return model.forecast(history, steps, **known)

    return forecast


def _rooms(data: Trajectories, history: int, within: list[Span] | None) -> list[Span]:
    """The frames of `within`, by default all, that have `history` frames before them."""
    spans = within or data.spans
    rooms = [span._replace(start=max(span.start, history)) for span in spans]
    if all(room.length < 1 for room in rooms):
        shortest = max(rooms, key=lambda room: room.stop)
        raise data.too_short(shortest.trajectory, shortest.start + 1)
    return [room for room in rooms if room.length > 0]


def open_horizon(
    data: Trajectories, history: int, within: list[Span] | None = None, *, longest: int, count: int = ENOUGH_STARTS
) -> int:
    """Steps for rollouts whose length nobody chose: half a typical stretch, or all of it if `count` are that long."""
    rooms = sorted((room.length for room in _rooms(data, history, within)), reverse=True)
    return max(1, min(longest, rooms[count - 1] if len(rooms) >= count else rooms[len(rooms) // 2] // 2))


def usable_horizon(data: Trajectories, history: int, within: list[Span], wanted: int) -> int:
    """`wanted`, shortened to leave room for enough starts; in little data, to a third of the room."""
    rooms = np.array([room.length for room in _rooms(data, history, within)])
    longest, least = min(wanted, int(rooms.max())), max(1, int(rooms.max()) // 3)
    enough = (steps for steps in range(longest, least, -1) if (rooms - steps + 1).clip(0).sum() >= ENOUGH_STARTS)
    return next(enough, min(wanted, least))


def place_starts(
    data: Trajectories,
    history: int,
    horizon: int,
    within: list[Span] | None = None,
    *,
    count: int = ENOUGH_STARTS,
    spacing: int | None = None,
) -> list[Span]:
    """Up to `count` stretches of `history` frames and then `horizon` more, which lie `within` those spans.

    The horizon shrinks to what the data holds. Without `spacing` the starts spread evenly over the data.
    """
    rooms = _rooms(data, history, within)
    horizon = min(horizon, max(room.length for room in rooms))
    counts = np.array([len(range(room.start, room.stop - horizon + 1, spacing or 1)) for room in rooms])
    ends = counts.cumsum()
    count = min(count, int(ends[-1]))
    consecutive = spacing is not None and len(data.lengths) == 1
    picks = np.arange(count) if consecutive else np.linspace(0, ends[-1] - 1, count).round().astype(int)
    spans = []
    for pick, at in zip(picks, np.searchsorted(ends, picks, side="right"), strict=True):
        start = rooms[at].start + int(pick - ends[at] + counts[at]) * (spacing or 1)
        spans.append(Span(rooms[at].trajectory, start - history, start + horizon))
    return spans


def lead_in_within(frames: int, history: int, wanted: int) -> int:
    """The history for a model that needs `history` frames and reads up to `wanted`: at most a third of `frames`."""
    return max(history, min(wanted, frames // 3))


def scored_starts(
    data: Trajectories,
    history: int,
    horizon: int | None = None,
    *,
    count: int = ENOUGH_STARTS,
    spacing: int | None = None,
    earliest: int = 0,
) -> list[Span]:
    """The rollouts of a validation or test set. None begins to forecast before the frame `earliest`."""
    within = [span._replace(start=earliest) for span in data.spans]
    horizon = horizon or open_horizon(data, history, within, longest=_LONGEST_SCORED_HORIZON, count=count)
    return place_starts(data, history, horizon, within, count=count, spacing=spacing)


@dataclass
class Rollouts:
    """`states` and `inputs` `(starts, lead_in + horizon, ...)`: a history, then the frames to forecast."""

    states: Tensor
    inputs: Tensor
    lead_in: int

    @classmethod
    def read(cls, data: Trajectories, starts: list[Span], lead_in: int, steps: int | None = None) -> "Rollouts":
        """The stretches that `place_starts` gave, or only their first `steps` steps."""
        stretches = [
            data.read(index, start, start + lead_in + steps if steps else stop) for index, start, stop in starts
        ]
        return cls(*stack_alike(stretches)[0], lead_in)

    @classmethod
    def of(cls, segments: list[Segment], history: int, wanted: int) -> "Rollouts":
        """From a loader's segments of one length, for a model that needs `history` frames and reads up to `wanted`."""
        return cls(*stack_alike(segments)[0], segments[0].lead_in or lead_in_within(len(segments[0]), history, wanted))

    def __len__(self) -> int:
        return len(self.states)

    @property
    def horizon(self) -> int:
        return self.states.shape[1] - self.lead_in

    @property
    def history(self) -> Tensor:
        return self.states[:, : self.lead_in]

    @property
    def truth(self) -> Tensor:
        return self.states[:, self.lead_in :]

    def to(self, device: torch.device | str) -> "Rollouts":
        return Rollouts(self.states.to(device), self.inputs.to(device), self.lead_in)

    def reduced(self, *, steps: int | None = None, count: int | None = None) -> "Rollouts":
        """At most `steps` steps from at most `count` evenly spread starts."""
        few = count is not None and count < len(self)
        starts = np.linspace(0, len(self) - 1, count or 1).round().astype(int).tolist() if few else slice(None)
        stop = steps and self.lead_in + steps
        return Rollouts(self.states[starts, :stop], self.inputs[starts, :stop], self.lead_in)

    def forecast(self, forecasting: Forecasting) -> Tensor:
        return forecasting(self.history, self.horizon, self.inputs).to(self.states.device)


def valid_times(
    forecasting: Forecasting, data: Trajectories, starts: list[Span], lead_in: int, first_steps: int
) -> tuple[Tensor, Tensor]:
    """Each start's valid prediction time, and whether its length limited it. Only starts still valid go further."""
    times, limited = torch.zeros(len(starts), dtype=torch.long), torch.ones(len(starts), dtype=torch.bool)
    horizon, steps = starts[0].length - lead_in, 0
    while limited.any() and steps < horizon:
        steps, again = min(2 * steps or first_steps, horizon), limited.nonzero()[:, 0]
        rollouts = Rollouts.read(data, [starts[at] for at in again], lead_in, steps)
        result = valid_prediction_time(rollouts.forecast(forecasting), rollouts.truth)
        times[again], limited[again] = (part.cpu() for part in result)
    return times, limited
