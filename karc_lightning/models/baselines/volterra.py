"""Kernel ridge regression with the Volterra kernel."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from karc_lightning._memory import refuse_if_larger
from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.features.scaling import Scaling
from karc_lightning.fitting.method import Readout
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.base import ClosedFormForecaster
from karc_lightning.models.baselines.base import Baseline
from karc_lightning.models.stored import arguments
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

    def add(self, rows: Rows) -> None:
        self.merge({"series": [rows.delayed.series], "targets": [rows.targets]})

    def state(self) -> dict[str, Any]:
        return self._state

    def merge(self, state: dict[str, Any]) -> None:
        self._state = self._state | {name: self._state.get(name, []) + parts for name, parts in state.items()}
        vars(self).pop("system", None)

    @cached_property
    def system(self) -> tuple[VolterraKernel, Tensor, Tensor]:
        """The kernel against all the frames so far, the indices of those that have targets, and their Gram matrix."""
        frames, counts = torch.cat(self._state["series"]), [len(targets) for targets in self._state["targets"]]
        bounds = [0, *itertools.accumulate(map(len, self._state["series"]))]
        samples = [index for end, count in zip(bounds[1:], counts, strict=True) for index in range(end - count, end)]
        kernel = VolterraKernel(frames, torch.tensor(bounds[:-1], device=frames.device), *self._parameters)
        columns, gram = torch.tensor(samples, device=frames.device), frames.new_empty(len(samples), len(samples))
        blocks, gram_rows = frames.split(BLOCK_BYTES // (8 * len(frames)) + 1), dict(zip(samples, gram, strict=True))
        row, starts = kernel.at_rest(), set(bounds)
        for index, gains in enumerate(gains for block in blocks for gains in kernel.gains(block)):
            row = kernel.advance(kernel.at_rest() if index in starts else row, gains)
            if index in gram_rows:
                torch.index_select(row, 0, columns, out=gram_rows[index])
        return kernel, columns, gram

    def solve(self, ridge: float) -> Tensor:
        (kernel, samples, gram), targets = self.system, torch.cat(self._state["targets"])
        coefficients = targets.new_zeros(len(kernel.frames), targets.shape[1])
        coefficients[samples] = solve_shifted(gram.clone(), targets, ridge)
        return coefficients

    def scale(self) -> float:
        return float(self.system[2].diagonal().max())

    def solve_cost(self) -> float:
        samples, outputs = sum(map(len, self._state["targets"])), self._state["targets"][0].shape[1]
        return samples**3 / 3 + 2 * samples**2 * outputs


class _VolterraMethod(Baseline):
    @property
    def n_features(self) -> int:
        """One for each training sample."""
        return self.survey.n_samples

    def plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        size, samples = math.prod(survey.state_shape), survey.n_samples
        # The Gram matrix and its factor, the frames twice over, and the targets on their way through the solve.
        frames = samples + survey.n_segments * self.history_length
        needed = 8 * (2 * samples**2 + (2 * frames + 5 * samples) * size) + 4 * BLOCK_BYTES
        what = f"VolterraRC on {samples:,} samples"
        refuse_if_larger(needed, self.memory_limit, what, "Fit it on fewer frames; the need grows with their square.")
        return {}

    def new_accumulator(self) -> Accumulator:
        return VolterraAccumulator(self.options["memory"], self.options["nonlinearity"])

    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        frames = states.reshape(*states.shape[:2], -1)
        for series, targets in zip(frames, self._targets(frames), strict=True):
            accumulator.add(Rows(Delayed(series[:-1]), targets[:, :0], targets))

    def solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        assert isinstance(accumulator, VolterraAccumulator)
        kernel = accumulator.system[0]
        return {"weights": accumulator.solve(ridge), "frames": kernel.frames, "starts": kernel.starts}

    def rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        readout, settings = stages[0], self.options
        kernel = VolterraKernel(readout["frames"], readout["starts"], settings["memory"], settings["nonlinearity"])
        *older, newest = history.reshape(len(history), self.history_length, -1).unbind(1)
        row, future = kernel.at_rest(len(history)), []
        for frame in older:
            row = kernel.advance(row, kernel.gains(frame))
        for _ in range(steps):
            row = kernel.advance(row, kernel.gains(newest))
            outputs = row @ readout["weights"]
            newest = outputs + newest if self._learns_increments else outputs
            future.append(newest)
        return torch.stack(future, 1).reshape(len(history), steps, *history.shape[2:])


class VolterraRC(ClosedFormForecaster):
    """NG-RC with all delays and all orders, through the kernel K[i, j] = 1 + α² K[i-1, j-1] / (1 - θ² ⟨x_i, x_j⟩).

    Frames are scaled so that the longest has norm 1. The fit takes 16 bytes for each pair of samples: 1.6 GB for
    10,000. The arguments that are not listed here are `ESN`'s.

    Args:
        memory: α, the weight of each further step into the past.
        nonlinearity: θ, the weight of each further order. The memory fades only if α² + θ² < 1.
        washout: Frames read before the first prediction; the model's `history_length`. Raise it with `memory`.
    """

    def __init__(
        self,
        memory: float = 0.5,
        nonlinearity: float = 0.5,
        *,
        washout: int = 50,
        ridge: float | str = "auto",
        target: str = "increment",
        scaling: str = "auto",
        validation_steps: int | None = None,
        max_memory_gb: float | None = None,
        save_statistics: bool | None = None,
    ) -> None:
        super().__init__(arguments(locals()))
        if math.hypot(memory, nonlinearity) >= 1:
            raise ValueError(
                f"The Volterra kernel diverges unless memory² + nonlinearity² < 1, and they are {memory} and "
                f"{nonlinearity}. Lower one of them."
            )

    def _new_method(self) -> Baseline:
        return _VolterraMethod(self.hparams)
