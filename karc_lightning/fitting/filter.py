"""The extended Kalman filter and smoother on a model's window of frames. NaN means "not measured".

States are scaled and `(B, T, channels)`. The frames of the first window are measurements like any other, so the filter
starts from them, with their noise as its doubt.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from karc_lightning.features.compiled import array
from karc_lightning.features.window import Drive, WindowMap

MOST_WINDOW_VALUES = 128
_TRACE_VALUES = 2**24
_UNMEASURED = 1e60
_MOST_DOUBT = 1e8
_LOST_SURPRISE = 10.0
_RECENT_STEPS = 10
_PIECE, _OVERLAP = 1000, 200


class Noise(NamedTuple):
    """Variances `(channels,)`: of a measurement, and of the model's error in one step."""

    measurement: Tensor
    process: Tensor


class Trace(NamedTuple):
    """What the filter did at each step, `(B, steps, ...)`. `windows` has the first estimate before those."""

    windows: Tensor
    jacobians: Tensor
    whitenings: Tensor
    gains: Tensor
    """`(channels, size)`: how the window follows the error."""
    errors: Tensor
    """The whitening times the measurement's difference from the prediction."""
    covariances: Tensor
    """`(channels, size)`: of the newest frame with the window."""


def filled(states: Tensor) -> Tensor:
    """`states` with each NaN replaced by the last value before it, or else the first after it, or else 0."""
    known = ~states.isnan()
    if known.all():
        return states
    frames = torch.arange(states.shape[1], device=states.device)[:, None]
    latest = torch.where(known, frames, -1).cummax(1).values
    return states.gather(1, torch.where(latest < 0, known.long().argmax(1, keepdim=True), latest)).nan_to_num()


def _first_doubt(model: WindowMap, states: Tensor, noise: Noise) -> Tensor:
    """The variances `(B, size)` of the first windows."""
    measurement = noise.measurement.tile(model.window.span)
    return torch.where(
        model.window.first(states).isnan(), (_MOST_DOUBT * measurement).clamp(max=0.1).maximum(measurement), measurement
    )


def sweep(model: WindowMap, states: Tensor, delayed: Tensor, noise: Noise) -> Trace:
    """Take in each frame after the first history; `delayed` `(B, steps, n_delayed)` has the inputs of each step."""
    window, channels = model.window, model.window.channels
    windows, doubts = window.first(filled(states)), _first_doubt(model, states, noise)
    measured = states[:, window.history_length :]
    variances = torch.where(measured.isnan(), _UNMEASURED, noise.measurement)
    (batch, steps, _), measured = measured.shape, measured.nan_to_num()
    drive, wide = model.drive(delayed[:, :steps]), (channels, window.size)
    parts = (states.new_empty(batch, steps, *shape) for shape in (wide, (channels, channels), wide, (channels,), wide))
    trace = Trace(windows[:, None].repeat(1, steps + 1, 1), *parts)
    if model.kernels:
        given = [doubts, measured, variances, *drive]
        model.run_compiled(model.kernels.sweep, [array(noise.process)], [*given, *trace], slopes=True)
        return trace
    covariance, process = doubts.diag_embed(), noise.process.diag_embed()
    identity = torch.eye(channels, dtype=states.dtype, device=states.device)
    for step in range(steps):
        predicted, jacobian = model.linearise(windows, Drive(drive.arguments[:, step], drive.outputs[:, step]))
        shared = jacobian @ covariance
        own = shared @ jacobian.mT + process
        shared = torch.cat([shared[..., channels:], own], 2)
        older = torch.cat([covariance[:, channels:, channels:], shared[..., :-channels].mT], 2)
        factor = torch.linalg.cholesky_ex(own + variances[:, step].diag_embed()).L
        whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
        gain, error = whitening @ shared, whitening @ (measured[:, step] - predicted)[..., None]
        windows = torch.cat([windows[:, channels:], predicted], 1) + (gain.mT @ error)[..., 0]
        covariance = torch.cat([older, shared], 1) - gain.mT @ gain
        covariance = (covariance + covariance.mT) / 2  # An unstable model would amplify the triangles' difference.
        trace.windows[:, step + 1] = windows
        for record, value in zip(
            trace[1:], (jacobian, whitening, gain, error[..., 0], covariance[:, -channels:]), strict=True
        ):
            record[:, step] = value
    return trace


def _at_once(model: WindowMap, steps: int) -> int:
    return max(1, _TRACE_VALUES // (4 * steps * model.window.size * model.window.channels))


def _humbler(noise: Noise) -> Iterator[Noise]:
    """`noise`, then versions with less faith in the model, for series on which the filter lost its way."""
    yield noise
    for share in (1e-3, 1.0):
        yield Noise(noise.measurement, 100 * noise.process + share * noise.measurement)


def estimate_windows(model: WindowMap, states: Tensor, delayed: Tensor, noise: Noise) -> Tensor:
    """The windows `(B, size)` at the end of `states`, as all its frames imply them."""
    windows = filled(states)[:, -model.window.span :].flatten(1).clone()
    starts = torch.arange(len(states) * (states.shape[1] > model.window.history_length), device=states.device)
    for lost in starts.split(_at_once(model, states.shape[1])):
        for attempt in _humbler(noise):
            if not len(lost):
                break
            trace = sweep(model, states[lost], delayed[lost], attempt)
            sound = trace.errors[:, -_RECENT_STEPS:].square().mean((1, 2)) < _LOST_SURPRISE
            windows[lost[sound]], lost = trace.windows[sound, -1], lost[~sound]
    return windows


def _smoothed(model: WindowMap, states: Tensor, delayed: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """The modified Bryson-Frazier smoother, which inverts no covariance; and each series' mean squared error."""
    window, channels, trace = model.window, model.window.channels, sweep(model, states, delayed, noise)
    frames, pull = trace.windows[:, 1:, -channels:].clone(), torch.zeros_like(trace.windows[:, 0, :, None])
    for step in reversed(range(frames.shape[1])):
        jacobian, whitening, gain, error, covariance = (part[:, step] for part in trace[1:])
        frames[:, step] += (covariance @ pull)[..., 0]
        newest = pull[:, -channels:] + whitening.mT @ (error[..., None] - gain @ pull)
        pull = torch.nn.functional.pad(pull[:, :-channels], (0, 0, channels, 0)) + jacobian.mT @ newest
    first = (trace.windows[:, 0] + _first_doubt(model, states, noise) * pull[..., 0]).unflatten(1, (-1, channels))
    unread = filled(states)[:, : window.history_length - window.span]
    return torch.cat([unread, first, frames], 1), trace.errors.square().mean((1, 2))


def likeliest_noise(model: WindowMap, series: Tensor, inputs: Tensor, candidates: list[Noise]) -> Noise:
    """That multiple of one of the `candidates` under which the first measured frames of `series` are likeliest."""
    first = max(0, int((~series.isnan()).any(1).nonzero()[0]) - model.window.history_length)
    states, known = series[None, first : first + _PIECE], inputs[None, first : first + _PIECE]
    measured, fits = ~states[:, model.window.history_length :].isnan(), []
    for noise in candidates:
        trace = sweep(model, states, model.window.delayed(known), noise)
        size = trace.errors[measured].square().mean().clamp(min=1e-12)
        cost = size.log() - 2 * trace.whitenings.diagonal(dim1=-2, dim2=-1)[measured].log().mean()
        fits.append((float(cost.nan_to_num(math.inf)), Noise(size * noise.measurement, size * noise.process)))
    return min(fits, key=lambda fit: fit[0])[1]


def smooth(model: WindowMap, series: Tensor, inputs: Tensor, noise: Noise) -> Tensor:
    """The best estimate of each frame of `series` `(T, channels)`, from those before and after it."""
    length = min(len(series), _PIECE + 2 * (overlap := _OVERLAP + model.window.history_length))
    result = filled(series[None])[0].clone()
    # Overlapping pieces run side by side, and each gives its middle.
    begins = torch.arange(0, len(series), _PIECE if length < len(series) else length, device=series.device)
    for some in begins.split(_at_once(model, length)):
        rows = (some - overlap).clamp(0, len(series) - length)[:, None] + torch.arange(length, device=series.device)
        wanted = (rows >= some[:, None]) & (rows < some[:, None] + (_PIECE if length < len(series) else math.inf))
        for attempt in _humbler(noise):
            pieces, surprise = _smoothed(model, series[rows], model.window.delayed(inputs[rows]), attempt)
            usable = wanted & pieces.isfinite().all(2).all(1, keepdim=True)
            result[rows[usable]] = pieces[usable]
            lost = ~(surprise < _LOST_SURPRISE)
            rows, wanted = rows[lost], wanted[lost]
            if not len(rows):
                break
    return result
