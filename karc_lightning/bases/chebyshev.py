"""Chebyshev polynomials of the first kind."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from karc_lightning.bases.base import Basis

# Below this many values the cost is per call, and one fused kernel beats the vectorised recurrence.
_FEW_VALUES = 256


@lru_cache(maxsize=64)
def _degrees(count: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.arange(1, count + 1, device=device, dtype=dtype)


class Chebyshev(Basis):
    """T_1(x), ..., T_n(x).

    Outside the training range they continue as polynomials: accurate just past its edge, and growing fast beyond.
    """

    def __call__(self, x: Tensor) -> Tensor:
        if x.numel() <= _FEW_VALUES and not x.requires_grad:
            return torch.special.chebyshev_polynomial_t(x.unsqueeze(-1), _degrees(self.n_basis, x.device, x.dtype))
        twice = 2 * x
        terms = [torch.ones_like(x), x]
        while len(terms) <= self.n_basis:
            terms.append((twice * terms[-1]).sub_(terms[-2]))
        return torch.stack(terms[1:], dim=-1)

    @property
    def norm_bound(self) -> float:
        return math.sqrt(self.n_basis)
