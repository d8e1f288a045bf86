"""Regression rows whose delay embedding is left implicit."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Delayed:
    """Row t is `series[t]`, `series[t + step]`, ... side by side: `delays` of them, oldest first.

    `series` is `(*groups, length, width)`; each group is a regression of its own. Interleaving P time series makes
    `step` P times the stride between delays.
    """

    series: Tensor
    delays: int = 1
    step: int = 1

    def __len__(self) -> int:
        return self.series.shape[-2] - (self.delays - 1) * self.step

    def blocks(self) -> list[Tensor]:
        """Views `(*groups, rows, width)`, one per delay."""
        return [self.series.narrow(-2, delay * self.step, len(self)) for delay in range(self.delays)]

    def dense(self) -> Tensor:
        """The rows written out: `(*groups, rows, delays * width)`."""
        return self.series if self.delays == 1 else torch.cat(self.blocks(), -1)

    def __matmul__(self, weights: Tensor) -> Tensor:
        first, *rest = map(torch.matmul, self.blocks(), weights.chunk(self.delays, -2))
        return sum(rest, first)


@dataclass
class Rows:
    """Features `delayed` then `extra` `(*groups, rows, n_extra)`, and their `targets` `(*groups, rows, n_outputs)`."""

    delayed: Delayed
    extra: Tensor
    targets: Tensor

    @classmethod
    def with_intercept(cls, features: Tensor, targets: Tensor) -> "Rows":
        """Plain `features` `(*groups, rows, width)` followed by a column of ones."""
        return cls(Delayed(features), torch.ones_like(features[..., :1]), targets)

    def __len__(self) -> int:
        return len(self.delayed)
