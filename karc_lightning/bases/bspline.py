"""Uniform B-splines."""

import torch
from torch import Tensor

from karc_lightning._checks import whole_number
from karc_lightning.bases.base import Basis


class BSpline(Basis):
    """`n_basis` B-splines of the given `degree` on evenly spaced knots. They sum to one everywhere.

    [-1, 1] is cut into `n_basis - degree` pieces. Outside it the first and last polynomial pieces continue.
    """

    def __init__(self, n_basis: int, *, degree: int = 3) -> None:
        super().__init__(n_basis)
        self.degree = whole_number("degree", degree, minimum=0)
        if self.n_basis <= self.degree:
            raise ValueError(
                f"B-splines of degree {degree} need n_basis of at least {degree + 1}, not {n_basis}. "
                "Raise n_basis or lower the degree."
            )

    def __call__(self, x: Tensor) -> Tensor:
        pieces = self.n_basis - self.degree
        position = (x.unsqueeze(-1) + 1) * (pieces / 2)
        piece = position.detach().nan_to_num().floor().clamp(0, pieces - 1)
        offset = position - piece
        index = torch.arange(self.degree + 1, device=x.device)
        # Cox-de Boor, on the degree + 1 splines that are not zero on this piece.
        active = torch.ones_like(offset)
        for degree in range(1, self.degree + 1):
            rising = active * (offset + (degree - 1 - index[:degree])) / degree
            active = torch.nn.functional.pad(active - rising, (0, 1)) + torch.nn.functional.pad(rising, (1, 0))
        return x.new_zeros(*x.shape, self.n_basis).scatter_(-1, piece.long() + index, active)

    @property
    def norm_bound(self) -> float:
        return 1.0
