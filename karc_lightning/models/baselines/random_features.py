"""Random two-layer MLP features: the paper's control for KARC's structured ones."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_lightning.features.rows import Rows
from karc_lightning.features.scaling import Scaling
from karc_lightning.fitting.method import Readout
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.base import ClosedFormForecaster
from karc_lightning.models.baselines.base import FeatureBaseline, block_rows, read_out
from karc_lightning.models.stored import arguments
from karc_lightning.solvers.base import Accumulator


class _RandomFeatureMethod(FeatureBaseline):
    @property
    def n_features(self) -> int:
        return self.options["units"] + 1

    def plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        settings, size = self.options, math.prod(survey.state_shape)
        units, n_inputs = settings["units"], settings["delays"] * size
        solver = self._choose_solver(units, size, survey.n_samples, n_weights=2 * units * (n_inputs + units))
        generator = np.random.default_rng(settings["seed"])

        def uniform(bound: float, *shape: int) -> Tensor:
            return torch.from_numpy(generator.uniform(-bound, bound, shape)).to(self.device)

        shapes = ((n_inputs, 2 * units, settings["input_scaling"]), (2 * units, units, settings["hidden_scaling"]))
        layers = [
            [uniform(gain * math.sqrt(3 / fan_in), fan_out, fan_in), uniform(settings["bias_scaling"], fan_out)]
            for fan_in, fan_out, gain in shapes
        ]
        return {"solver": solver, "layers": layers}

    def _features(self, delayed: Tensor) -> Tensor:
        """`(rows, delays * coordinates)`, oldest frame first, to `(rows, units)`."""
        for weight, bias in self.planned["layers"]:
            delayed = torch.nn.functional.linear(delayed, weight, bias).tanh_()
        return delayed

    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        frames = states.reshape(*states.shape[:2], -1)
        windows = frames[:, :-1].unfold(1, self.history_length, 1)[..., :: self.options["stride"]].mT
        targets = self._targets(frames)
        block = block_rows(max(2 * self.options["units"], windows[0, 0].numel()))
        for rows in torch.arange(len(frames) * targets.shape[1], device=frames.device).split(block):
            where = rows // targets.shape[1], rows % targets.shape[1]
            accumulator.add(Rows.with_intercept(self._features(windows[where].flatten(1)), targets[where]))

    def rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        length, stride = self.history_length, self.options["stride"]
        frames = list(history.reshape(len(history), length, -1).unbind(1))
        for _ in range(steps):
            outputs = read_out(stages[0], self._features(torch.cat(frames[-length::stride], 1)))
            frames.append(outputs + frames[-1] if self._learns_increments else outputs)
        return torch.stack(frames[length:], 1).reshape(len(history), steps, *history.shape[2:])


class RandomFeatures(ClosedFormForecaster):
    """A ridge readout of h = tanh(W₂ tanh(W₁ x + b₁) + b₂), where x holds the delayed frames and W, b stay random.

    The first layer is twice as wide as the second, so the weights take 16 `units`² bytes. The arguments that are not
    listed here are `ESN`'s.

    Args:
        units: The size of h (d_h).
        delays: Frames that the model sees (k), the newest included.
        stride: Steps between delays.
        input_scaling: Entries of W₁ are uniform, with a standard deviation of this over the root of the size of x.
        hidden_scaling: The same for W₂.
        bias_scaling: Entries of b₁ and b₂ are uniform within ± this.
    """

    def __init__(
        self,
        units: int = 500,
        *,
        delays: int = 2,
        stride: int = 1,
        input_scaling: float = 1.0,
        hidden_scaling: float = 1.0,
        bias_scaling: float = 1.0,
        seed: int = 0,
        ridge: float | str = "auto",
        target: str = "increment",
        scaling: str = "auto",
        solver: str = "auto",
        validation_steps: int | None = None,
        max_memory_gb: float | None = None,
        save_statistics: bool | None = None,
    ) -> None:
        super().__init__(arguments(locals()))

    def _new_method(self) -> FeatureBaseline:
        return _RandomFeatureMethod(self.hparams)
