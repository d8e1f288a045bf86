"""The leaky echo state network, alone or side by side along a periodic field."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_lightning.features.compiled import array, over_starts, step_pieces
from karc_lightning.features.rows import Rows
from karc_lightning.features.scaling import Scaling
from karc_lightning.fitting.method import Readout
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.base import ClosedFormForecaster
from karc_lightning.models.baselines.base import FeatureBaseline, block_rows, read_out
from karc_lightning.models.baselines.reservoir import Patches, Reservoir, draw_weights, padded_rows, uses_numpy
from karc_lightning.models.stored import arguments
from karc_lightning.solvers.base import Accumulator

_FEW_OUTPUTS = 16  # With more, one matrix product for all the starts beats a loop over them.


class ReservoirMethod(FeatureBaseline):
    """A reservoir and a readout for each of the `Patches` that a frame is cut into. An `ESN` has one."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        super().__init__(arguments)
        if self.options["leak_rate"] > 1:
            raise ValueError(f"leak_rate must be above 0 and at most 1 (no leak), not {self.options['leak_rate']}.")

    def choose_scaling(self, survey: Survey) -> Scaling:
        if "reservoirs" not in self.options:
            return super().choose_scaling(survey)
        return Scaling.from_range(self.options["scaling"], survey.low, survey.high, min(1, survey.low.ndim))

    def _cut(self, state_shape: tuple[int, ...]) -> Patches:
        get = self.options.get
        return Patches(state_shape, get("reservoirs", 1), get("overlap", 0), get("shared", True), self.device)

    @property
    def n_features(self) -> int:
        """Columns of one readout: the units, the frame that they read, and the constant."""
        return self.options["units"] + self._patches.n_inputs + 1

    def plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        settings, patches = self.options, self._cut(survey.state_shape)
        units = settings["units"]
        per_unit = min(settings["degree"], units) + min(settings["input_degree"], patches.n_inputs) + 1
        n_weights = 6 * units * per_unit  # With their indices, and the copies made in drawing them.
        n_rows = survey.n_samples * patches.count // patches.readouts
        solver = self._choose_solver(units + patches.n_inputs, patches.n_outputs, n_rows, n_weights, patches.readouts)
        weights = draw_weights(settings, patches.n_inputs)
        return {"solver": solver, "reservoir": {name: part.to(self.device) for name, part in weights.items()}}

    def build(self) -> None:
        self._patches = self._cut(self.survey.state_shape)

    def _warmed_up(self, series: Tensor) -> tuple[Reservoir, Any]:
        """A reservoir that has read `series` `(B, T, coordinates)` up to its newest history frame, and the rest."""
        reservoir = Reservoir(self.planned["reservoir"], self._patches, len(series), self.options)
        frames = reservoir.native(series.permute(1, 2, 0).contiguous())
        for frame in frames[: self.history_length - 1]:
            reservoir.step(frame)
        return reservoir, iter(frames[self.history_length - 1 :])

    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        patches = self._patches
        width = self.options["units"] + patches.n_inputs
        frames_in_block = max(1, block_rows(width) // patches.count, 64 * (patches.readouts > 1))
        for series in states.reshape(*states.shape[:2], -1).split(frames_in_block):
            reservoir, remaining = self._warmed_up(series)
            for targets in self._targets(series).transpose(0, 1).split(frames_in_block // len(series)):
                features = series.new_empty(len(targets), patches.count * len(series), width)
                for row, frame in zip(reservoir.native(features), remaining, strict=False):
                    reservoir.step(frame)
                    row[...] = reservoir.features().T
                accumulator.add(Rows.with_intercept(patches.to_rows(features), patches.target_rows(targets)))

    @np.errstate(over="ignore", invalid="ignore")
    def rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        is_small = uses_numpy(history.device) and self._patches.is_whole and self._patches.n_outputs <= _FEW_OUTPUTS
        rollout = self._compiled_rollout if is_small else self._stepped_rollout
        future = rollout(history.reshape(*history.shape[:2], -1), steps, stages[0])
        return future.reshape(len(history), steps, *history.shape[2:])

    def _compiled_rollout(self, frames: Tensor, steps: int, readout: Readout) -> Tensor:
        from karc_lightning.features.kernels import Echo, echo_rollout

        weights = readout["weights"] @ readout["mixing"] if "mixing" in readout else readout["weights"]
        entries, columns = padded_rows(self.planned["reservoir"])
        parts = self.options["leak_rate"], self.options["squares"], array(weights.T), array(readout["bias"][0])
        model = Echo(entries, columns, *parts, float(self._learns_increments))
        states, future, cost = np.zeros((len(frames), len(weights) + 1)), [], 10 * weights.numel()
        states[:, -1] = 1
        for piece in step_pieces(steps, cost):
            future.append(frames.new_empty(len(frames), piece.stop - piece.start, frames.shape[2]))
            arrays = [states, array(frames), array(future[-1])]
            over_starts(partial(echo_rollout, model), arrays, future[-1][..., 0].numel() * cost)
            frames = future[-1][:, -1:]
        return torch.cat(future, 1)

    def _stepped_rollout(self, frames: Tensor, steps: int, readout: Readout) -> Tensor:
        patches, (reservoir, (newest,)) = self._patches, self._warmed_up(frames)
        readout = {name: reservoir.native(part) for name, part in readout.items()}
        future = frames.new_empty(steps, *newest.shape)
        for frame in reservoir.native(future):
            reservoir.step(newest)
            frame[...] = patches.to_frame(read_out(readout, patches.by_readout(reservoir.features().T)))
            if self._learns_increments:
                frame += newest
            newest = frame
        return future.permute(2, 0, 1).contiguous()


class ESN(ClosedFormForecaster):
    """r ← (1 - γ) r + γ tanh(A r + W_in x + b) with fixed random weights, and a ridge readout of r and x.

    The reservoir starts from rest at each training segment and each forecast, and has `washout` frames to forget that.
    With a long memory (a small `leak_rate`, a `spectral_radius` near 1), raise `washout`.

    Args:
        units: The size of r (d_h).
        spectral_radius: Of A.
        leak_rate: γ, up to 1.
        input_scaling: Entries of W_in are uniform within ± this.
        bias_scaling: The same for b.
        degree: Entries in each row of A.
        input_degree: Neighbouring coordinates that each unit reads.
        squares: Give the readout every other unit squared.
        washout: Frames read before the first prediction; the model's `history_length`.
        seed: Seeds the weights.
        ridge: λ, or "auto" to choose it by validation rollouts.
        target: Learn the "increment" to the next frame, or the next "state".
        scaling: To [-1, 1]: "auto", "coordinate", "field" or "none", as for KARC.
        solver: "auto", "primal", "dual" or "qr".
        validation_steps: The longest rollout that `ridge="auto"` scores.
        max_memory_gb: Refuse a fit estimated to need more. By default, what is free.
        save_statistics: Whether checkpoints hold what `solve` and `update` need. By default, if that is under 64 MB.
    """

    def __init__(
        self,
        units: int = 500,
        *,
        spectral_radius: float = 0.4,
        leak_rate: float = 1.0,
        input_scaling: float = 0.5,
        bias_scaling: float = 1.0,
        degree: int = 3,
        input_degree: int = 3,
        squares: bool = False,
        washout: int = 50,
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

    def _new_method(self) -> ReservoirMethod:
        return ReservoirMethod(self.hparams)


class ParallelESN(ClosedFormForecaster):
    """An `ESN` for each patch of a periodic line; a state is `(points,)` or `(*channels, points)`.

    Each reservoir predicts its own patch, from that patch and `overlap` points on either side. All have the same
    random weights. The arguments that are not listed here are `ESN`'s, and `units` is the size of one reservoir.

    Args:
        reservoirs: How many patches. It must divide the number of points.
        overlap: Points read beyond each end of a patch.
        shared: One readout for all patches, fitted on all their rows: right when the dynamics are the same everywhere.
            False fits one for each.
    """

    def __init__(
        self,
        units: int = 500,
        *,
        reservoirs: int = 8,
        overlap: int = 6,
        shared: bool = True,
        spectral_radius: float = 0.4,
        leak_rate: float = 1.0,
        input_scaling: float = 0.5,
        bias_scaling: float = 1.0,
        degree: int = 3,
        input_degree: int = 1,
        squares: bool = False,
        washout: int = 50,
        seed: int = 0,
        ridge: float | str = "auto",
        target: str = "increment",
        scaling: str = "field",
        solver: str = "auto",
        validation_steps: int | None = None,
        max_memory_gb: float | None = None,
        save_statistics: bool | None = None,
    ) -> None:
        super().__init__(arguments(locals()))
        if not shared and solver == "dual":
            raise ValueError("solver='dual' needs shared=True. Use solver='auto'.")

    def _new_method(self) -> ReservoirMethod:
        return ReservoirMethod(self.hparams)
