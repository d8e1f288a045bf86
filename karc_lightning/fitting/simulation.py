"""Refining a hidden-state model: the normal equations of its runs' errors, and the first state of a run.

Each piece of the data has an unknown first state. A pass improves its estimate by one Gauss-Newton step, and eliminates
it from the equations, which leaves one regression for the parameters.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from karc_lightning._trajectories import Segment, stack_alike
from karc_lightning.features.state_space import STATE_SPREAD, UNMERGED_FRAMES, Pieces, Run, StateMap
from karc_lightning.fitting.refinement import Estimate, Refinement
from karc_lightning.fitting.series import fingerprint
from karc_lightning.fitting.shooting import BATCH_VALUES, Equations, cut
from karc_lightning.solvers.linalg import add_inner, zeros

LONGEST_HISTORY = 300
_ROWS_PER_PARAMETER = 25
_MOST_STEPS, _SETTLED = 12, 0.01
_CACHED_VALUES = BATCH_VALUES // 16
_CURVATURE_SHARE = 0.25

Encoder = Callable[[Tensor], Tensor]
"""From the frames of a history to the state at its end."""


def row_values(frames: int, channels: int, count: int) -> int:
    """The most derivatives that a run of so many `frames` holds, for `count` parameters."""
    return min(frames * channels, 2 * _ROWS_PER_PARAMETER * count + UNMERGED_FRAMES * channels) * count


def _squares(run: Run, pieces: Pieces) -> Tensor:
    """Each start's sum of squared errors in each channel."""
    errors = pieces.measured - run.frames[..., -pieces.measured.shape[2] :]
    return errors.masked_fill_(pieces.measured.isnan(), 0).square_().sum(1)


def _eliminate(firsts: Tensor, run: Run) -> tuple[Tensor, Tensor]:
    """The Gauss-Newton step of the first states. And R `(B, states, other columns + 1)`, such that eliminating those
    states takes RᵀR from the Gram matrix of the other columns and the errors."""
    n = firsts.shape[1]
    pull = run.gradients[:, :n].sub(firsts, alpha=STATE_SPREAD**-2)
    own, rest = torch.cat([run.rows[..., :n].mT @ run.rows, pull[..., None]], 2).tensor_split([n], 2)
    own.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(STATE_SPREAD**-2)
    factor = torch.linalg.cholesky_ex(own).L
    rest = torch.linalg.solve_triangular(factor, rest, upper=False)
    return torch.linalg.solve_triangular(factor.mT, rest[..., -1:], upper=True)[..., 0].nan_to_num_(0, 0, 0), rest


def estimate_states(model: StateMap, inputs: Tensor, measured: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest states before the `measured` frames `(B, T, channels)`, and the windows that they lead to."""
    if len(inputs) > (most := max(1, BATCH_VALUES // (measured[0].numel() * model.window.size))):
        parts = zip(inputs.split(most), measured.split(most), strict=True)
        earliest, latest = zip(*(estimate_states(model, *part, variance) for part in parts), strict=True)
        return torch.cat(earliest), torch.cat(latest)
    pieces, whitening = Pieces.of(inputs, measured), variance.rsqrt()
    best, ends = measured.new_zeros(len(measured), model.n_states), measured.new_zeros(len(measured), model.window.size)
    step, lowest = torch.zeros_like(best), best.new_full((len(best), 1), math.inf)
    for _ in range(_MOST_STEPS):
        firsts = best + step
        run = model.run(firsts, pieces, whitening, by_state=True, by_parameters=False)
        cost = torch.cat([_squares(run, pieces) / variance, (firsts / STATE_SPREAD).square()], 1).sum(1, keepdim=True)
        (onward, rest), is_better = _eliminate(firsts, run), cost < lowest
        best, ends = firsts.where(is_better, best), run.frames[:, -1].where(is_better, ends)
        lowest = cost.where(is_better, lowest)
        # A start that has settled stays, so that its result does not depend on the others.
        step = torch.where(is_better, onward * (rest.square().sum(1) > _SETTLED * cost), step / 3)
        if not step.any():
            break
    return best, ends


class _Batch(NamedTuple):
    name: Hashable
    """It includes the source, so that new data renews all first states, however the ranks share them."""
    history: Tensor
    pieces: Pieces
    merged: Pieces
    n_measured: Tensor


class StateRefinement(Refinement):
    """Lowers the error of runs over whole pieces. Their first states are estimated, unless there is an `encoder`.

    Here an estimate's `ratio` is one over the length of the pieces, which starts as `steps`. `spread` is the prior
    standard deviation of each parameter about its `centre`. The training frames have `n_values` in all.
    """

    _first_damping, _fastest_fall, _most_rejections = 1e-2, 1 / 3, 8
    _prunes, _inertia = False, 0.6

    def __init__(
        self, *arguments: Any, encoder: Encoder | None, centre: Tensor, spread: Tensor, n_values: int, **options: Any
    ) -> None:
        self._encoder, self._n_values = encoder, n_values
        self._cached: tuple[Any, list[_Batch]] = (None, [])
        super().__init__(*arguments, **options)
        self._centre, self._prior = centre, spread**-2

    def _first(self, model: Any) -> Estimate:
        variance = model.gain.new_full(model.gain.shape[1:], 0.01)
        guess = Estimate(model, variance, 1 / self._steps, damping=self._first_damping)
        return self._with_noise(self._with_noise(guess))

    def _at_ratio(self, estimate: Estimate, ratio: float) -> Estimate:
        if ratio == estimate.ratio:
            return estimate
        return self._with_noise(replace(estimate, ratio=ratio, damping=self._first_damping))

    def _batched(self, segments: Iterable[Segment], model: StateMap, steps: int) -> Iterator[_Batch]:
        # The Gram matrix only shapes the step, so a few rows for each parameter are enough. The gradient is exact.
        merged = max(1, self._n_values // (_ROWS_PER_PARAMETER * len(model.free)))
        history = model.window.history_length
        for states, inputs in stack_alike(list(cut(segments, history, steps))):
            size = max(1, _CACHED_VALUES // (states[0].numel() * len(model.free)))
            for some in map(Segment, states.split(size), inputs.split(size)):
                inputs, measured = some.inputs[:, history - 1 : -1], some.states[:, history:]
                both = Pieces.of(inputs, measured), Pieces.of(inputs, measured, merged)
                name, n_measured = (self.segments, fingerprint(some)), (~measured.isnan()).sum((0, 1))
                yield _Batch(name, some.states[:, :history], *both, n_measured)

    def _batches(self, model: StateMap, steps: int) -> Iterable[_Batch]:
        """Little data stays in memory, and more is read again on each pass."""
        if self._n_values > _CACHED_VALUES:
            return (batch for segment in self.segments() for batch in self._batched([segment], model, steps))
        if self._cached[0] != (self.segments, steps):
            self._cached = (self.segments, steps), list(self._batched(self.segments(), model, steps))
        return self._cached[1]

    def _equations(self, estimate: Estimate, *, derivatives: bool) -> Equations:
        model: Any = estimate.model
        n, starts, like = model.n_states * (self._encoder is None), {}, estimate.variance
        count, variance = len(model.free) * derivatives, like.mean().expand_as(like)
        products, channels = zeros(n + count, n + count, like=like), like.new_zeros(2, len(like))
        gram, whitening = like.new_zeros(count + 1, count + 1), variance.rsqrt()
        for name, history, pieces, merged, n_measured in self._batches(model, round(1 / estimate.ratio)):
            if self._encoder is not None:
                firsts = self._encoder(history)
            elif (firsts := model.starts.get(name)) is None:
                inputs, measured = (part[:, :LONGEST_HISTORY] for part in pieces[:2])
                firsts = estimate_states(model, inputs, measured, variance)[0]
            pieces = merged if derivatives else pieces
            run = model.run(firsts, pieces, whitening, by_state=n > 0, by_parameters=derivatives)
            squares = _squares(run, pieces).sum(0)
            channels += torch.stack([squares / like, n_measured])
            gram[:, -1] += torch.cat([run.gradients[:, n:].sum(0), (squares / variance).sum(0, keepdim=True)])
            if derivatives:
                add_inner(products, run.rows.flatten(0, 1))
            if n:
                step, explained = _eliminate(firsts, run)
                gram.addmm_(explained.flatten(0, 1).T, explained.flatten(0, 1), alpha=-1)
                gram[-1, -1] += (firsts / STATE_SPREAD).square().sum()
                starts[name] = firsts + step
        model.starts = starts
        gram[:-1, :-1] += products[n:, n:]
        total = gram[-1, -1].where(gram[-1, -1] >= 0, math.inf)  # Derivatives that overflow leave NaN, or less than 0.
        counts = torch.stack([channels[1].sum(), total, like.new_zeros(())])
        return Equations(counts, channels, gram)

    def _set_prior(self, estimate: Estimate, sums: Equations) -> None:
        """The prior is fixed."""

    def _damped_by(self, diagonal: Tensor) -> Tensor:
        """Mostly by the prior. By curvature alone, the weights that the data hardly sees would take long steps."""
        curvature = diagonal.clamp(min=self._prior) / self._prior
        return self._prior * curvature.mean() ** (1 - _CURVATURE_SHARE) * curvature**_CURVATURE_SHARE

    def _attempt(self, trial: Estimate, cost: float, promise: float) -> tuple[Estimate, Equations, float]:
        """A run without derivatives costs little, so those wait until the step is known to be good."""
        tried = self._pass(trial, derivatives=False)
        if (gain := cost - self._cost(tried, trial.model)) > 0:
            trial = self._with_noise(trial, tried)
            tried = self._pass(trial, derivatives=True)
        return trial, tried, gain

    def run(self, ratios: Sequence[float]) -> Iterator[None]:
        return super().run(ratios) if len(ratios) > 1 else self.polish(self.given)

    def settle(self, *, filtered: bool) -> Estimate:
        return super().settle(filtered=False)
