"""Errors and distances that do not depend on any column's units. A field, or each of its channels, is one column."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from karc_lightning.features.scaling import looks_like_a_field

DIVERGED = 5.0
"""A forecast has diverged once a column is this many of its ranges away from where it began."""

_MOST_CHANNELS = 7
_TREND_ALLOWANCE = 2 / DIVERGED


class DivergenceWarning(RuntimeWarning):
    """A forecast became non-finite, or left the range of the training data and cannot be relied on there."""


@dataclass
class Yardstick:
    """The `width` of each coordinate's column, its `variance`, and its `trend` per step. A constant has width 0."""

    width: Tensor
    variance: Tensor
    trend: Tensor

    @classmethod
    def from_statistics(
        cls, low: Tensor, high: Tensor, variance: Tensor, trend: Tensor, *, is_field: bool | None = None
    ) -> "Yardstick":
        """From each coordinate's own figures `(*state)`. Without `is_field`, their ranges decide."""
        width = torch.where(high - low > 2e-14 * high.abs(), high - low, 0)
        variance = variance * (width > 0)
        if low.ndim and (looks_like_a_field(low, high) if is_field is None else is_field):
            grid = tuple(range(low.ndim > 1 and len(low) <= _MOST_CHANNELS, low.ndim))
            width, variance = width.amax(grid, keepdim=True), variance.mean(grid, keepdim=True)
        if not variance.any():  # Nothing varies, so errors count against the values themselves.
            variance = torch.where(high != 0, high.square(), 1.0)
        return cls(width.expand_as(low), variance.expand_as(low), trend.abs())

    @classmethod
    def of(cls, pieces: list[Tensor], *, is_field: bool | None = None) -> "Yardstick":
        """From stretches of data, each `(T, *state)`."""
        frames = torch.cat(pieces)
        trend = torch.stack([piece[-1] - piece[0] for piece in pieces]).sum(0) / max(1, len(frames) - len(pieces))
        return cls.from_statistics(
            frames.amin(0), frames.amax(0), frames.var(0, correction=0), trend, is_field=is_field
        )

    def squared_errors(self, forecast: Tensor, truth: Tensor) -> Tensor:
        """`(B, steps)` from two `(B, steps, *state)`: the mean over the varying columns of error² over variance."""
        varies = self.variance > 0
        weights = torch.where(varies, (self.variance * varies.sum()).rsqrt(), 0).to(forecast.device)
        errors = (forecast - truth.to(forecast.device)).mul_(weights).square_()
        return errors.reshape(*errors.shape[:2], -1).sum(2).nan_to_num(nan=math.inf, posinf=math.inf)

    def distances(self, history: Tensor, forecast: Tensor) -> Tensor:
        """`(B, steps)`: how many ranges the furthest column has moved since `history`. A steady trend stays small."""
        size, device = self.width.numel(), forecast.device
        steps = torch.arange(1, forecast.shape[1] + 1, device=device)[:, None]
        width, trend = (values.reshape(size).to(device) for values in (self.width, self.trend))
        allowed = torch.where(width > 0, width, math.inf) + _TREND_ALLOWANCE * trend * steps
        moved = (forecast - history[:, -1:].to(device)).abs_().reshape(*forecast.shape[:2], size)
        return moved.div_(allowed).amax(2).nan_to_num(nan=math.inf, posinf=math.inf)

    def diverged(self, history: Tensor, forecast: Tensor) -> Tensor:
        """`(B, steps)`: whether each frame of `forecast` is non-finite or far outside the range."""
        return self.distances(history, forecast) > DIVERGED

    def warn_of_divergence(self, history: Tensor, forecast: Tensor, remedy: str) -> bool:
        """Warn if `forecast` diverges, and say whether it does."""
        lost = self.diverged(history, forecast)
        if lost.any():
            starts = f" for {int(lost.any(1).sum())} of {len(lost)} starts, first" if len(lost) > 1 else ""
            ending = "" if forecast.isfinite().all() else " and becomes NaN or infinite"
            warnings.warn(
                f"The forecast diverges{starts} at step {int(lost.any(0).nonzero()[0]) + 1}: it runs far outside the "
                f"training range{ending}. Use only the steps before that. {remedy}",
                DivergenceWarning,
                stacklevel=4,
            )
        return bool(lost.any())
