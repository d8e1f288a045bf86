"""Non-redundant products of basis responses."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor


class Products:
    """All distinct products of r of `width` values for each r in `orders`, lowest order first, then lexicographic."""

    def __init__(self, width: int, orders: Sequence[int], device: torch.device | None = None) -> None:
        self.width, self.orders, self._device = width, sorted(orders), device
        self.size = sum(math.comb(width + order - 1, order) for order in orders)
        self._expanded: tuple[tuple[int, ...], list[tuple[Tensor, Tensor]]] = ((), [])

    @cached_property
    def _factors(self) -> list[tuple[Tensor, Tensor]]:
        """For each order above 1: which product of the order below, times which value."""
        factors = []
        last = torch.arange(self.width, device=self._device)
        for _ in range(1, self.orders[-1]):
            counts = self.width - last
            parent = torch.repeat_interleave(counts)
            last = torch.arange(len(parent), device=self._device) - (counts.cumsum(0) - self.width)[parent]
            factors.append((parent, last))
        return factors

    def __call__(self, values: Tensor) -> Tensor:
        """`(..., width)` to `(..., size)`."""
        shape, indices = self._expanded  # A rollout repeats one shape, and pays for every call.
        if values.shape != shape:
            sizes = (*values.shape[:-1], -1)
            indices = [(parent.expand(sizes), last.expand(sizes)) for parent, last in self._factors]
            self._expanded = (values.shape, indices)
        levels = [values]
        for parent, last in indices:
            levels.append(levels[-1].gather(-1, parent).mul_(values.gather(-1, last)))
        if len(self.orders) == 1:
            return levels[-1]
        return torch.cat([levels[order - 1] for order in self.orders], -1)


def product_kernel(power_sums: Sequence[Tensor], orders: Sequence[int]) -> Tensor:
    """The inner product of two vectors' `Products`, from `power_sums[r - 1]` = Σ (x ⊙ y)^r.

    That is a sum of complete homogeneous symmetric polynomials, which Newton's identities give.
    """
    complete = [power_sums[0]]
    for order in range(2, max(orders) + 1):
        total = power_sums[order - 1].clone()
        for lower in range(1, order):
            total.addcmul_(power_sums[lower - 1], complete[order - lower - 1])
        complete.append(total.div_(order))
    return sum((complete[order - 1] for order in orders[1:]), complete[orders[0] - 1])
