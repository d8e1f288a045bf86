"""A first, cheap look at the training data: its shape, size and range, before any feature is made."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from karc_lightning._trajectories import Segment


@dataclass
class Survey:
    """What scaling and planning need to know. The counts include symmetric images."""

    n_inputs: int
    n_samples: int
    n_segments: int
    n_series: int
    """Stretches that no other segment continues."""
    low: Tensor
    high: Tensor
    mean: Tensor
    variance: Tensor
    total_change: Tensor
    """The sum of all one-step increments; like the four before it, of the shape of a state."""
    side_low: Tensor
    side_high: Tensor
    """The range of the coordinates that the model reads beside the state."""
    fitted_change: Tensor | None = None
    """`total_change` along each segment's regression line, which a swing hardly moves. Older checkpoints have none."""

    @classmethod
    def of(cls, states: Tensor, inputs: Tensor, side: Tensor, history_length: int) -> "Survey":
        """Of segments `(B, T, ...)`, and of their `side` coordinates `(any, n_side)`."""
        frames, targets = states.flatten(0, 1), states[:, history_length:].flatten(0, 1)
        variance, mean = torch.var_mean(targets, 0, correction=0)
        change = (states[:, -1] - states[:, history_length - 1]).sum(0)
        counts = inputs.shape[-1], len(targets), len(states), len(states)
        times = torch.linspace(-0.5, 0.5, states.shape[1] - history_length + 1).to(states)
        fitted = torch.tensordot(times / times.square().sum(), states[:, history_length - 1 :].sum(0), 1)
        return cls(*counts, frames.amin(0), frames.amax(0), mean, variance, change, side.amin(0), side.amax(0), fitted)

    @property
    def state_shape(self) -> tuple[int, ...]:
        return tuple(self.low.shape)

    @property
    def steady_change(self) -> Tensor:
        return self.total_change if self.fitted_change is None else self.fitted_change

    def trends(self, share: float) -> Tensor:
        """`(*state)`: whether a coordinate crosses this `share` of its range from the start of a series to its end."""
        return self.total_change.abs() >= share * (self.high - self.low) * self.n_series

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
        share, gap = other.n_samples / (self.n_samples + other.n_samples), other.mean - self.mean
        return Survey(
            self.n_inputs,
            self.n_samples + other.n_samples,
            self.n_segments + other.n_segments,
            self.n_series + other.n_series,
            torch.minimum(self.low, other.low),
            torch.maximum(self.high, other.high),
            self.mean + share * gap,
            self.variance.lerp(other.variance, share) + share * (1 - share) * gap.square(),
            self.total_change + other.total_change,
            torch.minimum(self.side_low, other.side_low),
            torch.maximum(self.side_high, other.side_high),
            self.steady_change + other.steady_change,
        )


def merge_surveys(surveys: Iterable[Survey | None]) -> Survey | None:
    """The survey of all the data, or None if there is none."""
    present = [survey for survey in surveys if survey is not None]
    return reduce(Survey.__add__, present) if present else None
