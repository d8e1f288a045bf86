"""Chebyshev polynomials of the first kind."""

import math

import torch
from torch import Tensor

from karc_lightning.bases.base import Basis

# Below this many values the cost is per call, and one fused kernel beats the vectorised recurrence.
_FEW_VALUES = 256


class Chebyshev(Basis):
    """T_1(x), ..., T_n(x).

    Outside the training range they continue as polynomials: accurate just past its edge, and growing fast beyond.
    """

    def __init__(self, n_basis: int) -> None:
        super().__init__(n_basis)
        self._degrees = torch.arange(1, self.n_basis + 1, dtype=torch.float64)

    def __call__(self, x: Tensor) -> Tensor:
        if x.numel() <= _FEW_VALUES and not x.requires_grad:
            return torch.special.chebyshev_polynomial_t(x.unsqueeze(-1), self._degrees.to(x))
        twice = 2 * x
        terms = [torch.ones_like(x), x]
        while len(terms) <= self.n_basis:
            terms.append((twice * terms[-1]).sub_(terms[-2]))
        return torch.stack(terms[1:], dim=-1)

    @property
    def norm_bound(self) -> float:
        return math.sqrt(self.n_basis)
