"""Users' arrays as checked trajectories, and the stretches of them that models train and are scored on."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SEGMENT_FRAMES = 4096
_SEGMENT_VALUES = 2**21
_LONGEST_DEFAULT_HORIZON = 1000


def as_float64(values: Any, name: str) -> Tensor:
    """Any real array as a float64 tensor, sharing its memory where that is possible."""
    if isinstance(values, Tensor) and not values.is_complex():
        return (values.detach().cpu() if values.is_mps else values.detach()).to(torch.float64)
    try:
        array = np.asanyarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        array = np.ma.filled(array.astype(np.float64, copy=False), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers ({error}). "
            "Leave out text and dates, and give complex values as two channels."
        ) from None
    return torch.from_numpy(np.require(array, requirements=["C", "W", "E"]))


def sliceable(values: Any, name: str) -> Any:
    """`values` as an array that slices by position. One on disk stays unread."""
    # Slicing a pandas object can go by label.
    return values if hasattr(values, "shape") and not hasattr(values, "iloc") else as_float64(values, name)


def check_finite(frames: Tensor, name: str, first_step: int = 0) -> None:
    """Name the first NaN or infinity in `frames` `(T, *state)`, which start at time step `first_step`."""
    if frames.sum().isfinite() or frames.isfinite().all():
        return
    step, *coordinate = index = (~frames.isfinite()).nonzero()[0].tolist()
    value = "NaN" if frames[tuple(index)].isnan() else "an infinite value"
    where = f", coordinate {coordinate[0] if len(coordinate) == 1 else tuple(coordinate)}" if coordinate else ""
    raise ValueError(
        f"{name} has {value} at time step {first_step + step}{where} (counting from 0). "
        "Fill the gap, or split the data there into a list of trajectories."
    )


@dataclass
class Segment:
    """Consecutive frames: `states` `(T, *state)`, known `inputs` `(T, n_inputs)`, and a place in the data's order."""

    states: Tensor
    inputs: Tensor
    position: int = 0

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, frames: slice) -> "Segment":
        return Segment(self.states[frames], self.inputs[frames], self.position)


def stack_alike(segments: list[Segment]) -> list[tuple[Tensor, Tensor]]:
    """States `(B, T, *state)` and inputs `(B, T, n_inputs)` for each length T among the segments."""
    by_length: dict[int, list[Segment]] = {}
    for segment in segments:
        by_length.setdefault(len(segment), []).append(segment)
    return [
        (torch.stack([one.states for one in alike]), torch.stack([one.inputs for one in alike]))
        for alike in by_length.values()
    ]


def _as_list(data: Any, name: str) -> list[Any]:
    several = isinstance(data, list | tuple) and not (data and np.isscalar(data[0]))
    arrays: list[Any] = [
        item if hasattr(item, "shape") else as_float64(item, name) for item in (data if several else [data])
    ]
    if not arrays or any(len(array.shape) == 0 or 0 in array.shape for array in arrays):
        raise ValueError(f"{name} is empty. Pass an array of shape (time,) or (time, *state), or a list of them.")
    # Slicing a pandas object can go by label.
    return [array.to_numpy() if hasattr(array, "iloc") else array for array in arrays]


class Trajectories:
    """One or several time-first arrays, in memory or on disk, with their known inputs if there are any."""

    def __init__(self, states: Any, inputs: Any = None, *, name: str) -> None:
        self.name = name
        self._states = _as_list(states, name)
        self._inputs = None if inputs is None else _as_list(inputs, f"The inputs of {name}")
        self.lengths = [int(array.shape[0]) for array in self._states]
        self.state_shape = tuple(self._states[0].shape[1:])
        for index, array in enumerate(self._states):
            if tuple(array.shape[1:]) != self.state_shape:
                raise ValueError(
                    f"{name}[{index}] has frames of shape {tuple(array.shape[1:])}, but {name}[0] has "
                    f"{self.state_shape}. Trajectories may differ only in length, and time must be the first axis."
                )
        if self._inputs is not None and (found := [array.shape[0] for array in self._inputs]) != self.lengths:
            raise ValueError(
                f"The inputs of {name} have lengths {found[:5]}, but its trajectories have {self.lengths[:5]}. "
                "Give one row of inputs for each frame."
            )
        self._default_segment_length = min(_SEGMENT_FRAMES, max(64, _SEGMENT_VALUES // math.prod(self.state_shape)))

    def _label(self, index: int) -> str:
        return self.name if len(self.lengths) == 1 else f"{self.name}[{index}]"

    def read(self, index: int, start: int, stop: int) -> Segment:
        """Frames `start` to `stop` of trajectory `index`, checked."""
        states = as_float64(self._states[index][start:stop], self._label(index))
        check_finite(states, self._label(index), start)
        if self._inputs is None:
            return Segment(states, states.new_empty(len(states), 0))
        label = f"The input to {self._label(index)}"
        inputs = as_float64(self._inputs[index][start:stop], label).reshape(len(states), -1)
        check_finite(inputs, label, start)
        return Segment(states, inputs)

    def check_values_in_memory(self) -> None:
        """Check now what is cheap to check; data on disk is checked as it is read."""
        for index, array in enumerate(self._states):
            if isinstance(array, Tensor | np.ndarray) and not isinstance(array, np.memmap):
                for start in range(0, self.lengths[index], self._default_segment_length):
                    self.read(index, start, start + self._default_segment_length)

    def _too_short(self, index: int, needed: int) -> ValueError:
        return ValueError(
            f"{self._label(index)} is too short: it has {self.lengths[index]} frames of shape {self.state_shape}, and "
            f"this model needs at least {needed}. Give more frames, time first, or lower the delays."
        )

    def segments(self, history_length: int, segment_length: int | None = None) -> list[tuple[int, int, int]]:
        """(trajectory, start, stop) of stretches that overlap so that each frame is a target exactly once."""
        targets = segment_length or self._default_segment_length
        bounds = []
        for index, length in enumerate(self.lengths):
            if length <= history_length:
                raise self._too_short(index, history_length + 1)
            starts = range(0, length - history_length, targets)
            bounds += [(index, start, min(start + targets + history_length, length)) for start in starts]
        return bounds

    def rollouts(
        self,
        history_length: int,
        horizon: int | None = None,
        n_starts: int = 20,
        spacing: int | None = None,
        lead_in: int = 0,
    ) -> list[tuple[int, int, int]]:
        """(trajectory, start, stop) of up to `n_starts` stretches: a history, then the frames to forecast.

        The horizon shrinks to what the data holds. Without `spacing` the starts spread evenly over the data.
        """
        first = max(history_length, lead_in)
        rooms = sorted((length - first for length in self.lengths if length > first), reverse=True)
        if not rooms:
            raise self._too_short(int(np.argmax(self.lengths)), first + 1)
        if horizon is None:
            room = rooms[n_starts - 1] if len(rooms) >= n_starts else rooms[len(rooms) // 2] // 2
            horizon = max(1, min(room, _LONGEST_DEFAULT_HORIZON))
        horizon = min(horizon, rooms[0])
        counts = np.array([len(range(first, length - horizon + 1, spacing or 1)) for length in self.lengths])
        ends = counts.cumsum()
        n_starts = min(n_starts, int(ends[-1]))
        consecutive = spacing is not None and len(self.lengths) == 1
        picks = np.arange(n_starts) if consecutive else np.linspace(0, ends[-1] - 1, n_starts).round().astype(int)
        bounds = []
        for pick, index in zip(picks, np.searchsorted(ends, picks, side="right"), strict=True):
            start = first + int(pick - ends[index] + counts[index]) * (spacing or 1)
            bounds.append((int(index), start - history_length, start + horizon))
        return bounds
