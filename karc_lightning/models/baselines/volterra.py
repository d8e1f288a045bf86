"""Kernel ridge regression with the Volterra kernel."""

import math
from typing import Any

import torch
from torch import Tensor

from karc_lightning._checks import real_number, whole_number
from karc_lightning._memory import refuse_if_larger
from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.features.scaling import Scaling
from karc_lightning.fitting.method import Readout
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.base import ClosedFormForecaster
from karc_lightning.models.baselines.base import Baseline
from karc_lightning.models.baselines.volterra_kernel import VolterraAccumulator, VolterraKernel
from karc_lightning.models.stored import arguments
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.planning import BLOCK_BYTES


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
        kernel = accumulator.kernel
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
        settings = arguments(locals())
        settings |= {name: real_number(name, settings[name]) for name in ("memory", "nonlinearity")}
        settings["washout"] = whole_number("washout", washout)
        if math.hypot(memory, nonlinearity) >= 1:
            raise ValueError(
                f"The Volterra kernel diverges unless memory² + nonlinearity² < 1, and they are {memory} and "
                f"{nonlinearity}. Lower one of them."
            )
        super().__init__(settings)

    def _new_method(self) -> Baseline:
        return _VolterraMethod(dict(self.hparams), self.hparams["washout"])
