"""A dense readout as a map from a window of frames to the next frame, with its derivatives.

Rows, rollouts, the filter and refinement of a model with a rate, a filter or refinement all read this one description.
All values are scaled. A window is flat, `(B, span * channels)`, oldest frame first.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from karc_lightning.bases import Basis
from karc_lightning.features.compiled import array, expansion, kernels_for, limits, over_starts, step_pieces
from karc_lightning.features.products import Products

SLOPE_STEP = 2.0**-17
# Classical Runge-Kutta: each stage's share of the step, and how far along the step its rate puts the next probe.
_STAGES = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))


@dataclass(kw_only=True)
class Window:
    """What is fixed about the map. The values that it reads are `window @ reading + shift`, then the delayed inputs.

    The basis takes linear combinations of those values. A row has the products of its responses; then, if the
    combinations are `learnt`, the values themselves, and otherwise the responses to the `older_inputs`; then 1.
    """

    basis: Basis
    products: Products
    channels: int
    reading: Tensor
    shift: Tensor
    history_length: int
    bounds: tuple[Tensor, Tensor] | None
    input_delays: int = 1
    stride: int = 1
    older_inputs: int = 0
    learnt: bool = True
    constant: float = 1.0
    drift: Tensor | None = None
    """The mean increment, for a readout of increments or of a rate; None for one of next states."""
    substeps: int | None = None

    @property
    def size(self) -> int:
        return len(self.reading)

    @property
    def span(self) -> int:
        """The frames of the state in a window."""
        return self.size // self.channels

    def first(self, states: Tensor) -> Tensor:
        """The windows at the end of the first history in `states` `(B, T, channels)`."""
        return states[:, self.history_length - self.span : self.history_length].flatten(1)

    def each(self, states: Tensor) -> Tensor:
        """`(B, T - history_length + 1, size)`: the window at the end of every history."""
        return states[:, self.history_length - self.span :].unfold(1, self.span, 1).mT.flatten(2)

    def delayed(self, inputs: Tensor) -> Tensor:
        """The inputs that each of those reads, from `(B, T, n_inputs)`."""
        span = (self.input_delays - 1) * self.stride + 1
        return inputs[:, self.history_length - span :].unfold(1, span, 1)[..., :: self.stride].mT.flatten(2)

    def values(self, windows: Tensor, delayed: Tensor) -> Tensor:
        return torch.cat([windows @ self.reading + self.shift, delayed], -1)

    def features(self, values: Tensor, combinations: Tensor) -> Tensor:
        """The rows for `values`. `combinations` is `(n_values + 1, n_combinations)`, with the offsets last."""
        responses = self.basis(values @ combinations[:-1] + combinations[-1]).flatten(-2)
        return torch.cat([self.products(responses), *self.beside(values)], -1)

    def beside(self, values: Tensor) -> list[Tensor]:
        """The groups of features after the products."""
        older = values.narrow(-1, self.reading.shape[1], self.older_inputs)
        own = values if self.learnt else self.basis(older).flatten(-2)
        return [own, torch.full_like(values[..., :1], self.constant)]


class Drive(NamedTuple):
    """What the inputs and the constants add to the basis's arguments, and to the readout's outputs."""

    arguments: Tensor
    outputs: Tensor


class WindowMap:
    """The map of a `window` with these `weights` `(n_features, channels)` and `combinations`."""

    def __init__(self, window: Window, weights: Tensor, combinations: Tensor) -> None:
        self.window, self.weights, self.combinations = window, weights, combinations
        channels, n_read, n_products = window.channels, window.reading.shape[1], window.products.size
        self._to_arguments = window.reading @ combinations[:n_read]
        self._nonlinear, self._linear = weights[:n_products], weights.new_zeros(window.size, channels)
        if window.learnt:
            self._linear += window.reading @ weights[n_products : n_products + n_read]
        if window.drift is not None and not window.substeps:
            self._linear[-channels:].diagonal().add_(1)
        self.kernels: Any = kernels_for(window.basis, weights)
        self._offsets = weights.new_tensor([-SLOPE_STEP, 0, SLOPE_STEP])[:, None, None]
        self._identity = torch.eye(channels, dtype=weights.dtype, device=weights.device)

    @cached_property
    def _slopes(self) -> Tensor:
        return self.window.products.differentiate(self._nonlinear) / (2 * SLOPE_STEP)

    def run_compiled(self, kernel: Any, fixed: list[Any], by_start: list[Tensor], *, slopes: bool) -> None:
        """Call one of `self.kernels`, which writes into the contiguous ones among `by_start` `(B, ...)`."""
        window, products, (n_arguments, size) = self.window, self.window.products, self._to_arguments.T.shape
        basis, columns, nonlinear = expansion(window.basis, products.width, products.orders, array(self._nonlinear))
        lower = self._slopes if slopes else self.weights[:1]
        matrices = array(self._to_arguments.T), array(self._linear.T), nonlinear, array(lower[1:].T), array(lower[0])
        model = self.kernels.Map(*matrices, SLOPE_STEP, window.substeps or 0, *limits(window.bounds, window.channels))
        times, n = 4 * (window.substeps or 0) or 1, window.channels
        stepwise = [(times, nonlinear.shape[1]), (times, n), (times, n, n_arguments), (times, n, size), (times, n, n)]
        scratch = [size, n_arguments, n, n, products.width, 2 * basis.n_basis, n * products.width]
        fixed = [columns, *fixed] if kernel is self.kernels.sensitivities else fixed

        def run(*parts: np.ndarray) -> None:
            kernel(basis, model, self.kernels.Work(*map(np.empty, [n, (n, size), *stepwise, *scratch])), *fixed, *parts)

        steps = by_start[-1].shape[0] * by_start[-1].shape[1]
        over_starts(run, list(map(array, by_start)), steps * self._step_cost)

    def beside(self, delayed: Tensor) -> Tensor:
        """The features after the products, at a window of zeros."""
        values = torch.cat([self.window.shift.expand(*delayed.shape[:-1], -1), delayed], -1)
        return torch.cat(self.window.beside(values), -1)

    def drive(self, delayed: Tensor) -> Drive:
        """For `delayed` inputs `(..., n_delayed)`; none of it depends on the state."""
        window, n_read = self.window, len(self.window.shift)
        outputs = self.beside(delayed) @ self.weights[window.products.size :]
        offsets = window.shift @ self.combinations[:n_read] + self.combinations[-1]
        arguments = delayed @ self.combinations[n_read:-1] + offsets
        return Drive(arguments, outputs if window.drift is None else outputs + window.drift)

    def _outputs(self, arguments: Tensor, linear: Tensor) -> Tensor:
        return torch.addmm(linear, self.window.products(self.window.basis(arguments).flatten(1)), self._nonlinear)

    def _advance(self, windows: Tensor, drive: Drive) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The unclipped next frame; and each time the readout was taken, its arguments and the newest frame's move."""
        arguments = torch.addmm(drive.arguments, windows, self._to_arguments)
        linear, channels = torch.addmm(drive.outputs, windows, self._linear), self.window.channels
        if not self.window.substeps:
            return self._outputs(arguments, linear), [arguments], []
        # Within a frame the newest state moves, while the older frames and the inputs stay as they are.
        step = 1 / self.window.substeps
        to_arguments, to_linear = self._to_arguments[-channels:], self._linear[-channels:]
        moved, taken, moves = torch.zeros_like(linear), [], []
        for _ in range(self.window.substeps):
            start = probe = moved
            for share, reach in _STAGES:
                taken.append(torch.addmm(arguments, probe, to_arguments))
                moves.append(probe)
                rate = self._outputs(taken[-1], torch.addmm(linear, probe, to_linear) if self.window.learnt else linear)
                moved = moved.add(rate, alpha=share * step)
                probe = start.add(rate, alpha=reach * step) if reach else moved
        return windows[:, -channels:] + moved, taken, moves

    def _clipped(self, frames: Tensor) -> Tensor:
        return frames if self.window.bounds is None else frames.clamp(*self.window.bounds)

    def rollout(self, windows: Tensor, delayed: Tensor) -> Tensor:
        """`(B, steps, channels)` after `windows`, with the `delayed` inputs `(B, steps, n_delayed)` of each step."""
        frames = windows.new_empty(*delayed.shape[:2], self.window.channels)
        for piece in step_pieces(delayed.shape[1], len(windows) * self._step_cost):
            frames[:, piece] = part = self._roll(windows, delayed[:, piece])
            windows = torch.cat([windows, part[:, -self.window.span :].flatten(1)], 1)[:, -self.window.size :]
        return frames

    @property
    def _step_cost(self) -> int:
        return (4 * (self.window.substeps or 0) or 1) * (self.weights.numel() + 300)

    def _roll(self, windows: Tensor, delayed: Tensor) -> Tensor:
        frames = windows.new_empty(*delayed.shape[:2], self.window.channels)
        if self.kernels:
            self.run_compiled(self.kernels.rollout, [], [windows.clone(), *self.drive(delayed), frames], slopes=False)
            return frames
        for step, drive in enumerate(map(Drive, *(part.unbind(1) for part in self.drive(delayed)))):
            frames[:, step] = frame = self._clipped(self._advance(windows, drive)[0])
            windows = torch.cat([windows[:, frame.shape[1] :], frame], 1)
        return frames

    def _by_arguments(self, arguments: Tensor) -> Tensor:
        """The derivatives `(M, channels, n_arguments)` of the outputs. A basis's slope is a central difference."""
        basis, products = self.window.basis, self.window.products
        below, responses, above = basis(arguments + self._offsets)
        by_response = products.lower(responses.flatten(1), self._slopes)
        by_response = by_response.unflatten(1, (self.window.channels, *responses.shape[1:]))
        return (by_response * (above - below)[:, None]).sum(-1)

    def _linearised(self, windows: Tensor, drive: Drive) -> tuple[Tensor, Tensor, Tensor, Tensor, list[Tensor]]:
        """The next frame and its derivative by the window; then, for each time that the readout was taken, the frame's
        derivative `(B, times, channels, channels)` by those outputs, theirs by the arguments, and the moves."""
        frames, taken, moves = self._advance(windows, drive)
        by_arguments = self._by_arguments(torch.cat(taken) if moves else taken[0])
        local = (by_arguments @ self._to_arguments.T).add_(self._linear.T)
        channels, clipped = self.window.channels, self._clipped(frames)
        by_frame = self._identity.expand(len(frames), -1, -1)
        if self.window.bounds is not None:
            by_frame = by_frame * (clipped == frames)[..., None]
        by_arguments = by_arguments.unflatten(0, (len(taken), -1)).transpose(0, 1)
        if not moves:
            by_window = local if self.window.bounds is None else by_frame @ local
            return clipped, by_window, by_frame[:, None], by_arguments, moves
        step, jacobians, by_outputs = 4 / len(moves), list(local.split(len(frames))), []
        by_window = torch.zeros_like(jacobians[0])
        by_window[..., -channels:] = by_frame
        for _ in range(len(moves) // 4):  # The chain rule, from the last stage back.
            by_end, by_probe = by_window[..., -channels:] * step, None
            for share, reach in reversed(_STAGES):
                by_rate = by_end * share if by_probe is None else by_end * share + reach * step * by_probe
                by_stage = torch.bmm(by_rate, jacobians.pop())
                by_window, by_probe = by_window + by_stage, by_stage[..., -channels:]
                by_outputs.append(by_rate)
        return clipped, by_window, torch.stack(by_outputs[::-1], 1), by_arguments, moves

    def linearise(self, windows: Tensor, drive: Drive) -> tuple[Tensor, Tensor]:
        """The next frame `(B, channels)`, and its derivative `(B, channels, size)` by the window."""
        return self._linearised(windows, drive)[:2]

    @property
    def stored(self) -> dict[str, Tensor]:
        return {"weights": self.weights, "combinations": self.combinations}

    @property
    def parameters(self) -> Tensor:
        """The weights, then any learnt combinations, as one vector."""
        return torch.cat([part.T.flatten() for part in (self.weights, self.combinations)[: 1 + self.window.learnt]])

    def with_parameters(self, parameters: Tensor) -> "WindowMap":
        weights, rest = parameters.tensor_split([self.weights.numel()])
        combinations = rest.reshape(self.combinations.T.shape).T if self.window.learnt else self.combinations
        return WindowMap(self.window, weights.reshape(self.weights.T.shape).T.contiguous(), combinations.contiguous())

    def by_parameters(self, windows: Tensor, delayed: Tensor) -> Tensor:
        """The next frame's derivative `(B, channels, n_parameters)`."""
        window = self.window
        _, _, by_outputs, by_arguments, moves = self._linearised(windows, self.drive(delayed))
        values = window.values(windows, delayed)[:, None]
        if moves:
            moved = torch.stack(moves, 1) @ window.reading[-window.channels :]
            values = values + torch.nn.functional.pad(moved, (0, delayed.shape[1]))
        parts = [by_outputs.flatten(2).mT @ window.features(values, self.combinations)]
        if window.learnt:
            parts.append((by_outputs @ by_arguments).flatten(2).mT @ torch.nn.functional.pad(values, (0, 1), value=1.0))
        return torch.cat([part.reshape(len(windows), window.channels, -1) for part in parts], -1)
