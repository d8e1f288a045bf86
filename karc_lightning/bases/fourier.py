"""Sines and cosines."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from karc_lightning._checks import real_number
from karc_lightning.bases.base import Basis


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _waves(count: int, period: float, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    index = torch.arange(count, dtype=torch.float64)
    phase, frequency = (index % 2) * (-math.pi / 2), (index // 2 + 1) * (2 * math.pi / period)
    return phase.to(device, dtype), frequency.to(device, dtype)


class Fourier(Basis):
    """cos(2πix/P), sin(2πix/P) for i = 1, 2, ..., interleaved and cut after `n_basis` functions.

    Outside the training range the responses stay bounded and repeat with the `period` P. The range is 2 wide, so a
    period of 2 or less cannot tell its two ends apart; a long one makes smooth, nearly polynomial features.
    """

    def __init__(self, n_basis: int, *, period: float = 8.0) -> None:
        super().__init__(n_basis)
        self.period = real_number("period", period)

    def __call__(self, x: Tensor) -> Tensor:
        phase, frequency = _waves(self.n_basis, self.period, x.device, x.dtype)
        return torch.addcmul(phase, x.unsqueeze(-1), frequency).cos_()

    @property
    def norm_bound(self) -> float:
        return math.sqrt((self.n_basis + 1) // 2)
