"""The sequential loops of a dense readout, compiled by Numba. Each does for one start what torch does for a batch.

Torch pays microseconds for each call, which is most of a small model's step. `compiled.py` says when these are used.
"""

import math
from typing import NamedTuple

import numpy as np

from karc_lightning.features.jit import Array3, Array4, IndexMatrix, Indices, Matrix, Vector, helper, kernel

Array = np.ndarray
MONOMIAL, CHEBYSHEV, FOURIER, SPLINE, SIGMOID = range(5)
_unsigned = np.uint64  # An index that cannot be negative lets a loop be vectorised.


class Expansion(NamedTuple):
    """A basis, whose `shape` is its period or degree, and products of `width` responses.

    The terms are the responses and then all their products, by order. Term i times each response from `lasts[i]` on
    gives the next ones.
    """

    kind: int
    shape: float
    n_basis: int
    width: int
    lasts: Indices


@helper
def _copy(values: Array, out: Array) -> None:
    for j in range(len(values)):
        out[j] = values[j]


@helper
def _add_scaled(share: float, values: Array, out: Array) -> None:
    for j in range(len(values)):
        out[j] += share * values[j]


@helper
def _dot(values: Array, others: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j] * others[j]
    return total


@helper
def _clip(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x  # NaN stays NaN.


@helper
def _respond(basis: Expansion, x: float, out: Array, at: int) -> None:
    kind, shape, count = basis.kind, basis.shape, basis.n_basis
    if kind == FOURIER:
        turn_cos, turn_sin = math.cos(2 * math.pi / shape * x), math.sin(2 * math.pi / shape * x)
        cos, sin = turn_cos, turn_sin
        for j in range(count):
            out[at + j] = sin if j % 2 else cos
            if j % 2:
                cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
    elif kind == SIGMOID:
        for j in range(count):
            distance = shape * (x - (2 * j + 1 - count) / (count + 1))
            out[_unsigned(at + j)] = distance / math.sqrt(1 + distance * distance)
    elif kind == SPLINE:
        degree = int(shape)
        position = (x + 1) * (count - degree) / 2
        piece = int(min(position, count - degree - 1.0)) if position > 0 else 0
        for j in range(count):
            out[at + j] = j == piece
        for order in range(1, degree + 1):
            for j in range(order - 1, -1, -1):
                rising = out[at + piece + j] * (position - piece + order - 1 - j) / order
                out[at + piece + j + 1] += rising
                out[at + piece + j] -= rising
    else:
        before, value = 1.0, x
        for j in range(count):
            out[_unsigned(at + j)] = value
            before, value = value, value * x if kind == MONOMIAL else 2 * x * value - before


@helper
def _multiply(lasts: Array, responses: Array, terms: Array) -> None:
    at = width = _unsigned(len(responses))
    _copy(responses, terms)
    for parent in range(len(lasts)):
        value, last = terms[parent], _unsigned(lasts[parent])
        for j in range(width - last):
            terms[at + j] = value * responses[last + j]
        at += width - last


class Staged(NamedTuple):
    """The paper's model with its stages. Each matrix has a row for each output, and the stages follow one another."""

    stride: int
    to_side: Matrix
    """From a frame and 1 to its fixed combinations."""
    delayed: Matrix
    predicted: Matrix
    bias: Vector
    carry: float
    low: Vector
    high: Vector
    invariant: Vector


@helper
def _expand(basis: Expansion, to_side: Array, frame: Array, out: Array, at: int) -> None:
    for j in range(len(frame) + len(to_side)):
        x = frame[j] if j < len(frame) else _dot(frame, to_side[j - len(frame)]) + to_side[j - len(frame), -1]
        _respond(basis, x, out, at + j * basis.n_basis)


@kernel
def staged_rollout(basis: Expansion, model: Staged, history: Array3, inputs: Array3, future: Array3) -> None:
    length, channels = history.shape[1:]
    own = (channels + len(model.to_side)) * basis.n_basis
    width = own + inputs.shape[2] * basis.n_basis
    ring, responses, terms = np.empty(length * width), np.empty(basis.width), np.zeros(model.delayed.shape[1])
    newest, frame, seen = np.empty(channels), np.empty(channels), np.empty(own)
    for start in range(len(history)):
        for now in range(length + future.shape[1] - 1):
            for c in range(channels):
                newest[c] = history[start, now, c] if now < length else frame[c]
            _expand(basis, model.to_side, newest, ring, now % length * width)
            for j in range(inputs.shape[2]):
                _respond(basis, inputs[start, now, j], ring, now % length * width + own + j * basis.n_basis)
            if now < length - 1:
                continue
            for delay in range(basis.width // width):
                source, target = _unsigned((now + 1 + delay * model.stride) % length * width), _unsigned(delay * width)
                for k in range(_unsigned(width)):
                    responses[target + k] = ring[source + k]
            _multiply(basis.lasts, responses, terms)
            for first in range(0, len(model.bias), channels):
                if first:
                    _expand(basis, model.to_side, frame, seen, 0)
                for c in range(channels):
                    x = model.bias[first + c] + _dot(model.delayed[first + c], terms) + model.carry * newest[c]
                    frame[c] = x + _dot(model.predicted[first + c - channels], seen) if first else x
            for c in range(channels):
                frame[c] = _clip(frame[c], model.low[c], model.high[c])
            excess = 0.0
            for c in range(len(model.invariant)):
                excess += (frame[c] - newest[c]) * model.invariant[c]
            _add_scaled(-excess, model.invariant, frame)
            for c in range(channels):
                future[start, now - length + 1, c] = frame[c]


class Map(NamedTuple):
    """A `WindowMap`, with a row in each matrix for each of its outputs."""

    to_arguments: Matrix
    linear: Matrix
    nonlinear: Matrix
    slopes: Matrix
    slope_constants: Vector
    slope_step: float
    substeps: int
    low: Vector
    high: Vector


class Work(NamedTuple):
    """What one step leaves behind. The first axis, where there are several, is over the times the readout was taken."""

    frame: Vector
    by_window: Matrix
    terms: Matrix
    moves: Matrix
    by_arguments: Array3
    local: Array3
    by_outputs: Array3
    probe: Vector
    arguments: Vector
    rate: Vector
    start: Vector
    responses: Vector
    nearby: Vector
    by_responses: Vector


@helper
def _differentiate(basis: Expansion, model: Map, work: Work, time: int) -> None:
    """The outputs' derivatives by the arguments and by the window, where the readout has just been taken."""
    count, by_responses, nearby, local = basis.n_basis, work.by_responses, work.nearby, work.local
    for j in range(len(by_responses)):
        by_responses[j] = model.slope_constants[j] + _dot(model.slopes[j], work.terms[time])
    for c in range(local.shape[1]):
        _copy(model.linear[c], local[time, c])
    for z in range(len(work.arguments)):
        _respond(basis, work.arguments[z] - model.slope_step, nearby, 0)
        _respond(basis, work.arguments[z] + model.slope_step, nearby, count)
        for c in range(local.shape[1]):
            slope = 0.0
            for j in range(count):
                slope += by_responses[c * basis.width + z * count + j] * (nearby[count + j] - nearby[j])
            work.by_arguments[time, c, z] = slope
            _add_scaled(slope, model.to_arguments[z], local[time, c])


@helper
def _chain(model: Map, work: Work) -> None:
    """The next frame's derivatives by the window and by each time's outputs, from the last time back."""
    by_window, by_outputs, local, by_end = work.by_window, work.by_outputs, work.local, work.start
    (channels, size), newest = by_window.shape, by_window.shape[1] - len(by_window)
    for c in range(channels):
        is_free = model.low[c] <= work.frame[c] <= model.high[c]
        for k in range(size):
            by_window[c, k] = is_free * (k == newest + c if model.substeps else local[0, c, k])
        for o in range(channels):
            by_outputs[0, c, o] = is_free and o == c
        for time in range(4 * model.substeps - 1, -1, -1):
            stage = time % 4
            if stage == 3:
                _copy(by_window[c, newest:], by_end)
            for o in range(channels):
                total, reach = by_end[o] / (3 if 0 < stage < 3 else 6), 1.0 if stage == 2 else 0.5
                for p in range(channels if stage < 3 else 0):
                    total += reach * by_outputs[time + 1, c, p] * local[time + 1, p, newest + o]
                by_outputs[time, c, o] = total / model.substeps
            for o in range(channels):
                _add_scaled(by_outputs[time, c, o], local[time, o], by_window[c])


@helper
def _advance(
    basis: Expansion, model: Map, work: Work, window: Array, arguments: Array, outputs: Array, linearise: bool
) -> None:
    """Leave the next frame in `work.frame`. `arguments` and `outputs` are the step's `Drive`."""
    frame, probe, rate, start, own = work.frame, work.probe, work.rate, work.start, work.arguments
    channels, newest = len(frame), len(window) - len(frame)
    _copy(window, probe)
    frame[:] = 0.0
    for time in range(max(1, 4 * model.substeps)):
        for z in range(len(own)):
            own[z] = arguments[z] + _dot(model.to_arguments[z], probe)
            _respond(basis, own[z], work.responses, z * basis.n_basis)
        terms, stage = work.terms[time], time % 4
        _multiply(basis.lasts, work.responses, terms)
        for c in range(channels):
            rate[c] = outputs[c] + _dot(model.nonlinear[c], terms) + _dot(model.linear[c], probe)
            work.moves[time, c] = probe[newest + c] - window[newest + c]
        if linearise:
            _differentiate(basis, model, work, time)
        for c in range(channels if model.substeps else 0):
            if stage == 0:
                start[c] = frame[c]
            frame[c] += rate[c] / (model.substeps * (3 if 0 < stage < 3 else 6))
            reached = frame[c] if stage == 3 else start[c] + rate[c] * (1.0 if stage == 2 else 0.5) / model.substeps
            probe[newest + c] = window[newest + c] + reached
    _copy(probe[newest:] if model.substeps else rate, frame)
    if linearise:
        _chain(model, work)
    for c in range(channels):
        frame[c] = _clip(frame[c], model.low[c], model.high[c])


@helper
def _push(window: Array, frame: Array) -> None:
    older = len(window) - len(frame)
    for k in range(len(window)):
        window[k] = window[k + len(frame)] if k < older else frame[k - older]


@kernel
def rollout(
    basis: Expansion, model: Map, work: Work, windows: Matrix, arguments: Array3, outputs: Array3, future: Array3
) -> None:
    for start in range(len(windows)):
        window = windows[start]
        for step in range(future.shape[1]):
            _advance(basis, model, work, window, arguments[start, step], outputs[start, step], step < 0)
            _push(window, work.frame)
            _copy(work.frame, future[start, step])


@kernel
def sweep(
    basis: Expansion,
    model: Map,
    work: Work,
    process: Vector,
    doubts: Matrix,
    measured: Array3,
    variances: Array3,
    arguments: Array3,
    outputs: Array3,
    windows: Array3,
    jacobians: Array4,
    whitenings: Array4,
    gains: Array4,
    errors: Array3,
    covariances: Array4,
) -> None:
    """The Kalman filter. It fills the last six arrays, which are a `Trace` with the first windows already in it."""
    channels, size = work.by_window.shape
    older, jacobian = size - channels, work.by_window
    window, covariance = np.empty(size), np.empty((size, size))
    shared, own, factor = np.empty((channels, size)), np.empty((channels, channels)), np.empty((channels, channels))
    for start in range(len(windows)):
        covariance[:] = 0.0
        for i in range(size):
            window[i], covariance[i, i] = windows[start, 0, i], doubts[start, i]
        for step in range(measured.shape[1]):
            _advance(basis, model, work, window, arguments[start, step], outputs[start, step], step >= 0)
            _push(window, work.frame)
            for c in range(channels):
                for k in range(size):
                    shared[c, k], jacobians[start, step, c, k] = _dot(jacobian[c], covariance[k]), jacobian[c, k]
                for o in range(c + 1):
                    own[c, o] = own[o, c] = _dot(shared[c], jacobian[o]) + (process[c] if o == c else 0.0)
            for i in range(older):
                _copy(covariance[i + channels, channels:], covariance[i])
                for c in range(channels):
                    covariance[i, older + c] = shared[c, i + channels]
            for c in range(channels):
                _copy(shared[c, channels:], covariance[older + c])
                _copy(own[c], covariance[older + c, older:])
            whitening, gain = whitenings[start, step], gains[start, step]
            for c in range(channels):  # Cholesky's factor, and its inverse.
                for o in range(c + 1):
                    total = own[c, o] + (variances[start, step, c] if o == c else 0.0) - _dot(factor[c, :o], factor[o])
                    factor[c, o] = np.sqrt(total) if o == c else total / factor[o, o]
                gain[c] = error = 0.0
                for o in range(channels):
                    total = 1.0 if o == c else 0.0
                    for p in range(o, c):
                        total -= factor[c, p] * whitening[p, o]
                    whitening[c, o] = total / factor[c, c]
                    error += whitening[c, o] * (measured[start, step, o] - work.frame[o])
                    _add_scaled(whitening[c, o], covariance[older + o], gain[c])
                errors[start, step, c] = error
            for i in range(size):
                for c in range(channels):
                    window[i] += gain[c, i] * errors[start, step, c]
                    _add_scaled(-gain[c, i], gain[c], covariance[i])
                windows[start, step + 1, i] = window[i]
                for c in range(channels):
                    covariances[start, step, c, i] = covariance[i, older + c]


@kernel
def sensitivities(
    basis: Expansion,
    model: Map,
    work: Work,
    columns: Indices,
    reading: Matrix,
    beside: Array3,
    arguments: Array3,
    outputs: Array3,
    windows: Array3,
    whitenings: Array4,
    gains: Array4,
    rows: Array4,
) -> None:
    """Fill all but the last column of `rows`. `columns` are the terms that have weights, and `beside` the rest of the
    features at a window of zeros. With learnt combinations, `reading` `(n_read, size)` adds the window's share."""
    channels, size = work.by_window.shape
    count, n_terms, n_beside = rows.shape[3] - 1, len(columns), beside.shape[2]
    carried, predicted, features = np.empty((size, count)), np.empty((channels, count)), np.empty(n_terms + n_beside)
    for start in range(len(rows)):
        carried[:] = 0.0
        for step in range(rows.shape[1]):
            window, oldest = windows[start, step], step * channels  # `carried` is a ring, so that nothing is shifted.
            _advance(basis, model, work, window, arguments[start, step], outputs[start, step], step >= 0)
            predicted[:] = 0.0
            for c in range(channels):
                for i in range(size):
                    _add_scaled(work.by_window[c, i], carried[(oldest + i) % size], predicted[c])
            for time in range(len(work.terms)):
                for j in range(n_terms):
                    features[j] = work.terms[time, columns[j]]
                _copy(beside[start, step], features[n_terms:])
                for value in range(len(reading)):
                    for i in range(size):
                        moved = work.moves[time, i - size + channels] if i >= size - channels else 0.0
                        features[n_terms + value] += reading[value, i] * (window[i] + moved)
                for c in range(channels):
                    for o in range(channels):
                        if work.by_outputs[time, c, o]:
                            _add_scaled(work.by_outputs[time, c, o], features, predicted[c, o * len(features) :])
                    for z in range(len(work.arguments) if len(reading) else 0):
                        share, at = 0.0, channels * len(features) + z * n_beside
                        for o in range(channels):
                            share += work.by_outputs[time, c, o] * work.by_arguments[time, o, z]
                        _add_scaled(share, features[n_terms:-1], predicted[c, at:])
                        predicted[c, at + n_beside - 1] += share
            whitened = rows[start, step]
            for c in range(channels):
                _copy(predicted[c], carried[(oldest + c) % size])
                whitened[c, :count] = 0.0
                for o in range(c + 1):
                    _add_scaled(whitenings[start, step, c, o], predicted[o], whitened[c])
            for i in range(size):
                for c in range(channels):
                    _add_scaled(-gains[start, step, c, i], whitened[c, :count], carried[(oldest + channels + i) % size])


class Hidden(NamedTuple):
    """A `StateMap`, with a row in each matrix for each of its outputs. Its features are the terms, x, u and 1.

    Parameter p multiplies feature `sources[p]`, where the errors count as further features. Those from `direct[i]` to
    `direct[i + 1]` add to output i, and the rest to the basis's argument `targets[p]`.
    """

    combinations: Matrix
    weights: Matrix
    slopes: Matrix
    gain: Matrix
    limits: Matrix
    slope_step: float
    targets: Indices
    sources: Indices
    direct: Indices


class HiddenWork(NamedTuple):
    """`features` starts as ones, and the rest as zeros. `values` and `errors` are views of it, from x and after 1."""

    features: Vector
    values: Vector
    errors: Vector
    frame: Vector
    responses: Vector
    nearby: Vector
    by_responses: Vector
    by_arguments: Vector
    local: Vector
    carried: Array3


@helper
def _carry(basis: Expansion, model: Hidden, work: HiddenWork, states: int, old: int, new: int) -> None:
    """The derivatives of [x⁺, y] in `work.carried[new]`, from those of x in `work.carried[old]`."""
    carried, local, by_arguments, features = work.carried, work.local, work.by_arguments, work.features
    count, first = carried.shape[2], _unsigned(carried.shape[2] - len(model.targets))
    for j in range(len(work.by_responses) if len(basis.lasts) else 0):
        work.by_responses[j] = model.slopes[j, -1] + _dot(model.slopes[j, :-1], features)
    for i in range(len(work.frame)):
        is_free = 1.0 if model.limits[0, i] < work.frame[i] < model.limits[1, i] else 0.0
        for j in range(states):
            local[j] = is_free * model.weights[i, len(features) - len(work.values) + j]
        for z in range(len(by_arguments)):
            slope = 0.0
            for j in range(_unsigned(z * basis.n_basis), _unsigned((z + 1) * basis.n_basis)):
                weight = work.by_responses[_unsigned(i * basis.width) + j] if len(basis.lasts) else model.weights[i, j]
                slope += weight * (work.nearby[_unsigned(basis.width) + j] - work.nearby[j])
            by_arguments[z] = slope = is_free * slope / (2 * model.slope_step)
            for j in range(states):
                local[j] += slope * model.combinations[z, j]
        for k in range(count):
            carried[new, i, k] = 0.0
        for j in range(0, states, 2):  # A large linear model couples its states in pairs, so most are skipped.
            one, other = local[j], local[j + 1]
            for k in range(count if one or other else 0):
                carried[new, i, k] += one * carried[old, j, k] + other * carried[old, j + 1, k]
        for p in range(_unsigned(model.direct[i]), _unsigned(model.direct[i + 1])):
            carried[new, i, first + p] += is_free * features[_unsigned(model.sources[p])]
        for p in range(_unsigned(model.direct[-1]), _unsigned(len(model.sources))):
            slope = by_arguments[_unsigned(model.targets[p])]
            carried[new, i, first + p] += slope * features[_unsigned(model.sources[p])]


@kernel
def simulate(
    basis: Expansion,
    model: Hidden,
    work: HiddenWork,
    whitening: Vector,
    firsts: Matrix,
    inputs: Array3,
    measured: Array3,
    places: IndexMatrix,
    signs: Matrix,
    frames: Array3,
    rows: Array4,
    gradients: Matrix,
) -> None:
    """`StateMap.run`. It fills the last three arrays, of which the last two start as zeros."""
    (states, channels), count, carried = model.gain.shape, rows.shape[3], work.carried
    values, errors, frame = work.values, work.errors, work.frame
    for start in range(len(frames)):
        for i in range(states):
            values[i] = firsts[start, i]
            for k in range(count):
                carried[0, i, k] = i == k and k < count - len(model.sources)
        for step in range(frames.shape[1]):
            new = 1 - step % 2
            _copy(inputs[start, step], values[states:])
            for z in range(len(model.combinations)):
                x = _dot(model.combinations[z], values)
                for moved in range(-min(count, 1), 1 + min(count, 1)):
                    out, at = work.nearby if moved else work.responses, z * basis.n_basis + max(moved, 0) * basis.width
                    _respond(basis, x + moved * model.slope_step, out, at)
            _multiply(basis.lasts, work.responses, work.features)
            for i in range(len(frame)):
                x = _dot(model.weights[i], work.features)
                frames[start, step, i] = frame[i] = _clip(x, model.limits[0, i], model.limits[1, i])
                if i >= states:
                    x = measured[start, step, i - states] if step < measured.shape[1] else math.nan
                    errors[i - states] = x - frame[i] if x == x else 0.0
            if count:
                _carry(basis, model, work, states, 1 - new, new)
            for c in range(channels if step < measured.shape[1] else 0):
                if measured[start, step, c] != measured[start, step, c]:
                    continue
                at, share, pull = places[start, step], signs[start, step] * whitening[c], errors[c] * whitening[c] ** 2
                for k in range(count):
                    rows[start, at, c, k] += share * carried[new, states + c, k]
                    gradients[start, k] += pull * carried[new, states + c, k]
                for i in range(states):
                    frame[i] += model.gain[i, c] * errors[c]
                    if model.gain[i, c]:
                        _add_scaled(-model.gain[i, c], carried[new, states + c], carried[new, i])
            for i in range(states):
                frames[start, step, i] = values[i] = frame[i]


class Echo(NamedTuple):
    """An ESN: [A | W_in | b] with as many `entries` in each row, at their `columns`; and its readout."""

    entries: Array
    columns: Array
    leak_rate: float
    squares: bool
    weights: Array
    bias: Array
    carry: float


@helper
def _tanh(x: float) -> float:
    """To a few units in the last place. Unlike the library's it has no branches, so a loop over it is vectorised."""
    small, grown = min(max(x, -20.0), 20.0) / 64, 0.0
    for order in range(14, 0, -1):
        grown = (grown + 1) * small * (1 / order)
    for _ in range(7):  # From exp(y) - 1 to exp(2y) - 1.
        grown *= grown + 2
    return grown / (grown + 2)


@kernel
def echo_rollout(model: Echo, states: Array, history: Array, future: Array) -> None:
    """`states` holds [r | x | 1] for each start, and is moved on."""
    units, (length, channels) = len(model.entries), history.shape[1:]
    features, drive, frame = np.empty(units + channels), np.empty(units), np.empty(channels)
    for start in range(len(history)):
        stacked = states[start]
        for now in range(length + future.shape[1] - 1):
            _copy(history[start, now] if now < length else frame, stacked[units:])
            for unit in range(units):
                total = 0.0
                for k in range(model.entries.shape[1]):
                    total += model.entries[unit, k] * stacked[model.columns[unit, k]]
                drive[unit] = total
            for unit in range(units):
                stacked[unit] = (1 - model.leak_rate) * stacked[unit] + model.leak_rate * _tanh(drive[unit])
            if now < length - 1:
                continue
            for j in range(units + channels):
                features[j] = stacked[j] ** 2 if model.squares and j < units and j % 2 == 0 else stacked[j]
            for c in range(channels):
                x = model.bias[c] + _dot(model.weights[c], features) + model.carry * stacked[units + c]
                frame[c] = future[start, now - length + 1, c] = x
