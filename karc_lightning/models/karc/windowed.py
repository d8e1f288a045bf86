"""KARC for measured data: a rate, a longer memory of inputs, changes for levels, learnt combinations, and a filter."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from karc_lightning._memory import refuse_if_larger
from karc_lightning._trajectories import Segment
from karc_lightning.evaluation.score import Judge, Score
from karc_lightning.features.products import Products
from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.features.scaling import Scaling
from karc_lightning.features.window import Window, WindowMap
from karc_lightning.fitting.directions import first_combinations
from karc_lightning.fitting.filter import MOST_WINDOW_VALUES, Noise, estimate_windows, smooth
from karc_lightning.fitting.method import Passes, Readout
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.refinement import ONE_STEP, RATIOS, Estimate, Refinement
from karc_lightning.fitting.shooting import BATCH_VALUES
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.karc.blocks import with_noise
from karc_lightning.models.karc.method import KARCMethod
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.planning import BLOCK_BYTES, Problem

MOST_WEIGHTS = 4000
_FILTERED_FRAMES = 300
_SAMPLE_ROWS = 8000
_SHORT_PIECES, _FILTER_PIECES = 16, 100


class WindowedKARC(KARCMethod):
    """The steps of `KARCMethod`, taken on a whole window at a time so that they have derivatives."""

    @property
    def lead_in(self) -> int:
        return self.history_length + _FILTERED_FRAMES * self.settings.filtered

    def _row_width(self, stage: int) -> int:
        return self._sizes(self.survey, self.planned["orders"])[1]

    # Planning.

    def _sizes(self, survey: Survey, orders: list[int]) -> tuple[int, int, int]:
        """The basis's arguments, the columns of a row, and all the parameters."""
        settings, channels = self.settings, survey.low.numel()
        values = settings.delays * channels + settings.input_memory * survey.n_inputs
        older = max(0, settings.input_memory - settings.delays) * survey.n_inputs
        arguments = settings.n_learnt or values - older + settings.delays * len(settings.fixed_combinations)
        beside = values if settings.n_learnt else older * settings.n_basis
        columns = Products(arguments * settings.n_basis, orders).size + beside + 1
        return arguments, columns, columns * channels + settings.n_learnt * (values + 1)

    def orders(self, survey: Survey) -> list[int]:
        # Learnt combinations couple the coordinates themselves, and refinement's cost grows with the weights squared.
        if self.settings.order == "auto":
            return [1] if self.settings.n_learnt or self._sizes(survey, [1, 2])[2] > MOST_WEIGHTS / 4 else [1, 2]
        return super().orders(survey)

    def problem(self, survey: Survey, design: Any) -> Problem:
        columns, on_cpu = self._sizes(survey, design.orders)[1], self.device.type == "cpu"
        return Problem(columns, survey.low.numel(), survey.n_samples, frame_width=columns, on_cpu=on_cpu)

    def n_parameters(self, survey: Survey) -> int:
        return self._sizes(survey, self.orders(survey))[2]

    @property
    def n_fitted_values(self) -> int:
        return self.n_parameters(self.survey)

    def _row_values(self, survey: Survey, count: int) -> int:
        """How many derivatives refinement holds at a time, for `count` parameters."""
        channels = survey.low.numel()
        piece = min(self._piece, survey.n_samples) * channels * (count + 4 * self.settings.span * channels)
        return max(piece, min(BATCH_VALUES, piece * survey.n_samples // self._piece))

    def plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        settings, count, size = self.settings, self.n_parameters(survey), self.settings.span * survey.low.numel()
        if settings.input_delays and not survey.n_inputs:
            raise ValueError("input_delays is for known inputs, and this data has none. Pass inputs=, or leave it out.")
        if settings.is_resumable and size > MOST_WINDOW_VALUES:
            raise ValueError(
                f"A rate, refinement and the filter follow at most {MOST_WINDOW_VALUES} values of the state, and this "
                f"model's window of {settings.span} frames has {size:,}. Lower delays or stride, or use fewer columns."
            )
        if settings.is_refined:
            fix = f"Lower order, n_basis, {'states or combinations' if settings.states else 'delays or refine_steps'}."
            if count > MOST_WEIGHTS:
                raise ValueError(
                    f"A rate and refinement take at most {MOST_WEIGHTS:,} weights, and this model has "
                    f"{min(count, 10**15):,}. {fix}"
                )
            needed = 8 * (5 * count**2 + 2 * self._row_values(survey, count))
            refuse_if_larger(needed, self.memory_limit, f"Refining {count:,} weights", fix)
        return super().plan(survey, scaling)

    def build(self) -> None:
        super().build()
        settings, channels, n_inputs = self.settings, self.survey.low.numel(), self.survey.n_inputs
        size, side = settings.span * channels, Scaling(**self.planned["side"])
        frames = torch.eye(size, dtype=torch.float64, device=self.device).view(size, -1, channels)
        shift = side.centre.new_zeros(settings.delays * channels)
        if settings.differences:
            frames = frames.diff(dim=1) * self.scaling.half_range.flatten() / side.half_range[:channels]
            shift = -(side.centre / side.half_range)[:channels].tile(settings.delays)
        self._input_scaling = Scaling(*(part[len(part) - n_inputs :] for part in (side.centre, side.half_range)))
        self.window = Window(
            basis=self.basis,
            products=Products(self._sizes(self.survey, [1])[0] * settings.n_basis, self.planned["orders"], self.device),
            channels=channels,
            reading=frames[:, :: settings.stride].flatten(1),
            shift=shift,
            input_delays=settings.input_memory,
            stride=settings.stride,
            history_length=self.history_length,
            older_inputs=max(0, settings.input_memory - settings.delays) * n_inputs,
            learnt=bool(settings.n_learnt),
            constant=float(settings.intercept != "none"),
            drift=self.drift,
            substeps=settings.substeps,
            bounds=self.constrain.bounds,
        )

    def _combinations_in_use(self) -> Tensor:
        """The first guess of the learnt ones; or each frame's coordinates, its fixed combinations and its inputs."""
        if self.settings.n_learnt:
            return self.planned["combinations"]
        settings, channels, n_inputs = self.settings, self.window.channels, self.survey.n_inputs
        values = self.window.shift.new_ones(len(self.window.shift) + settings.input_memory * n_inputs + 1).diag()
        states, inputs = values[:, :-1].tensor_split([len(self.window.shift)], 1)
        columns = []
        for delay, frame in enumerate(states.split(channels, 1)):
            first = (delay + settings.input_memory - settings.delays) * n_inputs
            columns += [frame, frame @ self.side.matrix + values[:, -1:] * self.side.offset]
            columns += [inputs[:, first : first + n_inputs]] * (first >= 0)
        return torch.cat(columns, 1)

    def scaled(self, passes: Passes) -> Iterator[Segment]:
        """One of the `passes`, as the map reads it."""
        for segments in passes():
            for segment in segments:
                for image in self.images(segment.states[None]) if len(segment) > self.history_length else ():
                    states = self.scaling.apply(image[0]).reshape(len(segment), -1)
                    yield Segment(states, self._input_scaling.apply(segment.inputs))

    def _examples(self, seen: Tensor, states: Tensor, delayed: Tensor, rows: slice) -> tuple[list[Tensor], Tensor]:
        """The values that are read, at both ends of the step if the readout is a rate; and the targets."""
        window, channels = self.window, self.window.channels
        windows = window.each(seen)[:, :-1][:, rows].flatten(0, 1)
        following = states[:, self.history_length :][:, rows].flatten(0, 1)
        ends = [windows, torch.cat([windows[:, :-channels], following], 1)][: 2 if window.substeps else 1]
        targets = following if self.drift is None else following - windows[:, -channels:] - self.drift
        return [window.values(end, delayed[:, :-1][:, rows].flatten(0, 1)) for end in ends], targets

    def prepare(self, passes: Passes, ranks: Ranks) -> None:
        if not self.settings.n_learnt:
            return
        rows, sample = slice(None, None, math.ceil(self.survey.n_samples / _SAMPLE_ROWS)), []
        for segment in self.scaled(passes):
            states = segment.states[None]
            ends, targets = self._examples(states, states, self.window.delayed(segment.inputs[None]), rows)
            sample.append(torch.cat([torch.stack(ends).mean(0), targets], 1))
        values, targets = torch.cat(ranks.concatenate(sample)).tensor_split([-self.window.channels], 1)
        guess = partial(first_combinations, values, targets, len(self.window.shift), self.settings.n_learnt)
        self.planned["combinations"] = ranks.on_first(guess)

    # The closed-form pass. A rate starts from the trapezoid rule.

    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        states, combinations = states.reshape(*states.shape[:2], -1), self._combinations_in_use()
        seen = with_noise(states, self.settings.noise) if self.settings.noise else states
        delayed = self.window.delayed(self._input_scaling.apply(inputs))
        block = max(1, BLOCK_BYTES // (16 * len(states) * (self.n_features + 1)))
        for first in range(0, states.shape[1] - self.history_length, block):
            ends, targets = self._examples(seen, states, delayed, slice(first, first + block))
            features = torch.stack([self.window.features(end, combinations) for end in ends]).mean(0)
            accumulator.add(Rows(Delayed(features[:, :-1]), features[:, -1:], targets))

    def solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        noise = self.stages[0] if self.stages else {}  # Solving again keeps the filter.
        return noise | {"weights": accumulator.solve(ridge), "combinations": self._combinations_in_use()}

    # Refinement.

    @property
    def _piece(self) -> int:
        return self.settings.refine_steps or (_FILTER_PIECES if self.settings.filtered else _SHORT_PIECES)

    @property
    def ratios(self) -> tuple[float, ...]:
        """Of process to measurement noise, at which to refine. A rate alone is fitted one step at a time."""
        if (self.settings.refine_steps or 1) == 1:
            return (ONE_STEP,)
        # One-step solves place combinations most surely. On noisy data they would only bias a fixed model's start.
        return RATIOS if self.settings.filtered and not self.settings.n_learnt else (ONE_STEP, *RATIOS[1:])

    def as_readout(self, estimate: Estimate) -> Readout:
        readout = estimate.model.stored
        if estimate.solved_at is not None:
            readout["solver"] = estimate.variance.new_tensor([estimate.solved_at, estimate.damping, estimate.is_sparse])
        return readout | estimate.noise._asdict() if self.settings.filtered else readout

    def map_of(self, readout: Readout) -> WindowMap:
        return WindowMap(self.window, readout["weights"], readout["combinations"])

    def validator(self, judge: Judge | None) -> Callable[[Estimate], Score] | None:
        return (lambda one: judge(partial(self.forecast, last_stage=self.as_readout(one)))) if judge else None

    def refinement(
        self, readout: Readout, ridge: float, passes: Passes, judge: Judge | None, ranks: Ranks
    ) -> Refinement:
        model, segments = self.map_of(readout), partial(self.scaled, passes)
        return Refinement(model, segments, self.validator(judge), ranks, steps=self._piece, ridge=ridge)

    # Forecasting.

    def rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        (readout,), window, states = stages[-1:], self.window, history.reshape(*history.shape[:2], -1)
        model, past = self.map_of(readout), history.shape[1] - self.history_length
        delayed = window.delayed(self._input_scaling.apply(inputs))
        windows = states[:, -window.span :].flatten(1)
        if "process" in readout:
            noise = Noise(readout["measurement"], readout["process"])
            windows = estimate_windows(model, states, delayed[:, :past], noise)
        return model.rollout(windows, delayed[:, past : past + steps]).reshape(len(history), steps, *history.shape[2:])

    def smooth(self, series: Tensor, inputs: Tensor) -> Tensor:
        """`series` `(T, *state)` without its noise, in the data's units."""
        readout, states = self.stages[0], self.scaling.apply(series.to(self.device)).reshape(len(series), -1)
        noise = Noise(readout["measurement"], readout["process"])
        known = self._input_scaling.apply(inputs.to(self.device))
        return self.scaling.invert(smooth(self.map_of(readout), states, known, noise).reshape(series.shape))
