"""The dual (Woodbury) form, for more features than samples."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from karc_lightning.bases import Basis
from karc_lightning.features.products import product_kernel
from karc_lightning.features.rows import Rows
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.linalg import add_inner, solve_shifted, zeros

_CHUNK_VALUES = 2**23


def _response_chunks(frames: Tensor, basis: Basis) -> Iterator[Tensor]:
    for chunk in frames.split(max(1, _CHUNK_VALUES // (len(frames) * basis.n_basis)), dim=1):
        yield basis(chunk).flatten(1)


class DualAccumulator(Accumulator):
    """Keeps the frames themselves, and solves (HHᵀ + λI) C = Y without forming H or the readout HᵀC.

    `add` takes one series of frames that are not yet expanded. The inner product of two delay vectors is a sum along
    a diagonal of the single frames' Gram matrix, which is built from chunks of features.

    `solve` returns C with the intercept as a last row; `DualFeatures` gives the features that go with it.
    """

    def __init__(self, basis: Basis, delays: int, stride: int, orders: Sequence[int], intercept: bool) -> None:
        self._basis, self._orders, self._intercept = basis, orders, float(intercept)
        self._offsets = range(0, delays * stride, stride)
        self._parts: dict[str, list[Tensor]] = {"frames": [], "oldest": [], "targets": []}
        self._n_frames = 0
        self._last_frames: Tensor | None = None
        self._kernel: Tensor | None = None

    def add(self, rows: Rows) -> None:
        series, overlap = rows.delayed.series, self._offsets[-1]
        continues = self._last_frames is not None and torch.equal(self._last_frames, series[:overlap])
        shared = overlap if continues else 0
        oldest = torch.arange(len(rows), device=series.device) - shared
        self.merge({"frames": series[shared:], "oldest": oldest, "targets": rows.targets})
        self._last_frames = series[len(series) - overlap :]

    def merge(self, state: dict[str, Any]) -> None:
        if state:
            for name, value in (state | {"oldest": state["oldest"] + self._n_frames}).items():
                self._parts[name].append(value)
            self._n_frames += len(state["frames"])
            self._kernel = self._last_frames = None

    def state(self) -> dict[str, Any]:
        for parts in self._parts.values():
            if len(parts) > 1:
                parts[:] = [torch.cat(parts)]
        return {name: parts[0] for name, parts in self._parts.items() if parts}

    def _power_sum(self, power: int) -> Tensor:
        frames, oldest = self.state()["frames"], self.state()["oldest"]
        single = zeros(len(frames), len(frames), like=frames)
        for responses in _response_chunks(frames, self._basis):
            add_inner(single, responses.pow(power).T.contiguous())
        size = len(frames) - self._offsets[-1]
        total = single[:size, :size].clone()
        for offset in self._offsets[1:]:
            total += single[offset : offset + size, offset : offset + size]
        return total if size == len(oldest) else total[oldest[:, None], oldest]

    def _upper_kernel(self) -> Tensor:
        if self._kernel is None:
            power_sums = [self._power_sum(power) for power in range(1, max(self._orders) + 1)]
            self._kernel = product_kernel(power_sums, self._orders).add_(self._intercept)
        return self._kernel

    def solve(self, ridge: float) -> Tensor:
        coefficients = solve_shifted(self._upper_kernel().clone(), self.state()["targets"], ridge)
        return torch.cat([coefficients, self._intercept * coefficients.sum(0, keepdim=True)])

    def scale(self) -> float:
        return float(self._upper_kernel().diagonal().max())

    def solve_cost(self) -> float:
        samples, outputs = self.state()["targets"].shape
        return samples**3 / 3 + 2 * samples**2 * outputs


class DualFeatures:
    """Inner products of new delay vectors with the training ones; each new frame is compared with `frames` once.

    Args:
        frames: The training frames `(F, coordinates)`.
        oldest: For each training row, the index of its oldest frame.
        expand: Maps frames to their basis responses.
    """

    def __init__(
        self, frames: Tensor, oldest: Tensor, expand: Callable[[Tensor], Tensor], stride: int, orders: Sequence[int]
    ) -> None:
        self.frames = frames
        self._oldest, self._stride, self._orders = oldest, stride, orders
        responses = expand(frames)
        self._powers = [responses, *(responses**power for power in range(2, max(orders) + 1))]

    def compare(self, responses: Tensor) -> Tensor:
        """New frames' `responses` `(M, width)` against every training frame: `(M, powers, F)`."""
        return torch.stack([responses ** (index + 1) @ stored.T for index, stored in enumerate(self._powers)], 1)

    def combine(self, window: list[Tensor]) -> Tensor:
        """The comparisons of a window's frames, oldest first, to kernel rows `(M, samples)`."""
        first, *rest = (compared[..., self._oldest + delay * self._stride] for delay, compared in enumerate(window))
        return product_kernel(sum(rest, first).unbind(1), self._orders)
