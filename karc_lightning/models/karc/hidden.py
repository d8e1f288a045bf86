"""KARC on a hidden state. `StateMap` is its map; the two methods here differ in how they start and find the state."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from karc_lightning.evaluation.score import Judge
from karc_lightning.features.products import Products
from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.features.scaling import Scaling
from karc_lightning.features.state_space import STATE_SPREAD, StateMap, stabilised
from karc_lightning.features.window import Window
from karc_lightning.fitting.directions import principal_components
from karc_lightning.fitting.filter import MOST_WINDOW_VALUES, Noise, likeliest_noise, smooth
from karc_lightning.fitting.method import LONGEST_RUN, Passes, Readout
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.refinement import Estimate
from karc_lightning.fitting.simulation import LONGEST_HISTORY, Encoder, StateRefinement, estimate_states, row_values
from karc_lightning.fitting.subspace import linear_model
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.karc.method import KARCMethod
from karc_lightning.models.karc.windowed import WindowedKARC
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.planning import BLOCK_BYTES, Problem
from karc_lightning.solvers.primal import PrimalAccumulator

_SHORTEST_PIECE, _PIECE_GROWTH = 16, 4
_WIDEST_WINDOW, _SHORTEST_LAG, _AMPLE_LAG = 1000, 10, 64
_SAMPLE_ROWS = 8000
_MOST_COUPLED = 8
_RESPONSE_SPREAD, _COMBINATION_SPREAD, _OFFSET_SPREAD = 0.1, 2.0, 0.3


class HiddenKARC(WindowedKARC):
    """What the two kinds share. A row has the products of the basis's responses, then the states, the inputs and 1."""

    encoder: Encoder | None = None
    state_bound: float
    """The states are clipped here, so that no run diverges whatever the basis."""

    @property
    def ratios(self) -> tuple[float, ...]:
        """One over the lengths of the pieces. Where no input holds a run in phase, they start short."""
        lengths = [self.settings.refine_steps or LONGEST_RUN]
        if self.encoder or not (self.survey.n_inputs or self.settings.filtered):
            usual = min(lengths[0], self.survey.n_samples / self.survey.n_series)
            while (usual := usual / _PIECE_GROWTH) >= _SHORTEST_PIECE:
                lengths.insert(0, math.ceil(usual))
        return tuple(1 / length for length in lengths)

    @property
    def extrapolates(self) -> bool:
        return self.encoder is None and not self.settings.n_learnt

    @property
    def n_states(self) -> int:
        return self.settings.states or 0

    @abstractmethod
    def _spreads(self, readout: Readout) -> Tensor:
        """The prior standard deviation of each weight, combination and gain, as `StateMap.flatten` orders them."""

    def _row_values(self, survey: Survey, count: int) -> int:
        return row_values(min(self.settings.refine_steps or LONGEST_RUN, survey.n_samples), survey.low.numel(), count)

    def build(self) -> None:
        KARCMethod.build(self)
        settings, n, like = self.settings, self.n_states, self.scaling.centre
        size, bounds = n + like.numel(), self.constrain.bounds
        limits = like.new_full((2, size), math.inf)
        limits[:, :n] = math.inf if self.extrapolates else self.state_bound
        limits[0] *= -1
        if bounds is not None:
            limits[:, n:] = torch.cat(bounds)
        self._input_scaling = Scaling(**self.planned["side"])
        self.window = Window(
            basis=self.basis,
            products=Products(self._sizes(self.survey, [1])[0] * settings.n_basis, self.planned["orders"], self.device),
            channels=size,
            reading=torch.eye(size, n, dtype=like.dtype, device=self.device),
            shift=like.new_zeros(n),
            history_length=self.history_length,
            bounds=(limits[0], limits[1]),
        )

    def map_of(self, readout: Readout) -> StateMap:
        parts = readout["weights"], readout["combinations"], readout["gain"]
        return StateMap(self.window, *parts, readout["free"], is_stable=self.encoder is None)

    def as_readout(self, estimate: Estimate) -> Readout:
        model: Any = estimate.model
        readout = super().as_readout(estimate) | {"free": model.free, "measurement": estimate.variance}
        return {name: value for name, value in readout.items() if name != "process"}

    def refinement(
        self, readout: Readout, ridge: float, passes: Passes, judge: Judge | None, ranks: Ranks
    ) -> StateRefinement:
        model, weights = self.map_of(readout), readout["weights"].clone()
        weights[: self.window.products.size * bool(self.settings.n_learnt)] = 0
        centre = StateMap.flatten(weights, model.combinations, model.gain)
        return StateRefinement(
            *(model, partial(self.scaled, passes), self.validator(judge), ranks),
            steps=round(1 / self.ratios[0]),
            ridge=ridge,
            encoder=self.encoder,
            centre=centre[model.free],
            spread=self._spreads(readout)[model.free],
            n_values=self.survey.n_samples * self.survey.low.numel(),
        )

    def state_after(self, readout: Readout, states: Tensor, inputs: Tensor) -> Tensor:
        """The windows [x, y] `(B, size)` at the end of scaled histories `(B, T, channels)`. y is not read."""
        if self.encoder is not None:
            return torch.cat([self.encoder(states[:, -self.history_length :]), states[:, -1]], 1)
        # The input that led to the first frame is unknown, so with inputs that frame serves only if it is alone.
        inputs = torch.cat([inputs[:, :1], inputs], 1)
        first = int(inputs.shape[2] > 0 and states.shape[1] > 1)
        # A run is trusted for as long as the pieces that it was fitted on.
        first = max(first, states.shape[1] - round(1 / float(readout.get("solver", self.ratios)[0])))
        inputs, measured = inputs[:, first : states.shape[1]], states[:, first:]
        return estimate_states(self.map_of(readout), inputs, measured, readout["measurement"])[1]

    def rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        past, inputs = history.shape[1] - 1, self._input_scaling.apply(inputs)
        windows = self.state_after(stages[-1], history.reshape(*history.shape[:2], -1), inputs)
        frames = self.map_of(stages[-1]).rollout(windows, inputs[:, past : past + steps])
        return frames[..., self.n_states :].reshape(len(history), steps, *history.shape[2:])

    def smooth(self, series: Tensor, inputs: Tensor) -> Tensor:
        """The states are columns that are never measured. The series itself says how much they stray from the model."""
        if self.window.size > MOST_WINDOW_VALUES:
            raise ValueError(f"Smoothing follows at most {MOST_WINDOW_VALUES} states and columns together. Use fewer.")
        readout, n, before = self.stages[0], self.n_states, self.history_length
        frames = self.scaling.apply(series.to(self.device)).reshape(len(series), -1)
        variance = readout.get("measurement", frames.new_ones(frames.shape[1]))
        frames = pad(frames, (n, 0, before, 0), value=math.nan)
        known = self._input_scaling.apply(inputs.to(self.device))
        given = self.map_of(readout), frames, torch.cat([known[:1].expand(before, -1), known])
        straying = pad(variance.mean().expand(n), (0, len(variance)))
        candidates = [Noise(pad(variance, (n, 0), value=1.0), 10.0**power * straying) for power in range(-7, 3)]
        smoothed = smooth(*given, likeliest_noise(*given, candidates))
        return self.scaling.invert(smoothed[before:, n:].reshape(series.shape))


class SubspaceKARC(HiddenKARC):
    """Starts as a linear model, to which refinement adds the responses to the learnt combinations."""

    runs_through_gaps, searches_ridge, state_bound = True, False, 100.0

    @property
    def lead_in(self) -> int:
        return self.history_length + LONGEST_HISTORY

    def choose_scaling(self, survey: Survey) -> Scaling:
        if self.settings.scaling in ("field", "none"):
            return super().choose_scaling(survey)
        # Errors count in units of each column's standard deviation.
        half_range = survey.variance.sqrt() / STATE_SPREAD
        return Scaling.per_coordinate(survey.mean - half_range, survey.mean + half_range)

    def _sizes(self, survey: Survey, orders: list[int]) -> tuple[int, int, int]:
        settings, n, channels = self.settings, self.n_states, survey.low.numel()
        values = n + survey.n_inputs + 1
        columns = Products(settings.n_learnt * settings.n_basis, orders).size + values
        fixed = n * n - (2 * n - n % 2) if n > _MOST_COUPLED else 0  # The entries outside the pairs.
        gains = n * channels * settings.filtered
        return settings.n_learnt, columns, columns * (n + channels) - fixed + settings.n_learnt * values + gains

    def _too_short(self, lag: int) -> ValueError:
        return ValueError(
            f"states={self.n_states} needs stretches of at least {2 * lag + 1} frames besides any that are held out, "
            "and these are shorter. Lower states, or give longer trajectories or segments."
        )

    def _lag(self, survey: Survey) -> int:
        """The frames of the past, and of the future, from which the states are found."""
        channels, frames = survey.low.numel(), survey.n_samples
        width, least = channels + survey.n_inputs, math.ceil(self.n_states / channels) + 1
        room = min(frames // (6 * width), frames // (4 * survey.n_segments), _WIDEST_WINDOW // (2 * width))
        if 2 * least > frames / survey.n_segments:
            raise self._too_short(least)
        # Slow and lightly damped modes need a long lag, which takes many frames for each value in the window.
        wanted = max(2 * least, self.settings.delays, _SHORTEST_LAG, min(_AMPLE_LAG, frames // (25 * width)))
        return max(least, min(room, wanted))

    def problem(self, survey: Survey, design: Any) -> Problem:
        columns = 2 * self._lag(survey) * (survey.low.numel() + survey.n_inputs) + 1
        return Problem(columns, columns, survey.n_samples, frame_width=columns, on_cpu=self.device.type == "cpu")

    def plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        return super().plan(survey, scaling) | {"lag": self._lag(survey), "solver": "primal"}

    def prepare(self, passes: Passes, ranks: Ranks) -> None:
        """The combinations start at random, so no look at the data is needed."""

    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        pairs = torch.cat([self._input_scaling.apply(inputs[:, :-1]), states.reshape(*states.shape[:2], -1)[:, 1:]], 2)
        if pairs.shape[1] >= 2 * self.planned["lag"]:
            delayed = Delayed(pairs.transpose(0, 1).flatten(0, 1), 2 * self.planned["lag"], len(pairs))
            ones = pairs.new_ones(len(delayed), 1)
            accumulator.add(Rows(delayed, ones, ones))

    def solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        assert isinstance(accumulator, PrimalAccumulator)
        if not accumulator.state():
            raise self._too_short(self.planned["lag"])
        settings, n, sizes = self.settings, self.n_states, (self.survey.n_inputs, self.survey.low.numel())
        linear, gain, variance = linear_model(accumulator.gram(), *sizes, n, ridge, paired=n > _MOST_COUPLED)
        generator = torch.Generator().manual_seed(self.seed)
        combinations = torch.randn(len(linear), settings.n_learnt, generator=generator, dtype=linear.dtype)
        combinations[:-1] /= math.sqrt(len(linear) - 1)
        combinations[-1] *= _OFFSET_SPREAD
        linear[:n, :n] = stabilised(linear[:n, :n] * self._blocks())
        weights = torch.cat([linear.new_zeros(self.window.products.size, linear.shape[1]), linear])
        readout = {"weights": weights, "combinations": combinations.to(self.device), "gain": gain * settings.filtered}
        return readout | {"free": self._spreads(readout).nonzero()[:, 0], "measurement": variance}

    def _blocks(self) -> Tensor:
        """Which states act on each other. Many do so only in pairs, which takes far fewer weights and loses nothing."""
        block = torch.arange(self.n_states, device=self.device) // 2 * (self.n_states > _MOST_COUPLED)
        return block == block[:, None]

    def _spreads(self, readout: Readout) -> Tensor:
        n, first = self.n_states, self.window.products.size
        weights = torch.ones_like(readout["weights"])
        weights[:first] = _RESPONSE_SPREAD
        # A slow state changes little in a step, so the weights that move it are small too.
        change = readout["weights"][first:-1, :n].clone()
        change.diagonal().sub_(1)
        weights[:, :n] *= change.norm(dim=0).clamp(1e-3, 1)
        weights[first : first + n, :n] *= self._blocks()
        gain = torch.full_like(readout["gain"], float(self.settings.filtered))
        return StateMap.flatten(weights, torch.full_like(readout["combinations"], _COMBINATION_SPREAD), gain)


class ComponentKARC(HiddenKARC):
    """The states are principal components of the delayed frames, and the basis takes them and the inputs directly.

    Refinement leaves the weights that make y alone, so the states keep their meaning.
    """

    state_bound = 3.0

    def encoder(self, history: Tensor) -> Tensor:  # type: ignore[override]
        axes, offset = self.planned["encoder"]
        return history[..., :: self.settings.stride, :].flatten(-2) @ axes + offset

    def _sizes(self, survey: Survey, orders: list[int]) -> tuple[int, int, int]:
        arguments = self.n_states + survey.n_inputs
        columns = Products(arguments * self.settings.n_basis, orders).size + arguments + 1
        return arguments, columns, columns * self.n_states

    def plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        if self.n_states > (most := min(self.settings.delays * survey.low.numel(), survey.n_samples)):
            raise ValueError(
                f"Without combinations the states are principal components of the delayed frames, which allow at most "
                f"{most:,} here. Lower states, raise delays, or pass combinations."
            )
        return super().plan(survey, scaling)

    def _histories(self, states: Tensor) -> Tensor:
        return states.unfold(-2, self.history_length, 1).mT

    def prepare(self, passes: Passes, ranks: Ranks) -> None:
        every = math.ceil(self.survey.n_samples / _SAMPLE_ROWS)
        sample = [self._histories(one.states)[:-1:every, :: self.settings.stride] for one in self.scaled(passes)]
        windows = torch.cat(ranks.concatenate([part.flatten(1).clone() for part in sample]))
        axes, offset = ranks.on_first(partial(principal_components, windows, self.n_states))
        reach = (windows @ axes + offset).abs().amax(0).clamp(min=1e-7)
        self.planned["encoder"] = [axes / reach, offset / reach]

    def _combinations_in_use(self) -> Tensor:
        count = self.n_states + self.survey.n_inputs
        return torch.eye(count + 1, count, dtype=torch.float64, device=self.device)

    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        states, length = states.reshape(*states.shape[:2], -1), self.history_length
        hidden = self.encoder(self._histories(states))
        values = torch.cat([hidden, self._input_scaling.apply(inputs[:, length - 1 :])], 2)[:, :-1].flatten(0, 1)
        targets = torch.cat([hidden.diff(dim=1), states[:, length:]], 2).flatten(0, 1)
        block = max(1, BLOCK_BYTES // (16 * self.n_features))
        for some, wanted in zip(values.split(block), targets.split(block), strict=True):
            features = self.window.features(some, self._combinations_in_use())
            accumulator.add(Rows(Delayed(features[:, :-1]), features[:, -1:], wanted))

    def solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        weights, n = accumulator.solve(ridge).clone(), self.n_states
        weights[self.window.products.size :, :n].diagonal().add_(1)  # The states' targets were their increments.
        gain = weights.new_zeros(n, weights.shape[1] - n)
        readout = {"weights": weights, "combinations": self._combinations_in_use(), "gain": gain}
        return readout | {"free": self._spreads(readout).nonzero()[:, 0]}

    def _spreads(self, readout: Readout) -> Tensor:
        weights = torch.zeros_like(readout["weights"])
        weights[:, : self.n_states] = 1
        return StateMap.flatten(weights, 0 * readout["combinations"], 0 * readout["gain"])
