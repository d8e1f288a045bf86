"""The leaky echo state network."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_lightning._checks import flag, real_number, whole_number
from karc_lightning.features.compiled import array, over_starts, step_pieces
from karc_lightning.features.rows import Rows
from karc_lightning.features.scaling import Scaling
from karc_lightning.fitting.method import Readout
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.base import ClosedFormForecaster
from karc_lightning.models.baselines.base import FeatureBaseline, block_rows, read_out
from karc_lightning.models.baselines.patches import Patches
from karc_lightning.models.baselines.reservoir import Reservoir, draw_weights, padded_rows, uses_numpy
from karc_lightning.models.stored import arguments
from karc_lightning.solvers.base import Accumulator

_FEW_OUTPUTS = 16  # With more, one matrix product for all the starts beats a loop over them.


class ReservoirMethod(FeatureBaseline):
    """A reservoir and a readout for each of the `Patches` that a frame is cut into. An `ESN` has one."""

    def __init__(self, settings: dict[str, Any]) -> None:
        for name in ("units", "washout", "degree", "input_degree"):
            settings[name] = whole_number(name, settings[name])
        for name in ("spectral_radius", "bias_scaling"):
            settings[name] = real_number(name, settings[name], allow_zero=True)
        for name in ("leak_rate", "input_scaling"):
            settings[name] = real_number(name, settings[name])
        if settings["leak_rate"] > 1:
            raise ValueError(f"leak_rate must be above 0 and at most 1 (no leak), not {settings['leak_rate']}.")
        settings["seed"] = whole_number("seed", settings["seed"], minimum=0)
        flag("squares", settings["squares"])
        super().__init__(settings, settings["washout"])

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
        solver = self._choose_solver(
            width=units + patches.n_inputs,
            n_outputs=patches.n_outputs,
            n_samples=survey.n_samples * patches.count // patches.readouts,
            n_weights=6 * units * per_unit,  # With their indices, and the copies made in drawing them.
            readouts=patches.readouts,
        )
        weights = draw_weights(dict(settings), patches.n_inputs)
        return {"solver": solver, "reservoir": {name: part.to(self.device) for name, part in weights.items()}}

    def build(self) -> None:
        self._patches = self._cut(self.survey.state_shape)

    def _warmed_up(self, series: Tensor) -> tuple[Reservoir, Any, Any]:
        """A reservoir that has read all but the newest history frame of `series` `(B, T, coordinates)`.

        With it come the frames `(T, coordinates, B)`, and the index that takes the reservoir's inputs from one.
        """
        patches = self._patches
        reservoir = Reservoir(
            self.planned["reservoir"],
            n_inputs=patches.n_inputs,
            copies=patches.count * len(series),
            leak_rate=self.options["leak_rate"],
            squares=self.options["squares"],
        )
        frames = reservoir.native(series.permute(1, 2, 0).contiguous())
        reads = ... if patches.is_whole else reservoir.native(patches.reads)
        for frame in frames[: self.history_length - 1]:
            reservoir.step(frame[reads].reshape(patches.n_inputs, -1))
        return reservoir, frames, reads

    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        patches = self._patches
        width = self.options["units"] + patches.n_inputs
        frames_in_block = max(1, block_rows(width) // patches.count, 64 * (patches.readouts > 1))
        for series in states.reshape(*states.shape[:2], -1).split(frames_in_block):
            reservoir, frames, reads = self._warmed_up(series)
            remaining = iter(frames[self.history_length - 1 :])
            for targets in self._targets(series).transpose(0, 1).split(frames_in_block // len(series)):
                features = series.new_empty(len(targets), patches.count * len(series), width)
                for row, frame in zip(reservoir.native(features), remaining, strict=False):
                    reservoir.step(frame[reads].reshape(patches.n_inputs, -1))
                    row[...] = reservoir.features().T
                accumulator.add(Rows.with_intercept(patches.to_rows(features), patches.target_rows(targets)))

    def _compiled_rollout(self, history: Tensor, steps: int, readout: Readout) -> Tensor:
        from karc_lightning.features.kernels import Echo, echo_rollout

        weights = readout["weights"] @ readout["mixing"] if "mixing" in readout else readout["weights"]
        options, frames = self.options, history.reshape(*history.shape[:2], -1)
        entries, columns = padded_rows(self.planned["reservoir"])
        parts = float(options["leak_rate"]), bool(options["squares"]), array(weights.T), array(readout["bias"][0])
        model = Echo(entries, columns, *parts, float(self._learns_increments))
        states, future, cost = np.zeros((len(frames), len(weights) + 1)), [], 10 * weights.numel()
        states[:, -1] = 1
        for piece in step_pieces(steps, cost):
            future.append(frames.new_empty(len(frames), piece.stop - piece.start, frames.shape[2]))
            arrays = [states, array(frames), array(future[-1])]
            over_starts(partial(echo_rollout, model), arrays, future[-1][..., 0].numel() * cost)
            frames = future[-1][:, -1:]
        return torch.cat(future, 1).reshape(len(history), steps, *history.shape[2:])

    @np.errstate(over="ignore", invalid="ignore")
    def rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        patches, batch, increments = self._patches, len(history), self._learns_increments
        if uses_numpy(history.device) and patches.is_whole and patches.n_outputs <= _FEW_OUTPUTS:
            return self._compiled_rollout(history, steps, stages[0])
        reservoir, frames, reads = self._warmed_up(history.reshape(batch, self.history_length, -1))
        readout = {name: reservoir.native(part) for name, part in stages[0].items()}
        future = history.new_empty(steps, *frames.shape[1:])
        newest = frames[-1]
        for frame in reservoir.native(future):
            reservoir.step(newest[reads].reshape(patches.n_inputs, -1))
            frame[...] = patches.to_frame(read_out(readout, patches.by_readout(reservoir.features().T)))
            if increments:
                frame += newest
            newest = frame
        return future.permute(2, 0, 1).reshape(batch, steps, *history.shape[2:]).contiguous()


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
        return ReservoirMethod(dict(self.hparams))
