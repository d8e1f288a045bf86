"""A map on a hidden state, and the derivatives of its runs.

    [x⁺, y] = L [x, u, 1] + W φ(V [x, u, 1])

This is a `WindowMap` whose window is the one frame [x, y], of which it reads only x. Where y is measured, a `gain`
times the error is added to x⁺.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from karc_lightning.features.compiled import array, expansion, over_starts
from karc_lightning.features.window import SLOPE_STEP, Window, WindowMap

STATE_SPREAD = 0.4
"""The standard deviation that a hidden state starts with, which keeps most of it within [-1, 1]."""

_LARGEST_POLE = 1 - 1e-6
UNMERGED_FRAMES = 100


def stabilised(transition: Tensor) -> Tensor:
    """`transition`, with any pole that is not inside the unit circle mirrored into it."""
    if not transition.isfinite().all():
        return transition
    poles, modes = torch.linalg.eig(transition.cpu())
    if poles.abs().max() <= _LARGEST_POLE:
        return transition
    moved = ((modes * (poles / poles.abs().clamp(min=1) ** 2)) @ torch.linalg.pinv(modes)).real
    moved *= transition.cpu() != 0
    # A pole may lie on the circle, and nearly equal ones make the mirroring inexact.
    return (moved * (_LARGEST_POLE / torch.linalg.eigvals(moved).abs().max()).clamp(max=1)).to(transition.device)


class Pieces(NamedTuple):
    """`inputs` and the frames `(B, T, channels)` that were `measured` after them, with NaN for a missing value.

    A frame's derivatives are multiplied by its entry in `signs` `(B, T)`, and added to the row in `places`.
    """

    inputs: Tensor
    measured: Tensor
    places: Tensor
    signs: Tensor

    @classmethod
    def of(cls, inputs: Tensor, measured: Tensor, merged: int = 1) -> "Pieces":
        """After the first frames, `merged` share a row. Random signs leave the rows' Gram matrix right on average."""
        places = ((~measured.isnan()).any(2).cumsum(1) - 1).clamp(min=0)
        signs = measured.new_ones(places.shape)
        if merged > 1:
            draws = torch.randint(2, places.shape[1:], generator=torch.Generator().manual_seed(0))
            signs -= 2 * draws.to(signs.device)
            places = places.minimum(UNMERGED_FRAMES + (places - UNMERGED_FRAMES).clamp(min=0) // merged)
        return cls(inputs.contiguous(), measured.contiguous(), places, signs)


class Run(NamedTuple):
    frames: Tensor
    """`(B, T, size)`: [x⁺, y] at each step."""
    rows: Tensor
    """`(B, any, columns)`: the whitened derivatives of y."""
    gradients: Tensor
    """`(B, columns)`: the sums of those times the whitened errors."""


class StateMap(WindowMap):
    """Only the `free` ones among the weights, the combinations and the `gain` `(states, measured)` are parameters.

    If it `is_stable`, new parameters leave the poles of the linear part inside the unit circle.
    """

    def __init__(
        self, window: Window, weights: Tensor, combinations: Tensor, gain: Tensor, free: Tensor, *, is_stable: bool
    ) -> None:
        super().__init__(window, weights, combinations)
        self.gain, self.free, self.is_stable, self.n_states = gain, free, is_stable, len(gain)
        self.starts: dict[Any, Tensor] = {}
        """The latest estimate of the first states of each batch of training pieces."""

    @staticmethod
    def flatten(weights: Tensor, combinations: Tensor, gain: Tensor) -> Tensor:
        """Output by output, its weights and its gain; then the combinations."""
        gain = torch.nn.functional.pad(gain, (0, 0, 0, gain.shape[1]))
        return torch.cat([torch.cat([weights.T, gain], 1).flatten(), combinations.T.flatten()])

    @property
    def stored(self) -> dict[str, Tensor]:
        return super().stored | {"gain": self.gain}

    @property
    def parameters(self) -> Tensor:
        return self.flatten(**self.stored)[self.free]

    def with_parameters(self, parameters: Tensor) -> "StateMap":
        values, n = self.flatten(**self.stored).index_copy(0, self.free, parameters), self.n_states
        direct, combinations = values.tensor_split([len(values) - self.combinations.numel()])
        weights, gain = direct.view(self.window.size, -1).tensor_split([len(self.weights)], 1)
        if self.is_stable:
            transition = weights[:n, self.window.products.size :][:, :n]
            transition.copy_(stabilised(transition))
        weights, combinations = weights.T.contiguous(), combinations.view(self.combinations.T.shape).T.contiguous()
        model = StateMap(self.window, weights, combinations, gain[:n].clone(), self.free, is_stable=self.is_stable)
        model.starts = self.starts
        return model

    @cached_property
    def _compiled(self) -> tuple[Any, Any, Any]:
        """The kernel's basis; and its model, without and with the parameters."""
        window, products, (values, arguments) = self.window, self.window.products, self.combinations.shape
        basis, columns, nonlinear = expansion(window.basis, products.width, products.orders, array(self._nonlinear))
        weights = np.concatenate([nonlinear, array(self.weights[products.size :].T)], 1)
        slopes = products.differentiate(self._nonlinear).roll(-1, 0).T
        matrices = array(self.combinations.T), weights, array(slopes), array(self.gain), np.stack(window.bounds or ())
        features = np.concatenate([columns, np.arange(nonlinear.shape[1], weights.shape[1] + self.gain.shape[1])])
        free = array(self.free)
        sources = np.r_[np.tile(features, window.size), np.tile(features[len(columns) :][:values], arguments)]
        targets = (free - window.size * len(features)) // values
        direct = np.searchsorted(free, len(features) * np.arange(window.size + 1))
        plain = self.kernels.Hidden(*matrices, SLOPE_STEP, free[:0], free[:0], 0 * direct)
        return basis, plain, self.kernels.Hidden(*matrices, SLOPE_STEP, targets, sources[free], direct)

    def run(self, firsts: Tensor, pieces: Pieces, whitening: Tensor, *, by_state: bool, by_parameters: bool) -> Run:
        """From the states `firsts`, through all the inputs. Each channel's errors are multiplied by its `whitening`.

        The derivatives are by the first state and then by the parameters, as far as they are wanted.
        """
        (batch, steps, _), n, size = pieces.inputs.shape, self.n_states, self.window.size
        count = n * by_state + len(self.free) * by_parameters
        rows = firsts.new_zeros(batch, int(pieces.places[:, -1].max()) + 1 if count else 0, size - n, count)
        run = Run(firsts.new_empty(batch, steps, size), rows, firsts.new_zeros(batch, count))
        if not self.kernels:
            self._run_in_torch(firsts, pieces, whitening, run, by_state, by_parameters)
            return run._replace(rows=rows.flatten(1, 2))
        basis, model = self._compiled[0], self._compiled[1 + by_parameters]

        def simulate(*parts: np.ndarray) -> None:
            features, width = np.ones(model.weights.shape[1] + size - n), basis.width
            views = features[n - size - len(self.combinations) :], features[n - size :]
            shapes = size, width, 2 * width, size * width, len(model.combinations), n + 1, (2, size, count)
            work = self.kernels.HiddenWork(features, *views, *map(np.zeros, shapes))
            self.kernels.simulate(basis, model, work, array(whitening), *parts)

        operations = batch * steps * (self._step_cost + size * count)
        over_starts(simulate, list(map(array, [firsts, *pieces, *run])), operations)
        return run._replace(rows=rows.flatten(1, 2))

    def _run_in_torch(
        self, firsts: Tensor, pieces: Pieces, whitening: Tensor, run: Run, by_state: bool, by_parameters: bool
    ) -> None:
        n, size, starts = self.n_states, self.window.size, torch.arange(len(firsts), device=firsts.device)
        windows = torch.nn.functional.pad(firsts, (0, size - n))
        carried = firsts.new_zeros(len(firsts), size, run.rows.shape[-1])
        carried[:, : n * by_state, :n].diagonal(dim1=1, dim2=2).fill_(1)
        for step, (known, seen, places, signs) in enumerate(zip(*(part.unbind(1) for part in pieces), strict=True)):
            frames, jacobian = self.linearise(windows, self.drive(known))
            errors, carried = torch.where(seen.isnan(), 0, seen - frames[:, n:]), jacobian @ carried
            if by_parameters:
                by_weights, rest = self.by_parameters(windows, known).tensor_split([self.weights.numel()], 2)
                by_gain = self._identity[:, :, None] * errors[:, None, None]
                direct = torch.cat([by_weights.unflatten(2, (size, -1)), by_gain], 3).flatten(2)
                carried[..., n * by_state :] += torch.cat([direct, rest], 2)[..., self.free]
            own = carried[:, n:] * ~seen.isnan()[..., None]
            if run.rows.numel():
                run.rows[starts, places] += (signs[:, None] * whitening)[..., None] * own
            run.gradients.add_(((errors * whitening**2)[:, None] @ own)[:, 0])
            carried[:, :n] -= self.gain @ own
            frames[:, :n] += errors @ self.gain.T
            run.frames[:, step] = windows = frames

    def _roll(self, windows: Tensor, delayed: Tensor) -> Tensor:
        if not self.kernels:
            return super()._roll(windows, delayed)
        unmeasured = windows.new_empty(len(windows), 0, self.gain.shape[1])
        pieces = Pieces(delayed, unmeasured, unmeasured[..., 0].long(), unmeasured[..., 0])
        return self.run(windows[:, : self.n_states], pieces, windows[0, :0], by_state=False, by_parameters=False).frames
