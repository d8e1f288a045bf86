"""A map on a hidden state, and the derivatives of its runs.

    [x⁺, y] = L [x, u, 1] + W φ(V [x, u, 1])

This is a `WindowMap` whose window is the one frame [x, y], of which it reads only x. Where y is measured, a `gain`
times the error is added to x⁺.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from karc_lightning.features.compiled import array
from karc_lightning.features.window import Drive, Window, WindowMap

STATE_SPREAD = 0.4
"""The standard deviation that a hidden state starts with, which keeps most of it within [-1, 1]."""

_LARGEST_POLE = 1 - 1e-6
_CACHED_VALUES, _FEWEST_ROWS = 2**18, 512


def stabilised(transition: Tensor) -> Tensor:
    """`transition`, with any pole that is not inside the unit circle moved just inside."""
    if not transition.isfinite().all():
        return transition
    poles, modes = torch.linalg.eig(transition.cpu())
    if poles.abs().max() <= _LARGEST_POLE:
        return transition
    moved = ((modes * (poles * (_LARGEST_POLE / poles.abs()).clamp(max=1))) @ torch.linalg.pinv(modes)).real
    # Nearly equal poles make that inexact.
    return (moved * (_LARGEST_POLE / torch.linalg.eigvals(moved).abs().max()).clamp(max=1)).to(transition.device)


class StateMap(WindowMap):
    """Only the `free` ones among the weights, the combinations and the `gain` `(states, measured)` are parameters."""

    def __init__(
        self, window: Window, weights: Tensor, combinations: Tensor, gain: Tensor, free: Tensor, *, is_stable: bool
    ) -> None:
        self.gain, self.free, self.is_stable, self.n_states = gain, free, is_stable, len(gain)
        if is_stable:
            block = slice(window.products.size, window.products.size + len(gain)), slice(len(gain))
            weights = weights.clone()
            weights[block] = stabilised(weights[block])
        super().__init__(window, weights, combinations)
        self.starts: dict[str, Tensor] = {}
        """The latest estimate of the first states in each training segment."""

    @staticmethod
    def flatten(weights: Tensor, combinations: Tensor, gain: Tensor) -> Tensor:
        return torch.cat([weights.T.flatten(), combinations.T.flatten(), gain.flatten()])

    @property
    def stored(self) -> dict[str, Tensor]:
        return super().stored | {"gain": self.gain}

    @property
    def parameters(self) -> Tensor:
        return self.flatten(**self.stored)[self.free]

    def with_parameters(self, parameters: Tensor) -> "StateMap":
        values = self.flatten(**self.stored).index_copy(0, self.free, parameters)
        weights, combinations, gain = values.split([part.numel() for part in self.stored.values()])
        weights, combinations = weights.view(self.weights.T.shape).T, combinations.view(self.combinations.T.shape).T
        model = StateMap(
            self.window, weights, combinations, gain.view_as(self.gain), self.free, is_stable=self.is_stable
        )
        model.starts = self.starts
        return model

    def _places(self) -> tuple[Tensor, Tensor]:
        """What each parameter adds to, of [x⁺, y, arguments], and what it multiplies, of [features, errors]."""
        (features, made), (values, arguments) = self.weights.shape, self.combinations.shape
        places = torch.arange((made + arguments) * (width := features + self.gain.shape[1])).view(-1, width)
        parts = places[:made, :features].T, places[made:, features - values : features].T
        places = self.flatten(*parts, places[: self.n_states, features:])[self.free]
        return places // width, places % width

    def run(
        self, windows: Tensor, measured: Tensor, inputs: Tensor, *, by_state: bool, by_parameters: bool
    ) -> Iterator[Tensor]:
        """Move `windows` `(B, size)`, in place, through the `measured` frames `(B, T, channels)`, which may be NaN.

        Yields, for some steps at a time, `(B, steps, channels, columns)`: the predictions' derivatives by the first
        state and by the parameters, as far as they are wanted, and last their errors. They are 0 where y is NaN.
        """
        (batch, length, channels), first = measured.shape, self.n_states * by_state
        carried = windows.new_zeros(batch, self.window.size, first + len(self.free) * by_parameters + 1)
        carried[:, :first, :first].diagonal(dim1=1, dim2=2).fill_(1)
        steps = max(1, max(_FEWEST_ROWS, _CACHED_VALUES // carried.shape[2]) // (batch * channels))
        places = self._places() if by_parameters and self.kernels else (self.free[:0], self.free[:0])
        for part in (slice(step, step + steps) for step in range(0, length, steps)):
            seen, known = measured[:, part], inputs[:, part]
            rows = windows.new_empty(*seen.shape, carried.shape[2])
            if self.kernels:
                fixed, given = [self.gain, *places], [seen, known, *self.drive(known), windows, carried, rows]
                self.run_compiled(self.kernels.simulate, list(map(array, fixed)), given, slopes=True)
            else:
                for step, row in enumerate(rows.unbind(1)):
                    self._step(windows, carried, seen[:, step], known[:, step], row, by_parameters)
            yield rows

    def _step(self, windows: Tensor, carried: Tensor, seen: Tensor, known: Tensor, row: Tensor, wanted: bool) -> None:
        frames, jacobian = self.linearise(windows, Drive(*self.drive(known)))
        n, is_measured = self.n_states, ~seen.isnan()
        errors, predicted = torch.where(is_measured, seen - frames[:, n:], 0), jacobian @ carried
        if wanted:
            by_gain = (self._identity[:, :n, None] * errors[:, None, None]).flatten(2)
            direct = torch.cat([self.by_parameters(windows, known), by_gain], 2)
            predicted[..., -1 - len(self.free) : -1] += direct[..., self.free]
        row.copy_(predicted[:, n:] * is_measured[..., None])
        predicted[:, :n] -= self.gain @ row
        frames[:, :n] += errors @ self.gain.T
        row[..., -1] = errors
        windows.copy_(frames)
        carried.copy_(predicted)
