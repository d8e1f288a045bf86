"""Users' arrays as checked trajectories, and stretches of them."""

import copy
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from karc_lightning._columns import Names, column_names, in_order

_SEGMENT_FRAMES = 4096
_SEGMENT_VALUES = 2**21
_TIME_NAMES = ("t", "time", "times", "date", "datetime", "timestamp", "step", "frame")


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


def time_at(values: Any, axis: int) -> Any:
    """`values`; if it is an xarray DataArray with one dimension of dates or named for time, with that as `axis`."""
    if not hasattr(values, "dims") or not hasattr(values, "coords"):
        return values
    dated = [dim for dim in values.dims if values[dim].dtype.kind in "Mm"]
    times = dated or [dim for dim in values.dims if str(dim).lower() in _TIME_NAMES]
    others = [dim for dim in values.dims if dim not in times]
    return values.transpose(*others[:axis], *times, *others[axis:]) if len(times) == 1 else values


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


def check_measured(frames: Tensor, name: str, first_step: int = 0) -> None:
    """`check_finite` for a model to which NaN means "not measured"."""
    check_finite(frames.masked_fill(frames.isnan(), 0), name, first_step)
    if frames.isnan().all():
        raise ValueError(
            f"{name} has nothing but NaN in the {len(frames):,} frames that are read. Give some measurements."
        )


class Span(NamedTuple):
    """Frames `start` to `stop` of one of several trajectories."""

    trajectory: int
    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


@dataclass
class Segment:
    """Consecutive frames: `states` `(T, *state)` and known `inputs` `(T, n_inputs)`."""

    states: Tensor
    inputs: Tensor
    lead_in: int = 0
    """For a rollout, how many of the frames are its history; 0 if the model is to decide."""

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, frames: slice) -> "Segment":
        return Segment(self.states[frames], self.inputs[frames])

    def to(self, device: torch.device | str) -> "Segment":
        return Segment(self.states.to(device), self.inputs.to(device), self.lead_in)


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
    arrays = [time_at(sliceable(item, name), 0) for item in (data if several else [data])]
    if not arrays or any(len(array.shape) == 0 or 0 in array.shape for array in arrays):
        raise ValueError(f"{name} is empty. Pass an array of shape (time,) or (time, *state), or a list of them.")
    return arrays


class Trajectories:
    """One or several time-first arrays, in memory or on disk, with their known inputs if there are any.

    DataFrames are put into the column order of `like`, or else of the first of them.
    """

    def __init__(self, states: Any, inputs: Any = None, *, name: str, like: Names | None = None) -> None:
        like, label = like or Names(), f"The inputs of {name}"
        self.name, self.names = name, Names(like.states or column_names(states), like.inputs or column_names(inputs))
        self._states = _as_list(in_order(states, self.names.states, name), name)
        self._inputs = None if inputs is None else _as_list(in_order(inputs, self.names.inputs, label), label)
        self._origins = [(index, 0) for index in range(len(self._states))]
        self._gaps: list[Span] = []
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

    @classmethod
    def of(cls, segments: list[Segment], name: str, like: Names | None = None) -> "Trajectories":
        inputs = [segment.inputs for segment in segments] if segments[0].inputs.shape[1] else None
        return cls([segment.states for segment in segments], inputs, name=name, like=like)

    @property
    def spans(self) -> list[Span]:
        """Each trajectory, whole."""
        return [Span(index, 0, length) for index, length in enumerate(self.lengths)]

    def select(self, spans: list[Span], *, longer_than: int = 0) -> "Trajectories":
        """Those of `spans` that are long enough, as trajectories of their own. Nothing is read."""
        spans = [span for span in spans if span.length > longer_than] or [max(spans, key=lambda span: span.length)]
        part = copy.copy(self)
        part._origins = [(self._origins[index][0], self._origins[index][1] + start) for index, start, _ in spans]
        part.lengths = [span.length for span in spans]
        return part

    def around(self, held_out: list[Span], history_length: int) -> "Trajectories":
        """The stretches whose targets are not `held_out`. Held-out frames before one serve as its history."""
        for span in held_out:
            if not (0 <= span[0] < len(self.lengths) and 0 <= span[1] <= span[2] <= self.lengths[span[0]]):
                raise ValueError(f"held_out has {tuple(span)}, which is no (trajectory, start, stop) of {self.name}.")
        stretches = []
        for index, length in enumerate(self.lengths):
            reached = 0
            for _, start, stop in [*sorted(span for span in held_out if span[0] == index), (index, length, length)]:
                if start > reached:
                    stretches.append(Span(index, max(0, reached - history_length), start))
                reached = max(reached, stop)
        if not stretches:
            raise ValueError(f"All of {self.name} is held out. Leave some frames to fit on.")
        return self.select(stretches, longer_than=history_length)

    def with_gaps(self, held_out: list[Span]) -> "Trajectories":
        """These trajectories, with NaN for the states that are `held_out`."""
        part, origins = copy.copy(self), [self._origins[span[0]] for span in held_out]
        part._gaps = [
            Span(index, at + span[1], at + span[2]) for (index, at), span in zip(origins, held_out, strict=True)
        ]
        return part

    def _label(self, index: int) -> str:
        return self.name if len(self._states) == 1 else f"{self.name}[{index}]"

    def read(self, index: int, start: int, stop: int) -> Segment:
        """Frames `start` to `stop` of trajectory `index`, checked."""
        stop, (index, offset) = min(stop, self.lengths[index]), self._origins[index]
        start, stop = start + offset, stop + offset
        states = as_float64(self._states[index][start:stop], self._label(index))
        check_finite(states, self._label(index), start)
        states = states.clone() if self._gaps else states
        for gap in self._gaps:
            if gap.trajectory == index:
                states[max(0, gap.start - start) : max(0, gap.stop - start)] = math.nan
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

    def too_short(self, index: int, needed: int) -> ValueError:
        return ValueError(
            f"{self._label(index)} is too short: it has {self.lengths[index]} frames of shape {self.state_shape}, and "
            f"this model needs at least {needed}. Give more frames, time first, or lower the delays."
        )

    def segments(self, history_length: int, segment_length: int | None = None) -> list[Span]:
        """Stretches that overlap so that each frame is a target exactly once."""
        targets = segment_length or self._default_segment_length
        bounds = []
        for index, length in enumerate(self.lengths):
            if length <= history_length:
                raise self.too_short(index, history_length + 1)
            starts = range(0, length - history_length, targets)
            bounds += [Span(index, start, min(start + targets + history_length, length)) for start in starts]
        return bounds
