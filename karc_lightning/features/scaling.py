"""The affine map from the user's units to about [-1, 1]."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

SCALINGS = ("auto", "coordinate", "field", "none")
_FEW_COORDINATES = 16


@dataclass
class Scaling:
    """`(values - centre) / half_range`, each of the shape of one frame."""

    centre: Tensor
    half_range: Tensor

    @classmethod
    def per_coordinate(cls, low: Tensor, high: Tensor) -> "Scaling":
        """Each coordinate's own range becomes [-1, 1]; a constant one is only moved to 0."""
        centre, half_range = low / 2 + high / 2, high / 2 - low / 2
        constant = half_range <= 1e-14 * centre.abs()
        return cls(centre, torch.where(constant, centre.abs().clamp(min=1.0), half_range))

    @classmethod
    def from_range(cls, kind: str, low: Tensor, high: Tensor, grid_dims: int | None = None) -> "Scaling":
        """The scaling of one of the `SCALINGS` for states between `low` and `high`, each `(*state)`."""
        if kind == "none":
            return cls(torch.zeros_like(low), torch.ones_like(low))
        if kind == "field" or (kind == "auto" and looks_like_a_field(low, high)):
            # One map for all the points of the grid. A field that takes both signs keeps its zero.
            if axes := tuple(range(-min(low.ndim, grid_dims or 2), 0)):
                low, high = low.amin(axes, keepdim=True).expand_as(low), high.amax(axes, keepdim=True).expand_as(high)
            magnitude, both_signs = torch.maximum(-low, high), (low < 0) & (high > 0)
            low, high = torch.where(both_signs, -magnitude, low), torch.where(both_signs, magnitude, high)
        return cls.per_coordinate(low, high)

    def apply(self, values: Tensor) -> Tensor:
        return (values - self.centre).div_(self.half_range)

    def invert(self, scaled: Tensor) -> Tensor:
        return torch.addcmul(self.centre, scaled, self.half_range)


def looks_like_a_field(low: Tensor, high: Tensor) -> bool:
    """Many coordinates, whose neighbours span like ranges; the columns of a wide table do not."""
    if low.numel() <= _FEW_COORDINATES:
        return False
    spans = torch.maximum(low.abs(), high.abs()).clamp(min=1e-300).log()
    return spans.shape[-1] > 1 and bool((spans.diff(dim=-1).abs() < math.log(2)).double().mean() >= 0.9)
