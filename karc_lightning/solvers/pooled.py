"""Regressions shared between groups, as a stencil is between sites."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.solvers.base import Accumulator


class PooledAccumulator(Accumulator):
    """Pools the groups of each class into one regression; the weights are `(classes, n_features, n_outputs)`.

    Args:
        group_class: The class of each group, counting from 0.
        make: Makes the accumulator of one class.
    """

    def __init__(self, group_class: Tensor, make: Callable[[], Accumulator]) -> None:
        self._members = [(group_class == label).nonzero()[:, 0] for label in group_class.unique()]
        self._pools = [make() for _ in self._members]
        self.smallest_relative_ridge = self._pools[0].smallest_relative_ridge

    def add(self, rows: Rows) -> None:
        for members, pool in zip(self._members, self._pools, strict=True):
            series, extra, targets = (
                (values.transpose(0, 1)[:, members] if len(self._pools) > 1 else values.transpose(0, 1)).flatten(0, 1)
                for values in (rows.delayed.series, rows.extra, rows.targets)
            )
            pool.add(Rows(Delayed(series, rows.delayed.delays, rows.delayed.step * len(members)), extra, targets))

    def state(self) -> dict[str, Any]:
        return {"pools": [pool.state() for pool in self._pools]} if self._pools[0].state() else {}

    def merge(self, state: dict[str, Any]) -> None:
        for pool, other in zip(self._pools, state.get("pools", []), strict=bool(state)):
            pool.merge(other)

    def solve(self, ridge: float) -> Tensor:
        return torch.stack([pool.solve(ridge) for pool in self._pools])

    def scale(self) -> float:
        return max(pool.scale() for pool in self._pools)

    def solve_cost(self) -> float:
        return sum(pool.solve_cost() for pool in self._pools)
