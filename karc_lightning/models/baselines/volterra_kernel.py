"""The Volterra kernel's recursion, and the accumulator that solves with it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from karc_lightning.features.rows import Rows
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.linalg import solve_shifted
from karc_lightning.solvers.planning import BLOCK_BYTES


@dataclass
class VolterraKernel:
    """K[i, j] = 1 + α² K[i - 1, j - 1] / (1 - θ² ⟨x_i, x_j⟩), for a new series x_i and stored frames x_j.

    Frames count in units of the longest stored one. Before its first frame a series is zero, where K = 1 / (1 - α²).

    Args:
        frames: `(F, coordinates)`, of several series end to end.
        starts: The index of each one's first frame.
    """

    frames: Tensor
    starts: Tensor
    memory: float
    nonlinearity: float

    def __post_init__(self) -> None:
        longest = float(torch.linalg.vector_norm(self.frames, dim=1).max()) or 1.0
        self._weight = (self.nonlinearity / longest) ** 2
        self._before_start = 1 / (1 - self.memory**2)

    def at_rest(self, *batch: int) -> Tensor:
        """The row of K before a series begins: `(*batch, F)`."""
        return self.frames.new_full((*batch, len(self.frames)), self._before_start)

    def gains(self, frames: Tensor) -> Tensor:
        """α² / (1 - θ² ⟨x_i, x_j⟩) for new `frames` `(M, coordinates)`: `(M, F)`."""
        inverse = self.memory**-2
        return ((-self._weight * inverse * frames) @ self.frames.T).add_(inverse).reciprocal_()

    def advance(self, previous: Tensor, gains: Tensor) -> Tensor:
        """The row after `previous` `(..., F)`, written over its `gains`."""
        first = gains[..., self.starts] * self._before_start
        gains[..., 1:] *= previous[..., :-1]
        gains[..., self.starts] = first
        return gains.add_(1)


class VolterraAccumulator(Accumulator):
    """Keeps the series themselves, and solves (K + λI) C = Y. C has a row for every frame, zero in the washouts.

    `add` takes one series: `delayed.series` is all its frames, of which the last have the `targets`.
    """

    def __init__(self, memory: float, nonlinearity: float) -> None:
        self._parameters = memory, nonlinearity
        self._state: dict[str, list[Tensor]] = {}
        self._kernel: VolterraKernel | None = None
        self._gram: Tensor | None = None

    def add(self, rows: Rows) -> None:
        self.merge({"series": [rows.delayed.series], "targets": [rows.targets]})

    def state(self) -> dict[str, Any]:
        return self._state

    def merge(self, state: dict[str, Any]) -> None:
        self._state = self._state | {name: self._state.get(name, []) + parts for name, parts in state.items()}
        self._kernel = self._gram = None

    @property
    def kernel(self) -> VolterraKernel:
        """The kernel against all the frames so far."""
        if self._kernel is None:
            frames = torch.cat(self._state["series"])
            lengths = torch.tensor([len(series) for series in self._state["series"]], device=frames.device)
            self._kernel = VolterraKernel(frames, lengths.cumsum(0) - lengths, *self._parameters)
        return self._kernel

    def _has_target(self) -> Tensor:
        pairs = zip(self._state["series"], self._state["targets"], strict=True)
        marks = [torch.arange(len(series)) >= len(series) - len(targets) for series, targets in pairs]
        return torch.cat(marks).to(self.kernel.frames.device)

    def _sample_gram(self) -> Tensor:
        if self._gram is None:
            kernel, has_target = self.kernel, self._has_target()
            columns, starts = has_target.nonzero()[:, 0], set(kernel.starts.tolist())
            gram, block = kernel.frames.new_empty(len(columns), len(columns)), BLOCK_BYTES // (8 * len(has_target)) + 1
            free_rows, row = iter(gram), kernel.at_rest()
            all_gains = (gains for frames in kernel.frames.split(block) for gains in kernel.gains(frames))
            for index, (gains, is_sample) in enumerate(zip(all_gains, has_target.tolist(), strict=True)):
                row = kernel.advance(kernel.at_rest() if index in starts else row, gains)
                if is_sample:
                    torch.index_select(row, 0, columns, out=next(free_rows))
            self._gram = gram
        return self._gram

    def solve(self, ridge: float) -> Tensor:
        targets, has_target = torch.cat(self._state["targets"]), self._has_target()
        coefficients = targets.new_zeros(len(has_target), targets.shape[1])
        coefficients[has_target] = solve_shifted(self._sample_gram().clone(), targets, ridge)
        return coefficients

    def scale(self) -> float:
        return float(self._sample_gram().diagonal().max())

    def solve_cost(self) -> float:
        samples, outputs = sum(map(len, self._state["targets"])), self._state["targets"][0].shape[1]
        return samples**3 / 3 + 2 * samples**2 * outputs
