"""Streaming QR, which keeps the digits that the normal equations lose."""

import math
from typing import Any

import torch
from torch import Tensor

from karc_lightning.features.rows import Rows
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.linalg import absorb_rows, zeros


class QRAccumulator(Accumulator):
    """R and QᴴY of H = QR. A solve takes in √λ I as further rows, at a small fraction of the cost of an SVD.

    Args:
        unused: Indices of features whose weights stay zero.
    """

    smallest_relative_ridge = 1e-31

    def __init__(self, unused: list[int] | None = None) -> None:
        self._unused = unused or []
        self._state: dict[str, Tensor] = {}

    def _used(self, n_features: int) -> list[int]:
        return sorted(set(range(n_features)) - set(self._unused))

    def _absorb(self, features: Tensor, targets: Tensor, *, triangular: bool) -> None:
        if not self._state:
            *groups, _, width = features.shape
            self._state = {
                "factor": zeros(*groups, width, width, like=features).mT,  # Column-major, for LAPACK to work in place.
                "rotated": zeros(*groups, width, targets.shape[-1], like=features),
            }
        absorb_rows(self._state["factor"], self._state["rotated"], features, targets, triangular=triangular)

    def add(self, rows: Rows) -> None:
        columns = [block.mT for block in (*rows.delayed.blocks(), rows.extra)]
        features = torch.cat(columns, -2)
        if self._unused:
            features = features[..., self._used(features.shape[-2]), :]
        self._absorb(features.mT, rows.targets, triangular=False)

    def state(self) -> dict[str, Any]:
        return self._state

    def merge(self, state: dict[str, Any]) -> None:
        if state:
            self._absorb(state["factor"], state["rotated"], triangular=True)

    def _with_unused(self, values: Tensor) -> Tensor:
        n_features = values.shape[-2] + len(self._unused)
        full = values.new_zeros(*values.shape[:-2], n_features, values.shape[-1])
        full[..., self._used(n_features), :] = values
        return full

    def solve(self, ridge: float) -> Tensor:
        factor, rotated = self._state["factor"].clone(), self._state["rotated"].clone()
        if ridge < self.smallest_relative_ridge * self.scale():
            # So small a λ cannot settle the weights of collinear features. Take their limit, the shortest solution.
            return self._with_unused(torch.linalg.pinv(factor) @ rotated)
        penalty = torch.zeros_like(factor)
        penalty.diagonal(dim1=-2, dim2=-1).fill_(math.sqrt(ridge))
        absorb_rows(factor, rotated, penalty, torch.zeros_like(rotated), triangular=True)
        return self._with_unused(torch.linalg.solve_triangular(factor, rotated, upper=True))

    def cross(self) -> Tensor:
        return self._with_unused(self._state["factor"].mH @ self._state["rotated"])

    def scale(self) -> float:
        return float(torch.linalg.vector_norm(self._state["factor"], dim=-2).max()) ** 2

    def solve_cost(self) -> float:
        return self._state["factor"].numel() * self._state["factor"].shape[-1]

    def smallest_singular_value(self) -> float:
        values = torch.linalg.svdvals(self._state["factor"])
        return float((values.min() - 1e-15 * values.max()).clamp(min=0))
