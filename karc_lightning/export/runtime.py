"""A fitted KARC model that needs only NumPy.

`forecast` continues a history. To go one frame at a time, call `start` once and then `step`. Those three work in the
data's units, and the functions above them on scaled values. Row t of the inputs drives the step from frame t.
"""

import functools
import json
import operator
from types import SimpleNamespace
from typing import Any

import numpy as np

Array = Any
_NUDGE = 2.0**-17


def responses(basis: Any, x: Array, sin: Any = np.sin) -> list[Array]:
    """Each function of the `basis` at `x`."""
    if callable(basis):
        return basis(x)
    size, degree = basis.size, basis.degree
    if basis.name == "fourier":
        return [sin(2 * np.pi / basis.period * (at // 2 + 1) * x + np.pi / 2 * (1 - at % 2)) for at in range(size)]
    if basis.name == "bspline":  # The Cox-de Boor recursion. The first and the last piece have no end.
        since = [(x + 1) * ((size - degree) / 2) + (degree - knot) for knot in range(size + degree + 1)]
        is_past = [0 * x + (knot <= degree or (knot < size and one >= 0)) for knot, one in enumerate(since)]
        rows = list(map(operator.sub, is_past, is_past[1:]))
        for k in range(1, degree + 1):
            rows = [(since[at] * rows[at] - since[at + k + 1] * rows[at + 1]) / k for at in range(len(rows) - 1)]
        return rows
    rows = [1, x]
    while len(rows) <= size:
        rows.append(2 * x * rows[-1] - rows[-2] if basis.name == "chebyshev" else x * rows[-1])
    return rows[1:]


def readout(member: Any, values: Array) -> Array:
    """The newest entries of the next state, or their rate, from states and inputs side by side in `values` `(B, n)`."""
    made = values[:, member.newest]
    for stage in member.stages:
        seen = np.concatenate([values, made], 1)
        factors = [*responses(member.basis, seen @ stage.combinations + stage.offsets), 0 * values[:, [0]] + 1]
        terms = functools.reduce(operator.mul, (np.concatenate(factors, 1)[:, places] for places in stage.factors))
        made = terms @ stage.weights + seen @ stage.linear + stage.constant
    return made


def advance(member: Any, values: Array) -> Array:
    """The next states, from the same `values`."""
    newest = values[:, member.newest]
    made = newest if member.substeps else readout(member, values)
    for _ in range(member.substeps):  # Runge-Kutta steps, in which the older frames and the inputs stay as they are.
        moved, rate = made - newest, 0
        for share, reach in ((1 / 6, 0), (1 / 3, 0.5), (1 / 3, 0.5), (1 / 6, 1)):
            rate = readout(member, values + (moved + reach / member.substeps * rate) @ member.into_values)
            made = made + share / member.substeps * rate
    made = np.minimum(np.maximum(made, member.low), member.high)
    if member.invariant is not None:
        made = made - (made - newest) @ member.invariant.T @ member.invariant
    return np.concatenate([values, made], 1)[:, member.kept]


def differentiate(function: Any, point: Array) -> tuple[Array, Array]:
    """The value at `point` of a `function` of rows, and its Jacobian by central differences."""
    nudges = _NUDGE * np.eye(len(point))
    values = function(np.vstack([point, point + nudges, point - nudges]))
    return values[0], np.subtract(*np.split(values[1:], 2)).T / (2 * _NUDGE)


def _filtered(member: Any, first: Array, unmeasured: Array, frames: Array, inputs: Array) -> Array:
    """The extended Kalman filter's last state. If it loses its way it trusts the model less, and at last gives None."""
    noise, size = member.measurement, len(first)
    spread = np.tile(noise, member.span)
    spread = np.where(unmeasured, np.minimum(1e8 * spread, 0.1).clip(spread), spread)
    for process in (member.process, *(100 * member.process + share * noise for share in (1e-3, 1))):
        state, covariance, squares = first, np.diag(np.pad(spread, (0, size - len(spread)))), []
        for frame, row in zip(frames, inputs, strict=False):
            state, jacobian = differentiate(functools.partial(advance, member), np.r_[state, row])
            covariance = jacobian[:, :size] @ covariance @ jacobian[:, :size].T
            covariance[member.newest, member.newest] += process
            at = member.newest[seen := ~np.isnan(frame)]
            error, inverse = frame[seen] - state[at], np.linalg.inv(covariance[np.ix_(at, at)] + np.diag(noise[seen]))
            gain = covariance[:, at] @ inverse
            state, covariance = state + gain @ error, covariance - gain @ covariance[at]
            covariance = (covariance + covariance.T) / 2
            squares.append(error @ inverse @ error / len(frame))
        if np.mean(squares[-10:]) < 10:
            return state
    return None


def _hidden_state(member: Any, frames: Array, inputs: Array) -> Array:
    """The end of the likeliest run through the `frames`, by Gauss-Newton steps on its first state."""
    size, channels = member.gain.shape

    def run(first: Array) -> Array:
        states, errors = np.pad(first, ((0, 0), (0, channels))), [first / member.spread]
        for frame, row in zip(frames, inputs, strict=True):
            states = advance(member, np.c_[states, np.tile(row, (len(states), 1))])
            error = np.where(np.isnan(frame), 0, frame - states[:, size:])
            states[:, :size] += error @ member.gain.T
            errors.append(error / np.sqrt(member.measurement))
        return np.hstack([states, *errors])

    best, change, lowest, end = np.zeros(size), np.zeros(size), np.inf, np.zeros(size + channels)
    for _ in range(12):
        (state, errors), (_, slopes) = (np.split(part, [len(end)]) for part in differentiate(run, best + change))
        if not errors @ errors < lowest:
            change = change / 3
            continue
        best, end, lowest, change = best + change, state, errors @ errors, -np.linalg.lstsq(slopes, errors, None)[0]
        if np.square(slopes @ change).sum() < 1e-2:
            break
    return end


def _first_state(member: Any, frames: Array, inputs: Array) -> Array:
    """The state at the last of the `frames` `(T, channels)`, during which the inputs were `inputs`."""
    if member.encoder is not None:
        return np.r_[frames.ravel() @ (member.encoder[:-1] - member.encoder[-1]) + member.encoder[-1], frames[-1]]
    if member.gain is not None:  # The input that led to the first frame is unknown, so that frame serves only if alone.
        first = int(inputs.size > 0 and len(frames) > 1)
        return _hidden_state(member, frames[first:], np.r_[inputs[:1], inputs[:-1]][first:])
    known, first, span = ~np.isnan(frames), member.history_length, member.span
    latest = np.maximum.accumulate(np.where(known, np.arange(len(frames))[:, None], known.argmax(0)))
    filled = np.nan_to_num(np.take_along_axis(frames, latest, 0))

    def window(end: int) -> Array:
        return np.r_[filled[end - span : end].ravel(), inputs[end - member.input_span : end - 1].ravel()]

    unmeasured = ~known[first - span : first].ravel()
    filtered = (
        _filtered(member, window(first), unmeasured, frames[first:], inputs[first - 1 :])
        if frames[first:].size
        else None
    )
    return window(len(frames)) if filtered is None else filtered


def _median(frames: list[Array]) -> Array:
    """Of the finite values. Adding 0 times a value turns an infinite one into NaN."""
    return np.nanmedian([one + 0 * one for one in frames], 0) if len(frames) > 1 else frames[0]


def _table(values: Any, names: list[str] | None) -> Array:
    if names and hasattr(values, "columns") and set(names) & set(given := list(map(str, values.columns))):
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"The columns {missing} are missing. Give the columns of the training data.")
        values = values.iloc[:, [given.index(name) for name in names]]
    return np.asarray(values, dtype=float)


class Model(SimpleNamespace):
    """The median of its `members`. Its state is theirs, side by side."""

    def _checked(self, history: Any, steps: int, inputs: Any) -> tuple[Array, Array]:
        frames = _table(history, self.columns)
        if operator.index(steps) < 0:
            raise ValueError(f"steps must be at least 0, not {steps}.")
        if not frames.ndim or list(frames.shape[1:]) != self.state_shape or len(frames) < self.history_length:
            wanted = f"at least {self.history_length} frames of shape {tuple(self.state_shape)}, time first"
            raise ValueError(f"history has shape {frames.shape}, but this model needs {wanted}.")
        rows = len(frames) + max(steps, 1) - 1
        known = np.empty((rows, 0)) if inputs is None else _table(inputs, self.input_columns)
        known = known[:, None] if known.ndim == 1 else known
        if known.shape[1:] != (self.n_inputs,) or not rows <= len(known) <= rows + 1 or not np.isfinite(known).all():
            raise ValueError(f"This model needs finite inputs of shape ({rows}, {self.n_inputs}), not {known.shape}.")
        recent = frames[-self.lead_in :].reshape(-1, self.channels)
        if np.isinf(recent).any() or (np.all if self.lead_in > self.history_length else np.any)(np.isnan(recent)):
            raise ValueError(f"The last {len(recent)} frames of history have NaN or infinite values. Fill them.")
        return recent, known[len(frames) - len(recent) :]

    def start(self, history: Any, inputs: Any = None) -> Array:
        """The state at the end of `history` `(T, *frame)`, during which the inputs were `inputs` `(T, n_inputs)`."""
        (frames, known), states = self._checked(history, 1, inputs), []
        for one in self.members:
            at, first = one.newest[-self.channels :], max(0, len(frames) - one.lead_in)
            centre, half_range, size = one.centre, one.half_range, len(one.kept)
            scaled = (frames[first:] - centre[at]) / half_range[at], (known[first : len(frames)] - centre[size:]) / half_range[size:]  # fmt: skip  # noqa: E501
            is_left_out = np.isnan(frames).any() and one.lead_in == one.history_length  # Only a filter takes NaN.
            states.append((np.nan if is_left_out else _first_state(one, *scaled)) * half_range[:size] + centre[:size])
        return np.concatenate(states)

    def step(self, state: Array, inputs: Array = None) -> tuple[Array, Array]:
        """The next state and the next frame, which is flat. Each is one vector, or a matrix with a row for each run."""
        if np.ndim(state) == 1:
            states, frames = self.step(np.atleast_2d(state), None if inputs is None else np.atleast_2d(inputs))
            return states[0], frames[0]
        states, frames = [], []
        for one in self.members:
            given, size = np.concatenate([state[:, one.place], *[inputs] * (self.n_inputs > 0)], 1), len(one.kept)
            states.append(
                advance(one, (given - one.centre) / one.half_range) * one.half_range[:size] + one.centre[:size]
            )
            frames.append(states[-1][:, one.newest[-self.channels :]])
        return np.concatenate(states, 1), _median(frames)

    def forecast(self, history: Any, steps: int, inputs: Any = None) -> Array:
        """The `steps` frames after `history`. `inputs` `(T + steps, n_inputs)` covers the history and the forecast."""
        (frames, known), future = self._checked(history, steps, inputs), np.empty((steps, self.channels))
        state = self.start(frames.reshape(-1, *self.state_shape), known[: len(frames)])
        for at in range(steps):
            state, future[at] = self.step(state, known[len(frames) - 1 + at])
        return future.reshape(steps, *self.state_shape)


def load(text: str) -> Model:
    """The model that the JSON `text` describes."""

    def restored(fields: dict[str, Any]) -> Any:
        return (
            np.array(fields["values"], fields["dtype"]).reshape(fields["shape"])
            if "dtype" in fields
            else Model(**fields)
        )

    return json.loads(text, object_hook=restored)
