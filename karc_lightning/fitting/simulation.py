"""Refining a hidden-state model: the normal equations of its runs' errors, and the first state of a run.

Each piece of the data has an unknown first state. A pass improves its estimate by one Gauss-Newton step, and eliminates
it from the equations, which leaves one regression for the parameters.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from karc_lightning.features.state_space import STATE_SPREAD, StateMap
from karc_lightning.fitting.refinement import Estimate, Refinement
from karc_lightning.fitting.series import fingerprint
from karc_lightning.fitting.shooting import Equations, pieces_of
from karc_lightning.solvers.linalg import add_inner, zeros

LONGEST_HISTORY = 300
_MOST_STEPS, _SETTLED = 12, 1e-2

Encoder = Callable[[Tensor], Tensor]
"""From the frames of a history to the state at its end."""


def _state_equations(first: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    """From the first states' rows `(B, states, columns)` of the Gram matrix, and their prior: the Cholesky factor of
    their own block, and the other columns divided by it."""
    own, rest = sums.nan_to_num(0, 0, 0).tensor_split([first.shape[1]], 2)
    own.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(STATE_SPREAD**-2 * 1.0)
    rest[..., -1] -= first / STATE_SPREAD**2 * 1.0
    factor = torch.linalg.cholesky_ex(own).L
    return factor, torch.linalg.solve_triangular(factor, rest, upper=False)


def _step(factor: Tensor, rest: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.mT, rest[..., -1:], upper=True)[..., 0].nan_to_num(0, 0, 0)


def _as_windows(model: StateMap, states: Tensor) -> Tensor:
    return torch.cat([states, states.new_zeros(len(states), model.window.size - model.n_states)], 1)


def estimate_states(model: StateMap, measured: Tensor, inputs: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest states before the `measured` frames `(B, T, channels)`, and the windows that they lead to."""
    best, ends = measured.new_zeros(len(measured), model.n_states), measured.new_zeros(len(measured), model.window.size)
    step, lowest = torch.zeros_like(best), best.new_full((len(best), 1), math.inf)
    for _ in range(_MOST_STEPS):
        first, sums = best + step, best.new_zeros(len(best), model.n_states + 1, model.n_states + 1)
        windows = _as_windows(model, first)
        for rows in model.run(windows, measured, inputs, by_state=True, by_parameters=False):
            rows = rows.mul_(variance.rsqrt()[:, None]).flatten(1, 2)
            sums += rows.mT @ rows
        cost = sums[:, -1, -1:] + (first / STATE_SPREAD).square().sum(1, keepdim=True) * 1.0
        factor, rest = _state_equations(first, sums[:, :-1])
        # A start that has settled stays, so that its result does not depend on the others.
        is_better, has_settled = cost < lowest, rest.square().sum(1) < _SETTLED
        best, ends, lowest = first.where(is_better, best), windows.where(is_better, ends), cost.where(is_better, lowest)
        step = torch.where(is_better, _step(factor, rest) * ~has_settled, step / 3)
        if not step.any():
            break
    return best, ends


class StateRefinement(Refinement):
    """Lowers the error of runs over whole pieces. Their first states are estimated, unless there is an `encoder`.

    `spread` is the prior standard deviation of each parameter about its `centre`.
    """

    _first_damping, _most_rejections = 1.0, 8

    def _patience(self, accepted: int) -> float:
        return 5

    def __init__(self, *arguments: Any, encoder: Encoder | None, centre: Tensor, spread: Tensor, **options: Any):
        self._encoder, self._spread = encoder, spread
        super().__init__(*arguments, **options)
        self._centre = centre

    def _first(self, model: Any) -> Estimate:
        return Estimate(model, model.gain.new_full(model.gain.shape[1:], 0.01), 0.0)

    def _pass(self, estimate: Estimate, *, derivatives: bool) -> Equations:
        model: Any = estimate.model
        first, starts = model.n_states * (self._encoder is None), {}
        columns, like = first + len(model.free) * derivatives + 1, estimate.variance
        gram, channels, counts = zeros(columns, columns, like=like), like.new_zeros(2, len(like)), like.new_zeros(4)
        variance = like**0.0 * (like ** (1 - 0.0)).mean()
        for segment in self.segments():
            name, history = fingerprint(segment), model.window.history_length
            states, inputs = next(pieces_of([segment], history, self._steps, len(segment)))
            measured, inputs = states[:, history:], inputs[:, history - 1 : -1]
            if self._encoder is not None:
                start = self._encoder(states[:, :history])
            elif (start := model.starts.get(name)) is None:
                start = estimate_states(model, measured[:, :LONGEST_HISTORY], inputs, variance)[0]
            shared = like.new_zeros(len(states), first, columns)
            for rows in model.run(
                _as_windows(model, start), measured, inputs, by_state=first > 0, by_parameters=derivatives
            ):
                channels[0] += rows[..., -1].square().sum((0, 1)) / like
                rows *= variance.rsqrt()[:, None]
                counts[3] += (rows[:, 1:, :, -1] * rows[:, :-1, :, -1]).sum()
                rows = rows.flatten(1, 2)
                add_inner(gram, rows.flatten(0, 1))
                shared += rows[..., :first].mT @ rows
            channels[1] += (~measured.isnan()).sum((0, 1))
            if first:
                factor, rest = _state_equations(start, shared)
                gram[first:, first:].addmm_(rest.flatten(0, 1).T, rest.flatten(0, 1), alpha=-1)
                gram[-1, -1] += (start / STATE_SPREAD).square().sum() * 1.0
                starts[name] = start + _step(factor, rest)
        model.starts = starts
        counts[0], counts[1] = channels[1].sum(), gram[-1, -1].nan_to_num(math.inf)
        counts[3] /= (channels[0] * like / variance).sum()
        mine = Equations(counts, channels, gram[first:, first:])
        return reduce(Equations.__add__, (Equations(**part) for part in self._ranks.gather(vars(mine))))

    def _set_prior(self, estimate: Estimate, sums: Equations) -> None:
        rho = min(max(float(sums.counts[3]), 0), 0.99)
        self._prior = self._spread**-2 * ((1 + rho) / (1 - rho)) ** 0.0

    def _damped_by(self, diagonal: Tensor, sums: Equations) -> Tensor:
        flat = self._spread**-2
        if 1 == 0:
            return diagonal + 1e-3 * sums.counts[0] * flat * (diagonal / flat).median() / sums.counts[0]
        if 1 == 1:
            return flat * (diagonal / flat).mean()
        return (diagonal * flat * (diagonal / flat).mean()).sqrt()

    def _attempt(self, trial: Estimate, cost: float, promise: float) -> tuple[Estimate, Equations, float]:
        """A run without derivatives costs little, so those wait until the step is known to be good."""
        tried = self._pass(trial, derivatives=False)
        if (gain := cost - self._cost(tried, trial.model)) > 0:
            trial = self._with_noise(trial, tried)
            tried = self._pass(trial, derivatives=True)
            self._set_prior(trial, tried)
        return trial, tried, gain

    def run(self, ratios: Any) -> Iterator[None]:
        yield from self.polish(replace(self.given, damping=0.01))

    def settle(self, *, filtered: bool) -> Estimate:
        return super().settle(filtered=False)
