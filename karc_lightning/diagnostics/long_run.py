"""Whether a model's long free run keeps the statistics of its system."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.signal import welch
from torch import Tensor

from karc_lightning._checks import whole_number
from karc_lightning._trajectories import Trajectories, as_float64
from karc_lightning.evaluation.rollouts import open_horizon, place_starts, quietly, valid_times
from karc_lightning.features.scaling import Scaling
from karc_lightning.models.forecaster import Forecaster
from karc_lightning.models.stored import like_training

_VALID_TIMES = 100
_LONGEST_SEGMENT = 256
_FEWEST_REFERENCE_FRAMES = 32
_REFERENCE_VALUES = 2**24
_SPECTRUM_TOLERANCE = 0.2
_PERTURBATION = 1e-8
_RENORMALISE_EVERY = 10
_LYAPUNOV_STEPS = 5000


@dataclass(frozen=True)
class LongRunReport:
    """What `check_long_run` found."""

    valid_steps: float
    """The median VPT on the reference."""
    steps: int
    escape_step: int | None
    """The first step at which a coordinate lay over half its reference range outside that range."""
    spectrum_distance: float
    """The Hellinger distance between the power spectra in time: 0 if equal, 1 if disjoint or if one is zero."""
    reference_distance: float
    """The same between the two halves of the reference, which shows the sampling error."""
    lyapunov_exponent: float
    """The model's largest, per step; NaN if the rollout escaped."""

    @property
    def bounded(self) -> bool:
        return self.escape_step is None

    @property
    def spectrum_kept(self) -> bool:
        return self.bounded and self.spectrum_distance <= max(_SPECTRUM_TOLERANCE, 1.5 * self.reference_distance)

    def __str__(self) -> str:
        if not self.bounded:
            return f"A rollout of {self.steps:,} steps left the range of the data at step {self.escape_step:,}."
        return (
            f"A rollout of {self.steps:,} steps stayed bounded and {'kept' if self.spectrum_kept else 'lost'} the "
            f"spectrum (distance {self.spectrum_distance:.2f}; {self.reference_distance:.2f} between halves of the "
            f"data). Largest Lyapunov exponent: {self.lyapunov_exponent:.3g} per step."
        )


def _autonomous_data(model: Forecaster, data: Any, name: str) -> Trajectories:
    if model._fitted.survey.n_inputs:
        raise ValueError("Long-run checks need a model without known inputs, as it must run on by itself.")
    return like_training(model, data, name=name)


def largest_lyapunov_exponent(model: Forecaster, history: Any, steps: int = _LYAPUNOV_STEPS, *, seed: int = 0) -> float:
    """The growth rate per step of a small perturbation to the model's own orbit from `history` `(T, *state)`.

    This is Benettin's method: a perturbation of the whole delay window is renormalised every few steps, and the first
    tenth of the steps is discarded. The result is NaN if the orbit diverges.
    """
    data = _autonomous_data(model, history, "history")
    rounds = math.ceil(whole_number("steps", steps) / _RENORMALISE_EVERY)
    length, unit = model.history_length, model._fitted.scaling.half_range
    window = data.read(-1, max(0, data.lengths[-1] - length), data.lengths[-1]).states.to(unit.device)
    gap = torch.randn(window.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).to(unit.device)
    growth = []
    for _ in range(rounds):
        pair = torch.stack([window, window + _PERTURBATION * unit * gap / gap.norm()])
        pair = torch.cat([pair, quietly(model)(pair, _RENORMALISE_EVERY, None)], 1)[:, -length:]
        if not pair.isfinite().all():
            return math.nan
        window, moved = pair[0], (pair[1] - pair[0]) / unit
        # A contraction to below rounding leaves no direction, so the last one is kept.
        growth.append(math.log(max(float(moved.norm()), 1e-16) / _PERTURBATION))
        gap = moved if moved.any() else gap
    return float(np.mean(growth[rounds // 10 :])) / _RENORMALISE_EVERY


def _spectrum(frames: Tensor, segment: int) -> np.ndarray:
    """Welch's estimate for each coordinate of `frames` `(T, *state)`."""
    return welch(frames.reshape(len(frames), -1).numpy(), nperseg=segment, axis=0)[1]


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    # Not normalised one by one, so that a wrong amplitude counts as well as a wrong shape.
    total = first.sum() + second.sum()
    return float(np.sqrt(((np.sqrt(first) - np.sqrt(second)) ** 2).sum() / total)) if total > 1e-20 else 0.0


def check_long_run(model: Forecaster, reference: Any, *, steps: int | None = None) -> LongRunReport:
    """Run `model` freely from the start of `reference`, and compare the result's statistics with it.

    Args:
        model: A fitted model without known inputs.
        reference: `(T, *state)`, not trained on, and long enough to show the system's range and spectrum. Of a list,
            the longest trajectory is used.
        steps: The length of the rollout. By default 100 times the median VPT on `reference`, and at least as long as
            `reference` is.
    """
    data = _autonomous_data(model, reference, "reference")
    length, longest = model.history_length, int(np.argmax(data.lengths))
    needed = length + _FEWEST_REFERENCE_FRAMES
    if data.lengths[longest] < needed:
        raise ValueError(f"reference has {data.lengths[longest]} frames, and needs at least {needed}. Give more.")
    most = max(4 * needed, _REFERENCE_VALUES // math.prod(data.state_shape))
    frames = as_float64(data.read(longest, 0, most).states, "reference").cpu()
    data = Trajectories(frames, name="reference")
    starts = place_starts(data, length, open_horizon(data, length, longest=len(frames)))
    valid_steps = float(valid_times(quietly(model), data, starts, length, first_steps=250)[0].double().quantile(0.5))
    segment = min(_LONGEST_SEGMENT, len(frames) // 8)
    if steps is None:
        steps = max(math.ceil(_VALID_TIMES * valid_steps), len(frames))
    steps = whole_number("steps", steps, minimum=segment)

    scaling = Scaling.from_range("auto", frames.amin(0), frames.amax(0))
    scaled = scaling.apply(frames)
    halves = _distance(*(_spectrum(half, segment) for half in scaled.chunk(2)))
    # In pieces, so that the rollout of a large field is never held whole.
    history, power, done = frames[None, :length], 0.0, 0
    pieces = max(1, steps // (8 * segment))
    for piece in np.diff(np.linspace(0, steps, pieces + 1).astype(int)).tolist():
        future = quietly(model)(history, piece, None)
        rollout = scaling.apply(future[0])
        inside = (rollout.abs() <= 2).reshape(piece, -1).all(1)
        if not inside.all():
            return LongRunReport(valid_steps, steps, done + int(inside.cumprod(0).sum()) + 1, 1.0, halves, math.nan)
        history, done = torch.cat([history, future], 1)[:, -length:], done + piece
        power = power + _spectrum(rollout, segment) / pieces
    distance = _distance(np.asarray(power), _spectrum(scaled, segment))
    exponent = largest_lyapunov_exponent(model, history[0], min(steps, 4 * _LYAPUNOV_STEPS))
    return LongRunReport(valid_steps, steps, None, distance, halves, exponent)
