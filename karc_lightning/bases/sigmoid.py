"""Smooth steps."""

import math

import torch
from torch import Tensor

from karc_lightning._checks import real_number
from karc_lightning.bases.base import Basis


class Sigmoid(Basis):
    """d / √(1 + d²), where d is `steepness` times the distance from one of `n_basis` evenly spaced centres.

    Outside the training range the responses level off.
    """

    def __init__(self, n_basis: int, *, steepness: float = 2.5) -> None:
        super().__init__(n_basis)
        self.steepness = real_number("steepness", steepness)

    def __call__(self, x: Tensor) -> Tensor:
        centres = torch.arange(1 - self.n_basis, self.n_basis, 2, dtype=x.dtype, device=x.device) / (self.n_basis + 1)
        distance = self.steepness * (x.unsqueeze(-1) - centres)
        return distance * (1 + distance.square()).rsqrt()

    @property
    def norm_bound(self) -> float:
        return math.sqrt(self.n_basis)
