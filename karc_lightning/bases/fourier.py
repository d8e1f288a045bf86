"""Sines and cosines."""

import math

import torch
from torch import Tensor

from karc_lightning._checks import real_number
from karc_lightning.bases.base import Basis


class Fourier(Basis):
    """cos(2πix/P), sin(2πix/P) for i = 1, 2, ..., interleaved and cut after `n_basis` functions.

    Outside the training range the responses stay bounded and repeat with the `period` P. The range is 2 wide, so a
    period of 2 or less cannot tell its two ends apart; a long one makes smooth, nearly polynomial features.
    """

    def __init__(self, n_basis: int, *, period: float = 8.0) -> None:
        super().__init__(n_basis)
        self.period = real_number("period", period)
        index = torch.arange(self.n_basis, dtype=torch.float64)
        self._frequency = (index // 2 + 1) * (2 * math.pi / self.period)
        self._phase = (index % 2) * (-math.pi / 2)

    def __call__(self, x: Tensor) -> Tensor:
        return torch.addcmul(self._phase.to(x), x.unsqueeze(-1), self._frequency.to(x)).cos_()

    @property
    def norm_bound(self) -> float:
        return math.sqrt((self.n_basis + 1) // 2)
