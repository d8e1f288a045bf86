"""Plain powers."""

import math

from torch import Tensor

from karc_lightning.bases.base import Basis


class Monomial(Basis):
    """x, x², ..., xⁿ; with `n_basis=1`, the identity. Outside the training range they continue as polynomials."""

    def __call__(self, x: Tensor) -> Tensor:
        column = x.unsqueeze(-1)
        return column if self.n_basis == 1 else column.expand(*x.shape, self.n_basis).cumprod(-1)

    @property
    def norm_bound(self) -> float:
        return math.sqrt(self.n_basis)
