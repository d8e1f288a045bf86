"""A first, cheap look at the training data: its shape, size and range, before any feature is made."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from karc_lightning._trajectories import Segment, stack_alike

Images = Callable[[Tensor], Iterable[Tensor]]
SideCoordinates = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Survey:
    """What scaling and planning need to know. The counts include symmetric images."""

    n_inputs: int
    n_samples: int
    n_series: int
    """Stretches that do not continue the one before."""
    low: Tensor
    high: Tensor
    total_change: Tensor
    """The sum of all one-step increments; like `low` and `high`, of the shape of a state."""
    side_low: Tensor
    side_high: Tensor
    """The range of the coordinates that the model reads beside the state."""

    @property
    def state_shape(self) -> tuple[int, ...]:
        return tuple(self.low.shape)

    def check_alike(self, segment: Segment, name: str) -> None:
        """Refuse data whose frames differ in shape from the surveyed ones."""
        shape, n_inputs = tuple(segment.states.shape[1:]), segment.inputs.shape[1]
        if (shape, n_inputs) != (self.state_shape, self.n_inputs):
            raise ValueError(
                f"{name} has states of shape {shape} and {n_inputs} known inputs, but the training data has "
                f"{self.state_shape} and {self.n_inputs}. Give both in the same layout."
            )

    def __add__(self, other: "Survey") -> "Survey":
        if (self.state_shape, self.n_inputs) != (other.state_shape, other.n_inputs):
            raise ValueError(
                f"The training data mixes states of shape {self.state_shape} with {self.n_inputs} inputs and of shape "
                f"{other.state_shape} with {other.n_inputs}. All segments must agree in everything but length."
            )
        return Survey(
            self.n_inputs,
            self.n_samples + other.n_samples,
            self.n_series + other.n_series,
            torch.minimum(self.low, other.low),
            torch.maximum(self.high, other.high),
            self.total_change + other.total_change,
            torch.minimum(self.side_low, other.side_low),
            torch.maximum(self.side_high, other.side_high),
        )


def continues(before: Segment, after: Segment, overlap: int) -> bool:
    """Whether `after` begins with the last `overlap` frames of `before`."""
    tail, head = before[-overlap:], after[:overlap]
    return torch.equal(tail.states, head.states) and torch.equal(tail.inputs, head.inputs)


class Surveyor:
    """Builds a `Survey` batch by batch."""

    def __init__(self, history_length: int, images: Images, side_coordinates: SideCoordinates) -> None:
        self._history_length, self._images, self._side_coordinates = history_length, images, side_coordinates
        self._previous: Segment | None = None
        self.survey: Survey | None = None

    def add(self, segments: list[Segment]) -> None:
        parts = [
            self._survey(image, inputs) for states, inputs in stack_alike(segments) for image in self._images(states)
        ]
        self.survey = merge_surveys([self.survey, *parts])
        for segment in segments:
            if self.survey and self._previous is not None and continues(self._previous, segment, self._history_length):
                self.survey.n_series -= 1
            self._previous = segment

    def _survey(self, states: Tensor, inputs: Tensor) -> Survey:
        frames = states.flatten(0, 1)
        side = self._side_coordinates(frames, inputs.flatten(0, 1))
        return Survey(
            n_inputs=inputs.shape[-1],
            n_samples=len(states) * (states.shape[1] - self._history_length),
            n_series=len(states),
            low=frames.amin(0),
            high=frames.amax(0),
            total_change=(states[:, -1] - states[:, self._history_length - 1]).sum(0),
            side_low=side.amin(0),
            side_high=side.amax(0),
        )


def merge_surveys(surveys: Iterable[Survey | None]) -> Survey | None:
    """The survey of all the data, or None if there is none."""
    present = [survey for survey in surveys if survey is not None]
    return reduce(Survey.__add__, present) if present else None
