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
def _respond(kind: int, shape: float, count: int, x: float, out: Array, at: int) -> None:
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
            out[at + j] = distance / math.sqrt(1 + distance * distance)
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
            out[at + j] = value
            before, value = value, value * x if kind == MONOMIAL else 2 * x * value - before


@helper
def _multiply(lasts: Array, responses: Array, terms: Array) -> None:
    width = _unsigned(len(responses))
    for j in range(width):
        terms[j] = responses[j]
    at = width
    for parent in range(len(lasts)):
        value, last = terms[parent], _unsigned(lasts[parent])
        for j in range(width - last):
            terms[at + j] = value * responses[last + j]
        at += width - last


@helper
def _add_product(matrix: Array, first: int, vector: Array, out: Array) -> None:
    """`out` += as many rows of `matrix` as it has, from `first` on, times the start of `vector`."""
    for row in range(len(out)):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[first + row, j] * vector[j]
        out[row] += total


class Staged(NamedTuple):
    """The paper's model with its stages. Each matrix has a row for each output, and the stages follow one another."""

    stride: int
    to_side: Matrix
    """From a frame and 1 to itself and its fixed combinations."""
    delayed: Matrix
    predicted: Matrix
    bias: Vector
    carry: float
    low: Vector
    high: Vector
    invariant: Vector


@helper
def _expand(basis: Expansion, to_side: Array, frame: Array, out: Array, at: int) -> None:
    for row in range(len(to_side)):
        x = to_side[row, -1]
        for j in range(len(frame)):
            x += to_side[row, j] * frame[j] if row >= len(frame) or row == j else 0.0
        _respond(basis.kind, basis.shape, basis.n_basis, x, out, at + row * basis.n_basis)


@kernel
def staged_rollout(basis: Expansion, model: Staged, history: Array3, inputs: Array3, future: Array3) -> None:
    length, channels, own = history.shape[1], history.shape[2], len(model.to_side) * basis.n_basis
    width = own + inputs.shape[2] * basis.n_basis
    ring, responses, terms = np.empty(length * width), np.empty(basis.width), np.empty(model.delayed.shape[1])
    newest, frame, seen = np.empty(channels), np.empty(channels), np.empty(own)
    for start in range(len(history)):
        for now in range(length + future.shape[1] - 1):
            for c in range(channels):
                newest[c] = history[start, now, c] if now < length else frame[c]
            _expand(basis, model.to_side, newest, ring, now % length * width)
            for j in range(inputs.shape[2]):
                at = now % length * width + own + j * basis.n_basis
                _respond(basis.kind, basis.shape, basis.n_basis, inputs[start, now, j], ring, at)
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
                    frame[c] = model.bias[first + c]
                _add_product(model.delayed, first, terms, frame)
                if first:
                    _add_product(model.predicted, first - channels, seen, frame)
                for c in range(channels):
                    frame[c] += model.carry * newest[c]
            excess = 0.0
            for c in range(channels):
                frame[c] = (
                    model.low[c] if frame[c] < model.low[c] else model.high[c] if frame[c] > model.high[c] else frame[c]
                )
            for c in range(len(model.invariant)):
                excess += (frame[c] - newest[c]) * model.invariant[c]
            for c in range(len(model.invariant)):
                frame[c] -= excess * model.invariant[c]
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
        by_responses[j] = model.slope_constants[j]
    _add_product(model.slopes, 0, work.terms[time], by_responses)
    for c in range(local.shape[1]):
        for k in range(local.shape[2]):
            local[time, c, k] = model.linear[c, k]
    for z in range(len(work.arguments)):
        _respond(basis.kind, basis.shape, count, work.arguments[z] - model.slope_step, nearby, 0)
        _respond(basis.kind, basis.shape, count, work.arguments[z] + model.slope_step, nearby, count)
        for c in range(local.shape[1]):
            slope = 0.0
            for j in range(count):
                slope += by_responses[c * basis.width + z * count + j] * (nearby[count + j] - nearby[j])
            work.by_arguments[time, c, z] = slope
            for k in range(local.shape[2]):
                local[time, c, k] += slope * model.to_arguments[z, k]


@helper
def _chain(model: Map, work: Work) -> None:
    """The next frame's derivatives by the window and by each time's outputs, from the last time back."""
    by_window, by_outputs, local, by_end = work.by_window, work.by_outputs, work.local, work.start
    channels, size = by_window.shape
    for c in range(channels):
        is_free = model.low[c] <= work.frame[c] <= model.high[c]
        for k in range(size):
            by_window[c, k] = is_free * (k == size - channels + c if model.substeps else local[0, c, k])
        for o in range(channels):
            by_outputs[0, c, o] = is_free and o == c
        for time in range(4 * model.substeps - 1, -1, -1):
            stage = time % 4
            for o in range(channels):
                if stage == 3:
                    by_end[o] = by_window[c, size - channels + o]
                total = by_end[o] / (3 if 0 < stage < 3 else 6)
                for p in range(channels if stage < 3 else 0):
                    total += (
                        (1.0 if stage == 2 else 0.5)
                        * by_outputs[time + 1, c, p]
                        * local[time + 1, p, size - channels + o]
                    )
                by_outputs[time, c, o] = total / model.substeps
            for o in range(channels):
                for k in range(size):
                    by_window[c, k] += by_outputs[time, c, o] * local[time, o, k]


@helper
def _advance(
    basis: Expansion, model: Map, work: Work, window: Array, arguments: Array, outputs: Array, linearise: bool
) -> None:
    """Leave the next frame in `work.frame`. `arguments` and `outputs` are the step's `Drive`."""
    frame, probe, rate, start, own = work.frame, work.probe, work.rate, work.start, work.arguments
    channels, newest = len(frame), len(window) - len(frame)
    for k in range(len(window)):
        probe[k] = window[k]
    for c in range(channels):
        frame[c] = 0.0
    for time in range(max(1, 4 * model.substeps)):
        for z in range(len(own)):
            own[z] = arguments[z]
        _add_product(model.to_arguments, 0, probe, own)
        for z in range(len(own)):
            _respond(basis.kind, basis.shape, basis.n_basis, own[z], work.responses, z * basis.n_basis)
        terms, stage = work.terms[time], time % 4
        _multiply(basis.lasts, work.responses, terms)
        for c in range(channels):
            rate[c], work.moves[time, c] = outputs[c], probe[newest + c] - window[newest + c]
        _add_product(model.nonlinear, 0, terms, rate)
        _add_product(model.linear, 0, probe, rate)
        if linearise:
            _differentiate(basis, model, work, time)
        for c in range(channels if model.substeps else 0):
            if stage == 0:
                start[c] = frame[c]
            frame[c] += rate[c] / (model.substeps * (3 if 0 < stage < 3 else 6))
            reached = frame[c] if stage == 3 else start[c] + rate[c] * (1.0 if stage == 2 else 0.5) / model.substeps
            probe[newest + c] = window[newest + c] + reached
    for c in range(channels):
        frame[c] = probe[newest + c] if model.substeps else rate[c]
    if linearise:
        _chain(model, work)
    for c in range(channels):
        frame[c] = model.low[c] if frame[c] < model.low[c] else model.high[c] if frame[c] > model.high[c] else frame[c]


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
            for c in range(future.shape[2]):
                future[start, step, c] = work.frame[c]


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
        for i in range(size):
            window[i] = windows[start, 0, i]
            for k in range(size):
                covariance[i, k] = doubts[start, i] if i == k else 0.0
        for step in range(measured.shape[1]):
            _advance(basis, model, work, window, arguments[start, step], outputs[start, step], step >= 0)
            _push(window, work.frame)
            for c in range(channels):
                for k in range(size):
                    total = 0.0
                    for i in range(size):
                        total += jacobian[c, i] * covariance[k, i]
                    shared[c, k], jacobians[start, step, c, k] = total, jacobian[c, k]
                for o in range(c + 1):
                    total = process[c] if o == c else 0.0
                    for k in range(size):
                        total += shared[c, k] * jacobian[o, k]
                    own[c, o] = own[o, c] = total
            for i in range(size):
                for k in range(size):
                    if i < older:
                        covariance[i, k] = (
                            covariance[i + channels, k + channels] if k < older else shared[k - older, i + channels]
                        )
                    else:
                        covariance[i, k] = shared[i - older, k + channels] if k < older else own[i - older, k - older]
            whitening, gain = whitenings[start, step], gains[start, step]
            for c in range(channels):  # Cholesky's factor, and its inverse.
                for o in range(c + 1):
                    total = own[c, o] + (variances[start, step, c] if o == c else 0.0)
                    for p in range(o):
                        total -= factor[c, p] * factor[o, p]
                    factor[c, o] = np.sqrt(total) if o == c else total / factor[o, o]
                error = 0.0
                for k in range(size):
                    gain[c, k] = 0.0
                for o in range(channels):
                    total = 1.0 if o == c else 0.0
                    for p in range(o, c):
                        total -= factor[c, p] * whitening[p, o]
                    whitening[c, o] = total / factor[c, c]
                    error += whitening[c, o] * (measured[start, step, o] - work.frame[o])
                    for k in range(size):
                        gain[c, k] += whitening[c, o] * covariance[older + o, k]
                errors[start, step, c] = error
            for i in range(size):
                for c in range(channels):
                    window[i] += gain[c, i] * errors[start, step, c]
                    for k in range(size):
                        covariance[i, k] -= gain[c, i] * gain[c, k]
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
    count, n_terms, n_beside = rows.shape[3] - 1, _unsigned(len(columns)), _unsigned(beside.shape[2])
    carried, predicted, features = np.empty((size, count)), np.empty((channels, count)), np.empty(n_terms + n_beside)
    for start in range(len(rows)):
        for i in range(size):
            for p in range(count):
                carried[i, p] = 0.0
        for step in range(rows.shape[1]):
            window, oldest = windows[start, step], step * channels  # `carried` is a ring, so that nothing is shifted.
            _advance(basis, model, work, window, arguments[start, step], outputs[start, step], step >= 0)
            for c in range(channels):
                for p in range(count):
                    predicted[c, p] = 0.0
                for i in range(size):
                    share, row = work.by_window[c, i], (oldest + i) % size
                    for p in range(count):
                        predicted[c, p] += share * carried[row, p]
            for time in range(len(work.terms)):
                for j in range(n_terms):
                    features[j] = work.terms[time, columns[j]]
                for j in range(n_beside):
                    features[n_terms + j] = beside[start, step, j]
                for value in range(len(reading)):
                    for i in range(size):
                        moved = work.moves[time, i - size + channels] if i >= size - channels else 0.0
                        features[len(columns) + value] += reading[value, i] * (window[i] + moved)
                for c in range(channels):
                    for o in range(channels):
                        share, at = work.by_outputs[time, c, o], _unsigned(o * len(features))
                        for j in range(n_terms + n_beside if share else _unsigned(0)):
                            predicted[c, at + j] += share * features[j]
                    for z in range(len(work.arguments) if len(reading) else 0):
                        share, at = 0.0, _unsigned(channels * len(features) + z * beside.shape[2])
                        for o in range(channels):
                            share += work.by_outputs[time, c, o] * work.by_arguments[time, o, z]
                        for j in range(n_beside - _unsigned(1)):
                            predicted[c, at + j] += share * features[n_terms + j]
                        predicted[c, at + n_beside - _unsigned(1)] += share
            whitened = rows[start, step]
            for c in range(channels):
                for p in range(count):
                    carried[(oldest + c) % size, p], whitened[c, p] = predicted[c, p], 0.0
                for o in range(c + 1):
                    share = whitenings[start, step, c, o]
                    for p in range(count):
                        whitened[c, p] += share * predicted[o, p]
            for i in range(size):
                row = (oldest + channels + i) % size
                for c in range(channels):
                    share = gains[start, step, c, i]
                    for p in range(count):
                        carried[row, p] -= share * whitened[c, p]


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
        work.by_responses[j] = model.slopes[j, -1]
        for k in range(len(basis.lasts)):
            work.by_responses[j] += model.slopes[j, k] * features[k]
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
            carried[new, i, first + p] += (
                by_arguments[_unsigned(model.targets[p])] * features[_unsigned(model.sources[p])]
            )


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
            for j in range(inputs.shape[2]):
                values[states + j] = inputs[start, step, j]
            for z in range(len(model.combinations)):
                x = 0.0
                for j in range(model.combinations.shape[1]):
                    x += model.combinations[z, j] * values[j]
                for moved in range(-min(count, 1), 1 + min(count, 1)):
                    out, at = work.nearby if moved else work.responses, z * basis.n_basis + max(moved, 0) * basis.width
                    _respond(basis.kind, basis.shape, basis.n_basis, x + moved * model.slope_step, out, at)
            _multiply(basis.lasts, work.responses, work.features)
            for i in range(len(frame)):
                x = 0.0
                for j in range(model.weights.shape[1]):
                    x += model.weights[i, j] * work.features[j]
                low, high = model.limits[0, i], model.limits[1, i]
                frames[start, step, i] = frame[i] = low if x < low else high if x > high else x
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
                    share = model.gain[i, c]
                    frame[i] += share * errors[c]
                    for k in range(count if share else 0):
                        carried[new, i, k] -= share * carried[new, states + c, k]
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
            for c in range(channels):
                stacked[units + c] = history[start, now, c] if now < length else frame[c]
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
                frame[c] = model.bias[c]
            _add_product(model.weights, 0, features, frame)
            for c in range(channels):
                frame[c] = future[start, now - length + 1, c] = frame[c] + model.carry * stacked[units + c]
